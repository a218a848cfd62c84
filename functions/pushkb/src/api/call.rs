//! What a handler is given, and how it refuses.

use std::fmt::Display;
use std::sync::Arc;

use axum::Json;
use axum::body::{Bytes, to_bytes};
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use shelfstream_delivery::{Fault, Invocation, json};
use shelfstream_service::{Refusal, body};
use utoipa::ToSchema;
use uuid::Uuid;

use super::Api;
use crate::config::Config;

const MAX_BODY_BYTES: usize = 1 << 20;
/// A message can quote the request.
const MAX_MESSAGE_CHARS: usize = 1_000;

/// A request that has passed the gate.
#[derive(Clone)]
pub(super) struct Call {
    pub api: Arc<Api>,
    pub invocation: Invocation,
}

impl Call {
    /// As in PushKB, any valid bearer will do.
    pub async fn admit(&self, headers: &HeaderMap) -> Result<(), Problem> {
        let admitted = self.api.guard.admit(&self.invocation, headers, None).await;
        admitted.map_err(|refusal| Problem::new(refusal.status, refusal.message))
    }

    pub async fn config(&self) -> Result<Config, Fault> {
        self.api.store.registry.load().await
    }

    /// A pointer in the future would pass over changes that are still to come.
    pub fn past(&self, field: &str, instant: Timestamp) -> Result<Timestamp, Problem> {
        let possible = (Timestamp::UNIX_EPOCH..=self.invocation.now()).contains(&instant);
        possible
            .then_some(instant)
            .ok_or_else(|| Problem::bad(format!("{field}: it must be between 1970 and now")))
    }
}

impl<S: Sync> FromRequestParts<S> for Call {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        parts
            .extensions
            .get()
            .cloned()
            .ok_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}

/// The `{id}` in a path.
pub(super) struct Id(pub Uuid);

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let id = Path::<Uuid>::from_request_parts(parts, state).await;
        id.map(|Path(id)| Self(id))
            .map_err(|_| Problem::bad("The id in the path is not a UUID."))
    }
}

/// A body that is a JSON object.
pub(super) struct Sent<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Sent<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let bytes = Bytes::from_request(request, state)
            .await
            .map_err(|refusal| Problem::bad(refusal.body_text()))?;
        let sent = body::parse(&bytes, MAX_BODY_BYTES)
            .map_err(|(status, why)| Problem::new(status, why))?;
        // The parser would also fill a struct from a list.
        let is_object = bytes.iter().find(|byte| matches!(**byte, b'{' | b'[')) == Some(&b'{');
        if is_object {
            Ok(Self(sent))
        } else {
            Err(Problem::bad("The body must be a JSON object."))
        }
    }
}

pub(super) type Reply = Result<Json<Value>, Problem>;

pub(super) fn reply(view: &impl Serialize) -> Reply {
    Ok(Json(json::value(view)?))
}

/// A refusal. [`enveloped`] gives it PushKB's form.
pub(super) struct Problem(StatusCode, String);

impl Problem {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        Self(
            status,
            message
                .to_string()
                .chars()
                .take(MAX_MESSAGE_CHARS)
                .collect(),
        )
    }

    pub fn bad(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn conflict(message: impl Display) -> Self {
        Self::new(StatusCode::CONFLICT, message)
    }

    pub fn unknown(what: &str, id: Uuid) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            format_args!("There is no {what} {id}."),
        )
    }
}

impl From<Fault> for Problem {
    fn from(fault: Fault) -> Self {
        let advice = "The store cannot be used just now; the function's log says why.";
        let refusal = Refusal::for_fault(fault, StatusCode::BAD_REQUEST, advice);
        Self::new(refusal.status, refusal.message)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, self.1).into_response()
    }
}

/// Every error's body.
#[derive(Serialize, ToSchema)]
pub(super) struct ErrorReply {
    #[schema(value_type = String, format = DateTime)]
    timestamp: Timestamp,
    uri: String,
    method: String,
    /// The status's reason phrase.
    message: String,
    errors: Vec<Cause>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Cause {
    message: String,
}

/// Turns an error in plain text, ours or the router's, into PushKB's JSON.
pub(super) async fn enveloped(
    response: Response,
    method: &Method,
    uri: &Uri,
    now: Timestamp,
) -> Response {
    let is_json = response
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|value| value == "application/json");
    if response.status().as_u16() < 400 || is_json {
        return response;
    }
    let (mut parts, text) = response.into_parts();
    let text = to_bytes(text, MAX_BODY_BYTES).await.unwrap_or_default();
    let reason = parts.status.canonical_reason().unwrap_or_default();
    let message = if text.is_empty() {
        reason.to_owned()
    } else {
        String::from_utf8_lossy(&text).into_owned()
    };
    parts.headers.remove(CONTENT_LENGTH);
    parts.headers.remove(CONTENT_TYPE);
    if parts.status == StatusCode::UNAUTHORIZED {
        parts
            .headers
            .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    let error = ErrorReply {
        timestamp: now,
        uri: uri.path().into(),
        method: method.to_string(),
        message: reason.into(),
        errors: vec![Cause { message }],
    };
    (parts.status, parts.headers, Json(error)).into_response()
}
