//! What an operator can ask about batch renewals. Nothing here changes a job or a loan, or names a borrower.

mod doctor;
mod status;
mod trace;

use std::collections::BTreeMap;

use async_trait::async_trait;
use futures::future::join_all;
use shelfstream_delivery::operations::{Check, Installation, Operations, TraceEntry, Watch};
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};

use crate::tenant::{self, Tenant};

/// Builds the view of the jobs, which needs only `TABLE`.
pub fn watch(settings: &Settings, backends: &dyn Backends) -> Result<Box<dyn Watch>, SettingError> {
    Ok(Box::new(status::Jobs(
        backends.table(settings.text("TABLE")?),
    )))
}

/// Builds `trace` and `doctor`, from the worker's settings.
pub fn start(
    installation: &Installation,
    backends: &dyn Backends,
) -> Result<Box<dyn Operations>, SettingError> {
    Ok(Box::new(Tenants(tenant::configured(
        installation.of("renewals-worker")?,
        backends,
    )?)))
}

struct Tenants(BTreeMap<String, Tenant>);

#[async_trait]
impl Operations for Tenants {
    async fn trace(&self, invocation: &Invocation, id: &str) -> Result<Vec<TraceEntry>, Fault> {
        let (job, item) = trace::parse(id)?;
        for tenant in self.0.values() {
            if let Some(job) = tenant.store.job(invocation, job).await? {
                return trace::follow(tenant, invocation, &job, item).await;
            }
        }
        Ok(vec![trace::plain(
            "job",
            "there is no such job, or it has expired",
        )])
    }

    async fn doctor(&self, invocation: &Invocation) -> Vec<Check> {
        let mut examinations = Vec::new();
        for tenant in self.0.values() {
            examinations.push(doctor::examine(tenant, invocation));
        }
        join_all(examinations).await.concat()
    }
}
