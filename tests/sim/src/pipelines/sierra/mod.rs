//! Sierra to our Bib/Item service, or in one run of five to an existing one.

#[cfg(test)]
mod defects;
mod judge;
mod parked;
mod staff;

use std::time::Duration;

use jiff::SignedDuration;
use serde_json::json;
use shelfstream_delivery::operations::BackfillRange;
use shelfstream_harness::fixtures::sierra::Fixture;
use shelfstream_sierra::poller::Feed;
use shelfstream_standins::Wire;
use shelfstream_standins::sierra::Nothing;
use tokio::time::sleep;

use self::judge::Judge;
use self::parked::{Evidence, posted};
use self::staff::Staff;
use crate::injected::InjectedFault::{ClockSkew, EditDuringPaging, ExpiredToken, OperatorReset};
use crate::run::Stage;
use crate::verdict::{Breach, Findings};
use crate::{Remote, Sim};

const MINUTE: Duration = Duration::from_secs(60);
const TIMEOUT: Duration = Duration::from_secs(120);
/// The service's refusal of a lone record takes half an hour to be believed, and there can be two.
const SETTLES_WITHIN: Duration = Duration::from_secs(75 * 60);

pub async fn play(stage: Stage) -> Findings {
    let mut rng = stage.injector.rng();
    let existing = rng.u8(..5) == 0;
    // Without an overlap, no later window makes up for a page that was skipped.
    let overlap = [0, 0, 120, 600][rng.usize(..4)];
    // The first window starts on our clock, so only the overlap covers a Sierra that is behind it.
    let skew = SignedDuration::from_secs(if stage.injector.strikes(ClockSkew) {
        rng.i64(-overlap..=300)
    } else {
        0
    });
    let sizes =
        [overlap, rng.i64(2..=6), rng.i64(2..=12), rng.i64(2..=12)].map(|size| size.to_string());
    let names = [
        "OVERLAP_SECONDS",
        "PAGE_SIZE",
        "IDS_PER_CALL",
        "POST_MAX_RECORDS",
    ];
    let mut settings: Vec<_> = names
        .into_iter()
        .zip(sizes.iter().map(String::as_str))
        .collect();
    settings.extend([
        ("SIERRA_TIMEOUT_SECONDS", "20"),
        ("SERVICE_TIMEOUT_SECONDS", "35"),
    ]);
    settings.extend(
        shelfstream_harness::fixtures::sierra::EXISTING_SERVICE
            .iter()
            .filter(|_| existing),
    );
    let fixture = Fixture::with_sierra_ahead(skew, &settings);
    fixture
        .sierra
        .set_nothing([Nothing::Mixed, Nothing::NotFound, Nothing::EmptyPage][rng.usize(..3)]);
    fixture
        .sierra
        .set_page_cap([2, usize::MAX, usize::MAX][rng.usize(..3)]);
    fixture
        .sierra
        .set_utc_offset(SignedDuration::from_hours(rng.i64(-13..=13)));
    // The feeds start from their first tick.
    fixture
        .poller
        .tick()
        .await
        .expect("the first tick meets no faults");
    sleep(Duration::from_secs(1)).await;

    let sim = Sim::new(stage, &fixture.world);
    let staff = Staff::new(
        &sim.injector,
        &fixture,
        fixture.world.clock.skewed(skew),
        overlap as u64,
    );
    let mut judge = Judge::new(&fixture, existing);
    let sierra = disturb_sierra(&sim, &fixture, &staff);
    let service = disturb_service(&sim, &fixture, &staff, existing);
    let poller = sim.expose("poller", &fixture.poller, TIMEOUT);
    sim.schedule(MINUTE, &poller, json!({"change": "updates"}));
    sim.schedule(MINUTE * 3, &poller, json!({"change": "deletes"}));
    let mappings = [
        sim.map(
            "bibs-ids",
            &sim.expose("bib-retriever", &fixture.retrievers[0], TIMEOUT),
            20,
        ),
        sim.map(
            "items-ids",
            &sim.expose("item-retriever", &fixture.retrievers[1], TIMEOUT),
            20,
        ),
        sim.map(
            "bibs-records",
            &sim.expose("bib-poster", &fixture.posters[0], TIMEOUT),
            20,
        ),
        sim.map(
            "items-records",
            &sim.expose("item-poster", &fixture.posters[1], TIMEOUT),
            20,
        ),
    ];

    for _ in 0..rng.usize(6..=14) {
        staff.work();
        sleep(sim.injector.millis(0..=60_000)).await;
        if sim.injector.strikes(OperatorReset) {
            operate(&sim, &fixture).await;
        }
    }
    sleep(sim.injector.millis(0..=120_000)).await;
    let evidence = Evidence {
        sierra: &sierra,
        service: &service,
        staff: &staff,
    };
    let judged = async || {
        let mut findings = judge.findings(&evidence).await;
        findings.require(
            mappings.iter().all(|mapping| mapping.is_drained()),
            Breach::Stuck,
            "a stream is not drained",
        );
        findings
    };
    sim.settle(SETTLES_WITHIN, judged).await
}

