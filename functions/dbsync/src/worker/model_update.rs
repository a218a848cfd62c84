//! One path and one model on their way through a batch: what the finding means for the row, the index and descendants.

use std::collections::BTreeMap;

use jiff::Timestamp;
use shelfstream_delivery::batch::Probe;
use shelfstream_delivery::{Fault, FaultKind};

use super::check_path::{Finding, Outcome, PathCheck};
use super::failure::{Failure, Scope};
use crate::graph::{Edit, Holding, Holdings, add_holdings};
use crate::index::{DOUBT, EditOutcome, EditResult, Written};
use crate::path::Path;
use crate::queue::Cause;
use crate::status::{Address, Entry, FailedWrite, Record, Standing};

pub struct ModelUpdate<'a> {
    pub check: &'a PathCheck<'a>,
    pub finding: &'a Finding,
    /// The row as it was before the check.
    earlier: Option<&'a Entry>,
    pub entry: Entry,
    /// By document.
    pub written: BTreeMap<String, Written>,
    /// A request of its own to create a document went unanswered.
    pub create_in_doubt: bool,
    pub failure: Option<Failure>,
    /// What a canary has shown of the address that failed it.
    pub probe: Probe,
    /// Its write was held back or will be a smaller one, so there is nothing to gain by waiting.
    pub retry_at_once: bool,
    /// The roles of its documents could not be brought up to date.
    pub roles_in_doubt: bool,
}

impl<'a> ModelUpdate<'a> {
    pub fn new(check: &'a PathCheck<'a>, finding: &'a Finding) -> Self {
        let earlier = check
            .earlier
            .iter()
            .find(|entry| entry.record.model == finding.model);
        let entry = earlier
            .cloned()
            .unwrap_or_else(|| Entry::new(check.event.path.clone(), &finding.model));
        let mut update = Self {
            check,
            finding,
            earlier,
            entry,
            written: BTreeMap::new(),
            create_in_doubt: false,
            failure: finding.failure().cloned(),
            probe: Probe::Untried,
            retry_at_once: false,
            roles_in_doubt: false,
        };
        // What one version did alone is not held against the next.
        let record = &mut update.entry.record;
        if record
            .status
            .as_ref()
            .is_some_and(|status| status.event_id != check.event.event_id)
        {
            record.failed_read = None;
            record.failed_write.take_if(|failed| failed.paths == 1);
        }
        let wanted = update.wanted();
        add_holdings(&mut update.entry.holdings, wanted);
        update
    }

