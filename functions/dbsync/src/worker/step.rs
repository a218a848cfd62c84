//! One path and one model on their way through a round: what the finding means for the row, the index and descendants.

use std::collections::BTreeMap;

use jiff::Timestamp;
use shelfstream_delivery::{Fault, FaultKind};

use super::look::{Finding, Look, Outcome};
use crate::graph::{Edit, Holding, Holdings, add_holdings};
use crate::index::{DOUBT, Written};
use crate::path::Path;
use crate::queue::Cause;
use crate::status::{Entry, Record, Standing};

pub struct Step<'a> {
    pub look: &'a Look<'a>,
    pub finding: &'a Finding,
    /// The row as it was before the look.
    earlier: Option<&'a Entry>,
    pub entry: Entry,
    /// By document.
    pub written: BTreeMap<String, Written>,
    /// A request of its own to create a document went unanswered.
    pub doubted: bool,
    pub fault: Option<Fault>,
}

impl<'a> Step<'a> {
    pub fn new(look: &'a Look<'a>, finding: &'a Finding) -> Self {
        let earlier = look
            .earlier
            .iter()
            .find(|entry| entry.record.model == finding.model);
        let entry = earlier
            .cloned()
            .unwrap_or_else(|| Entry::new(look.notice.path.clone(), &finding.model));
        let fault = if let Outcome::Failed(fault) = &finding.outcome {
            Some(fault.clone())
        } else {
            None
        };
        let mut step = Self {
            look,
            finding,
            earlier,
            entry,
            written: BTreeMap::new(),
            doubted: false,
            fault,
        };
        let wanted = step.wanted();
        add_holdings(&mut step.entry.holdings, wanted);
        step
    }

