//! Push: sends the cache to every FOLIO tenant, newest first, checkpointing after each chunk.
//!
//! Tenants are served side by side, each under its own lease. So one that is slow or failing holds up no other, in this
//! invocation or in the ones that start while it still runs.

mod ahead;
pub(crate) mod backlog;
mod body;
pub mod journal;
mod line;
mod pace;
mod pointers;
mod progress;
mod receipt;
mod removals;
pub mod replay;
pub(crate) mod retries;
mod sender;
mod tenant;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::join_all;
use serde_json::{Value, json};
use shelfstream_delivery::cursor::{Cursor, Ending};
use shelfstream_delivery::http::Transport;
use shelfstream_delivery::parking::Parking;
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings};
use uuid::Uuid;

use self::backlog::Backlog;
pub use self::pace::Stall;
pub use self::pointers::{Front, Pointers};
pub use self::progress::{Lane, Progress, Replay};
pub(crate) use self::removals::note_key;
use self::tenant::{Job, Report, Visit};
use crate::PIPELINE;
use crate::config::{Task, Transform};
use crate::store::Store;

/// FOLIO's column for the call-back address.
const MAX_OWN_URL_BYTES: usize = 255;

/// Builds the push function.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let own_url = settings
        .url("ACCESSIBLE_URL")?
        .as_str()
        .trim_end_matches('/')
        .to_owned();
    if own_url.len() > MAX_OWN_URL_BYTES {
        return Err(SettingError {
            name: "ACCESSIBLE_URL",
            problem: format!("FOLIO stores at most {MAX_OWN_URL_BYTES} characters"),
        });
    }
    Ok(Box::new(Push {
        store: Store::new(settings, backends)?,
        transport: backends.transport(),
        parking: Parking::new(PIPELINE, settings, backends)?,
        own_url,
        chunk_size: settings.number("CHUNK_SIZE", 1_000, 1..=5_000)?,
        timeout: settings.seconds("FOLIO_TIMEOUT_SECONDS", 300, 1..=800)?,
    }))
}

/// A task's cursor.
pub fn cursor(table: Arc<dyn Table>, task: Uuid) -> Cursor<Progress> {
    Cursor::new(table, &format!("task#{task}"))
}

struct Push {
    store: Store,
    transport: Arc<dyn Transport>,
    parking: Parking,
    own_url: String,
    chunk_size: usize,
    /// How long FOLIO may take over one request.
    timeout: Duration,
}

impl Push {
    async fn measure_lag(&self, invocation: &Invocation, task: &Task) {
        let lag = async {
            Backlog::of(&self.store.table, task)
                .await?
                .lag(invocation, &self.store.cache)
                .await
        };
        match lag.await {
            Ok(lag) => invocation.metrics.longest("Lag", lag.unwrap_or_default()),
            Err(fault) => tracing::warn!(task = %task.id(), reason = %fault, "lag not measured"),
        }
    }
}

#[async_trait]
impl Function for Push {
    async fn invoke(&self, _: &str, invocation: &Invocation) -> Result<Value, Fault> {
        if invocation.time_left() <= self.timeout {
            return Err(Fault::misconfigured(
                "FOLIO_TIMEOUT_SECONDS leaves no time for a request within the function's timeout",
            ));
        }
        let config = self.store.registry.load().await?;
        let mut compiled = BTreeMap::new();
        for id in config.tasks.values().map(|task| task.transform) {
            let missing = || {
                Err(Fault::misconfigured(format_args!(
                    "there is no transform {id}"
                )))
            };
            compiled.entry(id).or_insert_with(|| {
                config
                    .transforms
                    .get(&id)
                    .map_or_else(missing, Transform::compile)
            });
        }
        let (mut jobs, mut reports) = (BTreeMap::<Uuid, Vec<Job>>::new(), Vec::new());
        for task in config.tasks.values() {
            match config.ends(task) {
                Ok((source, destination)) => {
                    jobs.entry(destination.tenant).or_default().push(Job {
                        task,
                        name: format!("{} to {}", source.name, destination.name),
                        kind: destination.kind,
                        packages: source.packages_id(),
                        transform: compiled[&task.transform].as_ref().map_err(Fault::clone),
                    })
                }
                Err(why) => reports.push(Report::unrunnable(invocation, task, &why)),
            }
        }
        // Packages take the first turn, so that FOLIO less often has to make a stub for a title's package.
        jobs.values_mut()
            .for_each(|jobs| jobs.sort_by_key(|job| job.kind));
        let visits = config.tenants.iter().filter_map(|(id, tenant)| {
            Some((
                Visit {
                    push: self,
                    invocation,
                    tenant,
                },
                jobs.get(id)?,
            ))
        });
        let visits: Vec<_> = visits.collect();
        let served = join_all(visits.iter().map(|(visit, jobs)| visit.serve(jobs))).await;
        reports.extend(served.into_iter().flatten());
        join_all(
            config
                .tasks
                .values()
                .map(|task| self.measure_lag(invocation, task)),
        )
        .await;
        Ending::raise(
            reports
                .iter()
                .map(|report| (report.task.as_str(), &report.ending)),
        )?;
        Ok(json!({"tasks": reports}))
    }
}
