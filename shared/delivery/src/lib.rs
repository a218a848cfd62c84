//! The delivery core: what every pipeline needs to keep the promise that a change is delivered or parked.
//!
//! A [`Function`] is built once from [`Settings`] and [`Backends`], then invoked with an event and an [`Invocation`]. It
//! keeps its place in a [`cursor::Cursor`], talks to remote systems through [`http::Client`], lets a [`batch::Batcher`]
//! tell a bad record from an outage, and leaves what is rejected in [`parking::Parking`].
//!
//! Nothing here knows AWS or any pipeline. All I/O goes through the traits that [`Backends`] hands out.
//!
//! `docs/adding-a-pipeline.md` has a whole example. Most of this crate's tests are in `tests/harness/tests/core`.

pub mod backoff;
pub mod backpressure;
pub mod batch;
pub mod consume;
pub mod cursor;
mod fault;
pub mod files;
mod function;
pub mod heartbeat;
pub mod http;
mod invocation;
#[deprecated = "replaced by `batch`"]
pub mod isolate;
pub mod json;
mod kpl;
pub mod memo;
pub mod metrics;
pub mod newest;
pub mod notice;
pub mod operations;
pub mod parking;
pub mod payload;
pub mod publish;
pub mod secret;
mod settings;
pub mod spill;
pub mod table;

pub use fault::{Fault, FaultKind, Origin};
pub use function::{Backends, Function, Start};
pub use invocation::{Clock, Invocation, SystemClock, random_id};
pub use settings::{SettingError, Settings};

#[deprecated = "renamed to `Backends`"]
pub use function::Backends as Edges;

/// The earlier name of [`Invocation`].
#[deprecated = "renamed to `Invocation`"]
pub type Run = Invocation;

/// The earlier name of [`heartbeat`].
#[deprecated = "renamed to `heartbeat`"]
pub mod pulse {
    /// The earlier name of [`crate::heartbeat::Heartbeat`].
    pub type Pulse = crate::heartbeat::Heartbeat;
    /// The earlier name of [`crate::heartbeat::WithHeartbeat`].
    pub type Watched = crate::heartbeat::WithHeartbeat;
}
