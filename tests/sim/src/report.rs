//! Many runs, and their totals.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Mutex;

use shelfstream_harness::PipelineId;

use crate::injected::InjectedFault;
use crate::lock;
use crate::pipelines::scenario;
use crate::run::{Outcome, Trial};

/// One seed in this many is run twice, to check that runs repeat.
const REPEAT_EVERY: u64 = 25;
const VIOLATIONS_SHOWN: usize = 3;

/// The sum of some runs.
#[derive(Default)]
pub struct Totals {
    runs: u64,
    /// Records that arrived.
    pub delivered: usize,
    /// Records that were parked or reported.
    pub parked: usize,
    /// By kind.
    pub faults: BTreeMap<InjectedFault, u64>,
    /// Of any kind.
    pub violations: usize,
}

impl Totals {
    /// Runs `seeds` on `jobs` threads, and prints each failure as it is found. With `traced`, also every step.
    pub fn of(pipeline: PipelineId, seeds: Range<u64>, jobs: usize, traced: bool) -> Self {
        let seeds = Mutex::new(seeds);
        let totals = Mutex::new(Self::default());
        let work = || {
            for seed in std::iter::from_fn(|| lock(&seeds).next()) {
                let trial = Trial {
                    traced,
                    ..Trial::new(scenario(pipeline), seed)
                };
                let outcome = if seed.is_multiple_of(REPEAT_EVERY) {
                    trial.run_twice()
                } else {
                    trial.run()
                };
                print!(
                    "{}{}",
                    outcome.log.trace.as_deref().unwrap_or_default(),
                    failure(pipeline, seed, &outcome)
                );
                lock(&totals).add(&outcome.into());
            }
        };
        std::thread::scope(|scope| (0..jobs).for_each(|_| drop(scope.spawn(work))));
        std::mem::take(&mut lock(&totals))
    }

    /// Takes in more runs.
    pub fn add(&mut self, other: &Self) {
        self.runs += other.runs;
        self.delivered += other.delivered;
        self.parked += other.parked;
        self.violations += other.violations;
        other
            .faults
            .iter()
            .for_each(|(trouble, count)| *self.faults.entry(*trouble).or_default() += count);
    }
}

impl From<Outcome> for Totals {
    fn from(Outcome { findings, log }: Outcome) -> Self {
        let delivered = findings.delivered;
        let parked = findings.parked;
        let violations = findings.violations.len();
        Self {
            runs: 1,
            delivered,
            parked,
            faults: log.faults,
            violations,
        }
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} runs, {} faults, {} violations",
            self.runs,
            self.faults.values().sum::<u64>(),
            self.violations
        )
    }
}

fn failure(pipeline: PipelineId, seed: u64, outcome: &Outcome) -> String {
    let violations = &outcome.findings.violations;
    if violations.is_empty() {
        return String::new();
    }
    let shown = violations
        .iter()
        .take(VIOLATIONS_SHOWN)
        .map(|(breach, what)| format!("  {breach:?}: {what}\n"));
    let replay = format!("make sim PIPELINE={pipeline} SEED={seed}");
    format!(
        "{pipeline}: {} violations; replay with `{replay}`\n{}",
        violations.len(),
        shown.collect::<String>()
    )
}
