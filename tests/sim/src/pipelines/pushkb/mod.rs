//! GOKb to one or two FOLIO tenants, on Okapi or Eureka, with either transform for titles.

mod curators;
#[cfg(test)]
mod defects;
mod judge;
mod operator;
mod traffic;

use std::time::Duration;

use jiff::SignedDuration;
use serde_json::json;
use shelfstream_harness::fixtures::pushkb::{Fixture, MINUTE, NORTH, SOUTH};
use shelfstream_standins::folio::Login;
use tokio::time::sleep;

use self::curators::Curators;
use self::judge::Judge;
use self::operator::Operator;
use self::traffic::Traffic;
use crate::Sim;
use crate::injected::InjectedFault::{ClockSkew, EditDuringPaging, ExpiredToken, OperatorReset};
use crate::run::Stage;
use crate::verdict::Findings;

/// For GOKb and FOLIO alike.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
/// FOLIO cannot be asked whether a request is over, so a client can only wait a set time. Ours is twice the timeout,
/// and every request here ends within it: after this delay, or a shorter one and a record that hangs.
const SLOWEST: Duration = Duration::from_secs(36);
/// A record that hangs FOLIO costs a tick for each of six steps, in each of up to five lanes that meet it. Before that
/// come a crashed invocation's leases and an ingest.
const SETTLES_WITHIN: Duration = Duration::from_secs(40 * 60);

pub async fn play(stage: Stage) -> Findings {
    let mut rng = stage.injector.rng();
    // Without an overlap, no later pass makes up for a page that was skipped.
    let overlap = [0, 0, 20, 120][rng.usize(..4)];
    let skew = SignedDuration::from_secs(if stage.injector.strikes(ClockSkew) {
        rng.i64(-600..=600)
    } else {
        0
    });
    let numbers = [
        overlap,
        rng.u64(2..=6),
        rng.u64(1..=8),
        REQUEST_TIMEOUT.as_secs(),
        REQUEST_TIMEOUT.as_secs(),
    ];
    let numbers = numbers.map(|number| number.to_string());
    let names = [
        "OVERLAP_SECONDS",
        "PAGE_SIZE",
        "CHUNK_SIZE",
        "FOLIO_TIMEOUT_SECONDS",
        "GOKB_TIMEOUT_SECONDS",
    ];
    let settings: Vec<_> = names
        .into_iter()
        .zip(numbers.iter().map(String::as_str))
        .collect();
    let tenants: &[&str] = if rng.u8(..4) == 0 {
        &[NORTH, SOUTH]
    } else {
        &[NORTH]
    };
    let logins = [Login::Okapi, Login::Okapi, Login::Eureka, Login::None];
    let logins: Vec<_> = tenants
        .iter()
        .map(|tenant| (*tenant, logins[rng.usize(..4)]))
        .collect();
    let fixture = Fixture::with_gokb_ahead(skew, &logins, &settings).await;
    fixture.gokb.set_seed(rng.u64(..));
    fixture.gokb.ignore_sort(rng.u8(..5) == 0);
    for tenant in tenants {
        fixture.folio.errors_as_200(tenant, rng.bool());
        fixture
            .folio
            .set_record_time(tenant, Duration::from_millis([0, 30, 300][rng.usize(..3)]));
    }

    let sim = Sim::new(stage, &fixture.world);
    let may_hang = rng.u8(..8) == 0;
    let curators = Curators::new(
        &sim.injector,
        &fixture,
        fixture.world.clock.skewed(skew),
        tenants,
        overlap,
        may_hang,
    );
    let traffic = Traffic::new(&sim.injector);
    let (injector, gokb, meddler, watcher) = (
        sim.injector.clone(),
        fixture.gokb.clone(),
        curators.clone(),
        traffic.clone(),
    );
    let _gokb = sim.disturb(fixture.gokb.wire(), SLOWEST, move |request| {
        watcher.note(request);
        if request.param("scrollId").is_some() && injector.strikes(ExpiredToken) {
            gokb.expire_scrolls();
        }
        let is_paging = request
            .param("scrollId")
            .or(request.param("changedBefore"))
            .is_some();
        if is_paging && injector.strikes(EditDuringPaging) {
            meddler.change_one();
        }
        None
    });
    let (injector, folio, watcher) = (sim.injector.clone(), fixture.folio.clone(), traffic.clone());
    let _folio = sim.disturb(
        fixture.folio.wire(),
        if may_hang { SLOWEST / 3 } else { SLOWEST },
        move |request| {
            watcher.note(request);
            let tenant = request.header("x-okapi-tenant")?;
            injector
                .strikes(ExpiredToken)
                .then(|| folio.expire_tokens(tenant))
                .and(None)
        },
    );
    let api = sim.expose("api", &fixture.api, Duration::from_secs(30));
    fixture.take_call_backs(&api);
    let mut operator = Operator::new(&sim.injector, &fixture, api, tenants).await;
    let timeout = Duration::from_secs([35, 60, 120][rng.usize(..3)]);
    sim.schedule(
        MINUTE * rng.u32(1..=2),
        &sim.expose("ingest", &fixture.ingest, timeout),
        json!({}),
    );
    sim.schedule(
        MINUTE,
        &sim.expose("push", &fixture.push, timeout),
        json!({}),
    );

    for _ in 0..rng.usize(5..=10) {
        sleep(sim.injector.millis(0..=90_000)).await;
        curators.work();
        if rng.u8(..4) == 0 {
            traffic.next(true, MINUTE * rng.u32(..2)).await;
            operator.switch_a_package().await;
        }
        // Twice, since there are many commands to choose from.
        for _ in 0..2 {
            if sim.injector.strikes(OperatorReset) {
                // Workers are mostly idle, and a command that meets one is where harm is done.
                if rng.u8(..4) > 0 {
                    traffic.next(rng.u8(..4) > 0, MINUTE * 2).await;
                }
                operator.command().await;
            }
        }
    }
    operator.switch_all_on().await;
    sleep(sim.injector.millis(0..=120_000)).await;
    let judge = Judge {
        fixture: &fixture,
        curators: &curators,
        traffic: &traffic,
        tenants: &operator.tenants,
    };
    sim.settle(SETTLES_WITHIN, async || judge.findings().await)
        .await
}
