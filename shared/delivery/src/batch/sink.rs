//! What a stage supplies.

use std::time::Duration;

use async_trait::async_trait;

use crate::Fault;
use crate::http::Retry;
use crate::parking::ParkRequest;

/// Whether a sink's requests change anything on the other side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// They do not, so another may follow one that got no answer.
    Read,
    /// They do.
    Write {
        /// How long one that got no answer may still be running. Nothing is sent for this long.
        settling_time: Duration,
    },
}

/// What came of a canary that did not fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Canary {
    /// The server handled a record.
    Accepted,
    /// No record is known to be good.
    Unavailable,
}

/// One address that takes records, or is asked for them.
#[async_trait]
pub trait BatchSink: Send {
    /// What is sent.
    type Item: Sync;

    /// Whether its requests read or write.
    fn access(&self) -> Access;

    /// Whether a record may be sent just to see if the server takes it, and so perhaps twice. If not, only
    /// [`BatchSink::send_canary`] tells.
    fn may_repeat(&self) -> bool {
        true
    }

    /// Sends some records in one request, whose [`crate::http::Request::retry`] is `retry`.
    async fn send(&mut self, items: &[Self::Item], retry: Retry) -> Result<(), Fault>;

    /// Sends a request that is known to be good, to the same address, with [`Retry::WhenBusy`]. Without one, other
    /// records of the batch are tried.
    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        Ok(Canary::Unavailable)
    }
}

/// A sink whose records can be parked.
pub trait ParkingSink: BatchSink {
    /// A record as it would be parked.
    fn park_request(&self, item: &Self::Item) -> Result<ParkRequest, Fault>;
}
