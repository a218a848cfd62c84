//! One task, a chunk at a time.

use std::time::Duration;

use shelfstream_delivery::cursor::Lease;
use shelfstream_delivery::isolate::{Courier, PATIENCE, Stopped};
use shelfstream_delivery::{Fault, FaultKind, random_id};

use super::pace::Stall;
use super::pointers::Front;
use super::progress::{Lane, Progress};
use super::replay;
use super::sender::Sender;
use crate::cache::{Cached, Selection};
use crate::config::Kind;

/// While other work is due, retries get one turn in this many. It is prime, so every lane keeps its share of the rest.
const RETRY_EVERY: usize = 7;

pub(super) struct Worker<'a> {
    pub lease: Lease<Progress>,
    pub sender: Sender<'a>,
}

impl Worker<'_> {
    /// Sends the next chunk and checkpoints as much of it as was settled. Gives false if there was nothing to send.
    pub async fn step(&mut self) -> Result<bool, Fault> {
        let Sender { push, run, task, .. } = self.sender;
        if self.lease.state().paused {
            return Ok(false);
        }
        self.keep_removals_in_step().await?;
        let mut progress = self.lease.state().clone();
        let pending = replay::queue(push.table.clone(), task.id()).read().await?.state;
        let all = push.committed(task.source).await?;
        progress.begin_replays(pending, all.extent.watermark);
        if let Some(served) = progress.take_finished() {
            run.proceed()?;
            replay::finish(push.table.clone(), task.id(), &served).await?;
            return self.lease.checkpoint(progress).await.map(|()| true);
        }
        let next = progress.next(all.extent.watermark);
        if (next.is_none() || progress.turn % RETRY_EVERY == RETRY_EVERY - 1) && self.serve_retries().await? {
            return Ok(true);
        }
        let Some((place, front, stretch)) = next else { return Ok(false) };
        if run.time_left() <= push.timeout {
            return Err(Fault::out_of_time());
        }
        let package = place.and_then(|place| progress.replays[place].request.package.clone());
        self.sender.temporary = place.map(|_| replay::id(task.id(), package.as_deref()));
        self.sender.scope = progress.scope_of(place);
        let lane = progress.lane_of(place);
        let limit = lane.stall.map_or(push.chunk_size, |stall| stall.limit.min(push.chunk_size));
        let chunk = push.cache.chunk(run, Selection { package: package.as_deref(), ..all }, stretch, limit).await?;

        let started = run.now();
        let outcome = match (&chunk.records[..], lane.stall) {
            ([only], Some(stall)) if stall.is_only(only.position) => self.retry_stalled(only, stall).await,
            (records, _) => self.sender.settle(records).await,
        };
        let settled =
            &chunk.records[..outcome.as_ref().map_or_else(|stopped| stopped.settled, |()| chunk.records.len())];
        let whole = chunk.last && settled.len() == chunk.records.len();
        lane.pointers = lane.pointers.after(front, stretch, settled.last().map(|record| record.position), whole);
        // After a stall the same end goes on. Two records that hang in turn would each erase the other's history.
        lane.heads_turn = (front == Front::Head) == self.sender.unanswered.is_some();
        lane.stall = self.stall_after(*lane, &chunk.records, &outcome, run.since(started));
        progress.turn = progress.turn.wrapping_add(1);
        progress.witness.clone_from(&self.sender.witness);
        self.lease.checkpoint(progress).await?;

        self.count(settled);
        outcome.map(|()| true).map_err(|stopped| stopped.fault)
    }

    pub fn count(&mut self, settled: &[Cached]) {
        let dropped = std::mem::take(&mut self.sender.dropped);
        self.sender.session.dropped += settled.iter().filter(|record| dropped.contains(&record.position)).count();
        self.sender.session.settled += settled.len();
    }

    /// Begins or ends a series of removals when the transform has changed, before anything is sent with it.
    async fn keep_removals_in_step(&mut self) -> Result<(), Fault> {
        let removes = self.sender.kind == Kind::Titles && self.sender.transform.spec.removes();
        if removes != self.lease.state().removals.is_some() {
            let progress = Progress { removals: removes.then(random_id), ..self.lease.state().clone() };
            self.lease.checkpoint(progress).await?;
        }
        self.sender.removals = self.lease.state().removals;
        Ok(())
    }

    fn stall_after(
        &self,
        lane: Lane,
        chunk: &[Cached],
        outcome: &Result<(), Stopped>,
        took: Duration,
    ) -> Option<Stall> {
        let Sender { push, run, .. } = self.sender;
        match (&self.sender.unanswered, outcome, chunk) {
            (Some(lost), ..) if lost.witness => lane.stall,
            (Some(lost), ..) => Some(Stall::new(lane.stall, lost.span, lost.records, lost.waited, run.now())),
            // Splitting this chunk may take longer than any invocation has.
            (None, Err(Stopped { settled: 0, fault }), [first, .., last]) if fault.kind == FaultKind::OutOfTime => {
                let span = (first.position.min(last.position), first.position.max(last.position));
                Some(Stall::new(lane.stall, span, chunk.len(), push.timeout, run.now()))
            }
            _ => {
                let settled = outcome.as_ref().map_or_else(|stopped| stopped.settled, |()| chunk.len());
                lane.stall?.eased(lane.pointers, settled, took, push.chunk_size)
            }
        }
    }

    /// Sends a record that has gone unanswered on its own. If FOLIO answers for another and then hangs on this one
    /// again, it is parked.
    async fn retry_stalled(&mut self, record: &Cached, stall: Stall) -> Result<(), Stopped> {
        let Sender { push, run, .. } = self.sender;
        let stop = |fault| Stopped { settled: 0, fault };
        self.sender.suspect = Some(record.position);
        let witnessed = self.sender.send_witness().await.transpose().map_err(stop)?.is_some();
        match self.sender.settle(std::slice::from_ref(record)).await {
            Err(Stopped { fault, .. })
                if fault.kind == FaultKind::NoAnswer
                    && self.sender.unanswered.as_ref().is_some_and(|lost| !lost.witness)
                    && (witnessed || run.since(stall.since) >= PATIENCE) =>
            {
                push.parking.park(run, self.sender.parcel(record).map_err(stop)?, &fault).await.map_err(stop)?;
                Err(Stopped { settled: 1, fault })
            }
            other => other,
        }
    }
}
