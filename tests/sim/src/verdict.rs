//! What a judge finds.

use std::fmt;

use shelfstream_harness::judge::Verdict;

/// A way of breaking the promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Breach {
    /// A change is neither delivered nor parked.
    Lost,
    /// Something arrived, or was reported, that the source never showed.
    Invented,
    /// An older version replaced a newer one.
    Stale,
    /// A sound record was parked although nothing refused it.
    Misparked,
    /// FOLIO was sent what harms it: two pushes at once, or a removal that it had confirmed.
    Harmful,
    /// A renewal was sent twice.
    Doubled,
    /// A remote system had more calls in hand than it may be given.
    Crowded,
    /// A file was published before all its lines were in, or only in part.
    Premature,
    /// Work was still waiting long after the faults had stopped.
    Stuck,
    /// The product, or a stand-in that it misused, panicked.
    Panic,
    /// The same seed ran differently a second time.
    Unrepeatable,
}

/// What became of one run's workload.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// Records that arrived in their latest version.
    pub delivered: usize,
    /// Records that are parked or reported instead.
    pub parked: usize,
    /// What should not have happened, and to what.
    pub violations: Vec<(Breach, String)>,
}

impl Findings {
    /// Notes a violation.
    pub fn breach(&mut self, breach: Breach, what: impl fmt::Display) {
        self.violations.push((breach, what.to_string()));
    }

    /// Notes a violation unless `kept`.
    pub fn require(&mut self, kept: bool, breach: Breach, what: impl fmt::Display) {
        if !kept {
            self.breach(breach, what);
        }
    }

    /// Takes in a comparison of ledgers. `subject` names what was compared.
    pub fn add(&mut self, subject: &str, verdict: &Verdict) {
        self.delivered += verdict.delivered;
        self.parked += verdict.parked.len();
        for (breach, ids) in [
            (Breach::Lost, &verdict.lost),
            (Breach::Invented, &verdict.invented),
        ] {
            ids.iter()
                .for_each(|id| self.breach(breach, format_args!("{subject} {id}")));
        }
    }

    /// Whether there is a violation of this kind.
    pub fn has(&self, breach: Breach) -> bool {
        self.violations.iter().any(|(found, _)| *found == breach)
    }
}
