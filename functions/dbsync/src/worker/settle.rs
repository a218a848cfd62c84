//! Carrying out a round's findings, in an order that survives a crash at any point:
//!
//! 1. A row names new nodes before the index has them, so none can become an orphan.
//! 2. The index is written.
//! 3. Follow-up work is queued while the rows still show the change that calls for it.
//! 4. The rows get their status, and forget what was taken out.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use shelfstream_delivery::Fault;
use shelfstream_delivery::publish::pack;

use super::Round;
use super::lineage::Lineage;
use super::look::{Finding, Look, Outcome};
use crate::graph::{Edit, Holding, Holdings, add_holdings};
use crate::index::{Writer, Written};
use crate::models::Model;
use crate::path::Path;
use crate::queue::{Cause, Notice, Work};
use crate::status::{Entry, Standing};

/// Keeps a sweep within a stream's record, whatever the ids.
const MAX_SWEPT_BYTES: usize = 128 * 1024;

/// One path and one model.
pub struct Step<'a> {
    pub look: &'a Look<'a>,
    pub finding: &'a Finding,
    pub entry: Entry,
    /// Whether the row had to name more before the index could be written.
    grew: bool,
    /// By document.
    pub written: BTreeMap<String, Written>,
    pub fault: Option<Fault>,
}

impl<'a> Step<'a> {
    fn new(look: &'a Look<'a>, finding: &'a Finding) -> Self {
        let earlier = look.earlier.iter().find(|entry| entry.record.model == finding.model);
        let entry = earlier.cloned().unwrap_or_else(|| Entry::new(look.notice.path.clone(), &finding.model));
        let fault = if let Outcome::Failed(fault) = &finding.outcome { Some(fault.clone()) } else { None };
        let mut step = Self { look, finding, entry, grew: false, written: BTreeMap::new(), fault };
        step.claim(step.wanted());
        step
    }

    /// What the path should have in the index.
    pub fn wanted(&self) -> Holdings {
        match &self.finding.outcome {
            Outcome::Index(share) => [(share.document.clone(), share.holding())].into(),
            _ => Holdings::new(),
        }
    }

    pub fn standing(&self) -> Standing {
        if let Outcome::Exclude { standing, .. } = self.finding.outcome { standing } else { Standing::Present }
    }

    fn claim(&mut self, more: Holdings) {
        let before = self.entry.holdings.clone();
        add_holdings(&mut self.entry.holdings, more);
        if self.entry.holdings != before {
            self.grew = true;
            // The document may be another one, under another ACL.
            self.entry.record.roles_from = None;
        }
    }

    fn needs_search(&self) -> bool {
        matches!(self.finding.outcome, Outcome::Exclude { search: true, .. }) && self.entry.holdings.is_empty()
    }

    fn edits(&self) -> Vec<Edit<'a>> {
        let (wanted, nothing) = (self.wanted(), Holding::default());
        let first =
            !self.look.earlier.iter().any(|entry| entry.record.model == self.finding.model && entry.record.holds);
        let edit = |(document, held): (&String, &Holding)| {
            let kept = wanted.get(document).unwrap_or(&nothing);
            let put = match &self.finding.outcome {
                Outcome::Index(share) if share.document == *document => Some(share.clone()),
                _ => None,
            };
            let drop = Holding { nodes: &held.nodes - &kept.nodes, keys: &held.keys - &kept.keys };
            Edit { notice: self.look.notice, document: document.clone(), drop, put, first }
        };
        self.entry.holdings.iter().filter(|_| self.fault.is_none()).map(edit).collect()
    }

    /// The sweep that the path's descendants need, if any.
    fn cascade(&self) -> Option<Cause> {
        let Notice { path, swept, .. } = self.look.notice;
        if path.base() != *path || matches!(self.finding.outcome, Outcome::Failed(_) | Outcome::Unbind) {
            return None;
        }
        match (self.entry.record.standing, self.standing()) {
            (_, Standing::Forbidden) => Some(Cause::Closed),
            (_, Standing::Gone(_)) if !swept => Some(Cause::Closed),
            (Standing::Forbidden | Standing::Gone(_), Standing::Present) => Some(Cause::Reopened),
            _ => None,
        }
    }
}

