//! Reading for a request, which is done while FOLIO works on the one before.
//!
//! One rule keeps an older version from following a newer one: what a request holds was read after all that earlier
//! requests to the tenant held. So whatever was read ahead is thrown away if another request has left since.

use futures::future::try_join3;
use shelfstream_delivery::{Fault, Invocation};
use uuid::Uuid;

use super::body::{Body, Composer, Role};
use super::client::{RequestCount, TenantClient};
use super::progress::{ChunkPlan, Scope, TaskProgress};
use super::removals::RemovalNotes;
use super::replay::{self, Request};
use super::retries;
use crate::cache::{Cached, Chunk, Selection};

/// What is waiting for a task, besides what its cursor says.
pub(super) struct PendingWork {
    /// The source's cache, as far as it is committed.
    pub committed: Selection<'static>,
    pub replays: Vec<Request>,
    pub has_retries: bool,
}

/// What one step has read for the next.
#[derive(Default)]
pub(super) struct ReadAhead {
    pub pending: Option<PendingWork>,
    pub chunk: Option<PreparedChunk>,
}

/// A plan's chunk, ready for sending.
pub(super) struct PreparedChunk {
    pub plan: ChunkPlan,
    pub chunk: Chunk,
    pub draft: Draft,
}

/// What holds for every request that is made for one chunk.
#[derive(Clone, Copy)]
pub(super) struct ChunkContext {
    /// The cache as it was committed before the chunk was read.
    pub committed: Selection<'static>,
    /// The temporary task that the chunk belongs to.
    pub temporary: Option<Uuid>,
    /// See [`TaskProgress::removals`].
    pub removals: Option<Uuid>,
}

/// What the transform and the notes of removals say of a chunk's records.
pub(super) struct Draft {
    pub context: ChunkContext,
    pub roles: Vec<Role>,
    /// For each record, whether FOLIO has had its removal.
    pub removed: Vec<bool>,
    /// The request with all the ordinary ones.
    pub body: Option<Body>,
    pub read_at: RequestCount,
}

/// What one session of a task works with.
#[derive(Clone, Copy)]
pub(super) struct TaskContext<'a> {
    pub invocation: &'a Invocation,
    pub client: &'a TenantClient,
    pub composer: Composer<'a>,
}

impl<'a> TaskContext<'a> {
    pub fn composer_for(self, chunk: ChunkContext) -> Composer<'a> {
        Composer {
            temporary: chunk.temporary,
            ..self.composer
        }
    }

    pub fn removal_notes(self, chunk: ChunkContext) -> RemovalNotes<'a> {
        RemovalNotes {
            table: &*self.composer.push.store.table,
            task: self.composer.task.id(),
            series: chunk.removals,
        }
    }

    /// Takes one round trip.
    pub async fn pending_work(self) -> Result<PendingWork, Fault> {
        let Composer { push, task, .. } = self.composer;
        let queue = replay::queue(push.store.table.clone(), task.id());
        let retries = retries::pending(&*push.store.table, task.id(), 1);
        let (committed, replays, retries) =
            try_join3(push.store.committed(task.source), queue.read(), retries).await?;
        Ok(PendingWork {
            committed,
            replays: replays.state,
            has_retries: !retries.is_empty(),
        })
    }

    /// The chunk that the task would send next, if it had this progress. A failure is not reported, since the step
    /// that needs the chunk meets it again.
    pub async fn read_ahead(
        self,
        progress: &TaskProgress,
        chunk_size: usize,
    ) -> Option<PreparedChunk> {
        if progress.paused {
            return None;
        }
        let Composer { push, task, .. } = self.composer;
        let committed = push.store.committed(task.source).await.ok()?;
        let plan = progress.plan(committed.extent, chunk_size)?;
        self.prepare(plan, committed).await.ok()
    }

    pub async fn prepare(
        self,
        plan: ChunkPlan,
        committed: Selection<'static>,
    ) -> Result<PreparedChunk, Fault> {
        let Composer { push, task, .. } = self.composer;
        let read_at = self.client.request_count();
        let selection = Selection {
            package: plan.package.as_deref(),
            ..committed
        };
        let cache = &push.store.cache;
        let chunk = cache
            .chunk(self.invocation, selection, plan.stretch, plan.limit)
            .await?;
        let context = ChunkContext {
            committed,
            temporary: plan.temporary(task.id()),
            removals: plan.removals,
        };
        let draft = self.draft(&chunk.records, plan.scope, context).await?;
        Ok(PreparedChunk {
            plan,
            chunk,
            draft: Draft { read_at, ..draft },
        })
    }

    pub async fn draft(
        self,
        records: &[Cached],
        scope: Scope,
        context: ChunkContext,
    ) -> Result<Draft, Fault> {
        let read_at = self.client.request_count();
        let removed = self.removal_notes(context).read(records).await?;
        let (roles, body) = self.composer_for(context).classify(records, scope).await?;
        Ok(Draft {
            context,
            roles,
            removed,
            body,
            read_at,
        })
    }
}
