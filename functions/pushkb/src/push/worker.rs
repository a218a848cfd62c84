//! One task, a chunk at a time.

use std::time::Duration;

use futures::future::{join3, try_join};
use shelfstream_delivery::cursor::Lease;
use shelfstream_delivery::isolate::{Courier, PATIENCE, Stopped};
use shelfstream_delivery::{Fault, FaultKind, random_id};
use tokio::sync::oneshot;

use super::ahead::{Ahead, Draft, Prepared, Preparer, Survey};
use super::body::Composer;
use super::pace::Stall;
use super::progress::{Lane, Progress};
use super::sender::Sender;
use super::{journal, replay};
use crate::cache::Cached;

/// While other work is due, retries get one turn in this many. It is prime, so every lane keeps its share of the rest.
const RETRY_EVERY: usize = 7;
/// Reading ahead waits this long, so that it does not take the one thread from a request that is being uploaded.
const HEAD_START: Duration = Duration::from_millis(15);

pub(super) struct Worker<'a> {
    pub lease: Lease<Progress>,
    pub sender: Sender<'a>,
}

impl<'a> Worker<'a> {
    /// Takes one turn, and reads ahead for the worker whose turn is `next`, or else for this one. Gives nothing if
    /// there was nothing to do.
    pub async fn step(
        &mut self,
        ahead: Ahead,
        next: Option<&Self>,
    ) -> Result<Option<Ahead>, Fault> {
        let Preparer {
            invocation,
            line,
            composer: Composer { push, task, .. },
        } = self.sender.preparer();
        if self.lease.state().paused {
            return Ok(None);
        }
        self.keep_removals_in_step().await?;
        let mut progress = self.lease.state().clone();
        let Survey {
            mut all,
            replays,
            has_retries,
        } = match ahead.survey {
            Some(survey) => survey,
            None => Survey::of(push, task).await?,
        };
        if replays.iter().any(|request| progress.has_room_for(request)) {
            all = push.store.committed(task.source).await?;
            progress.begin_replays(replays, all.extent.watermark);
        }
        if let Some(served) = progress.take_finished() {
            invocation.proceed()?;
            replay::finish(push.store.table.clone(), task.id(), &served).await?;
            return self
                .lease
                .checkpoint(progress)
                .await
                .map(|()| Some(Ahead::default()));
        }
        self.sender.all = all;
        let plan = progress.plan(all.extent, push.chunk_size);
        let retries_turn = plan.is_none() || progress.turn % RETRY_EVERY == RETRY_EVERY - 1;
        if has_retries && retries_turn && self.serve_retries().await? {
            return Ok(Some(Ahead::default()));
        }
        let Some(plan) = plan else { return Ok(None) };
        if invocation.time_left() <= push.timeout {
            return Err(Fault::out_of_time());
        }
        let prepared = match ahead
            .prepared
            .filter(|it| it.plan == plan && it.draft.read_at == line.mark())
        {
            Some(prepared) => prepared,
            None => self.sender.preparer().prepare(plan, all).await?,
        };

        let (preparer, expected) = match next {
            Some(next) => (next.sender.preparer(), next.lease.state().clone()),
            None => {
                let Prepared { plan, chunk, .. } = &prepared;
                (
                    self.sender.preparer(),
                    progress
                        .clone()
                        .after(plan, chunk, chunk.records.len(), false),
                )
            }
        };
        let (leaving, left) = oneshot::channel();
        let reading = async {
            // If no request leaves, the wait ends when the chunk is settled.
            left.await.ok();
            tokio::time::sleep(HEAD_START).await;
            Ok(preparer.read_ahead(&expected).await)
        };
        let (survey, prepared) = try_join(
            self.send(progress, prepared, leaving, preparer.composer),
            reading,
        )
        .await?;
        Ok(Some(Ahead { survey, prepared }))
    }

