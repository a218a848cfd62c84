//! A request that is turned down. Each service puts this into the error body that its own clients know.

use http::StatusCode;
use shelfstream_delivery::{Fault, FaultKind, Invocation};

/// Why a request is not let in, or not carried out.
#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    /// For a bearer: 401, 403, or 503 when the check could not be made.
    pub status: StatusCode,
    /// What to tell the caller.
    pub message: String,
}

impl Refusal {
    /// Bad input is told to the caller, under the status `bad_input`. Any other fault names the stack's resources, so
    /// it goes to the log, and the caller gets a 503 with `advice`.
    pub fn for_fault(fault: Fault, bad_input: StatusCode, advice: &str) -> Self {
        if fault.kind == FaultKind::BadInput {
            return Self {
                status: bad_input,
                message: fault.reason,
            };
        }
        tracing::error!(kind = ?fault.kind, reason = %fault, "request failed");
        Self {
            status: StatusCode::SERVICE_UNAVAILABLE,
            message: advice.into(),
        }
    }

    pub(crate) fn unauthorized(message: &str) -> Self {
        Self {
            status: StatusCode::UNAUTHORIZED,
            message: message.into(),
        }
    }

    pub(crate) fn unchecked(invocation: &Invocation, fault: &Fault) -> Self {
        invocation.report("bearer check", fault);
        Self {
            status: StatusCode::SERVICE_UNAVAILABLE,
            message: "The bearer cannot be checked just now.".into(),
        }
    }
}
