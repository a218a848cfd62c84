//! Batches that overlap, from clients that repeat themselves, for loans that staff are also handling.

mod clients;
#[cfg(test)]
mod defects;
mod folio;
mod judge;
mod ledger;
mod library;
mod outcomes;

use std::rc::Rc;
use std::time::Duration;

use serde_json::json;
use shelfstream_harness::fixtures::renewals::Fixture;
use tokio::time::sleep;

use self::clients::Clients;
use self::folio::LastingFaults;
use self::judge::Judge;
use self::ledger::{RenewalBodies, Timers};
use self::library::Library;
use crate::Sim;
use crate::injected::InjectedFault::OperatorReset;
use crate::run::Stage;
use crate::verdict::Findings;

const MINUTE: Duration = Duration::from_secs(60);
/// A dead worker's lease (5 minutes), the next tick, calls in doubt and a pause (3), and the entries that are left (3).
const SETTLES_WITHIN: Duration = Duration::from_secs(12 * 60);
/// Each of up to 12 batches can spend two minutes on a term that hangs, or on a renewal that stays in doubt.
const PER_SLOW_FAULT: Duration = Duration::from_secs(12 * 120);

pub async fn play(stage: Stage) -> Findings {
    let mut rng = stage.injector.rng();
    let mut pick = |choices: &[u64]| choices[rng.usize(..choices.len())];
    let concurrency = pick(&[1, 2, 4, 4]);
    let call = pick(&[5, 10, 20, 65]);
    let settling = pick(&[5, 10, 30]);
    let settings = [
        ("CONCURRENCY", concurrency),
        ("FOLIO_TIMEOUT_SECONDS", call),
        ("SETTLE_SECONDS", settling),
        ("GROUP_SIZE", pick(&[1, 2, 3, 5, 50])),
        ("DIRECT_ENTRIES", pick(&[0, 4, 8, 50])),
    ];
    let settings = settings.map(|(name, value)| (name, value.to_string()));
    let fixture = Fixture::new(
        0,
        &settings
            .each_ref()
            .map(|(name, value)| (*name, value.as_str())),
    );
    fixture
        .folio
        .set_renewal_time(Duration::from_millis(pick(&[0, 200, 200, 2_000])));
    let patience = Duration::from_secs(call + settling);

    let sim = Sim::new(stage, &fixture.world);
    let library = Library::new(&sim.injector, &fixture, patience);
    let renewal_bodies = RenewalBodies::on(&fixture.folio);
    // Some renewals are carried out after their client has gone, and a few after their entry has ended.
    let slowest = patience.mul_f32(1.3);
    let lasting = LastingFaults::draw(&sim, &fixture, slowest);
    let time_allowed = SETTLES_WITHIN + PER_SLOW_FAULT * lasting.slow();
    let remote = folio::disturb(&sim, &fixture, library.clone(), lasting, slowest);
    sim.schedule(
        MINUTE,
        &sim.expose("worker", &fixture.worker, fixture.worker.timeout),
        json!({}),
    );
    let service = sim.expose("api", &fixture.service, fixture.service.timeout);
    let clients = Rc::new(Clients::new(&sim.injector, &fixture, service));

    let mut rng = sim.injector.rng();
    for _ in 0..rng.usize(3..=6) {
        let batch = library.batch();
        // As when two people are told to renew the same list.
        if rng.u8(..5) == 0 {
            clients.submit(batch.clone());
        }
        clients.submit(batch);
        sleep(
            sim.injector
                .millis(0..=[500, 20_000, 120_000][rng.usize(..3)]),
        )
        .await;
        library.serve_a_borrower();
        if sim.injector.strikes(OperatorReset) {
            library
                .withdraw_permission(sim.injector.millis(0..=60_000))
                .await;
        }
    }
    sleep(sim.injector.millis(0..=240_000)).await;
    library.mend();
    let timers = Timers {
        call: Duration::from_secs(call),
        patience,
    };
    let judge = Judge {
        injector: &sim.injector,
        fixture: &fixture,
        remote: &remote,
        renewal_bodies,
        library,
        clients,
        timers,
        concurrency,
    };
    sim.settle(time_allowed, async || judge.findings().await)
        .await
}
