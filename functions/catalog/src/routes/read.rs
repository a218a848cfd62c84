//! Reading records.

use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::response::Response;
use http::StatusCode;

use super::Call;
use super::envelope::{Found, Problem, ok};
use crate::normalize::is_key;

pub async fn one(call: Call, path: Result<Path<(String, String)>, PathRejection>) -> Result<Response, Problem> {
    let missing = || Problem::new(StatusCode::NOT_FOUND, "No record found");
    let Path((source, id)) = path.ok().filter(|path| is_key(&path.0.0) && is_key(&path.0.1)).ok_or_else(missing)?;
    let record = call.catalog.store.get(call.resource, &source, &id).await?.ok_or_else(missing)?;
    ok(&Found::new(record, 1, 0), || {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "The record is too large for a reply.")
    })
}
