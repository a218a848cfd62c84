//! Push: sends the cache to every FOLIO tenant, newest first, checkpointing after each chunk.
//!
//! Tenants are served side by side, each under its own lease. So one that is slow or failing holds up no other, in this
//! invocation or in the ones that start while it still runs.
//!
//! Each module uses only those below it:
//!
//! | Module | Job |
//! |---|---|
//! | `tenant` | One tenant's lease, and its tasks in rotation |
//! | `worker` | One task's next step: a chunk, or retries, and the checkpoint |
//! | `sender` | One chunk, as batches of ordinary records and of removals |
//! | `sink` | One request, and what FOLIO's reply says of each record |
//! | `canary` | A record that FOLIO is expected to accept |
//! | `read_ahead` | Reading and transforming a chunk |
//! | `client`, `body`, `receipt` | The request and its reply |
//! | `backlog`, `progress`, `pointers`, `replay`, `retries`, `removals`, `journal` | What is stored |
//! | `context` | Settings and backends |

pub(crate) mod backlog;
mod body;
mod canary;
mod client;
mod context;
pub mod journal;
mod pointers;
mod progress;
mod read_ahead;
mod receipt;
mod removals;
pub mod replay;
pub(crate) mod retries;
mod sender;
mod sink;
mod tenant;
mod worker;

use std::collections::BTreeMap;

use async_trait::async_trait;
use futures::future::join_all;
use serde_json::{Value, json};
use shelfstream_delivery::cursor::Ending;
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings};
use uuid::Uuid;

use self::backlog::Backlog;
use self::context::PushContext;
pub(crate) use self::context::stage;
pub use self::pointers::{Front, Pointers};
pub use self::progress::{Lane, RecordVersion, Replay, TaskProgress, cursor};
pub(crate) use self::removals::note_key;
use self::tenant::{Report, ResolvedTask, TenantPush};
use crate::config::{Compiled, Config, Task};

/// Builds the push function.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    Ok(Box::new(Push {
        context: PushContext::new(settings, backends)?,
    }))
}

struct Push {
    context: PushContext,
}

impl Push {
    async fn measure_lag(&self, invocation: &Invocation, task: &Task) {
        let store = &self.context.store;
        let lag = async {
            let backlog = Backlog::of(&store.table, task).await?;
            backlog.lag(invocation, &store.cache).await
        };
        match lag.await {
            Ok(lag) => invocation.metrics.longest("Lag", lag.unwrap_or_default()),
            Err(fault) => tracing::warn!(task = %task.id(), reason = %fault, "lag not measured"),
        }
    }
}

/// The transforms that tasks use, each compiled once.
fn compile_transforms(config: &Config) -> BTreeMap<Uuid, Result<Compiled, Fault>> {
    let mut compiled = BTreeMap::new();
    for id in config.tasks.values().map(|task| task.transform) {
        compiled
            .entry(id)
            .or_insert_with(|| match config.transforms.get(&id) {
                Some(transform) => transform.compile(),
                None => Err(Fault::misconfigured(format_args!(
                    "there is no transform {id}"
                ))),
            });
    }
    compiled
}

#[async_trait]
impl Function for Push {
    async fn invoke(&self, _: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let context = &self.context;
        if invocation.time_left() <= context.timeout {
            return Err(Fault::misconfigured(
                "FOLIO_TIMEOUT_SECONDS leaves no time for a request within the function's timeout",
            ));
        }
        let config = context.store.registry.load().await?;
        let compiled = compile_transforms(&config);
        let mut by_tenant = BTreeMap::<Uuid, Vec<ResolvedTask>>::new();
        let mut reports = Vec::new();
        for task in config.tasks.values() {
            match config.ends(task) {
                Ok((source, destination)) => {
                    by_tenant
                        .entry(destination.tenant)
                        .or_default()
                        .push(ResolvedTask {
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
        // Packages go first, so that FOLIO less often has to make a stub for a title's package.
        for tasks in by_tenant.values_mut() {
            tasks.sort_by_key(|task| task.kind);
        }
        let pushes = config.tenants.iter().filter_map(|(id, tenant)| {
            let push = TenantPush {
                context,
                invocation,
                tenant,
            };
            Some(push.serve(by_tenant.get(id)?))
        });
        let pushes = Vec::from_iter(pushes);
        reports.extend(join_all(pushes).await.into_iter().flatten());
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
