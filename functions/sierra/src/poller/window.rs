//! Which stretch of Sierra's history to read next.

use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::api::Selection;
use crate::listing::{Paging, Walk};

/// The two ways in which Sierra shows a change. An `updatedDate` window cannot be trusted to show deletions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    /// By `updatedDate`.
    Updates,
    /// By `deletedDate`.
    Deletes,
}

/// A live feed's cursor.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Progress {
    /// Every change up to this instant, on Sierra's clock, has been published. None before the first tick.
    pub done_to: Option<Timestamp>,
    /// The window being read, and the value that `done_to` takes when it is finished.
    pub open: Option<(Walk, Timestamp)>,
    /// Names the memory of what was published. Whoever moves the cursor back changes it, so that all is sent again.
    pub memory: Uuid,
    /// What failed pages have shown.
    #[serde(default, skip_serializing_if = "Paging::is_default")]
    pub paging: Paging,
}

/// A backfill that is waiting or under way.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct QueuedBackfill {
    /// What it reads, and how far it has come.
    #[serde(flatten)]
    pub walk: Walk,
    /// What failed pages have shown.
    #[serde(default, skip_serializing_if = "Paging::is_default")]
    pub paging: Paging,
}

/// How windows are cut.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    /// How far behind Sierra's clock a window ends.
    pub lag: Duration,
    /// How far a window reaches back into the one before, for edits that were committed late.
    pub overlap: Duration,
}

impl Timing {
    /// The window to open when Sierra's clock reads `now`. The first one looks back by the overlap only.
    pub fn next(
        self,
        change: Change,
        done_to: Option<Timestamp>,
        now: Timestamp,
    ) -> (Walk, Timestamp) {
        let to = now - self.lag;
        // If Sierra's clock was set back, new edits are stamped inside windows that are finished.
        let from = done_to.map_or(to, |done_to| done_to.min(to));
        (
            Walk {
                selection: self.selection(change, from, to),
                next_id: 0,
            },
            to,
        )
    }

    /// What a window from `from` to `to` selects.
    pub fn selection(self, change: Change, from: Timestamp, to: Timestamp) -> Selection {
        backfill_selection(change, from - self.overlap, to)
    }
}

/// Exactly this time for updates. For deletions a day more on each side, as the zone of their dates is unknown.
pub(super) fn backfill_selection(change: Change, from: Timestamp, to: Timestamp) -> Selection {
    let day = |at: Timestamp| TimeZone::UTC.to_datetime(at).date();
    match change {
        Change::Updates => Selection::Updated(from, to),
        Change::Deletes => Selection::Deleted(
            day(from).yesterday().unwrap_or(Date::MIN),
            day(to).tomorrow().unwrap_or(Date::MAX),
        ),
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    const TIMING: Timing = Timing {
        lag: Duration::from_secs(30),
        overlap: Duration::from_secs(600),
    };

    fn at(time: &str) -> Timestamp {
        format!("2026-03-10T{time}Z").parse().unwrap()
    }

    #[test]
    fn windows_overlap_and_stay_behind_the_clock() {
        let (walk, to) = TIMING.next(Change::Updates, Some(at("12:00:00")), at("12:01:30"));
        assert_eq!(
            (walk.selection, to),
            (
                Selection::Updated(at("11:50:00"), at("12:01:00")),
                at("12:01:00")
            )
        );
    }

    #[test]
    fn a_clock_that_was_set_back_takes_the_window_with_it() {
        let (walk, _) = TIMING.next(Change::Updates, Some(at("12:00:00")), at("11:00:30"));
        assert_eq!(
            walk.selection,
            Selection::Updated(at("10:50:00"), at("11:00:00"))
        );
    }

    #[test]
    fn deletions_are_swept_a_day_wider() {
        let (walk, _) = TIMING.next(Change::Deletes, Some(at("12:00:00")), at("12:01:30"));
        assert_eq!(
            walk.selection,
            Selection::Deleted(date(2026, 3, 9), date(2026, 3, 11))
        );
    }
}
