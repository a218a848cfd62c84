//! The scheduled function: requeues errors that are due, and moves reindex jobs on until its time is up.

mod crawl;
mod jobs;
mod orphans;
mod read;

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use serde_json::{Value, json};
use shelfstream_delivery::cursor::{Ending, Lease, Worked};
use shelfstream_delivery::parking::Parking;
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings};

use self::crawl::Crawl;
pub(crate) use self::crawl::targets;
use self::jobs::{Job, JobProgress, Phase};
pub use self::jobs::{Jobs, Order, Report};
use crate::PIPELINE;
use crate::fedora::Fedora;
use crate::index::Index;
use crate::models::Registry;
use crate::queue::{Gauge, PathEvent, Queue, Work};
use crate::status::{Action, Filter, MAX_LIMIT, Statuses};

const RETRIES_PER_TICK: usize = 5_000;
/// Past this, the last tick's retries may still be in the queue.
const MAX_BEHIND_SECONDS: u64 = 60;

/// Builds the reindexer.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    Ok(Box::new(Reindexer {
        fedora: Fedora::new(settings, backends)?,
        index: Index::new(settings, backends)?,
        registry: Registry::new(settings, backends)?,
        statuses: Statuses::new(settings, backends)?,
        jobs: Jobs::new(settings, backends)?,
        queue: Queue::new(settings, backends)?,
        gauge: Gauge::new(settings, backends)?,
        parking: Parking::new(PIPELINE, settings, backends)?,
    }))
}

struct Reindexer {
    fedora: Fedora,
    index: Index,
    registry: Registry,
    statuses: Statuses,
    jobs: Jobs,
    queue: Queue,
    gauge: Gauge,
    parking: Parking,
}

/// What one bounded piece of a job's work came to.
struct Advance {
    next: Phase,
    /// How many events it queued.
    queued: usize,
}

impl Advance {
    fn to(next: Phase) -> Self {
        Self { next, queued: 0 }
    }
}

#[async_trait]
impl Function for Reindexer {
    async fn invoke(&self, _: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let retried = self.retry(invocation).await?;
        let mut endings = BTreeMap::new();
        for job in self.jobs.open().await? {
            let id = job.id.to_string();
            let ending = Ending::report(invocation, &id, self.work(invocation, &job).await);
            endings.insert(id, ending);
        }
        Ending::raise(endings.iter().map(|(id, ending)| (id.as_str(), ending)))?;
        Ok(json!({"retried": retried, "jobs": endings}))
    }
}

impl Reindexer {
    /// Sends the probe, and the events of due errors as they first came.
    async fn retry(&self, invocation: &Invocation) -> Result<usize, Fault> {
        let behind = self.gauge.read(invocation).await?.behind_seconds;
        let due = if behind > MAX_BEHIND_SECONDS {
            Vec::new()
        } else {
            self.statuses.due(invocation, RETRIES_PER_TICK).await?
        };
        let event = |status| Work::Check(PathEvent::retry_of(status));
        let retried = due.len();
        self.gauge.note_probe_sent(invocation).await?;
        self.queue
            .send(
                invocation,
                due.into_iter().map(event).chain([Work::Probe]).collect(),
            )
            .await?;
        Ok(retried)
    }

    async fn work(&self, invocation: &Invocation, job: &Job) -> Result<Worked, Fault> {
        invocation.proceed()?;
        let Some(mut lease) = self.jobs.cursor(job.id).lease(invocation).await? else {
            return Ok(Worked::Busy);
        };
        let outcome = self.advance(invocation, job, &mut lease).await;
        lease.finish(invocation, outcome).await?;
        if let Some(start) = &job.order.path {
            Crawl {
                reindexer: self,
                invocation,
                job,
                start,
            }
            .tidy()
            .await?;
        }
        self.jobs
            .close(invocation, job)
            .await
            .map(|()| Worked::Done)
    }

    async fn advance(
        &self,
        invocation: &Invocation,
        job: &Job,
        lease: &mut Lease<JobProgress>,
    ) -> Result<(), Fault> {
        while !lease.state().is_over() {
            invocation.proceed()?;
            if let Some(why) = self.gauge.read(invocation).await?.holds_jobs_up() {
                return Err(Fault::waiting(why));
            }
            let JobProgress { phase, queued } = lease.state().clone();
            let advance = match (&job.order.path, job.order.action) {
                (Some(start), _) => {
                    Crawl {
                        reindexer: self,
                        invocation,
                        job,
                        start,
                    }
                    .step(phase)
                    .await?
                }
                (None, Some(action)) => self.requeue(invocation, action, phase).await?,
                (None, None) => Advance::to(Phase::Done),
            };
            invocation.metrics.count("Queued", advance.queued);
            lease
                .checkpoint(JobProgress {
                    phase: advance.next,
                    queued: queued + advance.queued,
                })
                .await?;
        }
        Ok(())
    }

    async fn requeue(
        &self,
        invocation: &Invocation,
        action: Action,
        phase: Phase,
    ) -> Result<Advance, Fault> {
        let after = if let Phase::Requeueing { after } = phase {
            after
        } else {
            None
        };
        let filter = Filter {
            action: Some(action),
            limit: Some(MAX_LIMIT / 2),
            after,
            ..Filter::default()
        };
        let found = self.statuses.search(&filter).await?;
        let mut seen = BTreeSet::new();
        let rows = found
            .rows
            .into_iter()
            .filter(|status| seen.insert(status.path.clone()));
        let events = rows
            .map(|status| PathEvent::reindex(invocation, status.path, status.container_types))
            .collect();
        let next = found.next.map_or(Phase::Done, |after| Phase::Requeueing {
            after: Some(after),
        });
        let queued = self.send(invocation, events).await?;
        Ok(Advance { next, queued })
    }

    async fn send(&self, invocation: &Invocation, events: Vec<PathEvent>) -> Result<usize, Fault> {
        let work: Vec<Work> = events
            .into_iter()
            .filter(|event| !event.is_health_check())
            .map(Work::Check)
            .collect();
        let count = work.len();
        self.queue.send(invocation, work).await.map(|()| count)
    }
}
