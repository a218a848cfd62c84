//! Reindex jobs. What was asked for is one row, and how far it has got is a cursor.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use shelfstream_delivery::cursor::Cursor;
use shelfstream_delivery::table::{Key, Query, Row, Table};
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings, random_id};
use uuid::Uuid;

use crate::path::Path;
use crate::status::Action;

const PARTITION: &str = "job";
/// How long a finished job, and a crawl's notes, are kept.
pub(super) const LIFE: Duration = Duration::from_secs(30 * 86_400);
const MAX_OPEN: usize = 100;
const MAX_FOLLOW: usize = 20;
const MAX_PROPERTY_BYTES: usize = 200;

/// What to reindex: a path, or an action.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    /// Crawl from here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<Path>,
    /// Properties to follow besides containment: schema.org names, or whole URIs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub follow: Vec<String>,
    /// Only the path itself.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub no_crawl: bool,
    /// Requeue every path whose status has this action.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action: Option<Action>,
}

impl Order {
    fn check(&self) -> Result<(), Fault> {
        let usable = |name: &String| (1..=MAX_PROPERTY_BYTES).contains(&name.len());
        if self.path.is_some() == self.action.is_some() {
            Err(Fault::bad_input("give either a path or an action"))
        } else if self.action.is_some() && self.no_crawl
            || !self.follow.is_empty() && !self.crawls()
        {
            Err(Fault::bad_input(
                "`follow` goes only with a crawl, and `no_crawl` only with a path",
            ))
        } else if self.follow.len() > MAX_FOLLOW || !self.follow.iter().all(usable) {
            Err(Fault::bad_input(format_args!(
                "follow up to {MAX_FOLLOW} properties of 1 to {MAX_PROPERTY_BYTES} bytes"
            )))
        } else {
            Ok(())
        }
    }

    pub(super) fn crawls(&self) -> bool {
        self.path.is_some() && !self.no_crawl
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(tag = "phase", rename_all = "camelCase")]
pub(super) enum Phase {
    #[default]
    Waiting,
    Crawling,
    /// Looking for orphans among the status rows.
    Rows {
        after: Option<String>,
    },
    /// Looking for orphans in the indexes, by model name.
    Documents {
        model: String,
        after: Option<Value>,
    },
    Requeueing {
        after: Option<String>,
    },
    Done,
    Cancelled,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct JobProgress {
    #[serde(flatten)]
    pub phase: Phase,
    pub queued: usize,
}

impl JobProgress {
    pub fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Done | Phase::Cancelled)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Job {
    pub id: Uuid,
    pub order: Order,
    pub created: Timestamp,
    pub finished: Option<Timestamp>,
}

/// A job as it is shown.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// Its id.
    pub id: Uuid,
    /// What was asked for.
    #[serde(flatten)]
    pub order: Order,
    /// When it was.
    pub created: Timestamp,
    /// `waiting`, `running`, `done` or `cancelled`. Done means queued, not yet indexed.
    pub state: &'static str,
    /// How many events it has queued.
    pub queued: usize,
    /// Why its last attempt stopped, if that was a fault.
    pub error: Option<String>,
}

/// The jobs.
pub struct Jobs(pub(super) Arc<dyn Table>);

impl Jobs {
    /// The jobs in the function's `TABLE`.
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self(backends.table(settings.text("TABLE")?)))
    }

    /// Stores a job for the next tick. A bad order is rejected.
    pub async fn submit(&self, invocation: &Invocation, order: Order) -> Result<Report, Fault> {
        order.check()?;
        if self.open().await?.len() >= MAX_OPEN {
            return Err(Fault::bad_input(format_args!(
                "{MAX_OPEN} jobs are unfinished; wait, or cancel some"
            )));
        }
        let job = Job {
            id: random_id(),
            order,
            created: invocation.now(),
            finished: None,
        };
        self.0.put(Row::of(key(job.id), &job)?).await?;
        self.report(job).await
    }

    /// The unfinished jobs, and then the others, newest first, up to a hundred in all.
    pub async fn list(&self) -> Result<Vec<Report>, Fault> {
        let mut jobs: Vec<Job> = self.0.documents(Query::partition(PARTITION)).await?;
        jobs.sort_by_key(|job| (job.finished.is_some(), std::cmp::Reverse(job.created)));
        jobs.truncate(MAX_OPEN);
        futures::future::try_join_all(
            jobs.into_iter()
                .map(|job| self.report(job))
                .collect::<Vec<_>>(),
        )
        .await
    }

    /// One job, if there is such a job.
    pub async fn find(&self, id: Uuid) -> Result<Option<Report>, Fault> {
        let Some(row) = self.0.get(&key(id)).await? else {
            return Ok(None);
        };
        self.report(row.document()?).await.map(Some)
    }

    /// Stops a job at its next checkpoint. What it has queued stays queued.
    pub async fn cancel(&self, id: Uuid) -> Result<Option<Report>, Fault> {
        if self.find(id).await?.is_none() {
            return Ok(None);
        }
        let stop = |progress: &mut JobProgress| {
            if !progress.is_over() {
                progress.phase = Phase::Cancelled;
            }
            Ok(())
        };
        self.cursor(id).force_update(stop).await?;
        self.find(id).await
    }

    /// Oldest first.
    pub(super) async fn open(&self) -> Result<Vec<Job>, Fault> {
        let mut jobs: Vec<Job> = self.0.documents(Query::partition(PARTITION)).await?;
        jobs.retain(|job| job.finished.is_none());
        jobs.sort_by_key(|job| job.created);
        Ok(jobs)
    }

    pub(super) async fn close(&self, invocation: &Invocation, job: &Job) -> Result<(), Fault> {
        let job = Job {
            finished: Some(invocation.now()),
            ..job.clone()
        };
        self.0
            .put(Row::of(key(job.id), &job)?.expiring(invocation.now(), LIFE))
            .await
    }

    pub(super) fn cursor(&self, id: Uuid) -> Cursor<JobProgress> {
        Cursor::new(self.0.clone(), &format!("job/{id}"))
    }

    async fn report(
        &self,
        Job {
            id, order, created, ..
        }: Job,
    ) -> Result<Report, Fault> {
        let stored = self.cursor(id).read().await?;
        let state = match stored.state.phase {
            Phase::Waiting => "waiting",
            Phase::Done => "done",
            Phase::Cancelled => "cancelled",
            _ => "running",
        };
        let error = stored
            .last_error
            .filter(|(at, _)| Some(*at) > stored.last_success)
            .map(|(_, reason)| reason);
        Ok(Report {
            id,
            order,
            created,
            state,
            queued: stored.state.queued,
            error,
        })
    }
}

fn key(id: Uuid) -> Key {
    Key::new(PARTITION, id.to_string())
}
