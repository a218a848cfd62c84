//! "Is it keeping up?"

use async_trait::async_trait;
use shelfstream_delivery::operations::{Recent, Status, Watch};
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};

use crate::queue::Gauge;
use crate::reindex::{Jobs, Report};
use crate::status::Statuses;

const MAX_ERRORS: usize = 1_000;
const MAX_JOBS: usize = 10;

/// Builds what `status` reads: the table, with its index `byAction`.
pub fn watch(settings: &Settings, backends: &dyn Backends) -> Result<Box<dyn Watch>, SettingError> {
    Ok(Box::new(Watcher {
        gauge: Gauge::new(settings, backends)?,
        statuses: Statuses::new(settings, backends)?,
        jobs: Jobs::new(settings, backends)?,
    }))
}

struct Watcher {
    gauge: Gauge,
    statuses: Statuses,
    jobs: Jobs,
}

#[async_trait]
impl Watch for Watcher {
    async fn status(&self, invocation: &Invocation) -> Result<Status, Fault> {
        let (backlog, errors, jobs) = futures::try_join!(
            self.gauge.read(invocation),
            self.statuses.errors(MAX_ERRORS),
            self.jobs.list()
        )?;
        let mut facts = vec![("paths in error".into(), errors.to_string())];
        facts.extend(
            backlog
                .last_batch_at
                .map(|at| ("last batch".into(), format!("{at:.0}"))),
        );
        let unfinished = jobs
            .iter()
            .any(|job| matches!(job.state, "waiting" | "running"));
        let held_up = backlog.holds_jobs_up().filter(|_| unfinished);
        facts.extend(held_up.map(|why| ("reindex jobs".into(), format!("paused, because {why}"))));
        let mut recent: Vec<Recent> = jobs.iter().take(MAX_JOBS).map(recent).collect();
        recent.sort_by_key(|job| std::cmp::Reverse(job.at));
        Ok(Status {
            lag_seconds: Some(backlog.behind_seconds),
            facts,
            recent,
            ..Status::default()
        })
    }
}

pub fn recent(
    Report {
        id,
        order,
        created,
        state,
        queued,
        error,
    }: &Report,
) -> Recent {
    let what = order
        .path
        .as_ref()
        .map(ToString::to_string)
        .or(order.action.map(|action| format!("action {action}")));
    let error = error
        .as_ref()
        .map(|error| format!("; {error}"))
        .unwrap_or_default();
    let note = format!(
        "reindex {}: {queued} queued{error}",
        what.unwrap_or_default()
    );
    Recent {
        at: *created,
        name: id.to_string(),
        state: (*state).into(),
        note,
    }
}
