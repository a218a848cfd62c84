//! How many records a request may hold, given how the server has coped.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The size doubles after this many full requests have gone through.
const FIRST_WAIT: usize = 4;
/// Each time that the doubled size fails again, the wait is four times as long, up to this.
const LONGEST_WAIT: usize = 256;
/// A failure that came at once says nothing about how long the server may take.
const LEAST_TIME_LIMIT: Duration = Duration::from_secs(30);

/// A limit below the configured size. It grows back by itself, and is then gone.
///
/// With a server that takes 60 records and no more, 200 goes to 50. After 4 requests 100 is tried, and after that
/// fails, again after 16, 64 and then every 256.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SizeLimit {
    records: Option<usize>,
    /// Full requests that have gone through at this size.
    passes: usize,
    /// How many of them it takes to double it. 0 when the configured size is known to work.
    wait: usize,
    /// Whether the size has just been doubled, and no full request has gone through yet.
    on_trial: bool,
    /// How long the request that was too large took to fail.
    failed_after: Duration,
}

impl SizeLimit {
    /// The most records for a request, where `max` is the configured size.
    pub fn get(&self, max: usize) -> usize {
        self.records.unwrap_or(max).min(max).max(1)
    }

    /// Notes that `records` is a size that works, where more failed after `failed_after`.
    pub fn lower(&mut self, records: usize, failed_after: Duration) {
        let wait = if self.on_trial {
            self.wait.saturating_mul(4)
        } else {
            self.wait
        };
        *self = Self {
            records: Some(records),
            passes: 0,
            wait: wait.clamp(FIRST_WAIT, LONGEST_WAIT),
            on_trial: false,
            failed_after,
        };
    }

    /// Notes that a request of `records` went through in `took`.
    pub fn passed(&mut self, records: usize, took: Duration, max: usize) {
        let Some(limit) = self.records else { return };
        // A caller may take a few records out of a full batch before it sends it.
        if records.saturating_mul(4) < self.get(max).saturating_mul(3) {
            return;
        }
        if limit >= max {
            *self = Self::default();
            return;
        }
        if self.on_trial {
            self.on_trial = false;
            self.wait = FIRST_WAIT;
        }
        // If 500 records take 40 s and the gateway gave up after 60, then 1,000 are sure to fail.
        if took < self.failed_after.max(LEAST_TIME_LIMIT) / 3 {
            self.passes += 1;
        }
        if self.passes >= self.wait {
            self.records = Some(limit.saturating_mul(2));
            self.passes = 0;
            self.on_trial = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUICK: Duration = Duration::from_secs(1);
    const MINUTE: Duration = Duration::from_secs(60);

    /// The numbers of the requests that fail, of 400 to a server that takes `most` records.
    fn failures(limit: &mut SizeLimit, most: usize) -> Vec<usize> {
        let fails = |_: &usize| {
            let size = limit.get(200);
            if size > most {
                limit.lower(size / 2, MINUTE);
            } else {
                limit.passed(size, QUICK, 200);
            }
            size > most
        };
        (0..400).filter(fails).collect()
    }

    #[test]
    fn a_size_that_keeps_failing_is_tried_less_and_less_often() {
        let mut limit = SizeLimit::default();
        assert_eq!(failures(&mut limit, 60), [0, 1, 6, 23, 88, 345]);
        assert!(failures(&mut limit, 200).is_empty());
        assert_eq!(limit, SizeLimit::default());
    }

    #[test]
    fn only_full_requests_with_time_to_spare_let_it_grow() {
        let mut limit = SizeLimit::default();
        limit.lower(500, MINUTE);
        for _ in 0..100 {
            limit.passed(370, QUICK, 1_000);
            limit.passed(500, Duration::from_secs(40), 1_000);
        }
        assert_eq!(limit.get(1_000), 500);
    }
}
