//! Sierra to our Bib/Item service, or in one run of five to an existing one.

#[cfg(test)]
mod defects;
mod judge;
mod staff;

use std::time::Duration;

use jiff::SignedDuration;
use serde_json::json;
use shelfstream_delivery::operations::Span;
use shelfstream_harness::rigs::sierra::Rig;
use shelfstream_sierra::poller::Feed;
use shelfstream_standins::sierra::Nothing;
use tokio::time::sleep;

use self::judge::Judge;
use self::staff::Staff;
use crate::Sim;
use crate::run::Stage;
use crate::trouble::Trouble::{ClockSkew, EditDuringPaging, ExpiredToken, OperatorReset};
use crate::verdict::{Breach, Findings};

const MINUTE: Duration = Duration::from_secs(60);
const TIMEOUT: Duration = Duration::from_secs(120);
/// An existing service's refusal of a lone record takes half an hour to be believed, and there can be two.
const SETTLES_WITHIN: Duration = Duration::from_secs(75 * 60);

pub async fn play(stage: Stage) -> Findings {
    let mut rng = stage.storm.rng();
    let existing = rng.u8(..5) == 0;
    // Without an overlap, no later window makes up for a page that was skipped.
    let overlap = [0, 0, 120, 600][rng.usize(..4)];
    // The first window starts on our clock, so only the overlap covers a Sierra that is behind it.
    let skew = SignedDuration::from_secs(if stage.storm.strikes(ClockSkew) {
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
        shelfstream_harness::rigs::sierra::EXISTING_SERVICE
            .iter()
            .filter(|_| existing),
    );
    let rig = Rig::with_sierra_ahead(skew, &settings);
    rig.sierra
        .set_nothing([Nothing::Mixed, Nothing::NotFound, Nothing::EmptyPage][rng.usize(..3)]);
    rig.sierra
        .set_page_cap([2, usize::MAX, usize::MAX][rng.usize(..3)]);
    rig.sierra
        .set_utc_offset(SignedDuration::from_hours(rng.i64(-13..=13)));
    // The feeds start from their first tick.
    rig.poller
        .tick()
        .await
        .expect("the first tick meets no faults");
    sleep(Duration::from_secs(1)).await;

    let sim = Sim::new(stage, &rig.world);
    let staff = Staff::new(
        &sim.storm,
        &rig,
        rig.world.clock.skewed(skew),
        overlap as u64,
    );
    let mut judge = Judge::new(&rig, existing);
    let (storm, sierra, meddler) = (sim.storm.clone(), rig.sierra.clone(), staff.clone());
    let _sierra = sim.disturb(rig.sierra.wire(), Duration::from_secs(30), move |request| {
        if storm.strikes(ExpiredToken) {
            sierra.expire_tokens();
        }
        let later_page =
            request.param("updatedDate").is_some() && request.param("id") != Some("[0,]");
        if later_page && storm.strikes(EditDuringPaging) {
            meddler.revise(|kind, _| request.path.ends_with(kind.resource()));
        }
        None
    });
    let (storm, platform) = (sim.storm.clone(), rig.platform.clone());
    let _platform = sim.disturb(rig.platform.wire(), Duration::from_secs(50), move |_| {
        storm
            .strikes(ExpiredToken)
            .then(|| platform.expire_tokens())
            .and(None)
    });
    rig.world.aws.network.plug(
        "catalog",
        sim.expose("catalog", &rig.catalog, Duration::from_secs(30))
            .url(),
    );
    let poller = sim.expose("poller", &rig.poller, TIMEOUT);
    sim.schedule(MINUTE, &poller, json!({"change": "updates"}));
    sim.schedule(MINUTE * 3, &poller, json!({"change": "deletes"}));
    let mappings = [
        sim.map(
            "bibs-ids",
            &sim.expose("bib-retriever", &rig.retrievers[0], TIMEOUT),
            20,
        ),
        sim.map(
            "items-ids",
            &sim.expose("item-retriever", &rig.retrievers[1], TIMEOUT),
            20,
        ),
        sim.map(
            "bibs-records",
            &sim.expose("bib-poster", &rig.posters[0], TIMEOUT),
            20,
        ),
        sim.map(
            "items-records",
            &sim.expose("item-poster", &rig.posters[1], TIMEOUT),
            20,
        ),
    ];

    for _ in 0..rng.usize(6..=14) {
        staff.work();
        sleep(sim.storm.millis(0..=60_000)).await;
        if sim.storm.strikes(OperatorReset) {
            operate(&sim, &rig).await;
        }
    }
    sleep(sim.storm.millis(0..=120_000)).await;
    let judged = async || {
        let mut findings = judge.findings(&sim.storm, &staff).await;
        findings.require(
            mappings.iter().all(|mapping| mapping.is_drained()),
            Breach::Stuck,
            "a stream is not drained",
        );
        findings
    };
    sim.settle(SETTLES_WITHIN, judged).await
}

/// Rewinds a feed, asks for a backfill, or retries what is parked.
async fn operate(sim: &Sim, rig: &Rig) {
    let (mut rng, operations, run) = (sim.storm.rng(), rig.operations(), rig.world.run());
    let done = match rng.u8(..3) {
        0 => {
            let feed = Feed::all()
                .nth(rng.usize(..4))
                .expect("there are four feeds");
            let at = rig
                .progress(feed)
                .await
                .done_to
                .expect("the feed has started")
                - sim.storm.millis(0..=300_000);
            operations.set_cursor(&run, &feed.name(), at).await
        }
        1 => operations
            .backfill(
                &run,
                &Span {
                    from: None,
                    to: None,
                    only: None,
                },
            )
            .await
            .map(drop),
        _ => rig.world.retry_parked("sierra", &*operations).await,
    };
    sim.storm
        .note(format_args!("the operator's command gave {done:?}"));
}
