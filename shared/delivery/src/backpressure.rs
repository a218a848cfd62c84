//! When bulk work waits for the functions that read its stream.
//!
//! A stream takes records far faster than a remote system can serve them, and keeps them for as little as a day.

use std::fmt;
use std::time::Duration;

use jiff::Timestamp;

use crate::heartbeat::Heartbeat;

/// A lag is the age of the batch in hand, so by then the backlog is this times the ratio of the writer's speed to the
/// reader's. That stays under the 20 hours at which a batch is spilled, up to a ratio of about a hundred.
pub const MAX_LAG: Duration = Duration::from_secs(600);
/// A consumer with a backlog ends an invocation within this time, even if it is failing. The last batch of a backlog
/// has its highest lag, and no other need follow, so an older heartbeat says nothing of the stream.
pub const HEARTBEAT_LIFE: Duration = Duration::from_secs(900);
/// The earlier name of [`HEARTBEAT_LIFE`].
#[deprecated = "renamed to `HEARTBEAT_LIFE`"]
pub const PULSE_LIFE: Duration = HEARTBEAT_LIFE;

/// A consumer that is too far behind to be given bulk work. It prints as the reason for waiting.
#[derive(Debug, PartialEq, Eq)]
pub struct Behind {
    /// The function.
    pub function: String,
    /// The age of its latest batch.
    pub lag_seconds: u64,
    /// Whether that batch failed.
    pub failing: bool,
}

impl Behind {
    /// The one of `consumers` that was last seen to be behind. One that has no heartbeat, such as another installation's,
    /// holds nothing up.
    pub fn among(
        consumers: &[impl AsRef<str>],
        heartbeats: &[Heartbeat],
        now: Timestamp,
    ) -> Option<Self> {
        let theirs = heartbeats.iter().filter(|heartbeat| {
            consumers
                .iter()
                .any(|name| name.as_ref() == heartbeat.function)
        });
        // An error counts beside a later success, which can be another shard's.
        let late = theirs.filter(|heartbeat| {
            heartbeat.lag_seconds > MAX_LAG.as_secs() && heartbeat.at >= now - HEARTBEAT_LIFE
        });
        let Heartbeat {
            function,
            lag_seconds,
            error,
            ..
        } = late.max_by_key(|heartbeat| heartbeat.at)?;
        Some(Self {
            function: function.clone(),
            lag_seconds: *lag_seconds,
            failing: error.is_some(),
        })
    }
}

impl fmt::Display for Behind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let failing = if self.failing { " and failing" } else { "" };
        write!(
            f,
            "{} is {} minutes behind{failing}",
            self.function,
            self.lag_seconds / 60
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp::constant(1_000_000, 0);

    fn heartbeat(function: &str, age: u64, lag_seconds: u64, error: Option<&str>) -> Heartbeat {
        let at = NOW - Duration::from_secs(age);
        Heartbeat {
            function: function.into(),
            at,
            lag_seconds,
            error: error.map(Into::into),
        }
    }

    fn reason(heartbeats: &[Heartbeat]) -> Option<String> {
        Behind::among(&["a", "b"], heartbeats, NOW).map(|behind| behind.to_string())
    }

    #[test]
    fn only_a_recent_high_lag_of_a_consumer_counts() {
        assert_eq!(reason(&[]), None);
        assert_eq!(
            reason(&[
                heartbeat("a", 0, 600, None),
                heartbeat("b", 901, 9_000, None),
                heartbeat("c", 0, 9_000, None)
            ]),
            None
        );
        assert_eq!(
            reason(&[heartbeat("a", 0, 5, None), heartbeat("b", 900, 601, None)]).unwrap(),
            "b is 10 minutes behind"
        );
    }

    #[test]
    fn a_failing_shard_is_not_hidden_by_a_sound_one() {
        let stuck = heartbeat("a", 60, 1_200, Some("HTTP 503"));
        assert_eq!(
            reason(&[stuck.clone(), heartbeat("a", 0, 1, None)]).unwrap(),
            "a is 20 minutes behind and failing"
        );
        assert_eq!(
            reason(&[stuck, heartbeat("a", 0, 1_260, None)]).unwrap(),
            "a is 21 minutes behind"
        );
    }
}
