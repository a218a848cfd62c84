//! The queues and the latest jobs.

use std::sync::Arc;

use async_trait::async_trait;
use shelfstream_delivery::operations::{Recent, Status, Watch};
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Fault, Invocation};

use crate::job::Job;
use crate::store::{self, Listing, Store};

const RECENT_JOBS: usize = 10;

pub(super) struct Jobs(pub Arc<dyn Table>);

#[async_trait]
impl Watch for Jobs {
    async fn status(&self, invocation: &Invocation) -> Result<Status, Fault> {
        let mut status = Status::default();
        for tenant in store::tenants(&*self.0).await? {
            let store = Store::new(self.0.clone(), &tenant);
            let (jobs, _) = store.queue(invocation).await?;
            let oldest = jobs
                .iter()
                .map(|job| invocation.since(job.submitted_at).as_secs())
                .max();
            status.lag_seconds = status.lag_seconds.max(oldest);
            let pending: usize = jobs.iter().map(Job::pending).sum();
            let mut queue = format!("unfinished jobs: {}, entries to go: {pending}", jobs.len());
            if let Some(until) = store.cursor().read().await?.state.pause(invocation.now()) {
                queue += &format!(", giving FOLIO a rest until {until:.0}");
            }
            status.facts.push((format!("Tenant {tenant}"), queue));
        }
        for Listing { tenant, job } in store::latest(&*self.0, RECENT_JOBS).await? {
            if let Some(job) = Store::new(self.0.clone(), &tenant)
                .job(invocation, job)
                .await?
            {
                let name = job.id.to_string();
                let state = state(&job).into();
                status.recent.push(Recent {
                    at: job.submitted_at,
                    name,
                    state,
                    note: totals(&tenant, &job),
                });
            }
        }
        Ok(status)
    }
}

pub(super) fn state(job: &Job) -> &'static str {
    match job {
        Job {
            halted: Some(_), ..
        } => "halted",
        Job {
            finished_at: Some(_),
            ..
        } => "done",
        Job {
            stalled: Some(_), ..
        } => "stalled",
        Job { next: 0, .. } => "waiting",
        _ => "running",
    }
}

/// The totals, and what holds the job up or has stopped it.
pub(super) fn totals(tenant: &str, job: &Job) -> String {
    let Job {
        entries,
        success,
        failure,
        error,
        ..
    } = job;
    let problem = job
        .progress()
        .last_error
        .map(|reason| format!(". {reason}"))
        .unwrap_or_default();
    format!(
        "{tenant}: {success} of {entries} renewed, {failure} refused, {error} in error, {} to go{problem}",
        job.pending()
    )
}
