//! Reading for a request, which is done while FOLIO works on the one before.
//!
//! One rule keeps an older version from following a newer one: what a request holds was read after all that earlier
//! requests to the tenant held. So whatever was read ahead is thrown away if another request has left since.

use futures::future::try_join3;
use shelfstream_delivery::{Fault, Invocation};
use uuid::Uuid;

use super::body::{Body, Composer, Role};
use super::line::{Line, Mark};
use super::progress::{Plan, Progress, Scope};
use super::replay::{self, Request};
use super::{Push, retries};
use crate::cache::{Cached, Chunk, Selection};
use crate::config::Task;

/// What is waiting for a task, besides what its cursor says.
pub(super) struct Survey {
    pub all: Selection<'static>,
    pub replays: Vec<Request>,
    pub has_retries: bool,
}

/// Records made ready for sending.
pub(super) struct Draft {
    pub roles: Vec<Role>,
    /// For each record, whether FOLIO has had its removal.
    pub removed: Vec<bool>,
    /// The request with all the ordinary ones.
    pub body: Option<Body>,
    pub read_at: Mark,
}

/// A plan's chunk.
pub(super) struct Prepared {
    pub plan: Plan,
    /// The cache as it was committed before the chunk was read.
    pub all: Selection<'static>,
    pub chunk: Chunk,
    pub draft: Draft,
}

/// What one step has read for the next.
#[derive(Default)]
pub(super) struct Ahead {
    pub survey: Option<Survey>,
    pub prepared: Option<Prepared>,
}

/// One task's reading for its tenant.
#[derive(Clone, Copy)]
pub(super) struct Preparer<'a> {
    pub invocation: &'a Invocation,
    pub line: &'a Line,
    pub composer: Composer<'a>,
}

impl Survey {
    /// Takes one round trip.
    pub async fn of(push: &Push, task: &Task) -> Result<Self, Fault> {
        let queue = replay::queue(push.store.table.clone(), task.id());
        let retries = retries::pending(&*push.store.table, task.id(), 1);
        let (all, replays, retries) =
            try_join3(push.store.committed(task.source), queue.read(), retries).await?;
        Ok(Self {
            all,
            replays: replays.state,
            has_retries: !retries.is_empty(),
        })
    }
}

impl Preparer<'_> {
    /// The chunk that a task with this progress would send next. A failure will be met again in its turn.
    pub async fn read_ahead(self, progress: &Progress) -> Option<Prepared> {
        let Composer { push, task, .. } = self.composer;
        let all = push.store.committed(task.source).await.ok()?;
        let plan = progress
            .plan(all.extent, push.chunk_size)
            .filter(|_| !progress.paused)?;
        self.prepare(plan, all).await.ok()
    }

    pub async fn prepare(mut self, plan: Plan, all: Selection<'static>) -> Result<Prepared, Fault> {
        let Composer { push, task, .. } = self.composer;
        let read_at = self.line.mark();
        let selection = Selection {
            package: plan.package.as_deref(),
            ..all
        };
        let chunk = push
            .store
            .cache
            .chunk(self.invocation, selection, plan.stretch, plan.limit)
            .await?;
        self.composer.temporary = plan.temporary(task.id());
        let draft = Draft {
            read_at,
            ..self
                .draft(&chunk.records, plan.scope, plan.removals)
                .await?
        };
        Ok(Prepared {
            plan,
            all,
            chunk,
            draft,
        })
    }

    pub async fn draft(
        self,
        records: &[Cached],
        scope: Scope,
        removals: Option<Uuid>,
    ) -> Result<Draft, Fault> {
        let read_at = self.line.mark();
        let removed = self.composer.already_removed(records, removals).await?;
        let (roles, body) = self.composer.sort(records, scope).await?;
        Ok(Draft {
            roles,
            removed,
            body,
            read_at,
        })
    }
}
