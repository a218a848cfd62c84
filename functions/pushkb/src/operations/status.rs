//! Whether each source and task is keeping up.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt};
use shelfstream_delivery::operations::{Count, Status, Timeline, Watch};
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Fault, Invocation};

use super::names::{self, Subject};
use crate::cache::Cache;
use crate::config::{self, Config, Task};
use crate::ingest;
use crate::push::backlog::{Backlog, failure};
use crate::push::{Pointers, replay, retries};

const MAX_REMAINING: usize = 5_000;
const MAX_RETRIES: usize = 100;
const TASKS_AT_ONCE: usize = 20;

pub(super) struct Watcher {
    pub table: Arc<dyn Table>,
    pub cache: Cache,
}

struct TaskStatus {
    timeline: Timeline,
    lag: Option<Duration>,
    facts: Vec<(String, String)>,
}

fn at_most(counted: usize, limit: usize) -> Count {
    Count {
        count: counted.min(limit) as u64,
        or_more: counted > limit,
    }
}

/// How far a source has come, in words.
pub(super) fn describe(progress: &ingest::SourceProgress) -> String {
    let mut words = format!("{} records", progress.extent.records);
    words.extend(
        progress
            .last_ingest_completed
            .map(|at| format!(", last complete pass at {at:.0}")),
    );
    words.extend(progress.pass.as_ref().map(|_| ", a pass is under way"));
    words.extend(
        progress
            .backfill
            .map(|from| format!(", to be read again from {from:.0}")),
    );
    words
}

#[async_trait]
impl Watch for Watcher {
    async fn status(&self, invocation: &Invocation) -> Result<Status, Fault> {
        let config = config::load(&*self.table).await?;
        let mut status = Status::default();
        let mut tasks = Vec::new();
        for (name, subject) in names::all(&config) {
            match subject {
                Subject::Task(task) => tasks.push((name, task)),
                Subject::Source(source) => {
                    let stored = ingest::cursor(self.table.clone(), source.id())
                        .read()
                        .await?;
                    let pointer = stored
                        .state
                        .pointer
                        .map_or("no pointer".into(), |at| format!("pointer {at:.0}"));
                    let error = failure(&stored)
                        .map(|reason| format!(", failing: {reason}"))
                        .unwrap_or_default();
                    status.facts.push((
                        name,
                        format!("{pointer}, {}{error}", describe(&stored.state)),
                    ));
                }
            }
        }
        for some in tasks.chunks(TASKS_AT_ONCE) {
            let reads: Vec<_> = some
                .iter()
                .map(|(name, task)| self.task(invocation, &config, name, task))
                .collect();
            for TaskStatus {
                timeline,
                lag,
                facts,
            } in try_join_all(reads).await?
            {
                status.lag_seconds = status.lag_seconds.max(lag.map(|lag| lag.as_secs()));
                status.tasks.push(timeline);
                status.facts.extend(facts);
            }
        }
        Ok(status)
    }
}

impl Watcher {
    async fn task(
        &self,
        invocation: &Invocation,
        config: &Config,
        name: &str,
        task: &Task,
    ) -> Result<TaskStatus, Fault> {
        let backlog = Backlog::of(&self.table, task).await?;
        let all = backlog.all;
        let progress = &backlog.stored.state;
        let Pointers {
            foot,
            last_sent,
            head,
        } = progress.lane.pointers;
        let oldest = self
            .cache
            .entries(invocation, all, all.whole())
            .try_next()
            .await?;
        let unsent: Vec<_> = backlog
            .unsent(invocation, &self.cache)
            .take(MAX_REMAINING + 1)
            .try_collect()
            .await?;
        let timeline = Timeline {
            id: task.id().to_string(),
            name: name.into(),
            oldest: oldest
                .map_or(all.extent.watermark, |(position, _)| position)
                .instant(),
            foot: foot.instant(),
            last_sent: last_sent.instant(),
            head: head.instant(),
            newest: all.extent.watermark.instant(),
            remaining: at_most(unsent.len(), MAX_REMAINING),
            paused: progress.paused,
            error: config.ends(task).err().or(backlog.error()),
        };
        let replays = replay::queue(self.table.clone(), task.id())
            .read()
            .await?
            .state
            .len();
        let retries = retries::pending(&*self.table, task.id(), MAX_RETRIES + 1)
            .await?
            .len();
        let pending = [
            ("temporary tasks", at_most(replays, replay::MAX_PENDING)),
            ("retries", at_most(retries, MAX_RETRIES)),
        ];
        let facts = pending.into_iter().filter(|(_, pending)| pending.count > 0);
        let facts: Vec<_> = facts
            .map(|(what, pending)| (format!("{name} {what}"), format!("{pending} pending")))
            .collect();
        Ok(TaskStatus {
            timeline,
            lag: backlog.lag(invocation, &self.cache).await?,
            facts,
        })
    }
}
