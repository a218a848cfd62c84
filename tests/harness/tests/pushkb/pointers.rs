//! The three pointers: what is sent, in what order, and how often.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::SignedDuration;
use serde_json::Value;
use shelfstream_harness::memory::Mishap;
use shelfstream_pushkb::config::Kind::Titles;
use shelfstream_pushkb::push::{Pointers, journal};
use shelfstream_standins::gokb::{Kind, tipp_uuid};
use tokio::time::sleep;

use crate::fixture::{Fixture, MINUTE, NORTH, slim_title, titles};

const SECOND: Duration = Duration::from_secs(1);

async fn full_sized() -> Fixture {
    Fixture::tuned(&[("PAGE_SIZE", ""), ("CHUNK_SIZE", "")]).await
}

/// Every title went exactly once, and the pointers have closed up at the newest change.
async fn assert_each_sent_once(fixture: &Fixture, count: usize) {
    let sent = fixture.requests(NORTH).concat();
    assert_eq!(
        (sent.len(), BTreeSet::from_iter(&sent).len()),
        (count, count)
    );
    let pointers = fixture.pointers().await;
    let watermark = fixture.ingested().await.extent.watermark;
    assert_eq!((pointers.foot, pointers.head), (watermark, watermark));
}

#[tokio::test(start_paused = true)]
async fn the_originals_1500_records_take_two_requests() {
    let fixture = full_sized().await;
    fixture.add_titles(1..1_501);
    fixture.sync().await;
    assert_eq!(
        fixture.requests(NORTH),
        [titles((501..=1_500).rev()), titles((1..=500).rev())]
    );
    assert_each_sent_once(&fixture, 1_500).await;
}

#[tokio::test(start_paused = true)]
async fn b01_the_originals_4500_records_with_a_tie_at_a_chunks_end_need_no_catch_up() {
    let fixture = full_sized().await;
    for n in 1..=4_500 {
        fixture.gokb.put(
            Kind::Tipp,
            slim_title(
                n,
                0,
                fixture.at(if (3_496..=3_504).contains(&n) {
                    3_496
                } else {
                    n
                }),
            ),
        );
    }
    fixture.sync().await;
    assert_eq!(fixture.sizes(), [1_000, 1_000, 1_000, 1_000, 500]);
    assert_each_sent_once(&fixture, 4_500).await;
}

#[tokio::test(start_paused = true)]
async fn w01_a_late_commit_is_not_passed_over() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..10);
    // Half of a page is committed, and a push runs before the rest is.
    fixture.world.aws.intercept(|call| {
        (call.action == "BatchWriteItem" && call.keys[0].starts_with("record#"))
            .then_some(Mishap::Partial)
    });
    fixture.ingest.tick().await.unwrap_err();
    fixture.world.aws.heal();
    fixture.push.tick().await.unwrap();
    sleep(MINUTE).await;
    fixture.sync().await;
    assert_each_sent_once(&fixture, 10).await;
}

#[tokio::test(start_paused = true)]
async fn w01_an_ingest_with_a_slow_clock_still_writes_above_the_pointers() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..3);
    fixture.sync().await;
    let mut slow = fixture.ingest.clone();
    slow.clock = fixture.world.clock.skewed(SignedDuration::from_mins(-10));
    fixture.touch(1);
    slow.tick().await.unwrap();
    fixture.push.tick().await.unwrap();
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn w02_a_gap_that_has_emptied_closes() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..11);
    fixture.ingest.tick().await.unwrap();
    fixture.push_only(1).await;
    fixture.touch(0);
    fixture.sync().await;
    assert_each_sent_once(&fixture, 11).await;
    fixture.touch(5);
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn w03_a_tie_split_by_a_chunk_is_not_hidden_by_a_late_record() {
    let fixture = Fixture::new().await;
    fixture.add_titles(100..110);
    fixture
        .gokb
        .put(Kind::Tipp, slim_title(99, 0, fixture.at(100)));
    fixture.ingest.tick().await.unwrap();
    fixture
        .during_the_first_chunk(async {
            fixture.add_titles(50..51);
            fixture.ingest.tick().await.unwrap();
        })
        .await;
    assert_each_sent_once(&fixture, 12).await;
}

