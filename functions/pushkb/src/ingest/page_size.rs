//! How many records a scroll asks for at a time, given how GOKb has coped.
//!
//! A scroll keeps the page size that it was opened with, and no page can be asked for twice. So a page is tried again,
//! or split, by opening a new scroll. Say that the third page of 1,000 takes GOKb longer than its gateway allows:
//!
//! | Request | Reply | Decision |
//! |---|---|---|
//! | page 3 of 1,000 | 504 | Probe |
//! | the canary, a page of one record | 200 | |
//! | a new scroll, up to the same page | 504 | Split |
//! | the canary, and a new scroll with pages of 500 | 200 | |
//!
//! No record is ever blamed, because a scroll can neither name nor step over one that it cannot send.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::Fault;
use shelfstream_delivery::batch::{Bisection, Decision, Evidence, Probe, SizeLimit, decide};

/// Pages shrink to this part of the configured size, and no further. A scroll keeps its size to its end, and one that
/// took millions of records singly would never get there.
const SMALLEST_PART: usize = 16;

/// Which page of a pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct PageStart {
    /// Where its scroll starts.
    pub scroll_from: Option<Timestamp>,
    /// How many records of that scroll come before it.
    pub offset: u64,
}

/// What a source's cursor remembers of pages that failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PageSize {
    limit: SizeLimit,
    /// The page that last failed in this pass.
    failed: Option<PageStart>,
}

impl PageSize {
    /// The size for the next scroll, where `max` is the configured one.
    pub(crate) fn get(&self, max: usize) -> usize {
        self.limit.get(max)
    }

    /// Whether the next scroll must wait for a canary, without which its failure would prove nothing.
    pub(crate) fn needs_canary(&self) -> bool {
        self.failed.is_some()
    }

    pub(crate) fn note_success(&mut self, records: usize, took: Duration, max: usize) {
        // A pass that has had a failure may have to reach that page again, and must do so with the smaller size.
        if self.failed.is_none() {
            self.limit.passed(records, took, max);
        }
    }

    /// Gives [`Decision::Probe`] or [`Decision::Split`] if a new scroll is worth opening now.
    pub(crate) fn note_failure(
        &mut self,
        page: PageStart,
        fault: &Fault,
        took: Duration,
        max: usize,
    ) -> Decision {
        let records = self.get(max);
        let failed_before = self.failed == Some(page);
        let evidence = Evidence {
            records,
            probe: if failed_before {
                Probe::Passed
            } else {
                Probe::Untried
            },
            ..Evidence::default()
        };
        let smallest = max.div_ceil(SMALLEST_PART);
        match decide(fault, evidence) {
            Decision::Probe => {
                self.failed = Some(page);
                Decision::Probe
            }
            Decision::Split if records > smallest => {
                let mut bisection = Bisection::default();
                bisection.failed(records, fault);
                self.limit
                    .lower(bisection.size(records).max(smallest), took);
                Decision::Split
            }
            _ => Decision::Retry,
        }
    }

    pub(crate) fn begin_pass(&mut self) {
        self.failed = None;
    }
}
