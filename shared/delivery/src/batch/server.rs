//! What one stage knows of its server, whatever the records.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use jiff::Timestamp;

use super::size::SizeLimit;
use crate::Invocation;

/// What all of one stage's batches share.
pub(super) struct Shared {
    pub max_records: usize,
    server: Mutex<Server>,
}

/// The part of it that is stored.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Server {
    pub size: SizeLimit,
    /// Until then, a write that got no answer may still be running.
    pub busy_until: Option<Timestamp>,
}

impl Shared {
    pub fn new(max_records: usize, size: SizeLimit, busy_until: Option<Timestamp>) -> Self {
        Self {
            max_records,
            server: Mutex::new(Server { size, busy_until }),
        }
    }

    pub fn server(&self) -> MutexGuard<'_, Server> {
        self.server.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn size(&self) -> usize {
        self.server().size.get(self.max_records)
    }

    pub fn busy_for(&self, invocation: &Invocation) -> Duration {
        let until = self.server().busy_until;
        until.map_or(Duration::ZERO, |until| invocation.time_until(until))
    }
}
