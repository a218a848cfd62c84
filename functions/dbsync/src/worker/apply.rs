//! Carrying out a batch's findings, in an order that survives a crash at any point:
//!
//! 1. A row is claimed. It names new nodes before the index has them, so none can become an orphan.
//! 2. The index is written, for the checks that the [`ConflictGuard`] lets through.
//! 3. Follow-up work is queued while the rows still show the change that calls for it.
//! 4. The rows get their status, and forget what was taken out.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use shelfstream_delivery::Fault;
use shelfstream_delivery::publish::pack;

use super::PathBatch;
use super::ancestor_rows::AncestorRows;
use super::check_path::{Outcome, PathCheck};
use super::failure::Failure;
use super::model_update::ModelUpdate;
use crate::graph::Edit;
use crate::index::{EditOutcome, EditResult, Writer};
use crate::models::Model;
use crate::path::Path;
use crate::queue::{Cause, PathEvent, Work};
use crate::status::{ConflictGuard, Standing};

/// Keeps a sweep within a stream's record, whatever the ids.
const MAX_SWEPT_BYTES: usize = 128 * 1024;

/// A batch whose rows are claimed.
struct Claimed<'a> {
    batch: &'a PathBatch<'a>,
    guard: &'a ConflictGuard<'a>,
    at: Timestamp,
}

