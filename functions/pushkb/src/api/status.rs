//! Counts, the state of each source and task, and health.

use std::time::Duration;

use axum::Json;
use axum::extract::Query;
use axum::http::{StatusCode, Uri};
use futures::future::try_join_all;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use shelfstream_delivery::cursor::Stored;
use shelfstream_delivery::table::Key;
use shelfstream_delivery::{Fault, batch, json};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::call::{Call, Id, Problem, Reply, reply};
use super::entries::{DESTINATION_CLASS, SOURCE_CLASS, TRANSFORM_CLASS};
use super::page::{Page, Paging};
use super::views::PointersView;
use crate::cache::Selection;
use crate::config::{Config, Task};
use crate::ingest;
use crate::push::replay::{self, MAX_PACKAGE_BYTES};
use crate::push::{self, journal};

/// Anyone may ask about health, and each read of a secret is billed.
const VAULT_CHECKED_EVERY: Duration = Duration::from_secs(30);

pub(super) fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(count_records))
        .routes(routes!(duty_cycles))
        .routes(routes!(reset_duty_cycle))
        .routes(routes!(source_classes))
        .routes(routes!(destination_classes))
        .routes(routes!(transform_classes))
        .routes(routes!(health))
        .routes(routes!(info))
}

/// The milliseconds between ticks of a schedule such as `rate(10 minutes)`.
pub(super) fn interval(schedule: &str) -> Option<u64> {
    let (count, unit) = schedule
        .strip_prefix("rate(")?
        .strip_suffix(')')?
        .split_once(' ')?;
    let units = [("minute", 60_000), ("hour", 3_600_000), ("day", 86_400_000)];
    count
        .parse::<u64>()
        .ok()?
        .checked_mul(units.iter().find(|(name, _)| unit.starts_with(name))?.1)
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
struct Counted {
    source_id: Option<Uuid>,
    /// A package's uuid. It counts only together with `sourceId`.
    filter_context: Option<String>,
}

/// Count cached records
#[utoipa::path(get, path = "/sourcerecords/count", params(Counted),
    responses((status = 200, description = "How many", body = u64, content_type = "application/json")))]
async fn count_records(call: Call, uri: Uri) -> Reply {
    let Query(Counted {
        source_id,
        filter_context,
    }) = Query::try_from_uri(&uri).map_err(|refusal| Problem::bad(refusal.body_text()))?;
    let package = filter_context
        .as_deref()
        .filter(|package| source_id.is_some() && !package.is_empty());
    if package.is_some_and(|package| package.len() > MAX_PACKAGE_BYTES) {
        return Err(Problem::bad(format!(
            "filterContext: it must have at most {MAX_PACKAGE_BYTES} bytes"
        )));
    }
    let mut count = 0;
    for source in call.config().await?.sources.into_keys() {
        if source_id.is_none_or(|wanted| wanted == source) {
            let all = call.api.store.committed(source).await?;
            count += call
                .api
                .store
                .cache
                .count(&call.invocation, Selection { package, ..all })
                .await?;
        }
    }
    reply(&count)
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct DutyCycle {
    /// The id of the source or push task.
    id: Uuid,
    reference: Uuid,
    /// `IDLE`, `IN_PROGRESS` or `PAUSED`.
    task_status: String,
    /// `INGEST` or `PUSH`.
    task_type: String,
    /// In milliseconds, unless the schedule is a cron expression.
    task_interval: Option<u64>,
    /// The function that does the work.
    task_bean_name: String,
    /// 1 if the latest attempt failed, and otherwise 0.
    failed_attempts: u32,
    #[schema(value_type = Option<String>, format = DateTime)]
    last_run: Option<Timestamp>,
    #[schema(value_type = Option<String>, format = DateTime)]
    last_attempted: Option<Timestamp>,
    /// `lastError` and `leasedUntil`; for a source `records`; for a task `lastSession`, `problem` and its temporary tasks.
    additional_data: Value,
}

impl DutyCycle {
    fn of<T>(
        call: &Call,
        id: Uuid,
        (work, task_interval): (&str, Option<u64>),
        stored: &Stored<T>,
        mut data: Value,
    ) -> Self {
        let leased_until = stored
            .lease
            .map(|holder| holder.until)
            .filter(|until| *until > call.invocation.now());
        let failed_at = stored.last_error.as_ref().map(|(at, _)| *at);
        data["leasedUntil"] = json!(leased_until);
        data["lastError"] = json!(stored.last_error.as_ref().map(|(_, reason)| reason));
        Self {
            id,
            reference: id,
            task_status: if leased_until.is_some() {
                "IN_PROGRESS"
            } else {
                "IDLE"
            }
            .into(),
            task_type: work.to_uppercase(),
            task_interval,
            task_bean_name: format!("pushkb-{work}"),
            failed_attempts: u32::from(failed_at > stored.last_success),
            last_run: stored.last_success,
            last_attempted: failed_at.max(stored.last_success),
            additional_data: data,
        }
    }
}

async fn task_cycle(call: &Call, config: &Config, task: &Task) -> Result<Value, Fault> {
    let table = &call.api.store.table;
    let id = task.id();
    let stored = push::cursor(table.clone(), id).read().await?;
    let pending = replay::queue(table.clone(), id).read().await?.state.len();
    let session = journal::sessions(&**table, id, 1).await?.pop();
    let mut running = Vec::new();
    for replay in &stored.state.replays {
        let mut view = json::value(&PointersView::of(replay.lane.pointers))?;
        view["filterContext"] = json!(replay.request.package);
        running.push(view);
    }
    let data = json!({
        "lastSession": session, "problem": config.ends(task).err(),
        "temporaryTasksPending": pending, "temporaryTasksRunning": running,
    });
    let mut cycle = DutyCycle::of(call, id, ("push", call.api.push_interval), &stored, data);
    if stored.state.paused {
        cycle.task_status = "PAUSED".into();
    }
    json::value(&cycle)
}

/// The state of every ingest and push task
#[utoipa::path(get, path = "/dutycycletasks", params(Paging),
    responses((status = 200, description = "A page", body = Page<DutyCycle>)))]