    /// Sends a chunk and checkpoints as much of it as was settled. The same round trip surveys the next task's work.
    async fn send(
        &mut self,
        mut progress: Progress,
        Prepared {
            plan,
            all,
            chunk,
            draft,
        }: Prepared,
        leaving: oneshot::Sender<()>,
        next: Composer<'a>,
    ) -> Result<Option<Survey>, Fault> {
        let Sender {
            push,
            invocation,
            composer,
            ..
        } = self.sender;
        (self.sender.all, self.sender.composer.temporary) =
            (all, plan.temporary(composer.task.id()));
        let started = invocation.now();
        let outcome = match (&chunk.records[..], progress.lane_of(plan.replay).stall) {
            ([only], Some(stall)) if stall.is_only(only.position) => {
                self.retry_stalled(only, draft, stall, leaving).await
            }
            (records, _) => self.sender.settle(records, draft, Some(leaving)).await,
        };
        let settled = outcome
            .as_ref()
            .map_or_else(|stopped| stopped.settled, |()| chunk.records.len());
        let mut progress = progress.after(&plan, &chunk, settled, self.sender.unanswered.is_some());
        let lane = progress.lane_of(plan.replay);
        lane.stall = self.stall_after(*lane, &chunk.records, &outcome, invocation.since(started));
        progress.witness.clone_from(&self.sender.witness);

        // The next request waits for the checkpoint, which is how a reset or a pause stops it.
        let noted = journal::enter(invocation, &*push.store.table, self.sender.unwritten.take());
        let (saved, (), survey) = join3(
            self.lease.checkpoint(progress),
            noted,
            Survey::of(push, next.task),
        )
        .await;
        saved?;
        self.count(&chunk.records[..settled]);
        outcome
            .map(|()| survey.ok())
            .map_err(|stopped| stopped.fault)
    }

    pub fn count(&mut self, settled: &[Cached]) {
        let dropped = std::mem::take(&mut self.sender.dropped);
        self.sender.session.dropped += settled
            .iter()
            .filter(|record| dropped.contains(&record.position))
            .count();
        self.sender.session.settled += settled.len();
    }

    /// Begins or ends a series of removals when the transform has changed, before anything is sent with it.
    async fn keep_removals_in_step(&mut self) -> Result<(), Fault> {
        let removes = self.sender.composer.removes();
        if removes != self.lease.state().removals.is_some() {
            let progress = Progress {
                removals: removes.then(random_id),
                ..self.lease.state().clone()
            };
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
        let Sender {
            push, invocation, ..
        } = self.sender;
        match (&self.sender.unanswered, outcome, chunk) {
            (Some(lost), ..) if lost.witness => lane.stall,
            (Some(lost), ..) => Some(Stall::new(
                lane.stall,
                lost.span,
                lost.records,
                lost.waited,
                invocation.now(),
            )),
            // Splitting this chunk may take longer than any invocation has.
            (None, Err(Stopped { settled: 0, fault }), [first, .., last])
                if fault.kind == FaultKind::OutOfTime =>
            {
                let span = (
                    first.position.min(last.position),
                    first.position.max(last.position),
                );
                Some(Stall::new(
                    lane.stall,
                    span,
                    chunk.len(),
                    push.timeout,
                    invocation.now(),
                ))
            }
            _ => {
                let settled = outcome
                    .as_ref()
                    .map_or_else(|stopped| stopped.settled, |()| chunk.len());
                lane.stall?
                    .eased(lane.pointers, settled, took, push.chunk_size)
            }
        }
    }

    /// Sends a record that has gone unanswered on its own. If FOLIO answers for another and then hangs on this one
    /// again, it is parked.
    async fn retry_stalled(
        &mut self,
        record: &Cached,
        draft: Draft,
        stall: Stall,
        leaving: oneshot::Sender<()>,
    ) -> Result<(), Stopped> {
        let Sender {
            push, invocation, ..
        } = self.sender;
        let stop = |fault| Stopped { settled: 0, fault };
        self.sender.suspect = Some(record.position);
        let witnessed = self
            .sender
            .send_witness()
            .await
            .transpose()
            .map_err(stop)?
            .is_some();
        match self
            .sender
            .settle(std::slice::from_ref(record), draft, Some(leaving))
            .await
        {
            Err(Stopped { fault, .. })
                if fault.kind == FaultKind::NoAnswer
                    && self
                        .sender
                        .unanswered
                        .as_ref()
                        .is_some_and(|lost| !lost.witness)
                    && (witnessed || invocation.since(stall.since) >= PATIENCE) =>
            {
                push.parking
                    .park(
                        invocation,
                        self.sender.parcel(record).map_err(stop)?,
                        &fault,
                    )
                    .await
                    .map_err(stop)?;
                Err(Stopped { settled: 1, fault })
            }
            other => other,
        }
    }
}
