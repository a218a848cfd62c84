//! The HTTP service: events in, status out, and reindex jobs.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{FromRequestParts, Path, Query};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::request::Parts;
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings};
use shelfstream_service::{Guard, Refusal, Service, body};
use uuid::Uuid;

use crate::intake::{EVENT_TYPE_HEADER, Intake, Message};
use crate::queue::Gauge;
use crate::reindex::{Jobs, Report};
use crate::status::{Filter, Statuses};

const MAX_EVENTS_BYTES: usize = 4 << 20;
const MAX_EVENTS: usize = 1_000;
const MAX_ORDER_BYTES: usize = 16 * 1024;

/// Builds the service.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let api = Api {
        guard: Guard::new(settings, backends)?,
        intake: Intake::new(settings, backends)?,
        statuses: Statuses::new(settings, backends)?,
        gauge: Gauge::new(settings, backends)?,
        jobs: Jobs::new(settings, backends)?,
    };
    let router = Router::new()
        .route("/events", post(events))
        .route("/status", get(status))
        .route("/reindex", post(submit).get(jobs))
        .route("/reindex/{id}", get(job).delete(cancel))
        .fallback(async || Problem(StatusCode::NOT_FOUND, "There is no such route.".into()));
    Ok(Box::new(Service::new(router.with_state(Arc::new(api)))))
}

struct Api {
    guard: Guard,
    intake: Intake,
    statuses: Statuses,
    gauge: Gauge,
    jobs: Jobs,
}

/// An admitted request, and a handler's only way to the API's parts.
struct Call(Arc<Api>, Invocation);

impl FromRequestParts<Arc<Api>> for Call {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self, Problem> {
        let invocation = parts
            .extensions
            .get::<Invocation>()
            .ok_or_else(|| Fault::misconfigured("a request has no run"))?;
        let scope = if parts.method.is_safe() {
            "read:dbsync"
        } else {
            "write:dbsync"
        };
        let admitted = api
            .guard
            .admit(invocation, &parts.headers, Some(scope))
            .await;
        admitted.map_err(|refusal| Problem(refusal.status, refusal.message))?;
        Ok(Self(api.clone(), invocation.clone()))
    }
}

struct Problem(StatusCode, String);

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"error": self.1}))).into_response()
    }
}

impl From<(StatusCode, String)> for Problem {
    fn from((status, message): (StatusCode, String)) -> Self {
        Self(status, message)
    }
}

impl From<Fault> for Problem {
    fn from(fault: Fault) -> Self {
        let advice = "The request could not be completed. It is safe to send it again.";
        let refusal = Refusal::for_fault(fault, StatusCode::BAD_REQUEST, advice);
        Self(refusal.status, refusal.message)
    }
}

/// One event, or a list of them.
async fn events(
    Call(api, invocation): Call,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, Problem> {
    let whole: &RawValue = body::parse(&body, MAX_EVENTS_BYTES)?;
    let events = if whole.get().starts_with('[') {
        body::parse(&body, MAX_EVENTS_BYTES)?
    } else {
        vec![whole]
    };
    if events.len() > MAX_EVENTS {
        let words = format!(
            "The body has {} events, and the limit is {MAX_EVENTS}.",
            events.len()
        );
        return Err(Problem(StatusCode::PAYLOAD_TOO_LARGE, words));
    }
    let event_type = headers
        .get(EVENT_TYPE_HEADER.to_lowercase())
        .and_then(|value| value.to_str().ok());
    let messages = events
        .into_iter()
        .map(|event| message(event, event_type))
        .collect();
    Ok((
        StatusCode::ACCEPTED,
        Json(api.intake.accept(&invocation, messages).await?),
    )
        .into_response())
}

/// An event that needs a header of its own comes as `{"headers": …, "body": …}`.
fn message(event: &RawValue, event_type: Option<&str>) -> Message {
    #[derive(Deserialize)]
    struct Wrapped<'a> {
        headers: Map<String, Value>,
        #[serde(borrow)]
        body: &'a RawValue,
    }
    let wrapped = serde_json::from_str::<Wrapped>(event.get()).ok();
    let own_type = wrapped
        .as_ref()
        .and_then(|wrapped| wrapped.headers.get(EVENT_TYPE_HEADER)?.as_str());
    Message {
        body: wrapped
            .as_ref()
            .map_or(event, |wrapped| wrapped.body)
            .get()
            .into(),
        event_type: own_type.or(event_type).map(str::to_owned),
        ..Message::default()
    }
}

async fn status(
    Call(api, invocation): Call,
    filter: Result<Query<Filter>, QueryRejection>,
) -> Result<Json<Value>, Problem> {
    let Query(filter) =
        filter.map_err(|rejection| Problem(StatusCode::BAD_REQUEST, rejection.body_text()))?;
    let found = api.statuses.search(&filter).await?;
    Ok(Json(
        json!({"queue": api.gauge.read(&invocation).await?, "rows": found.rows, "next": found.next}),
    ))
}

async fn submit(Call(api, invocation): Call, body: Bytes) -> Result<Response, Problem> {
    let report = api
        .jobs
        .submit(&invocation, body::parse(&body, MAX_ORDER_BYTES)?)
        .await?;
    Ok((StatusCode::ACCEPTED, Json(report)).into_response())
}

async fn jobs(Call(api, _): Call) -> Result<Json<Value>, Problem> {
    Ok(Json(json!({"jobs": api.jobs.list().await?})))
}

async fn job(
    Call(api, _): Call,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<Json<Report>, Problem> {
    api.jobs
        .find(id.map_err(|_| no_job())?.0)
        .await?
        .map(Json)
        .ok_or_else(no_job)
}

async fn cancel(
    Call(api, _): Call,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<Json<Report>, Problem> {
    api.jobs
        .cancel(id.map_err(|_| no_job())?.0)
        .await?
        .map(Json)
        .ok_or_else(no_job)
}

fn no_job() -> Problem {
    Problem(StatusCode::NOT_FOUND, "There is no such job.".into())
}
