//! Delivery that parks, and remembers across invocations.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::history::{Doubt, History};
use super::search::{Doubts, Search};
use super::server::Shared;
use super::{PATIENCE, ParkingSink, Stopped};
use crate::parking::Parking;
use crate::payload::fingerprint;
use crate::{Fault, Invocation};

/// One stage's deliveries in one invocation: [`Batcher::load`], then [`Batcher::deliver`] any number of times, also
/// at once, then [`Batcher::save`].
pub struct Batcher<'a> {
    invocation: &'a Invocation,
    parking: &'a Parking,
    stage: String,
    shared: Shared,
    records: Mutex<Records>,
    /// As it is in the table.
    stored: History,
}

struct Records {
    doubts: BTreeMap<String, Doubt>,
    /// This invocation's batches, as in [`Doubt::batch`].
    batches: BTreeSet<u64>,
}

impl<'a> Batcher<'a> {
    /// Reads what earlier invocations learnt. `stage` is the one in the sink's park requests.
    pub async fn load(
        invocation: &'a Invocation,
        parking: &'a Parking,
        stage: impl Into<String>,
        max_records: usize,
    ) -> Result<Self, Fault> {
        let stage = stage.into();
        let stored = History::load(invocation, parking.table(), &stage).await?;
        Ok(Self {
            invocation,
            parking,
            stage,
            shared: Shared::new(max_records, stored.server.size, stored.server.busy_until),
            records: Mutex::new(Records {
                doubts: stored.doubts.clone(),
                batches: BTreeSet::new(),
            }),
            stored,
        })
    }

    /// The most records that a request holds now.
    pub fn size(&self) -> usize {
        self.shared.size()
    }

    /// How much longer a write that got no answer may be running. [`Batcher::deliver`] waits for it by itself.
    pub fn busy_for(&self) -> Duration {
        self.shared.busy_for(self.invocation)
    }

    /// Delivers or parks `items`, in order.
    pub async fn deliver<S: ParkingSink>(
        &self,
        sink: &mut S,
        items: &[S::Item],
    ) -> Result<(), Stopped> {
        let from_the_start = |fault| Stopped { settled: 0, fault };
        let earlier = self
            .take_doubts(sink, items)
            .await
            .map_err(from_the_start)?;
        let search = Search::new(self.invocation, &self.shared, sink, items).resuming(earlier);
        let (sent, left) = search.run().await;
        self.keep_doubts(sink, items, left)
            .map_err(from_the_start)?;
        for (place, why) in sent.at_fault {
            let stop = |fault| Stopped {
                settled: place,
                fault,
            };
            let request = sink.park_request(&items[place]).map_err(stop)?;
            self.parking
                .park(self.invocation, request, &why)
                .await
                .map_err(stop)?;
        }
        sent.stopped.map_or(Ok(()), Err)
    }

    /// Stores what has changed, given how the deliveries ended. It cannot fail them: without it, the next delivery
    /// only starts its search again.
    pub async fn save(&mut self, outcome: &Result<(), Stopped>) {
        let records = self
            .records
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner);
        if outcome.is_ok() {
            let finished = std::mem::take(&mut records.batches);
            records
                .doubts
                .retain(|_, doubt| doubt.batch.is_none_or(|batch| !finished.contains(&batch)));
        }
        let current = History {
            server: *self.shared.server(),
            doubts: records.doubts.clone(),
        };
        match self.write(&current).await {
            Ok(()) => self.stored = current,
            Err(fault) => {
                tracing::warn!(reason = %fault, "what was learnt about failed requests could not be stored");
                // The next invocation will not know that it has to wait.
                tokio::time::sleep(self.busy_for().min(self.invocation.time_left())).await;
            }
        }
    }

    async fn write(&self, current: &History) -> Result<(), Fault> {
        let writes = current.changes(&self.stored, &self.stage, self.invocation.now())?;
        if writes.is_empty() {
            return Ok(());
        }
        self.parking.table().write_many(writes).await
    }

    /// Takes out the doubts about these records. One that the search does not hand back is thereby forgotten.
    async fn take_doubts<S: ParkingSink>(
        &self,
        sink: &mut S,
        items: &[S::Item],
    ) -> Result<Doubts, Fault> {
        let mut doubts = Doubts::new();
        for (place, item) in items.iter().enumerate() {
            if self.records().doubts.is_empty() {
                break;
            }
            let request = sink.park_request(item)?;
            let Some(doubt) = self.records().doubts.remove(&request.sort_key()) else {
                continue;
            };
            let is_parked =
                (doubt.parked || doubt.failed_alone) && self.parking.holds(&request).await?;
            let now = self.invocation.now();
            match (doubt.parked, is_parked) {
                (true, true) => doubts.insert(place, Doubt::parked(now)),
                // An operator has taken it out since, so it must be sent.
                (true, false) => None,
                // A repeat of a parked record need not hold up its stream for a second half hour.
                (false, true) => doubts.insert(
                    place,
                    Doubt {
                        since: Some(now - PATIENCE),
                        ..doubt
                    },
                ),
                (false, false) => doubts.insert(place, doubt),
            };
        }
        Ok(doubts)
    }

    fn keep_doubts<S: ParkingSink>(
        &self,
        sink: &S,
        items: &[S::Item],
        left: Doubts,
    ) -> Result<(), Fault> {
        let mut records = self.records();
        let Some(last) = items
            .last()
            .filter(|_| !left.is_empty() || !records.doubts.is_empty())
        else {
            return Ok(());
        };
        let hash = fingerprint(sink.park_request(last)?.sort_key().as_bytes());
        let batch = u64::from_str_radix(&hash[..12], 16).unwrap_or_default();
        records.batches.insert(batch);
        for (place, mut doubt) in left {
            doubt.batch = doubt.parked.then_some(batch);
            records
                .doubts
                .insert(sink.park_request(&items[place])?.sort_key(), doubt);
        }
        Ok(())
    }

    fn records(&self) -> MutexGuard<'_, Records> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
