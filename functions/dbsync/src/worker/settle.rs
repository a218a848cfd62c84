//! Carrying out a round's findings, in an order that survives a crash at any point:
//!
//! 1. A row is claimed. It names new nodes before the index has them, so none can become an orphan.
//! 2. The index is written, for the looks that the [`Fence`] lets through.
//! 3. Follow-up work is queued while the rows still show the change that calls for it.
//! 4. The rows get their status, and forget what was taken out.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use shelfstream_delivery::Fault;
use shelfstream_delivery::publish::pack;

use super::Round;
use super::lineage::Lineage;
use super::look::{Look, Outcome};
use super::step::Step;
use crate::graph::Edit;
use crate::index::{Writer, Written};
use crate::models::Model;
use crate::path::Path;
use crate::queue::{Cause, Notice, Work};
use crate::status::{Fence, Standing};

/// Keeps a sweep within a stream's record, whatever the ids.
const MAX_SWEPT_BYTES: usize = 128 * 1024;

/// A round whose rows are claimed.
struct Claimed<'a> {
    round: &'a Round<'a>,
    fence: &'a Fence<'a>,
    at: Timestamp,
}

impl Round<'_> {
    /// Gives the notices whose looks were overtaken, and have to be made again.
    pub(super) async fn settle(&self, looks: &[Look<'_>]) -> Result<Vec<Notice>, Fault> {
        let worker = self.worker;
        let rows: Vec<_> = looks.iter().flat_map(|look| &look.earlier).collect();
        let fence = Fence::new(&worker.statuses, worker.in_flight, rows);
        let mut steps = Vec::new();
        for look in looks {
            steps.extend(look.findings.iter().map(|finding| Step::new(look, finding)));
        }
        for model in &self.models.models {
            self.prepare(model, &mut steps).await;
        }
        let claimed = self.claim(&fence, &mut steps).await?;
        let mut follow_ups: Vec<Work> = looks
            .iter()
            .flat_map(|look| look.follow_ups.clone())
            .collect();
        for model in &self.models.models {
            let mut own: Vec<&mut Step> = steps
                .iter_mut()
                .filter(|step| step.finding.model == model.name)
                .collect();
            follow_ups.extend(claimed.write(model, &mut own).await);
            claimed.write_roles(model, &mut own).await;
        }
        steps
            .iter_mut()
            .for_each(|step| step.review_doubt(claimed.at));
        let mut overtaken: Vec<Step> = steps
            .extract_if(.., |step| fence.is_overtaken(step.path()))
            .collect();
        for step in overtaken.iter_mut().filter(|step| step.doubts_in_vain()) {
            worker
                .statuses
                .save(self.invocation, &mut step.entry)
                .await?;
        }
        follow_ups.extend(
            steps
                .iter()
                .filter_map(|step| Some(Work::sweep(step.path().clone(), step.cascade()?))),
        );
        follow_ups.dedup();
        worker.queue.send(self.invocation, follow_ups).await?;
        // A row that goes may be an error, which must be tried again until the rows that replace it are there.
        for unbound in [false, true] {
            let wave = steps
                .iter_mut()
                .filter(|step| matches!(step.finding.outcome, Outcome::Unbind) == unbound);
            let records: Vec<_> = wave.map(|step| self.record(&fence, step)).collect();
            stream::iter(records)
                .buffer_unordered(worker.in_flight)
                .try_collect::<()>()
                .await?;
        }
        // A look that wrote no document has yet to see whether another did, for a model that it has no row for.
        let paths = looks.iter().map(|look| &look.notice.path);
        let unchecked: Vec<&Path> = paths
            .filter(|path| !fence.is_checked(path) && !fence.is_overtaken(path))
            .collect();
        fence.check(unchecked).await?;
        let hidden: Vec<&Step> = steps
            .iter()
            .filter(|step| step.standing() == Standing::Hidden)
            .collect();
        self.recheck_ancestors(&fence, &hidden).await?;
        Ok(looks
            .iter()
            .map(|look| look.notice)
            .filter(|notice| fence.is_overtaken(&notice.path))
            .cloned()
            .collect())
    }

    /// Makes sure of a model's index, and of what its steps have to take out of it.
    async fn prepare(&self, model: &Model, steps: &mut [Step<'_>]) {
        let mut own: Vec<&mut Step> = steps
            .iter_mut()
            .filter(|step| step.finding.model == model.name)
            .collect();
        own.retain(|step| step.needs_search() || step.writes());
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
                .for_each(|step| step.fault = Some(fault.clone()));
        }
        if let Err(fault) = self.adopt(model, &mut own).await {
            own.iter_mut()
                .filter(|step| step.needs_search())
                .for_each(|step| step.fault = Some(fault.clone()));
        }
        own.into_iter()
            .for_each(|step| step.outwait_doubt(self.invocation.now()));
    }

    async fn claim<'a>(
        &'a self,
        fence: &'a Fence<'a>,
        steps: &mut [Step<'_>],
    ) -> Result<Claimed<'a>, Fault> {
        let at = self.invocation.now();
        let mut claiming: Vec<&mut Step> =
            steps.iter_mut().filter(|step| step.needs_claim()).collect();
        claiming.iter_mut().for_each(|step| step.claim(at));
        let claims: Vec<_> = claiming
            .iter_mut()
            .map(|step| fence.save(self.invocation, &mut step.entry))
            .collect();
        stream::iter(claims)
            .buffer_unordered(self.worker.in_flight)
            .try_collect::<Vec<bool>>()
            .await?;
        let claiming: Vec<&Step> = claiming.into_iter().map(|step| &*step).collect();
        self.recheck_ancestors(fence, &claiming).await?;
        Ok(Claimed {
            round: self,
            fence,
            at,
        })
    }

    /// Another shard may have closed or reopened an ancestor, and swept, before our rows were there to be seen. It
    /// writes and then reads ours; we write and then read its. So one of the two sees the other.
    async fn recheck_ancestors(&self, fence: &Fence<'_>, steps: &[&Step<'_>]) -> Result<(), Fault> {
        let paths: Vec<&Path> = steps.iter().map(|step| step.path()).collect();
        let now = Lineage::load(&self.worker.statuses, self.models, &paths).await?;
        for step in steps
            .iter()
            .filter(|step| !now.closes_alike(&self.lineage, step.path(), &step.finding.model))
        {
            fence.overtake(step.path());
        }
        Ok(())
    }
}

