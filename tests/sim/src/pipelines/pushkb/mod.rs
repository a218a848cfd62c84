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
use shelfstream_harness::rigs::pushkb::{MINUTE, NORTH, Rig, SOUTH};
use shelfstream_standins::folio::Login;
use tokio::time::sleep;

use self::curators::Curators;
use self::judge::Judge;
use self::operator::Operator;
use self::traffic::Traffic;
use crate::Sim;
use crate::run::Stage;
use crate::trouble::Trouble::{ClockSkew, EditDuringPaging, ExpiredToken, OperatorReset};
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
    let mut rng = stage.storm.rng();
    // Without an overlap, no later pass makes up for a page that was skipped.
    let overlap = [0, 0, 20, 120][rng.usize(..4)];
    let skew = SignedDuration::from_secs(if stage.storm.strikes(ClockSkew) {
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
    let rig = Rig::with_gokb_ahead(skew, &logins, &settings).await;
    rig.gokb.set_seed(rng.u64(..));
    rig.gokb.ignore_sort(rng.u8(..5) == 0);
    for tenant in tenants {
        rig.folio.errors_as_200(tenant, rng.bool());
        rig.folio
            .set_record_time(tenant, Duration::from_millis([0, 30, 300][rng.usize(..3)]));
    }

    let sim = Sim::new(stage, &rig.world);
    let may_hang = rng.u8(..8) == 0;
    let curators = Curators::new(
        &sim.storm,
        &rig,
        rig.world.clock.skewed(skew),
        tenants,
        overlap,
        may_hang,
    );
    let traffic = Traffic::new(&sim.storm);
    let (storm, gokb, meddler, watcher) = (
        sim.storm.clone(),
        rig.gokb.clone(),
        curators.clone(),
        traffic.clone(),
    );
    let _gokb = sim.disturb(rig.gokb.wire(), SLOWEST, move |request| {
        watcher.note(request);
        if request.param("scrollId").is_some() && storm.strikes(ExpiredToken) {
            gokb.expire_scrolls();
        }
        let is_paging = request
            .param("scrollId")
            .or(request.param("changedBefore"))
            .is_some();
        if is_paging && storm.strikes(EditDuringPaging) {
            meddler.change_one();
        }
        None
    });
    let (storm, folio, watcher) = (sim.storm.clone(), rig.folio.clone(), traffic.clone());
    let _folio = sim.disturb(
        rig.folio.wire(),
        if may_hang { SLOWEST / 3 } else { SLOWEST },
        move |request| {
            watcher.note(request);
            let tenant = request.header("x-okapi-tenant")?;
            storm
                .strikes(ExpiredToken)
                .then(|| folio.expire_tokens(tenant))
                .and(None)
        },
    );
    let api = sim.expose("api", &rig.api, Duration::from_secs(30));
    rig.take_call_backs(&api);
    let mut operator = Operator::new(&sim.storm, &rig, api, tenants).await;
    let timeout = Duration::from_secs([35, 60, 120][rng.usize(..3)]);
    sim.schedule(
        MINUTE * rng.u32(1..=2),
        &sim.expose("ingest", &rig.ingest, timeout),
        json!({}),
    );
    sim.schedule(MINUTE, &sim.expose("push", &rig.push, timeout), json!({}));

    for _ in 0..rng.usize(5..=10) {
        sleep(sim.storm.millis(0..=90_000)).await;
        curators.work();
        if rng.u8(..4) == 0 {
            traffic.next(true, MINUTE * rng.u32(..2)).await;
            operator.switch_a_package().await;
        }
        // Twice, since there are many commands to choose from.
        for _ in 0..2 {
            if sim.storm.strikes(OperatorReset) {
                // Workers are mostly idle, and a command that meets one is where harm is done.
                if rng.u8(..4) > 0 {
                    traffic.next(rng.u8(..4) > 0, MINUTE * 2).await;
                }
                operator.command().await;
            }
        }
    }
    operator.switch_all_on().await;
    sleep(sim.storm.millis(0..=120_000)).await;
    let judge = Judge {
        rig: &rig,
        curators: &curators,
        traffic: &traffic,
        tenants: &operator.tenants,
    };
    sim.settle(SETTLES_WITHIN, async || judge.findings().await)
        .await
}
