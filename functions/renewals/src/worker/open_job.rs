//! A job with its open entries, as the holder of the lease knows them, and the keeping of their rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use shelfstream_delivery::{Fault, Invocation};
use uuid::Uuid;

use super::send::Outgoing;
use crate::batch::Entry;
use crate::call::Call;
use crate::job::Job;
use crate::outcome::{Ended, List, Outcome};
use crate::precheck::Cleared;
use crate::store::{EntryState, Stage, Store};

pub(super) struct OpenJob {
    pub job: Job,
    /// The job as it was last stored.
    saved: Job,
    /// The open entries, but for those that the call pool has.
    states: BTreeMap<usize, EntryState>,
    /// The items of the entries that the call pool has.
    pub out: BTreeMap<usize, Uuid>,
    /// Read at the job's first step.
    pub entries: BTreeMap<usize, Entry>,
    /// Whether a call has come back since the job's last step.
    pub has_new_answers: bool,
    /// What kept a call from being made or stored.
    pub fault: Option<Fault>,
}

impl OpenJob {
    pub async fn open(store: &Store, job: Job) -> Result<Self, Fault> {
        let states = store
            .states(&job, &Vec::from_iter(job.open.iter().copied()))
            .await?;
        Ok(Self {
            saved: job.clone(),
            job,
            states,
            out: BTreeMap::new(),
            entries: BTreeMap::new(),
            has_new_answers: false,
            fault: None,
        })
    }

    /// Reads what it lacks of the open entries.
    pub async fn load(&mut self, store: &Store) -> Result<(), Fault> {
        let open = || self.job.open.iter().copied();
        let unseen = Vec::from_iter(
            open().filter(|at| !self.states.contains_key(at) && !self.out.contains_key(at)),
        );
        let unread = open().filter(|at| !self.entries.contains_key(at)).collect();
        let (states, entries) = tokio::join!(biased; store.states(&self.job, &unseen), store.entries(&self.job, &unread));
        self.states.extend(states?);
        self.entries.extend(entries?);
        Ok(())
    }

    /// The calls that are yet to be settled.
    pub fn calls(&self) -> impl Iterator<Item = (usize, &Call)> {
        self.states
            .iter()
            .filter_map(|(index, state)| Some((*index, state.stage.call()?)))
    }

    /// The items that no other entry may be checked against or sent for just now.
    ///
    /// Say that job A has sent a renewal of a loan whose count was 2, and job B names the same item.
    ///
    /// - While A's call is in the pool or in doubt, a count of 2 is no baseline for B: FOLIO may be about to save 3.
    /// - Say that A's call has ended as not saved, but its row still says "sent at 2". If B renewed now and we then
    ///   crashed, the next worker would read 3, and report B's renewal as A's success.
    pub fn unsettled_items(&self) -> impl Iterator<Item = Uuid> {
        let unsettled = self.states.values().filter_map(|state| match &state.stage {
            Stage::Sent(call) => Some(call.item),
            Stage::Ended(ended) if !state.is_stored() => ended.outcome.item_id,
            _ => None,
        });
        unsettled.chain(self.out.values().copied())
    }

    pub fn waiting(&self) -> Vec<usize> {
        let waiting = self
            .states
            .iter()
            .filter(|(_, state)| matches!(state.stage, Stage::Waiting { .. }));
        waiting.map(|(index, _)| *index).collect()
    }

    /// Whether a call may still be made for it.
    pub fn has_entries_to_send(&self) -> bool {
        let has_entries = self.job.next < self.job.entries || !self.waiting().is_empty();
        has_entries && self.job.halted.is_none()
    }

    pub fn outcome(&self, index: usize) -> Outcome {
        self.entries.get(&index).map_or(
            Outcome {
                index,
                ..Outcome::default()
            },
            |entry| Outcome::of(index, entry),
        )
    }

    /// Parts with entries until [`OpenJob::take_back`].
    pub fn hand_out(&mut self, cleared: Vec<Cleared>, checked_at: Timestamp) -> Vec<Outgoing> {
        let job = Arc::new(self.job.clone());
        let outgoing = cleared.into_iter().filter_map(|cleared| {
            let state = self.states.remove(&cleared.index)?;
            let outcome = self.outcome(cleared.index);
            self.out.insert(cleared.index, cleared.item);
            Some(Outgoing {
                job: job.clone(),
                cleared,
                checked_at,
                outcome,
                state,
                load: None,
                fault: None,
            })
        });
        outgoing.collect()
    }

    pub fn take_back(
        &mut self,
        Outgoing {
            cleared,
            state,
            load,
            fault,
            ..
        }: Outgoing,
    ) {
        self.out.remove(&cleared.index);
        self.states.insert(cleared.index, state);
        self.has_new_answers |= load.is_some();
        self.fault = self.fault.take().or(fault);
    }

    /// Lets a call that changed nothing be made once more.
    pub async fn try_again(&mut self, store: &Store, index: usize) -> Result<(), Fault> {
        let Some(state) = self.states.get_mut(&index) else {
            return Ok(());
        };
        let mut next = state.clone();
        next.set(Stage::Waiting { second_try: true });
        store
            .advance(&self.job, index, &mut next)
            .await
            .map(|()| *state = next)
    }

    /// The decision stands even if storing it fails, since it may have been stored, and read, all the same.
    pub fn end(&mut self, ended: Ended) {
        if let Some(state) = self.states.get_mut(&ended.outcome.index) {
            state.set(Stage::Ended(Box::new(ended)));
        }
    }

    /// Stores the ends that were decided, and counts the entries whose end is stored.
    pub async fn close_ended(
        &mut self,
        store: &Store,
        invocation: &Invocation,
    ) -> Result<(), Fault> {
        store.end(&self.job, &self.states).await?;
        self.states.retain(|index, state| {
            let Stage::Ended(ended) = &state.stage else {
                return true;
            };
            self.job.close(*index, ended.list, invocation.now());
            self.entries.remove(index);
            let metric = match ended.list {
                List::Success => "Renewed",
                List::Failure => "RenewalsRefused",
                List::Error => "RenewalErrors",
            };
            invocation.metrics.count(metric, 1);
            false
        });
        Ok(())
    }

    /// Whether the job has finished, and its row does not say so yet.
    pub fn has_just_finished(&self) -> bool {
        self.job.finished_at.is_some() && self.saved.finished_at.is_none()
    }

    /// Stores the job if it has changed.
    pub async fn save(&mut self, store: &Store) -> Result<(), Fault> {
        if self.job != self.saved {
            store.save(&self.job).await?;
            self.saved = self.job.clone();
        }
        Ok(())
    }

    /// Stores what is known of unfinished entries and is not in their rows, for the next holder of the lease.
    pub async fn store_unfinished(&mut self, store: &Store) -> Result<(), Fault> {
        for (index, state) in &mut self.states {
            if !state.is_stored() && !matches!(state.stage, Stage::Ended(_)) {
                store.advance(&self.job, *index, state).await?;
            }
        }
        Ok(())
    }
}
