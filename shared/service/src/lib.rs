//! What the HTTP services share. [`Service`] runs an axum router on function URL events, [`Guard`] checks bearers,
//! and [`body::parse`] reads a request's JSON within limits.

mod bearer;
pub mod body;
mod function_url;
mod jwt;
mod refusal;

use std::time::Duration;

pub use bearer::Guard;
pub use function_url::{MAX_REPLY_BYTES, Service, escaped_len};
pub use refusal::Refusal;

/// How often an unknown bearer may make us read the secret or the issuer's keys again, in case of a rotation.
const RECHECK: Duration = Duration::from_secs(10);