fn disturb_sierra(sim: &Sim, fixture: &Fixture, staff: &Staff) -> Remote {
    let slowest = Duration::from_secs(30);
    let injector = sim.injector.clone();
    let size_limit = injector.size_limit(4, slowest);
    let sierra = fixture.sierra.clone();
    let staff = staff.clone();
    sim.disturb(sierra.wire(), slowest, move |request| {
        if injector.strikes(ExpiredToken) {
            sierra.expire_tokens();
        }
        let later_page =
            request.param("updatedDate").is_some() && request.param("id") != Some("[0,]");
        if later_page && injector.strikes(EditDuringPaging) {
            staff.revise(|kind, _| request.path.ends_with(kind.resource()));
        }
        let (kind, ids) = sierra.page_for(request)?;
        match &size_limit {
            Some((most, fault)) if ids.len() > *most => Some(fault.clone()),
            _ => staff.fault_in_sierra(request, kind, &ids),
        }
    })
}

fn disturb_service(sim: &Sim, fixture: &Fixture, staff: &Staff, existing: bool) -> Remote {
    let slowest = Duration::from_secs(50);
    let injector = sim.injector.clone();
    let size_limit = injector.size_limit(4, slowest);
    let platform = fixture.platform.clone();
    let staff = staff.clone();
    let wire = if existing {
        platform.wire()
    } else {
        Wire::new(fixture.world.clock.clone())
    };
    let service = sim.disturb(wire.clone(), slowest, move |request| {
        if existing && injector.strikes(ExpiredToken) {
            platform.expire_tokens();
        }
        let records = posted(request);
        match &size_limit {
            Some((most, fault)) if records.len() > *most => Some(fault.clone()),
            _ => staff.fault_in_service(request, &records),
        }
    });
    if !existing {
        let catalog = sim.expose("catalog", &fixture.catalog, Duration::from_secs(30));
        let router = wire.forward_to(catalog.url(), service.crash_observer());
        fixture.world.aws.network.plug("catalog", router);
    }
    service
}

/// Rewinds a feed, asks for a backfill, or retries what is parked.
async fn operate(sim: &Sim, fixture: &Fixture) {
    let mut rng = sim.injector.rng();
    let operations = fixture.operations();
    let invocation = fixture.world.invocation();
    let done = match rng.u8(..3) {
        0 => {
            let feed = Feed::all()
                .nth(rng.usize(..4))
                .expect("there are four feeds");
            let at = fixture
                .progress(feed)
                .await
                .done_to
                .expect("the feed has started")
                - sim.injector.millis(0..=300_000);
            operations.set_cursor(&invocation, &feed.name(), at).await
        }
        1 => operations
            .backfill(
                &invocation,
                &BackfillRange {
                    from: None,
                    to: None,
                    only: None,
                },
            )
            .await
            .map(drop),
        _ => fixture.world.retry_parked("sierra", &*operations).await,
    };
    sim.injector
        .note(format_args!("the operator's command gave {done:?}"));
}