#[tokio::test(start_paused = true)]
async fn w04_a_large_tie_goes_in_ordinary_chunks() {
    let fixture = Fixture::new().await;
    (0..25).for_each(|n| {
        fixture
            .gokb
            .put(Kind::Tipp, slim_title(n, 0, fixture.at(0)))
    });
    fixture.sync().await;
    assert_eq!(fixture.sizes(), [10, 10, 5]);
    assert_each_sent_once(&fixture, 25).await;
}

#[tokio::test(start_paused = true)]
async fn w05_an_update_in_the_gap_costs_no_catch_up() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..15);
    fixture.ingest.tick().await.unwrap();
    fixture
        .during_the_first_chunk(async {
            fixture.touch(2);
            fixture.ingest.tick().await.unwrap();
        })
        .await;
    assert_eq!(fixture.sizes(), [10, 1, 4]);
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn w06_a_fresh_change_does_not_wait_for_a_first_load() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..60);
    fixture.ingest.tick().await.unwrap();
    fixture
        .during_the_first_chunk(async {
            fixture.touch(55);
            fixture.ingest.tick().await.unwrap();
        })
        .await;
    assert_eq!(fixture.requests(NORTH)[1], [tipp_uuid(55)]);
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn w10_a_reset_beats_a_running_push() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..30);
    fixture.ingest.tick().await.unwrap();
    fixture.push_only(1).await;
    fixture
        .during_the_first_chunk(async {
            fixture.control("resetPointers", Value::Null).await;
        })
        .await;
    assert_eq!(fixture.pointers().await, Pointers::default());
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.requests(NORTH)[2..].concat(), titles((0..30).rev()));
}

#[tokio::test(start_paused = true)]
async fn a_push_stops_before_its_deadline_and_the_next_resumes() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..70);
    fixture.folio.set_record_time(NORTH, SECOND * 20);
    fixture.ingest.tick().await.unwrap();
    for sent in [30, 60, 70] {
        fixture.push.tick().await.unwrap();
        assert_eq!(fixture.folio.title_count(NORTH), sent);
    }
    assert_eq!(fixture.requests(NORTH).concat(), titles((0..70).rev()));
}

#[tokio::test(start_paused = true)]
async fn sessions_and_chunks_are_recorded_under_the_ids_that_folio_saw() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..25);
    fixture.ingest.tick().await.unwrap();
    fixture.push_only(1).await;
    fixture.push.tick().await.unwrap();
    let sessions = fixture.sessions().await;
    assert_eq!(
        Vec::from_iter(
            sessions
                .iter()
                .map(|one| (one.settled, one.error.is_some()))
        ),
        [(15, false), (10, true)]
    );

    let mut recorded = Vec::new();
    for session in sessions.iter().rev() {
        let chunks = journal::chunks(&*fixture.table(), session.id)
            .await
            .unwrap()
            .into_iter();
        let answered = chunks.filter(|chunk| chunk.error.is_none());
        recorded.extend(
            answered.map(|chunk| (session.id.to_string(), chunk.id.to_string(), chunk.records)),
        );
    }
    let task = fixture.task(NORTH, Titles).await.to_string();
    let seen = fixture.folio.chunks(NORTH);
    let ids = seen.iter().map(|chunk| {
        (
            chunk.session_id.clone().unwrap(),
            chunk.chunk_id.clone().unwrap(),
            chunk.ids.len(),
        )
    });
    assert_eq!(recorded, Vec::from_iter(ids));
    assert!(
        seen.iter()
            .all(|chunk| chunk.pushable_id.as_ref() == Some(&task))
    );
    assert!(
        seen.iter()
            .all(|chunk| chunk.push_kb_url.as_deref() == Some("http://pushkb"))
    );
}

#[tokio::test(start_paused = true)]
async fn an_idle_push_writes_nothing_and_calls_nobody() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..3);
    fixture.sync().await;
    fixture.world.aws.take_calls();
    fixture.folio.wire().clear_log();
    fixture.push.tick().await.unwrap();
    assert!(
        fixture
            .world
            .aws
            .take_calls()
            .iter()
            .all(|call| ["GetItem", "Query"].contains(&call.action))
    );
    assert!(fixture.folio.wire().requests().is_empty());
}
