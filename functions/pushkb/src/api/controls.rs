//! Moving pointers, pausing, clearing the cache, and trying a spec. Each change beats a worker that is running.

use axum::http::StatusCode;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use shelfstream_delivery::json;
use shelfstream_service::{MAX_REPLY_BYTES, escaped_len};
use shelfstream_transforms::Spec;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::call::{Call, Id, Problem, Reply, Sent, reply};
use super::entries::{PointersEntry, check_task};
use super::resources::{change_task, restart_source, sources, tasks};
use super::views::{SourceView, TaskView};
use crate::config::Task;
use crate::ingest;
use crate::push::{Lane, Pointers, TaskProgress};

pub(super) fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(reset_pointer))
        .routes(routes!(set_pointer))
        .routes(routes!(reset_pointers))
        .routes(routes!(set_pointers))
        .routes(routes!(pause))
        .routes(routes!(resume))
        .routes(routes!(set_transform))
        .routes(routes!(clear_records))
        .routes(routes!(try_spec))
}

async fn move_source(call: &Call, id: Uuid, pointer: Option<Timestamp>) -> Reply {
    sources::SECTION.find(&call.config().await?, id)?;
    restart_source(call, id, pointer).await?;
    sources::SECTION.read(call, id).await
}

async fn control_task(
    call: &Call,
    id: Uuid,
    change: impl Fn(&mut TaskProgress) + Send + Sync,
) -> Reply {
    tasks::SECTION.find(&call.config().await?, id)?;
    change_task(call, id, change).await?;
    tasks::SECTION.read(call, id).await
}

/// Read all of the source again
#[utoipa::path(put, path = "/sources/gokbsource/{id}/resetPointer", params(("id" = Uuid, Path)),
    responses((status = 200, description = "The source", body = SourceView)))]
async fn reset_pointer(call: Call, id: Id) -> Reply {
    move_source(&call, id.0, None).await
}

#[derive(Deserialize, ToSchema)]
struct PointerEntry {
    /// An instant on GOKb's clock.
    #[schema(value_type = String, format = DateTime)]
    pointer: Timestamp,
}

/// Read the source from a date
#[utoipa::path(put, path = "/sources/gokbsource/{id}/pointer", params(("id" = Uuid, Path)), request_body = PointerEntry,
    responses((status = 200, description = "The source", body = SourceView)))]
async fn set_pointer(call: Call, id: Id, sent: Sent<PointerEntry>) -> Reply {
    move_source(&call, id.0, Some(call.past("pointer", sent.0.pointer)?)).await
}

/// Send everything again
#[utoipa::path(put, path = "/pushtasks/{id}/resetPointers", params(("id" = Uuid, Path)),
    responses((status = 200, description = "The task", body = TaskView)))]
async fn reset_pointers(call: Call, id: Id) -> Reply {
    let lane = Lane::set(Pointers::default(), call.invocation.now());
    control_task(&call, id.0, move |progress| progress.lane = lane).await
}

/// Send what was cached after a date
#[utoipa::path(put, path = "/pushtasks/{id}/pointers", params(("id" = Uuid, Path)), request_body = PointersEntry,
    responses((status = 200, description = "The task", body = TaskView)))]
async fn set_pointers(call: Call, id: Id, sent: Sent<PointersEntry>) -> Reply {
    if sent.0.foot_pointer.is_none() {
        return Err(Problem::bad("footPointer: it is required"));
    }
    let lane = Lane::set(sent.0.check(&call)?, call.invocation.now());
    control_task(&call, id.0, move |progress| progress.lane = lane).await
}

/// Stop sending, after the chunk in hand
#[utoipa::path(put, path = "/pushtasks/{id}/pause", params(("id" = Uuid, Path)),
    responses((status = 200, description = "The task", body = TaskView)))]
async fn pause(call: Call, id: Id) -> Reply {
    control_task(&call, id.0, |progress| progress.paused = true).await
}

/// Go on from where the task was paused
#[utoipa::path(put, path = "/pushtasks/{id}/resume", params(("id" = Uuid, Path)),
    responses((status = 200, description = "The task", body = TaskView)))]
async fn resume(call: Call, id: Id) -> Reply {
    control_task(&call, id.0, |progress| progress.paused = false).await
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct TransformChoice {
    transform_id: Uuid,
}

/// Use another transform from the next invocation on
#[utoipa::path(put, path = "/pushtasks/{id}/transform", params(("id" = Uuid, Path)), request_body = TransformChoice,
    responses((status = 200, description = "The task", body = TaskView)))]
async fn set_transform(call: Call, id: Id, sent: Sent<TransformChoice>) -> Reply {
    let config = call.config().await?;
    let task = config
        .tasks
        .get(&id.0)
        .ok_or_else(|| Problem::unknown("push task", id.0))?;
    let checked = check_task(
        &config,
        Task {
            transform: sent.0.transform_id,
            ..task.clone()
        },
    )?;
    tasks::SECTION.store(&call, checked).await
}

/// Empty the cache of every source, and leave all pointers as they are
#[utoipa::path(delete, path = "/sourcerecords/clearRecords", responses((status = 204, description = "Emptied")))]
async fn clear_records(call: Call) -> Result<StatusCode, Problem> {
    for id in call.config().await?.sources.into_keys() {
        let cursor = ingest::cursor(call.api.store.table.clone(), id);
        let cleared = cursor.force_update(|progress| {
            progress.extent.clear();
            Ok(())
        });
        cleared.await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
struct Trial {
    record: Value,
    /// A Proteus spec.
    schema: Value,
}

#[derive(Serialize, ToSchema)]
struct Tried {
    input: Value,
    output: Value,
}

/// Try a spec on any JSON. Unlike PushKB's, this needs a bearer, because a spec can cost seconds to run
#[utoipa::path(post, path = "/public/proteus", request_body = Trial,
    responses((status = 200, description = "The result", body = Tried)))]
async fn try_spec(sent: Sent<Trial>) -> Reply {
    let Trial { record, schema } = sent.0;
    let spec = Spec::compile(&schema).map_err(|error| Problem::bad(format!("schema: {error}")))?;
    let tried = Tried {
        output: spec.apply(&record).map_err(Problem::bad)?,
        input: record,
    };
    if escaped_len(&json::text(&tried)?) > MAX_REPLY_BYTES {
        return Err(Problem::bad(format!(
            "The result is over the limit of {MAX_REPLY_BYTES} bytes."
        )));
    }
    reply(&tried)
}
