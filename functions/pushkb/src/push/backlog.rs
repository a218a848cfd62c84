//! What a task has yet to send.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use shelfstream_delivery::cursor::Stored;
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Fault, Invocation};

use super::progress::{TaskProgress, cursor};
use crate::cache::{Cache, Entries, Selection};
use crate::config::Task;
use crate::ingest;

/// A task's cursor beside its source's cache.
pub(crate) struct Backlog {
    pub stored: Stored<TaskProgress>,
    pub all: Selection<'static>,
}

impl Backlog {
    /// The task is read first, so that sending cannot have taken its pointers above the watermark.
    pub async fn of(table: &Arc<dyn Table>, task: &Task) -> Result<Self, Fault> {
        let stored = cursor(table.clone(), task.id()).read().await?;
        let extent = ingest::cursor(table.clone(), task.source)
            .read()
            .await?
            .state
            .extent;
        Ok(Self {
            stored,
            all: Selection {
                source: task.source,
                extent,
                package: None,
            },
        })
    }

    /// The unsent changes, oldest first.
    pub fn unsent<'a>(&self, invocation: &Invocation, cache: &'a Cache) -> Entries<'a> {
        let stretches = self
            .stored
            .state
            .lane
            .pointers
            .unsent(self.all.extent.watermark);
        let parts: Vec<Entries<'a>> = stretches
            .into_iter()
            .map(|stretch| cache.entries(invocation, self.all, stretch))
            .collect();
        parts
            .into_iter()
            .fold(stream::empty().boxed(), |all: Entries<'a>, part| {
                all.chain(part).boxed()
            })
    }

    /// The age of the oldest of them, unless the task is paused.
    pub async fn lag(
        &self,
        invocation: &Invocation,
        cache: &Cache,
    ) -> Result<Option<Duration>, Fault> {
        if self.stored.state.paused {
            return Ok(None);
        }
        Ok(self
            .unsent(invocation, cache)
            .try_next()
            .await?
            .map(|(position, _)| invocation.since(position.instant())))
    }

    /// Why the latest session failed, if it did.
    pub fn error(&self) -> Option<String> {
        failure(&self.stored)
    }
}

/// A cursor's last error, unless work has succeeded since.
pub(crate) fn failure<T>(stored: &Stored<T>) -> Option<String> {
    stored
        .last_error
        .clone()
        .filter(|(at, _)| Some(*at) >= stored.last_success)
        .map(|(_, reason)| reason)
}
