//! What the HTTP services share. [`Service`] runs an axum router on function URL events, [`Guard`] checks bearers,
//! and [`body::parse`] reads a request's JSON within limits.

mod bearer;
pub mod body;
mod function_url;
mod jwt;

pub use bearer::{Guard, Refusal};
pub use function_url::{MAX_REPLY_BYTES, Service, escaped_len};
