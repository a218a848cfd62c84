//! GOKb to one or two FOLIO tenants, on Okapi or Eureka, with either transform for titles.

mod curators;
#[cfg(test)]
mod defects;
mod judge;
mod operator;
mod traffic;

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::SignedDuration;
use serde_json::json;
use shelfstream_harness::fixtures::pushkb::{Fixture, MINUTE, NORTH, SOUTH};
use shelfstream_standins::Fault;
use shelfstream_standins::folio::Login;
use tokio::time::sleep;

use self::curators::Curators;
use self::judge::Judge;
use self::operator::Operator;
use self::traffic::{Awaited, Push, Traffic};
use crate::Sim;
use crate::injected::InjectedFault::{ClockSkew, EditDuringPaging, ExpiredToken, OperatorReset};
use crate::remote::Remote;
use crate::run::Stage;
use crate::verdict::Findings;

/// For GOKb and FOLIO alike.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
/// FOLIO cannot be asked whether a request is over, so a client can only wait a set time: one more timeout after it,
/// or the gateway, gave up. Every request here ends within that. A gateway gives up after half of this at the
/// earliest, which leaves 17 s, and a chunk's records take up to 2.4 s more.
const SLOWEST: Duration = Duration::from_secs(34);
const LARGEST_PAGE: usize = 6;
const LARGEST_CHUNK: usize = 8;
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
        ("OVERLAP_SECONDS", overlap),
        ("PAGE_SIZE", rng.u64(2..=LARGEST_PAGE as u64)),
        ("CHUNK_SIZE", rng.u64(1..=LARGEST_CHUNK as u64)),
        ("FOLIO_TIMEOUT_SECONDS", REQUEST_TIMEOUT.as_secs()),
        ("GOKB_TIMEOUT_SECONDS", REQUEST_TIMEOUT.as_secs()),
    ];
    let texts = numbers.map(|(name, number)| (name, number.to_string()));
    let settings = texts.each_ref().map(|(name, text)| (*name, text.as_str()));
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
    let curators = Curators::new(
        &sim.injector,
        &fixture,
        fixture.world.clock.skewed(skew),
        tenants,
        overlap,
    );
    let traffic = Traffic::new(&sim.injector);
    let _gokb = disturb_gokb(&sim, &fixture, &curators, &traffic);
    let folio = disturb_folio(&sim, &fixture, &curators, &traffic);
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
            let limit = MINUTE * rng.u32(..2);
            traffic.wait_for(Awaited::Push, limit).await;
            operator.switch_a_package().await;
        }
        // Twice, since there are many commands to choose from.
        for _ in 0..2 {
            if sim.injector.strikes(OperatorReset) {
                // Workers are mostly idle, and a command that meets one is where harm is done.
                if rng.u8(..4) > 0 {
                    let awaited = match rng.u8(..4) {
                        0 => Awaited::OtherRequest,
                        _ => Awaited::Push,
                    };
                    traffic.wait_for(awaited, MINUTE * 2).await;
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
        folio: &folio,
        tenants: &operator.tenants,
    };
    sim.settle(SETTLES_WITHIN, async || judge.findings().await)
        .await
}

/// No fault is tied to a record here: a scroll cannot step over one, so ingest stops there, as the manual says.
fn disturb_gokb(sim: &Sim, fixture: &Fixture, curators: &Curators, traffic: &Traffic) -> Remote {
    let injector = sim.injector.clone();
    let gokb = fixture.gokb.clone();
    let curators = curators.clone();
    let traffic = traffic.clone();
    let size_limit = injector.size_limit(LARGEST_PAGE - 1, SLOWEST);
    sim.disturb(fixture.gokb.wire(), SLOWEST, move |request| {
        traffic.note_other_request();
        let is_later_page = request.param("scrollId").is_some();
        if is_later_page && injector.strikes(ExpiredToken) {
            gokb.expire_scrolls();
        }
        let is_paging = is_later_page || request.param("changedBefore").is_some();
        if is_paging && injector.strikes(EditDuringPaging) {
            curators.change_one();
        }
        // A scroll keeps the page size that it was opened with.
        let (most, fault) = size_limit.as_ref().filter(|_| !is_later_page)?;
        let asked: usize = request.param("scrollSize")?.parse().ok()?;
        (asked > *most).then(|| fault.clone())
    })
}

fn disturb_folio(sim: &Sim, fixture: &Fixture, curators: &Curators, traffic: &Traffic) -> Remote {
    let injector = sim.injector.clone();
    let folio = fixture.folio.clone();
    let curators = curators.clone();
    let traffic = traffic.clone();
    let size_limit = injector.size_limit(LARGEST_CHUNK / 2, SLOWEST);
    let mut chunks_with_expired_token = BTreeSet::new();
    sim.disturb(fixture.folio.wire(), SLOWEST, move |request| {
        let tenant = request.header("x-okapi-tenant");
        let expired = tenant.filter(|_| injector.strikes(ExpiredToken));
        if let Some(tenant) = expired {
            folio.expire_tokens(tenant);
        }
        let Some(push) = Push::of(request) else {
            traffic.note_other_request();
            return None;
        };
        // One 401 only leads to a login. A second for the same chunk is a refusal, which the judge must know of.
        let denied_again = expired.is_some()
            && request.header("cookie").is_some()
            && !chunks_with_expired_token.insert(push.chunk_id.clone());
        let fault = match &size_limit {
            _ if denied_again => Some(Fault::status(401)),
            Some((most, fault)) if push.records.len() > *most => Some(fault.clone()),
            _ => {
                let ledger = curators.ledger();
                let mut records = push.records.iter();
                records
                    .find_map(|record| ledger.failing.get(record))
                    .cloned()
            }
        };
        traffic.note_push(push, fault.as_ref());
        fault
    })
}
