//! Building replies.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;

pub(crate) fn json(status: u16, body: &impl Serialize) -> Response {
    (code(status), Json(body)).into_response()
}

pub(crate) fn text(status: u16, body: &str) -> Response {
    (code(status), body.to_owned()).into_response()
}

pub(crate) fn code(status: u16) -> StatusCode {
    StatusCode::from_u16(status).expect("an HTTP status has three digits")
}
