//! How large a chunk may be, given how FOLIO has coped.
//!
//! A request that gets no answer cannot be split on the spot, since FOLIO may still be working on it. So the next
//! invocation sends half as many, down to one record, and the size grows back once the trouble is behind us.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Pointers;
use crate::position::Position;

/// A connection that broke at once says nothing about how long FOLIO may take.
const LEAST_TIME_LIMIT: Duration = Duration::from_secs(30);

/// A request that got no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Stall {
    /// The lowest position in it.
    pub low: Position,
    /// The highest.
    pub high: Position,
    /// When these very records first went unanswered.
    pub since: Timestamp,
    /// How long we or the gateway waited.
    pub waited: Duration,
    /// The most records that a chunk may have now.
    pub limit: usize,
}

impl Stall {
    /// The stall after `records` records from `low` to `high` went unanswered.
    pub(super) fn new(
        earlier: Option<Self>,
        (low, high): (Position, Position),
        records: usize,
        waited: Duration,
        now: Timestamp,
    ) -> Self {
        let since = earlier
            .filter(|earlier| (earlier.low, earlier.high) == (low, high))
            .map_or(now, |earlier| earlier.since);
        Self {
            low,
            high,
            since,
            waited,
            limit: (records / 2).max(1),
        }
    }

    /// Whether this record, alone, was what went unanswered.
    pub(super) fn is_only(self, position: Position) -> bool {
        (self.low, self.high) == (position, position)
    }

    /// The stall after a chunk of `records` was answered in `took`, or nothing once chunks are back at `full_size`.
    pub(super) fn eased(
        mut self,
        pointers: Pointers,
        records: usize,
        took: Duration,
        full_size: usize,
    ) -> Option<Self> {
        if pointers.cover(self.low, self.high)
            && records >= self.limit
            && took < self.waited.max(LEAST_TIME_LIMIT) / 3
        {
            self.limit *= 2;
        }
        (self.limit < full_size || !pointers.cover(self.low, self.high)).then_some(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_grow_back_only_past_the_trouble_and_with_time_to_spare() {
        let stall = Stall::new(
            None,
            (Position(10), Position(20)),
            500,
            Duration::from_secs(60),
            Timestamp::UNIX_EPOCH,
        );
        let eased = |stall: Stall, foot, seconds| {
            let pointers = Pointers {
                foot: Position(foot),
                last_sent: Position(foot),
                head: Position(foot),
            };
            stall.eased(pointers, stall.limit, Duration::from_secs(seconds), 1_000)
        };
        assert_eq!(eased(stall, 15, 1).unwrap().limit, 250);
        assert_eq!(eased(stall, 20, 40).unwrap().limit, 250);
        let grown = eased(stall, 20, 1).unwrap();
        assert_eq!((grown.limit, eased(grown, 20, 1)), (500, None));
    }
}
