//! How hard a tenant is pressed. It is stored with the tenant's lease, so that it outlives an invocation.
//!
//! What is halved here is the number of calls in flight, each of one loan, to relieve a FOLIO that is overloaded. That
//! is congestion control. [`shelfstream_delivery::batch`] halves one request, to find a record or a size that fails.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
const LONGEST_ASKED_PAUSE: Duration = Duration::from_secs(300);
/// How many good answers in a row earn one more call in flight.
const RECOVERY: u32 = 10;
/// After this many unclear answers in a row, the route may be down.
const UNCLEAR_BEFORE_CANARY: u32 = 2;

/// What an answer says about FOLIO's load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Load {
    Coping,
    /// A server error or a silence, which can be one loan's doing.
    Failing,
    /// Told to wait, perhaps for how long.
    Overloaded(Option<Duration>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Pace {
    /// Set while it is below the configured concurrency.
    limit: Option<usize>,
    /// Good answers in a row, towards [`RECOVERY`].
    good: u32,
    /// Bad answers in a row.
    bad: u32,
    paused_until: Option<Timestamp>,
    /// Answers in a row that said neither "renewed" nor "refused".
    #[serde(default)]
    unclear: u32,
}

impl Pace {
    /// How many calls may be in flight now.
    pub fn allowed(&self, most: usize, now: Timestamp) -> usize {
        if self.pause(now).is_some() {
            0
        } else {
            self.limit.unwrap_or(most).min(most)
        }
    }

    /// When the pause ends, if there is one.
    pub fn pause(&self, now: Timestamp) -> Option<Timestamp> {
        self.paused_until.filter(|until| now < *until)
    }

    /// Whether a canary must pass before the next renewal. A renewal is sent only once, so each one that meets a
    /// route that is down ends in `error`.
    pub fn needs_canary(&self) -> bool {
        self.unclear >= UNCLEAR_BEFORE_CANARY
    }

    pub fn note_unclear_answer(&mut self) {
        self.unclear = self.unclear.saturating_add(1);
    }

    /// Notes that FOLIO has answered a renewal, or the canary, in its own words.
    pub fn note_clear_answer(&mut self) {
        self.unclear = 0;
    }

    /// With four in flight, a 503 makes it two and pauses for a second, and another makes it one and pauses for two.
    /// Ten good answers then make it two again.
    pub fn note(&mut self, load: Load, most: usize, now: Timestamp) {
        if load == Load::Coping {
            self.bad = 0;
            if let Some(limit) = self.limit {
                self.good = (self.good + 1) % RECOVERY;
                self.limit =
                    Some(limit + usize::from(self.good == 0)).filter(|limit| *limit < most);
            }
            return;
        }
        self.good = 0;
        self.bad = self.bad.saturating_add(1);
        let asked = match load {
            Load::Overloaded(asked) => asked.unwrap_or_default().min(LONGEST_ASKED_PAUSE),
            _ if self.bad == 1 => return,
            _ => Duration::ZERO,
        };
        self.limit = Some((self.limit.unwrap_or(most) / 2).max(1));
        let backoff = Duration::from_secs(1 << (self.bad - 1).min(6)).min(LONGEST_BACKOFF);
        self.paused_until = self.paused_until.max(Some(now + backoff.max(asked)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    #[test]
    fn one_server_error_changes_nothing_and_two_halve_and_pause() {
        let mut pace = Pace::default();
        pace.note(Load::Failing, 4, at(0));
        assert_eq!(pace.allowed(4, at(0)), 4);
        pace.note(Load::Failing, 4, at(0));
        assert_eq!([1, 2].map(|second| pace.allowed(4, at(second))), [0, 2]);
        (0..20).for_each(|_| pace.note(Load::Coping, 4, at(2)));
        assert_eq!(pace.allowed(4, at(2)), 4);
    }

    #[test]
    fn retry_after_is_obeyed_up_to_five_minutes() {
        let mut pace = Pace::default();
        pace.note(Load::Overloaded(Some(Duration::MAX)), 4, at(0));
        assert_eq!([299, 300].map(|second| pace.allowed(4, at(second))), [0, 2]);
    }
}
