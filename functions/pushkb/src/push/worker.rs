//! One task, a step at a time.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::{join, join4, try_join};
use shelfstream_delivery::batch::Stopped;
use shelfstream_delivery::cursor::Lease;
use shelfstream_delivery::parking::ParkRequest;
use shelfstream_delivery::table::Write;
use shelfstream_delivery::{Fault, random_id};
use tokio::sync::oneshot;

use super::body::Composer;
use super::context::stage;
use super::progress::{ChunkPlan, Scope, TaskProgress};
use super::read_ahead::{ChunkContext, PendingWork, PreparedChunk, ReadAhead, TaskContext};
use super::retries::RetryRequest;
use super::sender::Sender;
use super::{journal, replay, retries};
use crate::cache::{Cached, Selection};

/// Few, because each has been trouble before.
const RETRIES_PER_CHUNK: usize = 20;
/// Reading ahead waits this long, so that it does not take the one thread from a request that is being uploaded.
const HEAD_START: Duration = Duration::from_millis(15);

pub(super) struct Worker<'a> {
    pub lease: Lease<TaskProgress>,
    pub sender: Sender<'a>,
}

/// How a step ended, when no fault stopped it.
pub(super) enum Step {
    /// It did something, and has read this for the step that follows.
    Worked(Box<ReadAhead>),
    /// The task is paused, or has nothing left to do.
    Idle,
}

