//! One reading of everything that GOKb has changed since some time, which may take several scrolls and invocations.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::Invocation;

use super::page_size::PageSize;
use crate::cache::Extent;

/// What a source's cursor holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SourceProgress {
    /// The newest `lastUpdatedDisplay` of the last complete pass.
    pub pointer: Option<Timestamp>,
    /// What push may read.
    pub extent: Extent,
    /// The pass under way.
    pub pass: Option<Pass>,
    /// When the latest pass began.
    pub last_ingest_started: Option<Timestamp>,
    /// When a pass last ended.
    pub last_ingest_completed: Option<Timestamp>,
    /// When the last pass over all records began.
    pub last_full_read: Option<Timestamp>,
    /// How far back an operator wants the next pass to reach. The epoch means all records, undated ones too.
    pub backfill: Option<Timestamp>,
    /// What has been learnt from pages that failed.
    #[serde(default)]
    pub page_size: PageSize,
}

/// A pass under way.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Pass {
    /// Where the current scroll starts. What the pass wants from before this has been stored.
    pub(crate) from: Option<Timestamp>,
    /// What the current scroll has given.
    pub(crate) tally: Tally,
    /// GOKb's clock when the current scroll began.
    pub(crate) snapshot: Option<Timestamp>,
    /// The newest time seen.
    pub(crate) newest: Option<Timestamp>,
    /// The scroll, kept only while we know that no page of it has gone astray.
    pub(crate) scroll: Option<Scroll>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Scroll {
    pub id: String,
    pub total: u64,
}

/// The records of one scroll, counted by whether they are in the latest second seen or before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub read: u64,
    latest: Option<Timestamp>,
    before_latest: u64,
    in_latest: u64,
    disordered: bool,
}

impl SourceProgress {
    /// Makes the next pass start from `pointer`, or from the beginning.
    pub fn restart_at(&mut self, pointer: Option<Timestamp>) {
        self.pointer = pointer;
        self.pass = None;
    }

    /// The time since the last complete pass, or since the first one began.
    pub(crate) fn lag(&self, invocation: &Invocation) -> Duration {
        self.last_ingest_completed
            .or(self.last_ingest_started)
            .map_or(Duration::ZERO, |at| invocation.since(at))
    }

    /// Makes the next pass reach back to `from`, at least.
    pub(crate) fn reach_back(&mut self, from: Timestamp) {
        self.backfill = Some(self.backfill.map_or(from, |earlier| earlier.min(from)));
    }

    /// The pass to begin at `now`. It reaches `overlap` behind the pointer, for records that were indexed late, and now
    /// and then back to the start, for those that a re-index changed without a new time.
    pub(crate) fn begin(
        &mut self,
        now: Timestamp,
        overlap: Duration,
        full_read_every: Option<Duration>,
    ) {
        let last_full_read = *self.last_full_read.get_or_insert(now);
        let due = full_read_every.is_some_and(|every| last_full_read + every <= now);
        let from = self
            .pointer
            .filter(|_| !due)
            .map(|pointer| (pointer - overlap).max(Timestamp::UNIX_EPOCH));
        let from = match self.backfill.take() {
            Some(wanted) => from
                .map(|from| from.min(wanted))
                .filter(|from| *from > Timestamp::UNIX_EPOCH),
            None => from,
        };
        if from.is_none() {
            self.last_full_read = Some(now);
        }
        self.last_ingest_started = Some(now);
        self.page_size.begin_pass();
        self.pass = Some(Pass {
            from,
            ..Pass::default()
        });
    }

    /// Ends the pass, all of whose records have been read.
    pub(crate) fn complete(&mut self, now: Timestamp) {
        self.pointer = self
            .pointer
            .max(self.pass.take().and_then(|pass| pass.newest));
        self.last_ingest_completed = Some(now);
    }
}

impl Pass {
    /// A record's time, but no later than the scroll. A date in the future must neither carry the pointer past changes
    /// that are still to come, nor make the record's next version look older.
    pub(crate) fn plausible(&self, updated: Timestamp) -> Timestamp {
        self.snapshot
            .map_or(updated, |snapshot| updated.min(snapshot))
    }

    /// Notes that a page went by unread, so that nothing of this scroll is relied on.
    pub(crate) fn missed_a_page(&mut self) {
        self.tally.disordered = true;
    }

    /// Counts the next record of the scroll.
    pub(crate) fn saw(&mut self, updated: Option<Timestamp>) {
        self.tally.read += 1;
        let Some(updated) = updated.map(|updated| self.plausible(updated)) else {
            return;
        };
        let tally = &mut self.tally;
        self.newest = self.newest.max(Some(updated));
        tally.disordered |= Some(updated) < tally.latest;
        if Some(updated) > tally.latest {
            tally.latest = Some(updated);
            tally.before_latest += tally.in_latest;
            tally.in_latest = 0;
        }
        tally.in_latest += 1;
    }

    /// Starts the next scroll at `second`, or `overlap` before the lost one began if that is earlier. A record that was
    /// indexed late may be missing from the lost one, and the next pass reaches back only from the end of this one.
    pub(crate) fn skip_to(&mut self, second: Timestamp, overlap: Duration) {
        let settled = self
            .snapshot
            .and_then(|snapshot| snapshot.checked_sub(overlap).ok());
        self.from = self.from.max(
            settled
                .min(Some(second))
                .filter(|at| *at > Timestamp::UNIX_EPOCH),
        );
    }

    /// Where a lost scroll might be taken up, and how many records we had before that. It is safe only if GOKb sorts
    /// and counts no more than we did: a server that ignores the sort order can look sorted for a page.
    pub(crate) fn shortcut(&self) -> Option<(Timestamp, u64)> {
        self.tally
            .latest
            .filter(|_| !self.tally.disordered && self.tally.before_latest > 0)
            .zip(Some(self.tally.before_latest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn after(seconds: &[i64]) -> Pass {
        let mut pass = Pass {
            snapshot: Some(at(100)),
            ..Pass::default()
        };
        seconds
            .iter()
            .for_each(|second| pass.saw(Some(at(*second))));
        pass
    }

    #[test]
    fn a_lost_scroll_resumes_at_the_start_of_the_last_tie() {
        assert_eq!(after(&[1, 2, 2, 3, 3]).shortcut(), Some((at(3), 3)));
        assert_eq!(after(&[3, 3, 3]).shortcut(), None);
        assert_eq!(after(&[1, 3, 2, 4]).shortcut(), None);
    }

    #[test]
    fn a_date_in_the_future_does_not_move_the_pointer_there() {
        let mut progress = SourceProgress {
            pass: Some(after(&[1, 5_000])),
            ..SourceProgress::default()
        };
        progress.complete(at(101));
        assert_eq!(progress.pointer, Some(at(100)));
    }

    #[test]
    fn a_pass_overlaps_the_last_and_is_sometimes_whole() {
        let mut progress = SourceProgress {
            pointer: Some(at(90)),
            last_full_read: Some(at(0)),
            ..SourceProgress::default()
        };
        let mut from = |now| {
            progress.begin(
                at(now),
                Duration::from_secs(30),
                Some(Duration::from_secs(1_000)),
            );
            progress.pass.as_ref().unwrap().from
        };
        assert_eq!(
            [from(999), from(1_000), from(1_001)],
            [Some(at(60)), None, Some(at(60))]
        );
    }
}
