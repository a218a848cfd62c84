//! One invocation: its clock, its deadline and its metrics.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use uuid::Uuid;

use crate::Fault;
use crate::metrics::Metrics;

/// The time of day. Waiting goes through `tokio::time`, which tests can pause.
pub trait Clock: Send + Sync {
    /// The present.
    fn now(&self) -> Timestamp;
}

/// The machine's clock.
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        Timestamp::now()
    }
}

/// The most time kept back for checkpointing. Short invocations keep back a fifth of what they have.
const MAX_MARGIN: Duration = Duration::from_secs(15);

/// What a handler knows about the invocation it runs in.
#[derive(Clone)]
pub struct Invocation {
    clock: Arc<dyn Clock>,
    deadline: Timestamp,
    margin: Duration,
    last_fault: Arc<Mutex<Option<String>>>,
    /// What is counted here is written as one embedded-metrics line when the invocation ends.
    pub metrics: Arc<Metrics>,
}

impl Invocation {
    /// An invocation that will be killed at `deadline`.
    pub fn until(clock: Arc<dyn Clock>, deadline: Timestamp) -> Self {
        let margin = (between(clock.now(), deadline) / 5).min(MAX_MARGIN);
        Self {
            clock,
            deadline,
            margin,
            last_fault: Arc::default(),
            metrics: Arc::default(),
        }
    }

    /// An invocation that starts now and may last for `timeout`.
    pub fn lasting(clock: Arc<dyn Clock>, timeout: Duration) -> Self {
        let deadline = clock.now() + timeout;
        Self::until(clock, deadline)
    }

    /// The present.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// When the invocation is killed.
    pub fn deadline(&self) -> Timestamp {
        self.deadline
    }

    /// The time left for work, which is less than the time to the deadline: a checkpoint must still fit after it.
    pub fn time_left(&self) -> Duration {
        between(self.now(), self.deadline).saturating_sub(self.margin)
    }

    /// Stops the caller, through `?`, when it is too late to start on more.
    pub fn proceed(&self) -> Result<(), Fault> {
        if self.time_left().is_zero() {
            Err(Fault::out_of_time())
        } else {
            Ok(())
        }
    }

    /// The time since `earlier`, or zero if that is in the future.
    pub fn since(&self, earlier: Timestamp) -> Duration {
        between(earlier, self.now())
    }

    /// The time until `later`, or zero if that is in the past.
    pub fn time_until(&self, later: Timestamp) -> Duration {
        between(self.now(), later)
    }

    /// Logs and counts a fault that ended a piece of work. An orderly stop is only noted.
    pub fn report(&self, subject: &str, fault: &Fault) {
        if fault.is_pause() {
            tracing::info!(subject, reason = %fault, "work paused");
        } else {
            self.metrics.count("Faults", 1);
            tracing::error!(subject, kind = ?fault.kind, reason = %fault, "work failed");
            *self
                .last_fault
                .lock()
                .unwrap_or_else(PoisonError::into_inner) = Some(format!("{subject}: {fault}"));
        }
    }

    /// The last fault that was reported.
    pub fn last_fault(&self) -> Option<String> {
        self.last_fault
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }
}

fn between(from: Timestamp, to: Timestamp) -> Duration {
    Duration::try_from(to.duration_since(from)).unwrap_or_default()
}

/// A version 4 UUID from the thread's generator, so that a seeded test repeats. Not for secrets.
pub fn random_id() -> Uuid {
    uuid::Builder::from_random_bytes(fastrand::u128(..).to_le_bytes()).into_uuid()
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Stopped;

    impl Clock for Stopped {
        fn now(&self) -> Timestamp {
            Timestamp::UNIX_EPOCH
        }
    }

    #[test]
    fn work_ends_before_the_deadline() {
        let left = |seconds| {
            Invocation::lasting(Arc::new(Stopped), Duration::from_secs(seconds))
                .time_left()
                .as_secs()
        };
        assert_eq!([left(0), left(10), left(900)], [0, 8, 885]);
        assert!(
            Invocation::lasting(Arc::new(Stopped), Duration::ZERO)
                .proceed()
                .is_err()
        );
    }
}
