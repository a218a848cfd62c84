//! Works through each tenant's jobs, a group of each in turn.
//!
//! A `LeaseSession` is all the work under one lease. It keeps each unfinished job as an `OpenJob`, and gives each a
//! `JobStep` in every round. A step hands checked entries to the `CallPool`, which makes the calls and gives them back.

mod call_pool;
mod job_step;
mod lease_session;
mod open_job;
mod send;

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::join_all;
use jiff::Timestamp;
use serde_json::Value;
use shelfstream_delivery::cursor::{Ending, Worked};
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings, json};
use uuid::Uuid;

use self::lease_session::LeaseSession;
use crate::tenant::{self, Tenant};

/// Between polls, when all there is to do is wait.
pub(crate) const POLL: Duration = Duration::from_secs(1);
/// Between readings of loans that are in doubt.
const IDLE: Duration = Duration::from_secs(2);
/// How long a tick waits for the service to finish a small batch.
const LEASE_WAIT: Duration = Duration::from_secs(20);
/// An entry that has waited longer since its check goes back for a new baseline.
const MAX_BASELINE_AGE: Duration = Duration::from_secs(15);
/// For storing the intent and logging in, before a call's own time starts.
const PREPARATION: Duration = Duration::from_secs(2);

/// Builds the worker.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    Ok(Box::new(Worker(tenant::configured(settings, backends)?)))
}

struct Worker(BTreeMap<String, Tenant>);

#[async_trait]
impl Function for Worker {
    async fn invoke(&self, _: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let mut shares = Vec::new();
        for (name, tenant) in &self.0 {
            shares.push(async move {
                (
                    name.as_str(),
                    Ending::report(invocation, name, tick(tenant, invocation).await),
                )
            });
        }
        let endings: BTreeMap<&str, Ending> = join_all(shares).await.into_iter().collect();
        Ending::raise(endings.iter().map(|(name, ending)| (*name, ending)))?;
        json::value(&endings)
    }
}

async fn tick(tenant: &Tenant, invocation: &Invocation) -> Result<Worked, Fault> {
    if !has_time(tenant, invocation) {
        return Err(Fault::misconfigured(
            "the function's timeout leaves no room for FOLIO_TIMEOUT_SECONDS",
        ));
    }
    let started = invocation.now();
    loop {
        let (jobs, finished) = tenant.store.queue(invocation).await?;
        let oldest = jobs
            .iter()
            .map(|job| invocation.since(job.submitted_at))
            .max();
        invocation
            .metrics
            .longest("Lag", oldest.unwrap_or_default());
        if (jobs.is_empty() && finished.is_empty())
            || work(tenant, invocation, None).await? == Worked::Done
        {
            return Ok(Worked::Done);
        }
        tokio::time::sleep(IDLE).await;
        if invocation.since(started) >= LEASE_WAIT || !has_time(tenant, invocation) {
            return Ok(Worked::Busy);
        }
    }
}

/// One job that a caller is waiting for.
#[derive(Clone, Copy)]
pub(crate) struct InlineJob {
    pub job: Uuid,
    /// No call is started after this.
    pub until: Timestamp,
}

/// Works on every job, or on `inline_job` alone, until done or out of time.
pub(crate) async fn work(
    tenant: &Tenant,
    invocation: &Invocation,
    inline_job: Option<InlineJob>,
) -> Result<Worked, Fault> {
    let Some(mut lease) = tenant.store.cursor().lease(invocation).await? else {
        return Ok(Worked::Busy);
    };
    let outcome = LeaseSession::new(tenant, invocation, inline_job, &mut lease)
        .work()
        .await;
    lease.finish(invocation, outcome).await?;
    Ok(Worked::Done)
}

/// Whether a call that starts now would end within the invocation, and so within the lease.
fn has_time(tenant: &Tenant, invocation: &Invocation) -> bool {
    invocation.time_left() > tenant.folio.timeout + PREPARATION
}