impl Round<'_> {
    pub(super) async fn settle(&self, looks: &[Look<'_>]) -> Result<(), Fault> {
        let (worker, run) = (self.worker, self.run);
        let mut steps = Vec::new();
        for look in looks {
            steps.extend(look.findings.iter().map(|finding| Step::new(look, finding)));
        }
        let mut follow_ups: Vec<Work> = looks.iter().flat_map(|look| look.follow_ups.clone()).collect();
        for model in &self.models.models {
            let mut own: Vec<&mut Step> = steps.iter_mut().filter(|step| step.finding.model == model.name).collect();
            own.retain(|step| step.fault.is_none() && (step.needs_search() || !step.entry.holdings.is_empty()));
            if own.is_empty() {
                continue;
            }
            if let Err(fault) = worker.index.prepare(run, self.models, model).await {
                own.into_iter().for_each(|step| step.fault = Some(fault.clone()));
                continue;
            }
            if let Err(fault) = self.adopt(model, &mut own).await {
                own.iter_mut().filter(|step| step.needs_search()).for_each(|step| step.fault = Some(fault.clone()));
            }
            let grown = own.iter_mut().filter(|step| step.grew);
            let claims: Vec<_> = grown.map(|step| worker.statuses.save(run, &mut step.entry, None)).collect();
            stream::iter(claims).buffer_unordered(worker.in_flight).try_collect::<()>().await?;
            follow_ups.extend(self.write(model, &mut own).await);
        }
        let cascades =
            steps.iter().filter_map(|step| Some(Work::sweep(step.look.notice.path.clone(), step.cascade()?)));
        follow_ups.extend(cascades);
        follow_ups.dedup();
        worker.queue.send(run, follow_ups).await?;
        let records: Vec<_> = steps.iter_mut().map(|step| self.record(step)).collect();
        stream::iter(records).buffer_unordered(worker.in_flight).try_collect::<()>().await?;
        self.recheck_ancestors(&steps).await
    }

    /// Finds the nodes of paths that are to be removed and have nothing on record.
    async fn adopt(&self, model: &Model, steps: &mut [&mut Step<'_>]) -> Result<(), Fault> {
        let mut seekers: Vec<&mut &mut Step> = steps.iter_mut().filter(|step| step.needs_search()).collect();
        let paths: Vec<Path> = seekers.iter().map(|step| step.look.notice.path.base()).collect();
        let (query, mut after) = (json!({"terms": {"@graph.@id": paths}}), None);
        while !seekers.is_empty() {
            let hits = self.worker.index.search(self.run, &model.write_alias(), query.clone(), after).await?;
            for (step, path) in seekers.iter_mut().zip(&paths) {
                let ancestors = self.lineage.of(path, &model.name);
                for (document, nodes) in &hits.documents {
                    // A transform may make up a node whose id looks like a path below its own.
                    let held = |node: &String| {
                        ancestors
                            .iter()
                            .any(|entry| entry.holdings.get(document).is_some_and(|held| held.nodes.contains(node)))
                    };
                    let nodes: BTreeSet<String> =
                        nodes.iter().filter(|node| path.names(node) && !held(node)).cloned().collect();
                    if !nodes.is_empty() {
                        step.claim([(document.clone(), Holding { nodes, keys: BTreeSet::new() })].into());
                    }
                }
            }
            after = hits.next;
            if after.is_none() {
                break;
            }
        }
        Ok(())
    }

    /// Writes one model's documents, and gives the sweeps that their losses call for.
    async fn write(&self, model: &Model, steps: &mut [&mut Step<'_>]) -> Vec<Work> {
        let mut edits = Vec::new();
        for (place, step) in steps.iter().enumerate() {
            edits.extend(step.edits().into_iter().map(|edit| (place, edit)));
        }
        // A document that a node is leaving is written last, so that the node stays if its new home refuses it.
        let mut left = BTreeSet::new();
        for (place, edit) in &edits {
            if edit.put.is_none() && matches!(steps[*place].finding.outcome, Outcome::Index(_)) {
                left.insert(&edit.document);
            }
        }
        let mut dropped: BTreeMap<&str, BTreeSet<&String>> = BTreeMap::new();
        for last in [false, true] {
            let mut places = Vec::new();
            let mut wave = Vec::new();
            for (place, edit) in &edits {
                if left.contains(&edit.document) == last && steps[*place].fault.is_none() {
                    places.push(*place);
                    wave.push(edit);
                }
            }
            let (index, in_flight) = (&self.worker.index, self.worker.in_flight);
            let writer = Writer {
                run: self.run,
                index,
                visit: &self.visit,
                alias: model.write_alias(),
                in_flight,
                edits: &wave,
            };
            let results = writer.write().await;
            for ((place, edit), result) in places.into_iter().zip(wave).zip(results) {
                match result {
                    Ok(written) => {
                        dropped
                            .entry(&edit.document)
                            .or_default()
                            .extend(edit.drop.nodes.iter().chain(&edit.drop.keys));
                        steps[place].written.insert(edit.document.clone(), written);
                    }
                    Err(fault) => steps[place].fault = Some(fault),
                }
            }
        }
        let mut sweeps = Vec::new();
        for (document, names) in dropped {
            let Ok(path) = Path::parse(document) else { continue };
            let names: Vec<String> = names.into_iter().filter(|name| name.len() <= MAX_SWEPT_BYTES).cloned().collect();
            let parts = pack(names.iter().map(String::len), 1_000, MAX_SWEPT_BYTES);
            sweeps.extend(parts.into_iter().map(|part| {
                Work::sweep(path.clone(), Cause::Dropped { model: model.name.clone(), names: names[part].to_vec() })
            }));
        }
        sweeps
    }

    /// Another shard may have closed or reopened an ancestor, and swept, before our rows were there to be seen. It
    /// writes and then reads ours; we write and then read its. So one of the two sees the other.
    async fn recheck_ancestors(&self, steps: &[Step<'_>]) -> Result<(), Fault> {
        let steps: Vec<&Step> = steps.iter().filter(|step| step.grew || step.standing() == Standing::Hidden).collect();
        let paths: Vec<&Path> = steps.iter().map(|step| &step.look.notice.path).collect();
        let now = Lineage::load(&self.worker.statuses, self.models, &paths).await?;
        let mut again = Vec::new();
        for Step { look, finding, .. } in steps {
            let path = &look.notice.path;
            if now.forbidden(path, &finding.model) != self.lineage.forbidden(path, &finding.model) {
                again.push(Work::Look(look.notice.clone()));
            }
        }
        self.worker.queue.send(self.run, again).await
    }
}
