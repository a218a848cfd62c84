//! One run of one scenario.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Once;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use tokio::task::LocalSet;

use crate::defect::Plant;
use crate::injector::{FaultInjector, Log};
use crate::verdict::{Breach, Findings};

/// On the paused clock. No scenario comes near it unless it waits for something that never happens.
const LONGEST: Duration = Duration::from_secs(24 * 3_600);

/// A pipeline's set-up, workload and judge.
pub type Scenario = fn(Stage) -> LocalBoxFuture<'static, Findings>;

/// What a scenario starts from.
pub struct Stage {
    /// For choices that the set-up makes.
    pub injector: FaultInjector,
    pub(crate) plant: Option<Plant>,
}

/// A run to make.
#[derive(Clone, Copy)]
pub struct Trial {
    /// What to run.
    pub scenario: Scenario,
    /// Decides the workload and the faults.
    pub seed: u64,
    /// Only in tests of the judge.
    pub plant: Option<Plant>,
    /// Whether to keep every step.
    pub traced: bool,
}

/// How it went.
pub struct Outcome {
    /// What the judge found.
    pub findings: Findings,
    /// What happened.
    pub log: Log,
}

thread_local! {
    /// The first panic of the run on this thread. Tokio swallows those of background tasks.
    static PANIC: RefCell<Option<Option<String>>> = const { RefCell::new(None) };
}

impl Trial {
    /// A plain run.
    pub fn new(scenario: Scenario, seed: u64) -> Self {
        Self {
            scenario,
            seed,
            plant: None,
            traced: false,
        }
    }

    /// Runs it on this thread.
    pub fn run(self) -> Outcome {
        watch_for_panics();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build();
        let runtime = runtime.expect("a runtime without I/O can be built");
        let injector = runtime.block_on(async { FaultInjector::new(self.seed, self.traced) });
        let stage = Stage {
            injector: injector.clone(),
            plant: self.plant,
        };
        let play = async { tokio::time::timeout(LONGEST, (self.scenario)(stage)).await };
        let ended = catch_unwind(AssertUnwindSafe(|| {
            LocalSet::new().block_on(&runtime, play)
        }));
        let mut findings = Findings::default();
        match ended {
            Ok(Ok(found)) => findings = found,
            Ok(Err(_)) => findings.breach(Breach::Stuck, "the scenario did not end"),
            Err(_) => {}
        }
        findings
            .violations
            .extend(PANIC.take().flatten().map(|words| (Breach::Panic, words)));
        Outcome {
            findings,
            log: injector.log(),
        }
    }

    /// Runs it twice, and counts any difference as a violation.
    pub fn run_twice(self) -> Outcome {
        let mut first = self.run();
        let second = self.run();
        let same = first.log.digest() == second.log.digest() && first.findings == second.findings;
        first
            .findings
            .require(same, Breach::Unrepeatable, "a second run took other steps");
        first
    }
}

fn watch_for_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANIC.with_borrow_mut(|run| match run {
                Some(first) => drop(first.get_or_insert_with(|| panic.to_string())),
                None => usual(panic),
            });
        }));
    });
    PANIC.set(Some(None));
}

/// Asserts that the judge finds `breach` within `seeds` seeds once `plant` is in, on a seed that is clean without it,
/// and that the failure repeats exactly.
#[cfg(test)]
pub(crate) fn assert_caught(scenario: Scenario, plant: Plant, breach: Breach, seeds: u64) {
    let planted = |seed| Trial {
        plant: Some(plant),
        ..Trial::new(scenario, seed)
    };
    let seed = (0..seeds)
        .find(|seed| planted(*seed).run().findings.has(breach))
        .expect("the judge finds the defect");
    println!("seed {seed} shows the defect");
    let again = planted(seed).run_twice().findings;
    assert!(
        again.has(breach) && !again.has(Breach::Unrepeatable) && !again.has(Breach::Panic),
        "{again:?}"
    );
    assert_eq!(Trial::new(scenario, seed).run().findings.violations, []);
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering};

    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_panic_in_the_background_is_a_violation() {
        let scenario: Scenario = |_| {
            async {
                tokio::spawn(async { panic!("oh no") })
                    .await
                    .unwrap_or_default()
            }
            .boxed_local()
        };
        let findings = Trial::new(scenario, 0).run().findings;
        assert!(
            matches!(&findings.violations[..], [(Breach::Panic, words)] if words.contains("oh no"))
        );
    }

    #[test]
    fn a_scenario_that_never_ends_is_stuck() {
        assert!(
            Trial::new(|_| std::future::pending().boxed_local(), 0)
                .run()
                .findings
                .has(Breach::Stuck)
        );
    }

    #[test]
    fn a_run_that_does_not_repeat_is_a_violation() {
        static RUNS: AtomicU64 = AtomicU64::new(0);
        let scenario: Scenario = |stage| {
            stage
                .injector
                .note(format_args!("{}", RUNS.fetch_add(1, Ordering::Relaxed)));
            async { Findings::default() }.boxed_local()
        };
        assert!(
            Trial::new(scenario, 0)
                .run_twice()
                .findings
                .has(Breach::Unrepeatable)
        );
    }
}
