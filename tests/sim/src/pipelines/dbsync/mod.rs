//! Fedora to the indexes of the example's models.

mod courier;
mod curators;
#[cfg(test)]
mod defects;
mod history;
mod judge;
mod operator;

use std::time::Duration;

use jiff::SignedDuration;
use serde_json::json;
use shelfstream_harness::fixtures::dbsync::{Fixture, STREAM};
use tokio::time::{Instant, sleep};

use self::courier::Courier;
use self::curators::Curators;
use self::operator::Operator;
use crate::Sim;
use crate::injected::InjectedFault::{ClockSkew, EditDuringPaging, ExpiredToken, OperatorReset};
use crate::run::Stage;
use crate::verdict::{Breach, Findings};

const MINUTE: Duration = Duration::from_secs(60);
const TIMEOUT: Duration = Duration::from_secs(300);
/// Past the client's 30 seconds, so that a write can take effect after it was given up.
const SLOWEST: Duration = Duration::from_secs(70);
/// A dead job's lease and the wait for a late write take five minutes each. An error waits half as long as it has lasted.
const SETTLES_WITHIN: Duration = Duration::from_secs(15 * 60);

pub async fn play(stage: Stage) -> Findings {
    let (mut rng, start) = (stage.injector.rng(), Instant::now());
    let fixture = Fixture::new().await;
    fixture.stand_in.keep_ledger();
    let takes_over = rng.u8(..6) == 0;
    if takes_over {
        curators::leave_orphan(&fixture).await;
    }
    let in_flight = ["1", "2", "16"][rng.usize(..3)];
    let partial = ["false", "true", "true"][rng.usize(..3)];
    let worker = fixture.worker_with(&[
        ("CALLS_IN_FLIGHT", in_flight),
        ("PARTIAL_BATCH_RESPONSES", partial),
    ]);

    let sim = Sim::new(stage, &fixture.world);
    let api = sim.expose("api", &fixture.api, MINUTE);
    // Fedora's clock shows only in its events.
    let skew = SignedDuration::from_secs(if sim.injector.strikes(ClockSkew) {
        rng.i64(-600..=600)
    } else {
        0
    });
    let (courier, outbox) = Courier::start(
        &sim,
        sim.expose("intake", &fixture.intake, TIMEOUT),
        api.clone(),
        skew,
    );
    let curators = Curators::new(&sim.injector, &fixture, outbox);
    let mut operator = Operator::new(&sim, &fixture, api);
    let _remotes = [
        fixture.fedora.wire(),
        fixture.fedora.gateway_wire(),
        fixture.search.clone(),
    ]
    .map(|wire| {
        let (injector, fedora, meddler) = (
            sim.injector.clone(),
            fixture.fedora.clone(),
            curators.clone(),
        );
        sim.disturb(wire, SLOWEST, move |request| {
            if request.path.contains("/svc:") && injector.strikes(ExpiredToken) {
                fedora.expire_tokens();
            }
            let midway = ["/svc:", "/fcr:acl", "/_bulk"]
                .iter()
                .any(|part| request.path.contains(part));
            if midway && meddler.may_meddle() && injector.strikes(EditDuringPaging) {
                meddler.meddle(&request.path);
            }
            None
        })
    });
    sim.schedule(
        MINUTE,
        &sim.expose("reindexer", &fixture.reindexer, TIMEOUT),
        json!({}),
    );
    let mapping = sim.map(STREAM, &sim.expose("worker", &worker, TIMEOUT), 20);

    curators.found(takes_over);
    if takes_over {
        operator.crawl_all().await;
    }
    for _ in 0..rng.usize(4..=8) {
        sleep(
            sim.injector
                .millis(0..=[3_000, 20_000, 60_000][rng.usize(..3)]),
        )
        .await;
        match rng.u8(..40) {
            0 => {
                curators.work_unheard();
                // A look from before the change could put back what the crawl has cleared.
                sleep(TIMEOUT).await;
                operator.crawl_all().await;
            }
            1..=3 => courier.send_junk(),
            _ => curators.work(),
        }
        if sim.injector.strikes(OperatorReset) {
            operator.act().await;
        }
    }
    // Now and then long enough for a transform that throws to be believed.
    let lasts = curators.has_broken() && rng.u8(..8) == 0;
    sleep(if lasts {
        MINUTE * 46
    } else {
        sim.injector.millis(0..=90_000)
    })
    .await;
    let judged = async || {
        let mut findings =
            judge::findings(&fixture, &sim.injector, &curators, &courier.junk()).await;
        operator.follow_up(&mut findings).await;
        findings.require(
            courier.is_idle(),
            Breach::Stuck,
            "an event has not been taken",
        );
        findings.require(
            drains(&mapping).await,
            Breach::Stuck,
            "the stream is not drained",
        );
        findings
    };
    sim.settle(SETTLES_WITHIN + start.elapsed() / 2, judged)
        .await
}

/// Every tick sends a probe, which may be on its way.
async fn drains(mapping: &crate::Mapping) -> bool {
    if !mapping.is_drained() {
        sleep(Duration::from_secs(10)).await;
    }
    mapping.is_drained()
}
