//! The shapes of replies.

use std::io;

use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde::Serialize;
use serde_json::{Value, json};
use shelfstream_delivery::Fault;
use shelfstream_service::{MAX_REPLY_BYTES, Refusal, escaped_len};
use utoipa::ToSchema;

/// The reply to a read.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Found<T> {
    data: T,
    count: usize,
    total_count: usize,
    status_code: u16,
    #[schema(value_type = Vec<Object>)]
    debug_info: [Value; 0],
}

impl<T> Found<T> {
    pub fn new(data: T, count: usize, total_count: usize) -> Self {
        Self {
            data,
            count,
            total_count,
            status_code: 200,
            debug_info: [],
        }
    }
}

/// The reply to a bulk write.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Written<T> {
    data: Vec<T>,
    count: usize,
    #[schema(value_type = Vec<Object>)]
    errors: [Value; 0],
    status_code: u16,
    #[schema(value_type = Vec<Object>)]
    debug_info: [Value; 0],
}

impl<T> Written<T> {
    pub fn new(data: Vec<T>, count: usize) -> Self {
        Self {
            data,
            count,
            errors: [],
            status_code: 200,
            debug_info: [],
        }
    }
}

/// A 200, or `too_large` if Lambda could not carry it.
pub fn ok(body: &impl Serialize, too_large: impl FnOnce() -> Problem) -> Result<Response, Problem> {
    let mut reply = Capped(Vec::new());
    let text = match serde_json::to_writer(&mut reply, body) {
        Ok(()) => String::from_utf8(reply.0).map_err(Fault::misconfigured)?,
        Err(error) if error.is_io() => return Err(too_large()),
        Err(error) => return Err(Fault::misconfigured(error).into()),
    };
    if escaped_len(&text) > MAX_REPLY_BYTES {
        return Err(too_large());
    }
    Ok(([(CONTENT_TYPE, "application/json")], text).into_response())
}

/// A buffer that takes no more than a reply. The echo of a small request can be any number of large stored records.
struct Capped(Vec<u8>);

impl io::Write for Capped {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > MAX_REPLY_BYTES {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The body of an error reply.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Failure {
    status_code: u16,
    /// Always `exception`.
    r#type: String,
    message: String,
    /// An empty list, or the `type` and `index` of a rejected record.
    error: Value,
    #[schema(value_type = Vec<Object>)]
    debug_info: [Value; 0],
}

/// An error reply.
#[derive(Debug)]
pub struct Problem {
    status: StatusCode,
    message: String,
    error: Value,
}

impl Problem {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self {
            status,
            message: message.into(),
            error: json!([]),
        }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "No record found")
    }

    pub fn none_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "No records found")
    }

    /// Tells a poster that the record at `index` is certainly at fault, so it need not wait for other evidence.
    pub fn rejected(index: usize, fault: &Fault) -> Self {
        let detail = fault
            .detail
            .as_ref()
            .map(|detail| format!(" ({detail})"))
            .unwrap_or_default();
        let message =
            format!("Nothing was stored, because record {index} is refused: {fault}{detail}.");
        Self {
            status: StatusCode::UNPROCESSABLE_ENTITY,
            message,
            error: json!({"type": "RecordRejected", "index": index}),
        }
    }
}

impl From<(StatusCode, String)> for Problem {
    fn from((status, message): (StatusCode, String)) -> Self {
        Self::new(status, message)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.status, refusal.message)
    }
}

impl From<Fault> for Problem {
    fn from(fault: Fault) -> Self {
        // Its 503 is not a 500, which a poster must suspect of being a record's fault.
        let advice = "The request could not be completed. It is safe to repeat it.";
        Refusal::for_fault(fault, StatusCode::UNPROCESSABLE_ENTITY, advice).into()
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let Self {
            status,
            message,
            error,
        } = self;
        let body = Failure {
            status_code: status.as_u16(),
            r#type: "exception".into(),
            message,
            error,
            debug_info: [],
        };
        let mut response = (status, axum::Json(body)).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
