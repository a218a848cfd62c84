//! Refusals of a whole request, in the form that FOLIO's clients know.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::Serialize;
use shelfstream_delivery::{Fault, Invocation};
use utoipa::ToSchema;

/// A parser's words can quote a value of any length.
const MAX_MESSAGE_CHARS: usize = 500;

/// Why a request was not carried out.
#[derive(Serialize, ToSchema)]
pub(super) struct Problem {
    #[serde(skip)]
    status: StatusCode,
    errors: Vec<Cause>,
}

#[derive(Serialize, ToSchema)]
struct Cause {
    message: String,
}

impl Problem {
    pub fn new(status: StatusCode, message: impl AsRef<str>) -> Self {
        Self {
            status,
            errors: vec![Cause {
                message: message.as_ref().chars().take(MAX_MESSAGE_CHARS).collect(),
            }],
        }
    }

    /// The fault goes to the log, since it names the installation's resources.
    pub fn unavailable(invocation: &Invocation, fault: &Fault, message: impl AsRef<str>) -> Self {
        invocation.report("renewals service", fault);
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}
