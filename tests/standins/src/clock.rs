//! The only source of time, so that a simulation can supply its own.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

/// A stand-in's idea of the current time.
#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> Timestamp + Send + Sync>);

impl Clock {
    /// A clock that asks `now` for the time.
    pub fn new(now: impl Fn() -> Timestamp + Send + Sync + 'static) -> Self {
        Self(Arc::new(now))
    }

    /// The wall clock.
    pub fn system() -> Self {
        Self::new(Timestamp::now)
    }

    /// A clock that reads `start` now and then follows tokio's time, paused or not.
    pub fn starting_at(start: Timestamp) -> Self {
        let origin = tokio::time::Instant::now();
        Self::new(move || after(start, origin.elapsed()))
    }

    /// This clock running ahead by `skew`, or behind if that is negative.
    #[must_use]
    pub fn skewed(&self, skew: SignedDuration) -> Self {
        let base = self.clone();
        Self::new(move || {
            base.now()
                .checked_add(skew)
                .expect("a skewed time is in range")
        })
    }

    /// The current time.
    pub fn now(&self) -> Timestamp {
        (self.0)()
    }
}

pub(crate) fn after(time: Timestamp, wait: std::time::Duration) -> Timestamp {
    time.checked_add(wait).unwrap_or(Timestamp::MAX)
}

/// UTC in whole seconds, which is all the precision these systems show.
pub(crate) fn stamp(time: Timestamp) -> String {
    time.strftime("%Y-%m-%dT%H:%M:%SZ").to_string()
}

/// Whether `text` has the form of `pattern`, in which `0` stands for any digit.
/// The real systems take far fewer forms of date than jiff does.
pub(crate) fn has_form(text: &str, pattern: &str) -> bool {
    text.len() == pattern.len()
        && text.bytes().zip(pattern.bytes()).all(|(t, p)| {
            if p == b'0' {
                t.is_ascii_digit()
            } else {
                t == p
            }
        })
}
