//! Fedora to the indexes of the example's models.

#[cfg(test)]
mod defects;
mod event_sender;
mod history;
mod judge;
mod operator;
mod remotes;
mod workload;

use std::time::Duration;

use jiff::SignedDuration;
use serde_json::json;
use shelfstream_harness::fixtures::dbsync::{Fixture, STREAM};
use tokio::time::{Instant, sleep};

use self::event_sender::EventSender;
use self::operator::Operator;
use self::remotes::Remotes;
use self::workload::Workload;
use crate::Sim;
use crate::injected::InjectedFault::{BadRecord, ClockSkew, OperatorReset, SizeLimit};
use crate::run::Stage;
use crate::verdict::{Breach, Findings};

const MINUTE: Duration = Duration::from_secs(60);
const TIMEOUT: Duration = Duration::from_secs(300);
/// Past the client's 30 seconds, so that a write can take effect after it was given up.
const SLOWEST: Duration = Duration::from_secs(70);
/// A dead job's lease and the wait for a late write take five minutes each. An error waits half as long as it has lasted.
const SETTLES_WITHIN: Duration = Duration::from_secs(15 * 60);
/// Each write that hangs costs its time-out, two minutes of waiting and a tick, and it takes about five to find a path.
const BISECTS_WITHIN: Duration = Duration::from_secs(45 * 60);

pub async fn play(stage: Stage) -> Findings {
    let mut rng = stage.injector.rng();
    let start = Instant::now();
    let fixture = Fixture::new().await;
    fixture.stand_in.keep_ledger();
    let takes_over = rng.u8(..6) == 0;
    if takes_over {
        workload::leave_orphan(&fixture).await;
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
    let (sender, outbox) = EventSender::start(
        &sim,
        sim.expose("intake", &fixture.intake, TIMEOUT),
        api.clone(),
        skew,
    );
    let workload = Workload::new(&sim.injector, &fixture, outbox);
    let mut operator = Operator::new(&sim, &fixture, api);
    let remotes = Remotes::new(&sim, &fixture, &workload);
    sim.schedule(
        MINUTE,
        &sim.expose("reindexer", &fixture.reindexer, TIMEOUT),
        json!({}),
    );
    let mapping = sim.map(STREAM, &sim.expose("worker", &worker, TIMEOUT), 20);

    workload.populate(takes_over);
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
                workload.work_without_events();
                // A check from before the change could put back what the crawl has cleared.
                sleep(TIMEOUT).await;
                operator.crawl_all().await;
            }
            1..=3 => sender.send_bad_message(),
            _ => workload.work(),
        }
        if sim.injector.strikes(OperatorReset) {
            operator.act().await;
        }
    }
    sleep(sim.injector.millis(0..=90_000)).await;
    let judged = async || {
        let mut findings =
            judge::findings(&fixture, &remotes, &workload, &sender.bad_messages()).await;
        operator
            .follow_up(&mut findings, &workload.unreadable())
            .await;
        findings.require(
            sender.is_idle(),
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
    let mut limit = SETTLES_WITHIN + start.elapsed() / 2;
    if sim.injector.has_struck(BadRecord) || sim.injector.has_struck(SizeLimit) {
        limit += BISECTS_WITHIN;
    }
    // An error that a failed address caused has lasted as long as that, and waits half as long again. A bad path may
    // then wait once more, since it is parked only after a good one has been served.
    let address_down = sim
        .injector
        .addresses_up_at()
        .saturating_duration_since(start);
    limit += address_down * 5 / 4;
    sim.settle(limit, judged).await
}

/// Every tick sends a probe, which may be on its way.
async fn drains(mapping: &crate::Mapping) -> bool {
    if !mapping.is_drained() {
        sleep(Duration::from_secs(10)).await;
    }
    mapping.is_drained()
}