/// What a step does.
enum Action {
    FinishReplay(replay::Request),
    SendRetries(Vec<RetryRequest>, Selection<'static>),
    SendChunk(ChunkPlan, Selection<'static>),
    Nothing,
}

impl Worker<'_> {
    /// Does the next piece of work. While FOLIO has a chunk, it reads ahead for the `next` worker, or else for this one.
    pub async fn step(&mut self, ahead: ReadAhead, next: Option<&Self>) -> Result<Step, Fault> {
        if self.lease.state().paused {
            return Ok(Step::Idle);
        }
        self.update_removal_series().await?;
        let pending = match ahead.pending {
            Some(pending) => pending,
            None => self.sender.task.pending_work().await?,
        };
        let mut progress = self.lease.state().clone();
        let mut read = ReadAhead::default();
        match self.choose_action(&mut progress, pending).await? {
            Action::Nothing => return Ok(Step::Idle),
            Action::FinishReplay(served) => self.finish_replay(progress, &served).await?,
            Action::SendRetries(requests, committed) => {
                self.send_retries(requests, committed).await?
            }
            Action::SendChunk(plan, committed) => {
                let chunk = self.chunk_for(plan, committed, ahead.chunk).await?;
                read = self.send_and_read_ahead(progress, chunk, next).await?;
            }
        }
        Ok(Step::Worked(Box::new(read)))
    }

    /// Begins or ends a series of removals when the transform has changed, before anything is sent with it.
    async fn update_removal_series(&mut self) -> Result<(), Fault> {
        let removes = self.sender.task.composer.removes();
        if removes == self.lease.state().removals.is_some() {
            return Ok(());
        }
        let progress = TaskProgress {
            removals: removes.then(random_id),
            ..self.lease.state().clone()
        };
        self.lease.checkpoint(progress).await
    }

    /// Also begins the replays that there is room for in `progress`, and takes out one that is finished.
    async fn choose_action(
        &self,
        progress: &mut TaskProgress,
        pending: PendingWork,
    ) -> Result<Action, Fault> {
        let Composer { push, task, .. } = self.sender.task.composer;
        let mut committed = pending.committed;
        if pending
            .replays
            .iter()
            .any(|request| progress.has_room_for(request))
        {
            committed = push.store.committed(task.source).await?;
            progress.begin_replays(pending.replays, committed.extent.watermark);
        }
        if let Some(served) = progress.take_finished() {
            return Ok(Action::FinishReplay(served));
        }
        let chunk_size = self.sender.batcher.size();
        let plan = progress.plan(committed.extent, chunk_size);
        if pending.has_retries && (plan.is_none() || progress.retries_are_due()) {
            let limit = RETRIES_PER_CHUNK.min(chunk_size);
            let requests = retries::pending(&*push.store.table, task.id(), limit).await?;
            if !requests.is_empty() {
                return Ok(Action::SendRetries(requests, committed));
            }
        }
        Ok(plan.map_or(Action::Nothing, |plan| Action::SendChunk(plan, committed)))
    }

    async fn finish_replay(
        &mut self,
        progress: TaskProgress,
        served: &replay::Request,
    ) -> Result<(), Fault> {
        let Composer { push, task, .. } = self.sender.task.composer;
        self.sender.task.invocation.proceed()?;
        replay::finish(push.store.table.clone(), task.id(), served).await?;
        self.lease.checkpoint(progress).await
    }

    /// The chunk that was read ahead, if it is the one planned and no request has left since. Otherwise it is read now.
    async fn chunk_for(
        &self,
        plan: ChunkPlan,
        committed: Selection<'static>,
        read_ahead: Option<PreparedChunk>,
    ) -> Result<PreparedChunk, Fault> {
        let task = self.sender.task;
        task.composer
            .push
            .require_time_for_request(task.invocation)?;
        match read_ahead {
            Some(chunk)
                if chunk.plan == plan && chunk.draft.read_at == task.client.request_count() =>
            {
                Ok(chunk)
            }
            _ => task.prepare(plan, committed).await,
        }
    }

    async fn send_and_read_ahead(
        &mut self,
        progress: TaskProgress,
        prepared: PreparedChunk,
        next: Option<&Self>,
    ) -> Result<ReadAhead, Fault> {
        let expected = match next {
            Some(next) => next.lease.state().clone(),
            None => {
                let PreparedChunk { plan, chunk, .. } = &prepared;
                progress.clone().after(plan, chunk, chunk.records.len())
            }
        };
        let next = &next.unwrap_or(self).sender;
        let next_task = next.task;
        let next_size = next.batcher.size();
        let (on_last_request, last_request_left) = oneshot::channel();
        let reading = async {
            // If nobody tells us, the wait ends when the chunk is settled.
            last_request_left.await.ok();
            tokio::time::sleep(HEAD_START).await;
            Ok(next_task.read_ahead(&expected, next_size).await)
        };
        let sending = self.send_chunk(progress, prepared, on_last_request, next_task);
        let (pending, chunk) = try_join(sending, reading).await?;
        Ok(ReadAhead { pending, chunk })
    }

    /// Sends a chunk and checkpoints as much of it as was settled. The same round trip reads the next task's work.
    async fn send_chunk(
        &mut self,
        progress: TaskProgress,
        PreparedChunk { plan, chunk, draft }: PreparedChunk,
        on_last_request: oneshot::Sender<()>,
        next_task: TaskContext<'_>,
    ) -> Result<Option<PendingWork>, Fault> {
        let outcome = self
            .sender
            .deliver(&chunk.records, draft, Some(on_last_request))
            .await;
        let settled = settled(&chunk.records, &outcome);
        let Sender {
            task,
            batcher,
            state,
        } = &mut self.sender;
        let progress = TaskProgress {
            canary: state.canary.clone(),
            ..progress.after(&plan, &chunk, settled.len())
        };
        // The next request waits for the checkpoint, which is how a reset or a pause stops it.
        let (checkpointed, (), (), pending) = join4(
            self.lease.checkpoint(progress),
            batcher.save(&outcome),
            journal::write(
                task.invocation,
                &*task.composer.push.store.table,
                state.log.take_row(),
            ),
            next_task.pending_work(),
        )
        .await;
        checkpointed?;
        state.log.count_settled(settled);
        outcome.map_err(|stopped| stopped.fault)?;
        Ok(pending.ok())
    }

    /// Delivers some of the retries, or parks them again.
    async fn send_retries(
        &mut self,
        requests: Vec<RetryRequest>,
        committed: Selection<'static>,
    ) -> Result<(), Fault> {
        let task = self.sender.task;
        let push = task.composer.push;
        push.require_time_for_request(task.invocation)?;
        // Counted first, so that retries that keep failing do not hold up the task.
        let mut progress = self.lease.state().clone();
        progress.count_chunk();
        self.lease.checkpoint(progress).await?;

        let records = self.records_to_retry(&requests).await?;
        let context = ChunkContext {
            committed,
            temporary: None,
            removals: self.lease.state().removals,
        };
        let draft = task.draft(&records, Scope::default(), context).await?;
        let outcome = self.sender.deliver(&records, draft, None).await;
        let settled = settled(&records, &outcome);
        let unsettled = &records[settled.len()..];
        let is_served =
            |request: &RetryRequest| unsettled.iter().all(|record| record.uuid != request.uuid);
        let served = requests.into_iter().filter(is_served);
        let deletes = Vec::from_iter(served.map(|request| Write::Delete(request.key)));
        let (deleted, ()) = join(
            push.store.table.write_many(deletes),
            self.sender.batcher.save(&outcome),
        )
        .await;
        deleted?;
        self.sender.state.log.count_settled(settled);
        outcome.map_err(|stopped| stopped.fault)
    }

    /// The records as they are cached now, oldest first. One that is no longer cached is parked again.
    async fn records_to_retry(&self, requests: &[RetryRequest]) -> Result<Vec<Cached>, Fault> {
        let Composer { push, task, .. } = self.sender.task.composer;
        let uuids = BTreeSet::from_iter(requests.iter().map(|request| request.uuid.as_str()));
        let cached = push
            .store
            .cache
            .get_many(task.source, Vec::from_iter(uuids.clone()))
            .await?;
        for uuid in uuids {
            if !cached.contains_key(uuid) {
                let request = ParkRequest {
                    stage: stage(task.id()),
                    id: uuid.into(),
                    payload: Default::default(),
                };
                let why = Fault::bad_input("the record left the cache before its retry");
                push.parking
                    .park(self.sender.task.invocation, request, &why)
                    .await?;
            }
        }
        let mut records = Vec::from_iter(cached.into_values());
        records.sort_by_key(|record| record.position);
        Ok(records)
    }
}

/// The records, from the start, that are delivered or parked.
fn settled<'a>(records: &'a [Cached], outcome: &Result<(), Stopped>) -> &'a [Cached] {
    match outcome {
        Ok(()) => records,
        Err(stopped) => &records[..stopped.settled],
    }
}
