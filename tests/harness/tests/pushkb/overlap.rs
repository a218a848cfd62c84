//! Reading the next chunk while FOLIO has the present one.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use shelfstream_harness::memory::{Call, Mishap};
use shelfstream_standins::folio::Endpoint;
use shelfstream_standins::gokb::{Kind, package_uuid, tipp_uuid};
use tokio::time::sleep;

use crate::fixture::{Fixture, NORTH};
use crate::version_two::loaded;

const BOOKKEEPING: [&str; 5] = [
    "PutItem cursor#task",
    "BatchWriteItem chunks",
    "GetItem cursor#source",
    "GetItem cursor#replays",
    "Query retries",
];

fn name(call: &Call) -> String {
    format!(
        "{} {}",
        call.action,
        call.keys[0].rsplit_once('#').map_or("", |(kind, _)| kind)
    )
}

/// Pushes, and gives the calls to AWS that were made while FOLIO waited for each request but the first.
async fn calls_between_requests(
    fixture: &Fixture,
    hanging: Option<&'static str>,
) -> Vec<Vec<String>> {
    let folio = fixture.folio.clone();
    let before = fixture.sizes().len();
    let gaps = Arc::new(Mutex::new(Vec::new()));
    let seen = gaps.clone();
    fixture.world.aws.intercept(move |call| {
        let chunks = &folio.chunks(NORTH)[before..];
        chunks.last()?.status?;
        let mut gaps = seen.lock().unwrap();
        gaps.resize(chunks.len(), Vec::new());
        gaps[chunks.len() - 1].push(name(call));
        (hanging == Some(&name(call))).then_some(Mishap::Hang)
    });
    fixture
        .folio
        .set_record_time(NORTH, Duration::from_millis(20));
    fixture.push.tick().await.ok();
    fixture.world.aws.heal();
    gaps.lock().unwrap().clone()
}

fn assert_only_bookkeeping(gaps: &[Vec<String>]) {
    for gap in gaps {
        let mut made = gap.clone();
        let mut expected = BOOKKEEPING;
        made.sort();
        expected.sort_unstable();
        assert_eq!(made, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn folio_waits_for_no_record_to_be_read() {
    for fixture in [Fixture::new().await, loaded().await] {
        fixture.add_full_titles(10..100, 0);
        fixture.ingest.tick().await.unwrap();
        assert_only_bookkeeping(&calls_between_requests(&fixture, None).await[..8]);
        fixture.assert_in_step(NORTH, &[]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn tasks_that_take_turns_read_ahead_for_each_other() {
    let fixture = Fixture::new().await;
    fixture.add_packages(0..40);
    fixture.add_titles(0..40);
    fixture.ingest.tick().await.unwrap();
    assert_only_bookkeeping(&calls_between_requests(&fixture, None).await[..7]);
    let routes: Vec<Endpoint> = fixture
        .folio
        .chunks(NORTH)
        .iter()
        .map(|chunk| chunk.endpoint)
        .collect();
    assert_eq!(routes, [Endpoint::Pkg, Endpoint::Pci].repeat(4));
}

#[tokio::test(start_paused = true)]
async fn the_bookkeeping_is_one_round_trip_since_none_of_it_waits_for_the_rest() {
    for hanging in BOOKKEEPING {
        let fixture = Fixture::new().await;
        fixture.add_titles(0..30);
        fixture.ingest.tick().await.unwrap();
        assert_only_bookkeeping(&calls_between_requests(&fixture, Some(hanging)).await);
        assert_eq!(fixture.sizes(), [10]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_header_that_was_read_ahead_never_follows_a_newer_one() {
    let fixture = loaded().await;
    fixture.add_full_titles(10..30, 0);
    fixture.ingest.tick().await.unwrap();
    // The first chunk is split, and its parts carry the new name.
    fixture.folio.invalid(NORTH, &tipp_uuid(25));
    fixture
        .during_the_first_chunk(async {
            fixture
                .gokb
                .edit(Kind::Package, &package_uuid(0), |package| {
                    package["name"] = "Renamed".into()
                });
            fixture.ingest.tick().await.unwrap();
        })
        .await;
    assert_eq!(
        fixture.folio.packages(NORTH)[&package_uuid(0)].header["packageName"],
        "Renamed"
    );
}

#[tokio::test(start_paused = true)]
async fn a_canary_is_never_a_newer_version_of_a_record_in_hand() {
    let fixture = Fixture::new().await;
    fixture.add_packages(0..1);
    fixture.folio.throw_on(NORTH, &package_uuid(0));
    fixture.folio.set_record_time(NORTH, Duration::from_secs(2));
    fixture.ingest.tick().await.unwrap();
    let mend = async {
        sleep(Duration::from_secs(1)).await;
        fixture
            .gokb
            .edit(Kind::Package, &package_uuid(0), |package| {
                package["name"] = "Mended".into()
            });
        fixture.ingest.tick().await.unwrap();
        sleep(Duration::from_secs(2)).await;
        fixture.folio.heal(NORTH);
    };
    tokio::join!(fixture.push.tick(), mend).0.unwrap();
    let handled = fixture.folio.handled(NORTH);
    let names = Vec::from_iter(handled.iter().filter_map(|one| one.name.as_deref()));
    assert_eq!(names, ["Package 0", "Package 0", "Mended"]);
}