impl PathBatch<'_> {
    /// Gives the events whose checks were overtaken, and have to be made again.
    pub(super) async fn apply(&self, checks: &[PathCheck<'_>]) -> Result<Vec<PathEvent>, Fault> {
        let worker = self.worker;
        let rows: Vec<_> = checks.iter().flat_map(|check| &check.earlier).collect();
        let guard = ConflictGuard::new(&worker.statuses, worker.in_flight, rows);
        let mut updates = Vec::new();
        for check in checks {
            updates.extend(
                check
                    .findings
                    .iter()
                    .map(|finding| ModelUpdate::new(check, finding)),
            );
        }
        for update in &mut updates {
            if let Some(address) = update.failure.as_ref().and_then(Failure::address_in_doubt) {
                update.probe = self.probe(address, checks).await;
            }
        }
        for model in &self.models.models {
            self.prepare(model, &mut updates).await;
        }
        let claimed = self.claim(&guard, &mut updates).await?;
        let mut follow_ups: Vec<Work> = checks
            .iter()
            .flat_map(|check| check.follow_ups.clone())
            .collect();
        for model in &self.models.models {
            let mut own: Vec<&mut ModelUpdate> = updates
                .iter_mut()
                .filter(|update| ["", &model.name].contains(&update.finding.model.as_str()))
                .collect();
            // If a suspect's write gets no answer again, no other can follow it. So its roles go first.
            claimed
                .write_roles(model, &mut own, |update| update.was_suspected())
                .await;
            follow_ups.extend(claimed.write(model, &mut own).await);
            claimed
                .write_roles(model, &mut own, |update| update.may_be_at_fault())
                .await;
        }
        updates
            .iter_mut()
            .for_each(|update| update.review_doubt(claimed.at));
        let mut overtaken: Vec<ModelUpdate> = updates
            .extract_if(.., |update| guard.is_overtaken(update.path()))
            .collect();
        for update in overtaken
            .iter_mut()
            .filter(|update| update.has_needless_doubt())
        {
            worker
                .statuses
                .save(self.invocation, &mut update.entry)
                .await?;
        }
        follow_ups.extend(
            updates
                .iter()
                .filter_map(|update| Some(Work::sweep(update.path().clone(), update.cascade()?))),
        );
        follow_ups.dedup();
        worker.queue.send(self.invocation, follow_ups).await?;
        // A row that goes may be an error, which must be tried again until the rows that replace it are there.
        for unbound in [false, true] {
            let group = updates
                .iter_mut()
                .filter(|update| matches!(update.finding.outcome, Outcome::Unbind) == unbound);
            let records: Vec<_> = group.map(|update| self.record(&guard, update)).collect();
            stream::iter(records)
                .buffer_unordered(worker.in_flight)
                .try_collect::<()>()
                .await?;
        }
        // A check that wrote no document has yet to see whether another did, for a model that it has no row for.
        let paths = checks.iter().map(|check| &check.event.path);
        let unchecked: Vec<&Path> = paths
            .filter(|path| !guard.is_checked(path) && !guard.is_overtaken(path))
            .collect();
        guard.check(unchecked).await?;
        let hidden: Vec<&ModelUpdate> = updates
            .iter()
            .filter(|update| update.standing() == Standing::Hidden)
            .collect();
        self.recheck_ancestors(&guard, &hidden).await?;
        Ok(checks
            .iter()
            .map(|check| check.event)
            .filter(|event| guard.is_overtaken(&event.path))
            .map(PathEvent::unconditional)
            .collect())
    }

    /// Makes sure of a model's index, and of what its updates have to take out of it.
    async fn prepare(&self, model: &Model, updates: &mut [ModelUpdate<'_>]) {
        let mut own: Vec<&mut ModelUpdate> = updates
            .iter_mut()
            .filter(|update| update.finding.model == model.name)
            .collect();
        own.retain(|update| update.needs_search() || update.writes());
        if own.is_empty() {
            return;
        }
        if let Err(fault) = self
            .worker
            .index
            .prepare(self.invocation, self.models, model)
            .await
        {
            return own
                .into_iter()
                .for_each(|update| update.failure = Some(fault.clone().into()));
        }
        if let Err(fault) = self.find_untracked_nodes(model, &mut own).await {
            own.iter_mut()
                .filter(|update| update.needs_search())
                .for_each(|update| update.failure = Some(fault.clone().into()));
        }
        own.into_iter()
            .for_each(|update| update.defer_removal(self.invocation.now()));
    }

    async fn claim<'a>(
        &'a self,
        guard: &'a ConflictGuard<'a>,
        updates: &mut [ModelUpdate<'_>],
    ) -> Result<Claimed<'a>, Fault> {
        let at = self.invocation.now();
        let mut claiming: Vec<&mut ModelUpdate> = updates
            .iter_mut()
            .filter(|update| update.needs_claim())
            .collect();
        claiming.iter_mut().for_each(|update| update.claim(at));
        let claims: Vec<_> = claiming
            .iter_mut()
            .map(|update| guard.save(self.invocation, &mut update.entry))
            .collect();
        stream::iter(claims)
            .buffer_unordered(self.worker.in_flight)
            .try_collect::<Vec<_>>()
            .await?;
        let claiming: Vec<&ModelUpdate> = claiming.into_iter().map(|update| &*update).collect();
        self.recheck_ancestors(guard, &claiming).await?;
        Ok(Claimed {
            batch: self,
            guard,
            at,
        })
    }

    /// Another shard may have closed or reopened an ancestor, and swept, before our rows were there to be seen. It
    /// writes and then reads ours; we write and then read its. So if `/item/a` turns 403 as we add `/item/a/1`, either
    /// its sweep finds our claim, or we find its row here.
    async fn recheck_ancestors(
        &self,
        guard: &ConflictGuard<'_>,
        updates: &[&ModelUpdate<'_>],
    ) -> Result<(), Fault> {
        let paths: Vec<&Path> = updates.iter().map(|update| update.path()).collect();
        let now = AncestorRows::load(&self.worker.statuses, self.models, &paths).await?;
        for update in updates.iter().filter(|update| {
            !now.forbids_the_same(&self.ancestor_rows, update.path(), &update.finding.model)
        }) {
            guard.overtake(update.path());
        }
        Ok(())
    }
}

impl Claimed<'_> {
    /// Writes one model's documents, and gives the sweeps that their losses call for.
    async fn write(&self, model: &Model, updates: &mut [&mut ModelUpdate<'_>]) -> Vec<Work> {
        let edits = numbered(updates, ModelUpdate::edits);
        // A document that a node is leaving is written last, so that the node stays if its new home refuses it.
        let mut left = BTreeSet::new();
        for (position, edit) in &edits {
            if edit.put.is_none() && matches!(updates[*position].finding.outcome, Outcome::Index(_))
            {
                left.insert(&edit.document);
            }
        }
        let mut dropped: BTreeMap<&str, BTreeSet<&String>> = BTreeMap::new();
        for last in [false, true] {
            let mut positions = Vec::new();
            let mut group = Vec::new();
            for (position, edit) in &edits {
                let goes_on = updates[*position].failure.is_none()
                    && !self.guard.is_overtaken(&edit.event.path);
                if left.contains(&edit.document) == last && goes_on {
                    positions.push(*position);
                    group.push(edit);
                }
            }
            let results = self.send(model, &group).await;
            for ((position, edit), result) in positions.into_iter().zip(group).zip(results) {
                if matches!(result.outcome, EditOutcome::Written(_)) {
                    let names = edit.drop.nodes.iter().chain(&edit.drop.keys);
                    dropped.entry(&edit.document).or_default().extend(names);
                }
                updates[position].note(&edit.document, result);
            }
        }
        dropped
            .into_iter()
            .flat_map(|(document, names)| sweeps(model, document, names))
            .collect()
    }

    /// Brings the roles of the chosen updates' documents up to date, and changes nothing else in them.
    async fn write_roles(
        &self,
        model: &Model,
        updates: &mut [&mut ModelUpdate<'_>],
        chosen: fn(&ModelUpdate) -> bool,
    ) {
        let edits = numbered(updates, |update| {
            if chosen(update) {
                update.edits_of_roles(&model.name)
            } else {
                Vec::new()
            }
        });
        let (positions, edits): (Vec<usize>, Vec<Edit>) = edits.into_iter().unzip();
        let results = self.send(model, &Vec::from_iter(&edits)).await;
        for ((position, edit), result) in positions.into_iter().zip(&edits).zip(results) {
            updates[position].note_roles(&edit.document, result);
        }
    }

    async fn send(&self, model: &Model, edits: &[&Edit<'_>]) -> Vec<EditResult> {
        let PathBatch {
            worker,
            invocation,
            reader,
            ..
        } = self.batch;
        let index = &worker.index;
        let in_flight = worker.in_flight;
        let alias = model.write_alias();
        Writer {
            invocation,
            index,
            reader,
            guard: self.guard,
            claimed: self.at,
            alias,
            in_flight,
            edits,
        }
        .write()
        .await
    }
}

/// The updates' edits, each with the position of its update.
fn numbered<'a>(
    updates: &[&mut ModelUpdate<'a>],
    edits: impl Fn(&ModelUpdate<'a>) -> Vec<Edit<'a>>,
) -> Vec<(usize, Edit<'a>)> {
    let of_update = |(position, update): (usize, &&mut ModelUpdate<'a>)| {
        edits(update).into_iter().map(move |edit| (position, edit))
    };
    updates.iter().enumerate().flat_map(of_update).collect()
}

/// The sweeps for other paths that give the nodes and keys which a document has lost.
fn sweeps(model: &Model, document: &str, names: BTreeSet<&String>) -> Vec<Work> {
    let Ok(path) = Path::parse(document) else {
        return Vec::new();
    };
    let names: Vec<String> = names
        .into_iter()
        .filter(|name| name.len() <= MAX_SWEPT_BYTES)
        .cloned()
        .collect();
    let parts = pack(names.iter().map(String::len), 1_000, MAX_SWEPT_BYTES).into_iter();
    let cause = |part: std::ops::Range<usize>| Cause::Dropped {
        model: model.name.clone(),
        names: names[part].to_vec(),
    };
    parts
        .map(|part| Work::sweep(path.clone(), cause(part)))
        .collect()
}