    pub fn path(&self) -> &'a Path {
        &self.look.notice.path
    }

    /// What the path should have in the index.
    pub fn wanted(&self) -> Holdings {
        match &self.finding.outcome {
            Outcome::Index(share) => [(share.document.clone(), share.holding())].into(),
            _ => Holdings::new(),
        }
    }

    pub fn standing(&self) -> Standing {
        if let Outcome::Exclude { standing, .. } = self.finding.outcome {
            standing
        } else {
            Standing::Present
        }
    }

    pub fn needs_search(&self) -> bool {
        matches!(self.finding.outcome, Outcome::Exclude { search: true, .. })
            && self.entry.holdings.is_empty()
    }

    pub fn writes(&self) -> bool {
        self.fault.is_none() && !self.entry.holdings.is_empty()
    }

    /// Until when a request from an earlier look may still create one of the path's documents.
    fn earlier_doubt(&self, now: Timestamp) -> Option<Timestamp> {
        self.earlier?
            .record
            .in_doubt_until
            .filter(|until| *until > now)
    }

    /// Stays in its documents while such a request is about: it would bring a deleted one back.
    pub fn outwait_doubt(&mut self, now: Timestamp) {
        let Some(until) = self.earlier_doubt(now).filter(|_| self.writes()) else {
            return;
        };
        if !self.entry.holdings.keys().eq(self.wanted().keys()) {
            let why =
                format!("an earlier write may take effect until {until:.0}, so the removal waits");
            self.fault = Some(Fault::outage(why));
        }
    }

    /// Whether others must be able to tell from the row that the step is under way.
    pub fn needs_claim(&self) -> bool {
        self.writes()
            || self.entry.record.standing == Standing::Forbidden
                && self.cascade() == Some(Cause::Reopened)
    }

    /// Makes the row say so.
    pub fn claim(&mut self, now: Timestamp) {
        let (path, may_create) = (self.path(), self.may_create());
        let record = &mut self.entry.record;
        record.unsettled = true;
        record.in_doubt_until = record.in_doubt_until.max(may_create.then_some(now + DOUBT));
        if matches!(&self.finding.outcome, Outcome::Index(share) if !share.keys.contains_key("roles"))
        {
            // Whose ACL it will be is not known yet, only that there will be one.
            record.roles_from.get_or_insert_with(|| path.base());
        }
    }

    /// Leaves only the doubt that there is cause for, now that the writing is over.
    pub fn review_doubt(&mut self, claimed: Timestamp) {
        self.entry.record.in_doubt_until = self
            .earlier_doubt(claimed)
            .max(self.doubted.then_some(claimed + DOUBT));
    }

    /// Whether its claim is stored, and casts a doubt that it knows to be without cause.
    pub fn doubts_in_vain(&self) -> bool {
        self.may_create()
            && !self.doubted
            && self.entry.token != self.earlier.and_then(|entry| entry.token.clone())
    }

    pub fn edits(&self) -> Vec<Edit<'a>> {
        let (wanted, nothing) = (self.wanted(), Holding::default());
        let first = !self
            .earlier
            .is_some_and(|Entry { record, .. }| record.holds && record.status.is_some());
        let edit = |(document, held): (&String, &Holding)| {
            let kept = wanted.get(document).unwrap_or(&nothing);
            let put = match &self.finding.outcome {
                Outcome::Index(share) if share.document == *document => Some(share.clone()),
                _ => None,
            };
            let drop = Holding {
                nodes: &held.nodes - &kept.nodes,
                keys: &held.keys - &kept.keys,
            };
            Edit {
                drop,
                put,
                first,
                ..self.idle_edit(document)
            }
        };
        self.entry
            .holdings
            .iter()
            .filter(|_| self.fault.is_none())
            .map(edit)
            .collect()
    }

    /// A path can fail for as long as nobody mends it, and its documents must follow their ACLs meanwhile.
    pub fn edits_of_roles(&self) -> Vec<Edit<'a>> {
        let held = self
            .earlier
            .filter(|_| self.is_refused())
            .into_iter()
            .flat_map(|entry| entry.holdings.keys());
        held.map(|document| self.idle_edit(document))
            .filter(|edit| edit.guarded)
            .collect()
    }

    /// The sweep that the path's descendants need, if any.
    pub fn cascade(&self) -> Option<Cause> {
        let Record {
            path,
            standing: before,
            ..
        } = &self.entry.record;
        if path.base() != *path {
            return None;
        }
        match (&self.finding.outcome, before, self.standing()) {
            (Outcome::Failed(_), ..) if !self.is_refused() => None,
            (_, _, Standing::Forbidden) => Some(Cause::Closed),
            (_, _, Standing::Gone(_)) if !self.look.notice.swept => Some(Cause::Closed),
            (_, Standing::Forbidden, Standing::Present) => Some(Cause::Reopened),
            (Outcome::Index(_) | Outcome::Exclude { .. }, Standing::Gone(_), Standing::Present) => {
                Some(Cause::Reopened)
            }
            _ => None,
        }
    }

    /// A document that the path is known to be in exists.
    fn may_create(&self) -> bool {
        let Outcome::Index(share) = &self.finding.outcome else {
            return false;
        };
        let is_settled = |record: &Record| !record.unsettled && record.failing_since.is_none();
        !self.earlier.is_some_and(|entry| {
            is_settled(&entry.record) && entry.holdings.contains_key(&share.document)
        })
    }

    /// Whether it failed in a way that may be its own, and so may last.
    fn is_refused(&self) -> bool {
        self.fault.as_ref().is_some_and(|fault| {
            matches!(fault.kind, FaultKind::SuspectInput | FaultKind::BadInput)
        })
    }

    fn idle_edit(&self, document: &str) -> Edit<'a> {
        let guarded = self
            .earlier
            .is_some_and(|entry| entry.record.roles_from.is_some());
        let (notice, document) = (self.look.notice, document.to_owned());
        Edit {
            notice,
            document,
            drop: Holding::default(),
            put: None,
            first: false,
            guarded,
        }
    }
}
