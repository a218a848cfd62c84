//! Writing a batch's edits to one index: each document once, unless a race is lost or a request fails.
//!
//! [`batch::resume`] finds the edit that makes a request fail. After a write that got no answer it cannot go on at
//! once, and the paths come back later in other batches. So each path's row carries the search, as a [`FailedWrite`].
//! If one of 100 paths makes the server hang, they are sent as 100, then 50, 7 and 1, apart from all newer paths.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use jiff::Timestamp;
use serde_json::Value;
use shelfstream_delivery::batch::{self, Doubt, SizeLimit};
use shelfstream_delivery::{Fault, FaultKind, Invocation, backoff};

use super::sink::{EditSink, Reached};
use super::{Index, still_busy};
use crate::fedora::FedoraReader;
use crate::graph::Edit;
use crate::path::Path;
use crate::status::{ConflictGuard, FailedWrite};

const MAX_RACES: usize = 10;
/// The most paths that a request is for. As a rule, the limit on its documents is met first.
const MAX_PATHS: usize = 1_000;

/// How an edit went in.
#[derive(Clone)]
pub struct Written {
    /// The server's result for the document.
    pub response: Value,
    /// The path whose ACL gave the roles, if they were computed.
    pub roles_from: Option<Path>,
}

/// What became of an edit.
pub enum EditOutcome {
    Written(Written),
    /// It failed alone twice, and a canary passed between.
    AtFault(Fault),
    /// It was in a request that failed, and the search for the cause goes on with its next attempt.
    Suspected(Fault, FailedWrite),
    /// It was not sent, because another write got no answer.
    Deferred(Fault),
    Failed(Fault),
}

pub struct EditResult {
    pub outcome: EditOutcome,
    /// A request to create its document may still take effect.
    pub create_in_doubt: bool,
}

/// Writes to one model's index.
pub struct Writer<'a> {
    pub invocation: &'a Invocation,
    pub index: &'a Index,
    pub reader: &'a FedoraReader<'a>,
    pub guard: &'a ConflictGuard<'a>,
    /// No later than the first of the edits' rows was claimed.
    pub claimed: Timestamp,
    pub alias: String,
    pub in_flight: usize,
    pub edits: &'a [&'a Edit<'a>],
}

/// Edits that are sent together, by their positions in [`Writer::edits`].
struct Group {
    edits: Vec<usize>,
    /// The search that their last attempt left unfinished.
    doubt: Option<Doubt>,
}

#[derive(Default)]
struct WriteState {
    size: SizeLimit,
    waiting: VecDeque<Group>,
    /// To be sent again after a pause.
    raced: BTreeMap<usize, Fault>,
    outcomes: BTreeMap<usize, EditOutcome>,
    creates_in_doubt: BTreeSet<usize>,
}