async fn duty_cycles(call: Call, paging: Paging) -> Reply {
    let config = call.config().await?;
    let mut all = Vec::new();
    for id in config.sources.keys() {
        let stored = ingest::cursor(call.api.store.table.clone(), *id)
            .read()
            .await?;
        let data = json!({"records": stored.state.extent.records});
        all.push(json::value(&DutyCycle::of(
            &call,
            *id,
            ("ingest", call.api.ingest_interval),
            &stored,
            data,
        ))?);
    }
    let tasks: Vec<_> = config
        .tasks
        .values()
        .map(|task| task_cycle(&call, &config, task))
        .collect();
    all.extend(try_join_all(tasks).await?);
    paging.of(all)
}

/// Give a task full-sized chunks again. A lease is never broken: it frees itself when its invocation must have ended
#[utoipa::path(put, path = "/dutycycletasks/{id}/reset", params(("id" = Uuid, Path)),
    responses((status = 200, description = "`status`, `id` and `message`", body = Object)))]
async fn reset_duty_cycle(call: Call, id: Id) -> Reply {
    let config = call.config().await?;
    let id = id.0;
    if config.tasks.contains_key(&id) {
        batch::forget(&*call.api.store.table, &push::stage(id)).await?;
    } else if !config.sources.contains_key(&id) {
        return Err(Problem::unknown("duty cycle task", id));
    }
    let message = "It runs at the first tick after its lease, if it has one, has run out.";
    reply(&json!({"status": "success", "id": id, "message": message}))
}

/// The kinds of source
#[utoipa::path(get, path = "/sources/implementers", params(Paging),
    responses((status = 200, description = "A page", body = Page<String>)))]
async fn source_classes(paging: Paging) -> Reply {
    paging.of(vec![SOURCE_CLASS.into()])
}

/// The kinds of destination
#[utoipa::path(get, path = "/destinations/implementers", params(Paging),
    responses((status = 200, description = "A page", body = Page<String>)))]
async fn destination_classes(paging: Paging) -> Reply {
    paging.of(vec![DESTINATION_CLASS.into()])
}

/// The kinds of transform
#[utoipa::path(get, path = "/transforms/implementers", params(Paging),
    responses((status = 200, description = "A page", body = Page<String>)))]
async fn transform_classes(paging: Paging) -> Reply {
    paging.of(vec![TRANSFORM_CLASS.into()])
}

/// Whether the table and Secrets Manager answer
#[utoipa::path(get, path = "/health",
    responses((status = 200, description = "`status` UP", body = Object), (status = 503, description = "`status` DOWN", body = Object)))]
async fn health(call: Call) -> (StatusCode, Json<Value>) {
    let table = call.api.store.table.get(&Key::new("health", "-")).await;
    let vault = call
        .api
        .token
        .text(&call.invocation, VAULT_CHECKED_EVERY)
        .await;
    match table.and(vault) {
        Ok(_) => (StatusCode::OK, Json(json!({"status": "UP"}))),
        Err(fault) => {
            call.invocation.report("health", &fault);
            (
                StatusCode::SERVICE_UNAVAILABLE,
                Json(json!({"status": "DOWN"})),
            )
        }
    }
}

/// The service's name and version
#[utoipa::path(get, path = "/info", responses((status = 200, description = "`name` and `version`", body = Object)))]
async fn info() -> Json<Value> {
    Json(json!({"name": "shelfstream pushkb", "version": env!("CARGO_PKG_VERSION")}))
}
