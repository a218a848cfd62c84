//! The one bisection: how many records to try next, while looking for what made a request fail.

use serde::{Deserialize, Serialize};

use crate::{Fault, FaultKind};

/// Waiting for a time-out is slow, so from the second in a row a request is cut into this many parts and not two:
/// 1,000 records go to 500, 63, 8 and 1.
const PARTS_AFTER_TIME_OUTS: usize = 8;

/// Records are taken in order, so it needs only a size. It halves after each failure, and after a record has been
/// found it starts at one and doubles, since bad records tend to be neighbours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Bisection {
    /// The most records for the next request. None while nothing has failed.
    part: Option<usize>,
    /// How many records the last failed request held.
    failed: usize,
    /// How many of them have still to go through.
    suspects: usize,
}

impl Bisection {
    /// Starts at one record, and doubles for as long as requests go through.
    pub fn from_one() -> Self {
        Self {
            part: Some(1),
            ..Self::default()
        }
    }

    /// The records for the next request, where `limit` is the usual number.
    pub fn size(&self, limit: usize) -> usize {
        self.part.unwrap_or(limit).min(limit).max(1)
    }

    /// Whether records of a failed request have still to go through.
    pub fn is_searching(&self) -> bool {
        self.suspects > 0
    }

    /// Notes that a request of `records` failed.
    pub fn failed(&mut self, records: usize, fault: &Fault) {
        let time_out_again = self.is_searching() && fault.kind == FaultKind::NoAnswer;
        let parts = if time_out_again {
            PARTS_AFTER_TIME_OUTS
        } else {
            2
        };
        self.part = Some(records.div_ceil(parts));
        self.failed = records;
        self.suspects = records;
    }

    /// Notes that a request of `records` went through. If that clears the last of a failed request's records, none
    /// of them was at fault, and this gives the size that works.
    pub fn passed(&mut self, records: usize) -> Option<usize> {
        if !self.is_searching() {
            self.part = self.part.map(|part| part.saturating_mul(2));
            return None;
        }
        self.suspects = self.suspects.saturating_sub(records);
        if self.is_searching() {
            return None;
        }
        // One record that fails and then passes says nothing about size.
        let working_size = self.part.filter(|_| self.failed > 1);
        *self = Self::default();
        working_size
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sizes(fault: &Fault) -> Vec<usize> {
        let mut bisection = Bisection::default();
        let mut sizes = vec![1_000];
        while let Some(&size @ 2..) = sizes.last() {
            bisection.failed(size, fault);
            sizes.push(bisection.size(1_000));
        }
        sizes
    }

    #[test]
    fn a_refusal_halves_and_repeated_time_outs_cut_faster() {
        let refusal = Fault::suspect_input("HTTP 500");
        assert_eq!(
            sizes(&refusal),
            [1_000, 500, 250, 125, 63, 32, 16, 8, 4, 2, 1]
        );
        assert_eq!(
            sizes(&refusal.classed(FaultKind::NoAnswer)),
            [1_000, 500, 63, 8, 1]
        );
    }

    #[test]
    fn the_size_is_blamed_only_when_all_the_parts_have_passed() {
        let fault = Fault::suspect_input("HTTP 413");
        let mut bisection = Bisection::default();
        bisection.failed(200, &fault);
        assert_eq!(
            [100, 100].map(|part| bisection.passed(part)),
            [None, Some(100)]
        );
        bisection.failed(1, &fault);
        assert_eq!(bisection.passed(1), None);
        assert_eq!(bisection.size(200), 200);
    }
}