impl Writer<'_> {
    /// Each edit's result, in order.
    pub async fn write(&self) -> Vec<EditResult> {
        if self.edits.is_empty() {
            return Vec::new();
        }
        let mut state = WriteState::default();
        if let Err(fault) = self.write_within_limit(&mut state).await {
            let is_busy = fault.kind == FaultKind::NoAnswer || fault == still_busy();
            let unsent = if is_busy {
                EditOutcome::Deferred
            } else {
                EditOutcome::Failed
            };
            for edit in 0..self.edits.len() {
                state
                    .outcomes
                    .entry(edit)
                    .or_insert_with(|| unsent(fault.clone()));
            }
        }
        let is_written = |outcome| matches!(outcome, &EditOutcome::Written(_));
        if !state.outcomes.values().all(is_written) {
            // The index may have been deleted.
            self.index.ready.lock().await.remove(&self.alias);
        }
        let result = |(edit, outcome)| EditResult {
            outcome,
            create_in_doubt: state.creates_in_doubt.contains(&edit),
        };
        state.outcomes.into_iter().map(result).collect()
    }

    /// The edits of each document together.
    pub(super) fn by_document(&self, edits: impl IntoIterator<Item = usize>) -> Vec<Vec<usize>> {
        let mut documents: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
        for edit in edits {
            let id = &self.edits[edit].document;
            documents.entry(id).or_default().push(edit);
        }
        documents.into_values().collect()
    }

    async fn write_within_limit(&self, state: &mut WriteState) -> Result<(), Fault> {
        let limits = &self.index.limits;
        let stored = limits.size(&self.alias).await?;
        state.size = stored;
        let outcome = self.write_all(state).await;
        if state.size != stored {
            limits
                .save_size(self.invocation, &self.alias, &state.size)
                .await;
        }
        outcome
    }

    /// Fails, and sends no more, once the server is at fault or may still be at work.
    async fn write_all(&self, state: &mut WriteState) -> Result<(), Fault> {
        let mut delays = backoff::delays(MAX_RACES);
        state.waiting = self.first_groups();
        loop {
            while let Some(group) = state.waiting.pop_front() {
                self.send(group, state).await?;
            }
            let raced = std::mem::take(&mut state.raced);
            match delays.next() {
                Some(delay) if !raced.is_empty() && delay < self.invocation.time_left() => {
                    tokio::time::sleep(delay).await;
                    state.waiting.extend(self.groups(raced.into_keys(), None));
                }
                _ => {
                    let failed = |(edit, fault)| (edit, EditOutcome::Failed(fault));
                    state.outcomes.extend(raced.into_iter().map(failed));
                    return Ok(());
                }
            }
        }
    }

    /// The least suspect first, since nothing follows a write that gets no answer.
    fn first_groups(&self) -> VecDeque<Group> {
        let mut cleared = Vec::new();
        let mut suspects: Vec<(&FailedWrite, Vec<usize>)> = Vec::new();
        for (position, edit) in self.edits.iter().enumerate() {
            let Some(failed) = &edit.failed_write else {
                cleared.push(position);
                continue;
            };
            match suspects
                .iter_mut()
                .find(|(other, _)| other.search == failed.search)
            {
                Some((_, edits)) => edits.push(position),
                None => suspects.push((failed, vec![position])),
            }
        }
        suspects.sort_by_key(|(failed, _)| std::cmp::Reverse(failed.paths));
        let mut groups = VecDeque::from(self.groups(cleared, None));
        for (failed, edits) in suspects {
            groups.extend(self.groups(edits, Some(failed.search)));
        }
        groups
    }

    fn groups(&self, edits: impl IntoIterator<Item = usize>, doubt: Option<Doubt>) -> Vec<Group> {
        let documents = self.by_document(edits);
        let group = |documents: &[Vec<usize>]| Group {
            edits: documents.concat(),
            doubt,
        };
        documents
            .chunks(self.index.bulk_documents)
            .map(group)
            .collect()
    }

    async fn send(&self, group: Group, state: &mut WriteState) -> Result<(), Fault> {
        let mut sink = EditSink::new(self);
        let edits = &group.edits;
        let (sent, doubt) = batch::resume(
            self.invocation,
            &mut sink,
            edits,
            MAX_PATHS,
            &mut state.size,
            group.doubt,
        )
        .await;
        for (position, fault) in sent.at_fault {
            state
                .outcomes
                .insert(edits[position], EditOutcome::AtFault(fault));
        }
        let unfinished = sent
            .stopped
            .as_ref()
            .zip(doubt)
            .and_then(|(stopped, search)| {
                let mut latest_first = sink.failed_requests.iter().rev();
                let request =
                    latest_first.find(|request| request.edits.contains(&edits[stopped.settled]))?;
                Some((request, search, &stopped.fault))
            });
        if let Some((request, search, fault)) = unfinished {
            let paths = request.edits.len();
            // New paths go first. If the size is the cause and theirs stayed the same, the search would get no turn.
            if group.doubt.is_none() && paths > 1 {
                state.size.lower(paths.div_ceil(2), request.took);
            }
            for edit in &request.edits {
                let failed = FailedWrite {
                    document: self.edits[*edit].document.clone(),
                    roles_only: self.edits[*edit].is_idle(),
                    paths,
                    search,
                };
                let suspected = EditOutcome::Suspected(fault.clone(), failed);
                state.outcomes.entry(*edit).or_insert(suspected);
            }
        }
        state.creates_in_doubt.extend(sink.creates_in_doubt);
        for (edit, reached) in sink.reached {
            state.note(edit, reached);
        }
        sent.stopped.map_or(Ok(()), |stopped| Err(stopped.fault))
    }
}

impl WriteState {
    fn note(&mut self, edit: usize, reached: Reached) {
        match reached {
            Reached::Written(written) => {
                self.outcomes.insert(edit, EditOutcome::Written(written));
            }
            Reached::Failed(fault) => {
                self.outcomes.insert(edit, EditOutcome::Failed(fault));
            }
            Reached::TryAgain(fault) => {
                self.raced.insert(edit, fault);
            }
            Reached::TryAlone => self.waiting.push_back(Group {
                edits: vec![edit],
                doubt: None,
            }),
        }
    }
}
