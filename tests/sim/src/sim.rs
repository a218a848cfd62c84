//! A world with injected faults.

use std::time::Duration;

use shelfstream_harness::memory::Memory;
use shelfstream_harness::world::World;
use shelfstream_standins::Clock;
use tokio::time::{Instant, sleep, sleep_until};

use crate::defect::Plant;
use crate::injected::InjectedFault::LaggingIndex;
use crate::injector::FaultInjector;
use crate::run::Stage;
use crate::verdict::Findings;

/// The longest that an index is behind its table.
const MAX_LAG_MILLIS: u64 = 60_000;
/// Longer than anything that a fault leaves on its way.
const AFTERMATH: Duration = Duration::from_secs(180);

/// What a scenario works with.
#[derive(Clone)]
pub struct Sim {
    /// The source of faults and of chance.
    pub injector: FaultInjector,
    pub(crate) aws: Memory,
    pub(crate) clock: Clock,
    pub(crate) plant: Option<Plant>,
}

impl Sim {
    /// Takes over a world that has been set up. Its own functions and stores meet no faults, but for lagging indexes.
    pub fn new(Stage { injector, plant }: Stage, world: &World) -> Self {
        // The product's own random choices, such as jitter.
        fastrand::seed(injector.rng().u64(..));
        let lag = injector.clone();
        world.aws.lag_indexes(move || {
            lag.millis(
                0..=if lag.strikes(LaggingIndex) {
                    MAX_LAG_MILLIS
                } else {
                    0
                },
            )
        });
        Self {
            injector,
            aws: world.aws.clone(),
            clock: world.clock.clone(),
            plant,
        }
    }

    /// Stops the faults, and asks `judge` at growing intervals until it finds nothing wrong or `limit` has passed.
    pub async fn settle(
        &self,
        limit: Duration,
        mut judge: impl AsyncFnMut() -> Findings,
    ) -> Findings {
        self.injector.calm();
        sleep_until(self.injector.addresses_up_at()).await;
        let calm = Instant::now();
        let mut wait = AFTERMATH;
        loop {
            sleep(wait).await;
            let findings = judge().await;
            self.injector
                .note(format_args!("the judge finds {findings:?}"));
            if findings.violations.is_empty() || calm.elapsed() >= limit {
                return findings;
            }
            wait = (calm.elapsed() / 2).min(limit - calm.elapsed());
        }
    }
}
