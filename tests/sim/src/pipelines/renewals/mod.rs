//! Batches that overlap, from clients that repeat themselves, for loans that staff are also handling.

mod clients;
#[cfg(test)]
mod defects;
mod judge;
mod ledger;
mod library;
mod outcomes;

use std::rc::Rc;
use std::time::Duration;

use serde_json::json;
use shelfstream_harness::fixtures::renewals::Fixture;
use shelfstream_harness::renewals::{DESK_USER, SERVICE_USER};
use tokio::time::sleep;

use self::clients::Clients;
use self::judge::Judge;
use self::ledger::{RenewalBodies, Timers};
use self::library::Library;
use crate::Sim;
use crate::injected::InjectedFault::{EditDuringPaging, ExpiredToken, OperatorReset};
use crate::run::Stage;
use crate::verdict::Findings;

const MINUTE: Duration = Duration::from_secs(60);
/// A dead worker's lease (5 minutes), the next tick, calls in doubt and a pause (3), and the entries that are left (3).
const SETTLES_WITHIN: Duration = Duration::from_secs(12 * 60);

pub async fn play(stage: Stage) -> Findings {
    let mut rng = stage.injector.rng();
    let mut pick = |choices: &[u64]| choices[rng.usize(..choices.len())];
    let (concurrency, call, settling) = (
        pick(&[1, 2, 4, 4]),
        pick(&[5, 10, 20, 65]),
        pick(&[5, 10, 30]),
    );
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
    let (injector, folio, staff) = (sim.injector.clone(), fixture.folio.clone(), library.clone());
    // Some renewals are carried out after their client has gone, and a few after their entry has ended.
    let _folio = sim.disturb(fixture.folio.wire(), patience.mul_f32(1.3), move |_| {
        if injector.strikes(ExpiredToken) {
            [SERVICE_USER, DESK_USER]
                .into_iter()
                .for_each(|user| folio.expire_tokens(user));
        }
        if rng.u8(..4) == 0 && injector.strikes(EditDuringPaging) {
            staff.serve_a_borrower();
        }
        None
    });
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
        renewal_bodies,
        library,
        clients,
        timers,
        concurrency,
    };
    sim.settle(SETTLES_WITHIN, async || judge.findings().await)
        .await
}