impl Claimed<'_> {
    /// Writes one model's documents, and gives the sweeps that their losses call for.
    async fn write(&self, model: &Model, steps: &mut [&mut Step<'_>]) -> Vec<Work> {
        let edits = numbered(steps, Step::edits);
        // A document that a node is leaving is written last, so that the node stays if its new home refuses it.
        let mut left = BTreeSet::new();
        for (place, edit) in &edits {
            if edit.put.is_none() && matches!(steps[*place].finding.outcome, Outcome::Index(_)) {
                left.insert(&edit.document);
            }
        }
        let mut dropped: BTreeMap<&str, BTreeSet<&String>> = BTreeMap::new();
        for last in [false, true] {
            let (mut places, mut wave) = (Vec::new(), Vec::new());
            for (place, edit) in &edits {
                let goes_on =
                    steps[*place].fault.is_none() && !self.fence.is_overtaken(&edit.notice.path);
                if left.contains(&edit.document) == last && goes_on {
                    places.push(*place);
                    wave.push(edit);
                }
            }
            let results = self.send(model, &wave).await;
            for ((place, edit), (result, doubted)) in places.into_iter().zip(wave).zip(results) {
                steps[place].doubted |= doubted;
                match result {
                    Ok(written) => {
                        let names = edit.drop.nodes.iter().chain(&edit.drop.keys);
                        dropped.entry(&edit.document).or_default().extend(names);
                        steps[place].written.insert(edit.document.clone(), written);
                    }
                    Err(fault) => steps[place].fault = Some(fault),
                }
            }
        }
        dropped
            .into_iter()
            .flat_map(|(document, names)| sweeps(model, document, names))
            .collect()
    }

    /// If this fails too, its fault is the one recorded, so that the path is not parked with the old roles.
    async fn write_roles(&self, model: &Model, steps: &mut [&mut Step<'_>]) {
        let (places, edits): (Vec<usize>, Vec<Edit>) =
            numbered(steps, Step::edits_of_roles).into_iter().unzip();
        for (place, (result, _)) in places
            .into_iter()
            .zip(self.send(model, &Vec::from_iter(&edits)).await)
        {
            if let Err(fault) = result {
                steps[place].fault = Some(fault);
            }
        }
    }

    async fn send(
        &self,
        model: &Model,
        edits: &[&Edit<'_>],
    ) -> Vec<(Result<Written, Fault>, bool)> {
        let Round {
            worker,
            invocation,
            visit,
            ..
        } = self.round;
        let (index, in_flight, alias) = (&worker.index, worker.in_flight, model.write_alias());
        Writer {
            invocation,
            index,
            visit,
            fence: self.fence,
            claimed: self.at,
            alias,
            in_flight,
            edits,
        }
        .write()
        .await
    }
}

/// The steps' edits, each with the place of its step.
fn numbered<'a>(
    steps: &[&mut Step<'a>],
    edits: fn(&Step<'a>) -> Vec<Edit<'a>>,
) -> Vec<(usize, Edit<'a>)> {
    let of_step = |(place, step): (usize, &&mut Step<'a>)| {
        edits(step).into_iter().map(move |edit| (place, edit))
    };
    steps.iter().enumerate().flat_map(of_step).collect()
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
