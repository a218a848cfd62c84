//! The total order of changes.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// A change's place among all changes of its source. No two share one, so a chunk can end anywhere.
///
/// It is the time of ingest in microseconds, pushed on where the clock has not, and so it can be shown as a timestamp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub i64);

impl Position {
    /// The position that stands for an instant. Earlier than 1970 is the start.
    pub fn at(instant: Timestamp) -> Self {
        Self(instant.as_microsecond().max(0))
    }

    /// The instant that it is shown as.
    pub fn instant(self) -> Timestamp {
        Timestamp::from_microsecond(self.0).unwrap_or(Timestamp::MAX)
    }

    /// As a sort key.
    pub(crate) fn key(self) -> String {
        format!("{:019}", self.0)
    }
}

/// A stretch of positions, and the direction to read it in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stretch {
    /// Everything above this...
    pub above: Position,
    /// ...up to and including this.
    pub through: Position,
    /// Newest first.
    pub descending: bool,
}

impl Stretch {
    /// Whether the position lies in it.
    pub fn holds(self, position: Position) -> bool {
        self.above < position && position <= self.through
    }
}