    pub fn path(&self) -> &'a Path {
        &self.check.event.path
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
        self.failure.is_none() && !self.entry.holdings.is_empty()
    }

    /// Until when a request from an earlier check may still create one of the path's documents.
    fn earlier_doubt(&self, now: Timestamp) -> Option<Timestamp> {
        self.earlier?
            .record
            .in_doubt_until
            .filter(|until| *until > now)
    }

    /// Stays in its documents while such a request is about: it would bring a deleted one back.
    pub fn defer_removal(&mut self, now: Timestamp) {
        let Some(until) = self.earlier_doubt(now).filter(|_| self.writes()) else {
            return;
        };
        if !self.entry.holdings.keys().eq(self.wanted().keys()) {
            let why =
                format!("an earlier write may take effect until {until:.0}, so the removal waits");
            self.failure = Some(Fault::outage(why).into());
        }
    }

    /// Whether others must be able to tell from the row that the update is under way.
    pub fn needs_claim(&self) -> bool {
        self.writes()
            || self.entry.record.standing == Standing::Forbidden
                && self.cascade() == Some(Cause::Reopened)
    }

    /// Makes the row say so.
    pub fn claim(&mut self, now: Timestamp) {
        let path = self.path();
        let may_create = self.may_create();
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
            .max(self.create_in_doubt.then_some(claimed + DOUBT));
    }

    /// Whether its claim is stored, and casts a doubt that it knows to be without cause.
    pub fn has_needless_doubt(&self) -> bool {
        self.may_create()
            && !self.create_in_doubt
            && self.entry.token != self.earlier.and_then(|entry| entry.token.clone())
    }

    pub fn edits(&self) -> Vec<Edit<'a>> {
        let wanted = self.wanted();
        let nothing = Holding::default();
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
                failed_write: self
                    .failed_write(document)
                    .filter(|failed| !failed.roles_only),
                ..self.idle_edit(document)
            }
        };
        self.entry
            .holdings
            .iter()
            .filter(|_| self.failure.is_none())
            .map(edit)
            .collect()
    }

    /// A path can fail for as long as nobody mends it, and its documents must follow their ACLs meanwhile. One that
    /// failed before any model was bound has documents of every model.
    pub fn edits_of_roles(&self, model: &str) -> Vec<Edit<'a>> {
        let mut rows = self.check.earlier.iter();
        let guarded =
            rows.find(|entry| entry.record.model == model && entry.record.roles_from.is_some());
        let documents = guarded.into_iter().flat_map(|entry| entry.holdings.keys());
        let edit = |document: &String| Edit {
            guarded: true,
            failed_write: self
                .failed_write(document)
                .filter(|failed| failed.roles_only),
            ..self.idle_edit(document)
        };
        documents.map(edit).collect()
    }

    /// Takes in what became of one of its edits.
    pub fn note(&mut self, document: &str, result: EditResult) {
        self.create_in_doubt |= result.create_in_doubt;
        match result.outcome {
            EditOutcome::Written(written) => {
                self.written.insert(document.to_owned(), written);
            }
            EditOutcome::AtFault(fault) => {
                // A repeat of the event then fails once and is parked, and does not start a new search.
                self.entry
                    .record
                    .failed_write
                    .take_if(|failed| failed.paths > 1);
                self.failure = Some(Failure::isolated(fault));
            }
            EditOutcome::Suspected(fault, failed) => {
                self.entry.record.failed_write = Some(failed);
                self.retry_at_once = true;
                self.failure = Some(fault.into());
            }
            EditOutcome::Deferred(fault) => {
                self.retry_at_once = true;
                self.failure = Some(fault.into());
            }
            EditOutcome::Failed(fault) => self.failure = Some(fault.into()),
        }
    }

    /// The same for one of [`ModelUpdate::edits_of_roles`]. A failure that it had already stays the one on record.
    pub fn note_roles(&mut self, document: &str, result: EditResult) {
        if matches!(result.outcome, EditOutcome::Written(_)) {
            return;
        }
        self.roles_in_doubt = true;
        let earlier = self.failure.take();
        self.note(document, result);
        self.failure = earlier.or(self.failure.take());
    }

    /// Whether an earlier attempt's write of it failed, for a cause that has yet to be found.
    pub fn was_suspected(&self) -> bool {
        self.earlier
            .is_some_and(|entry| entry.record.failed_write.is_some())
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
            (Outcome::Failed(_), ..) if !self.may_be_at_fault() => None,
            (_, _, Standing::Forbidden) => Some(Cause::Closed),
            (_, _, Standing::Gone(_)) if !self.check.event.swept => Some(Cause::Closed),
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
    pub fn may_be_at_fault(&self) -> bool {
        self.failure
            .as_ref()
            .is_some_and(|Failure { fault, scope }| match scope {
                Scope::Isolated => true,
                Scope::Read(Address::Model(_)) => fault.may_depend_on_request(),
                Scope::Read(_) => self.probe == Probe::Passed,
                Scope::Shared => fault.kind == FaultKind::BadInput,
            })
    }

    fn failed_write(&self, document: &str) -> Option<FailedWrite> {
        let failed = self.entry.record.failed_write.clone();
        failed.filter(|failed| failed.document == document)
    }

    fn idle_edit(&self, document: &str) -> Edit<'a> {
        let guarded = self
            .earlier
            .is_some_and(|entry| entry.record.roles_from.is_some());
        let event = self.check.event;
        let document = document.to_owned();
        Edit {
            event,
            document,
            drop: Holding::default(),
            put: None,
            first: false,
            guarded,
            failed_write: None,
        }
    }
}
