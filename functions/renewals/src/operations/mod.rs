//! What an operator can ask about batch renewals. Nothing here changes a job or a loan, or names a borrower.

mod doctor;
mod status;
mod trace;

use std::collections::BTreeMap;

use async_trait::async_trait;
use futures::future::join_all;
use shelfstream_delivery::operations::{Check, Installation, Operations, Sighting, Watch};
use shelfstream_delivery::{Edges, Fault, Run, SettingError, Settings};

use crate::tenant::{self, Tenant};

/// Builds the view of the jobs, which needs only `TABLE`.
pub fn watch(settings: &Settings, edges: &dyn Edges) -> Result<Box<dyn Watch>, SettingError> {
    Ok(Box::new(status::Jobs(edges.table(settings.text("TABLE")?))))
}

/// Builds `trace` and `doctor`, from the worker's settings.
pub fn start(
    installation: &Installation,
    edges: &dyn Edges,
) -> Result<Box<dyn Operations>, SettingError> {
    Ok(Box::new(Tenants(tenant::configured(
        installation.of("renewals-worker")?,
        edges,
    )?)))
}

struct Tenants(BTreeMap<String, Tenant>);

#[async_trait]
impl Operations for Tenants {
    async fn trace(&self, run: &Run, id: &str) -> Result<Vec<Sighting>, Fault> {
        let (job, item) = trace::parse(id)?;
        for tenant in self.0.values() {
            if let Some(job) = tenant.store.job(run, job).await? {
                return trace::follow(tenant, run, &job, item).await;
            }
        }
        Ok(vec![trace::plain(
            "job",
            "there is no such job, or it has expired",
        )])
    }

    async fn doctor(&self, run: &Run) -> Vec<Check> {
        let mut examinations = Vec::new();
        for tenant in self.0.values() {
            examinations.push(doctor::examine(tenant, run));
        }
        join_all(examinations).await.concat()
    }
}
