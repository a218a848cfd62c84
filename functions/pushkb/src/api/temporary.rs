//! FOLIO's call-back: the one write that needs no bearer.

use axum::http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use shelfstream_delivery::FaultKind;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::call::{Call, Problem, Reply, Sent, reply};
use super::views::{PointersView, TaskView};
use crate::config::rules;
use crate::push::Pointers;
use crate::push::replay::{self, Asked, MAX_PACKAGE_BYTES, Window};

pub(super) fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(create))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct TemporaryEntry {
    push_task_id: Uuid,
    /// A package's uuid. With a bearer it may be left out, which sends all records again.
    filter_context: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct TemporaryView {
    id: Uuid,
    /// The parent's id.
    pushable_id: Uuid,
    push_task: TaskView,
    filter_context: Option<String>,
    #[serde(flatten)]
    pointers: PointersView,
}

/// Send one package's titles again; 409 if that is pending already, 429 if too much is
#[utoipa::path(post, path = "/public/temporarypushtask", request_body = TemporaryEntry,
    responses((status = 200, description = "The temporary task", body = TemporaryView)))]
async fn create(call: Call, headers: HeaderMap, sent: Sent<TemporaryEntry>) -> Reply {
    let TemporaryEntry {
        push_task_id: parent,
        filter_context: package,
    } = sent.0;
    match &package {
        Some(package) if package.len() > MAX_PACKAGE_BYTES || rules::label(package).is_err() => {
            return Err(Problem::bad(format!(
                "filterContext: it must be text of 1 to {MAX_PACKAGE_BYTES} bytes"
            )));
        }
        Some(_) => {}
        None if !headers.contains_key("authorization") => {
            return Err(Problem::new(
                StatusCode::UNAUTHORIZED,
                "Without a filterContext, a bearer is required.",
            ));
        }
        None => call.admit(&headers).await?,
    }
    let config = call.config().await?;
    let task = config
        .tasks
        .get(&parent)
        .ok_or_else(|| Problem::unknown("push task", parent))?;
    let view = TemporaryView {
        id: replay::id(parent, package.as_deref()),
        pushable_id: parent,
        push_task: TaskView::of(&call, task).await?,
        filter_context: package.clone(),
        pointers: PointersView::of(Pointers::default()),
    };
    match replay::ask(
        call.api.store.table.clone(),
        parent,
        package,
        Window::default(),
    )
    .await
    {
        Ok(Asked::Queued) => reply(&view),
        Ok(Asked::Pending) => Err(Problem::conflict(format!(
            "The temporary push task {} is still pending.",
            view.id
        ))),
        Err(fault) => {
            // FOLIO will not ask again, so an operator has to hear of it.
            call.invocation.report(
                &format!("call-back to {parent} for {:?}", view.filter_context),
                &fault,
            );
            let full = fault.kind == FaultKind::BadInput;
            Err(if full {
                Problem::new(StatusCode::TOO_MANY_REQUESTS, fault)
            } else {
                fault.into()
            })
        }
    }
}
