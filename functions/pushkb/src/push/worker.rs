//! One task, a chunk at a time.

use serde::{Deserialize, Serialize};
use shelfstream_delivery::cursor::Lease;
use shelfstream_delivery::isolate::{Courier, PATIENCE, Stopped, deliver};
use shelfstream_delivery::{Fault, FaultKind};

use super::pace::Stall;
use super::pointers::{Front, Pointers};
use super::sender::Sender;
use crate::cache::Cached;
use crate::position::Position;

/// A task's cursor.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Progress {
    /// What has been sent.
    pub pointers: Pointers,
    /// Whether the last chunk tried was from the gap.
    pub heads_turn: bool,
    /// The latest request without an answer, while it still limits chunks.
    pub stall: Option<Stall>,
    /// A version of a record that FOLIO has accepted, to tell a bad record from an outage by.
    pub witness: Option<(String, Position)>,
}

pub(super) struct Worker<'a> {
    pub lease: Lease<Progress>,
    pub sender: Sender<'a>,
}

impl Worker<'_> {
    /// Sends the next chunk and checkpoints as much of it as was settled. Gives false if there was nothing to send.
    pub async fn step(&mut self) -> Result<bool, Fault> {
        let Sender { push, run, task, .. } = self.sender;
        let mut progress = self.lease.state().clone();
        let watermark = push.watermark(task.source).await?;
        let Some((front, stretch)) = progress.pointers.next(watermark, progress.heads_turn) else { return Ok(false) };
        if run.time_left() <= push.timeout {
            return Err(Fault::out_of_time());
        }
        let limit = progress.stall.map_or(push.chunk_size, |stall| stall.limit.min(push.chunk_size));
        let chunk = push.cache.chunk(task.source, stretch, limit).await?;

        let started = run.now();
        let outcome = match (&chunk.records[..], progress.stall) {
            ([only], Some(stall)) if stall.is_only(only.position) => self.retry_stalled(only, stall).await,
            (records, _) => deliver(run, &push.parking, &mut self.sender, records).await,
        };
        let settled =
            &chunk.records[..outcome.as_ref().map_or_else(|stopped| stopped.settled, |()| chunk.records.len())];
        let whole = chunk.last && settled.len() == chunk.records.len();
        progress.pointers =
            progress.pointers.after(front, stretch, settled.last().map(|record| record.position), whole);
        // After a stall the same end goes on. Two records that hang in turn would each erase the other's history.
        progress.heads_turn = (front == Front::Head) == self.sender.unanswered.is_some();
        progress.witness.clone_from(&self.sender.witness);
        let cut_short = outcome.as_ref().is_err_and(|stopped| stopped.fault.kind == FaultKind::OutOfTime);
        progress.stall = match (&self.sender.unanswered, &chunk.records[..]) {
            (Some(lost), _) if lost.witness => progress.stall,
            (Some(lost), _) => Some(Stall::new(progress.stall, lost.span, lost.records, lost.waited, run.now())),
            // Splitting this chunk may take longer than any invocation has.
            (None, all @ [first, .., last]) if cut_short && settled.is_empty() => {
                let span = (first.position.min(last.position), first.position.max(last.position));
                Some(Stall::new(progress.stall, span, all.len(), push.timeout, run.now()))
            }
            (None, _) => progress
                .stall
                .and_then(|stall| stall.eased(progress.pointers, settled.len(), run.since(started), push.chunk_size)),
        };
        self.lease.checkpoint(progress).await?;

        let dropped = std::mem::take(&mut self.sender.dropped);
        self.sender.session.dropped += settled.iter().filter(|record| dropped.contains(&record.position)).count();
        self.sender.session.settled += settled.len();
        outcome.map(|()| true).map_err(|stopped| stopped.fault)
    }

    /// Sends a record that has gone unanswered on its own. If FOLIO answers for another and then hangs on this one
    /// again, it is parked.
    async fn retry_stalled(&mut self, record: &Cached, stall: Stall) -> Result<(), Stopped> {
        let Sender { push, run, .. } = self.sender;
        let stop = |fault| Stopped { settled: 0, fault };
        self.sender.suspect = Some(record.position);
        let witnessed = self.sender.send_witness().await.transpose().map_err(stop)?.is_some();
        match deliver(run, &push.parking, &mut self.sender, std::slice::from_ref(record)).await {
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
