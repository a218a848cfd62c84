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

use crate::rig::{MINUTE, NORTH, Rig, slim_title, titles};

const SECOND: Duration = Duration::from_secs(1);

async fn full_sized() -> Rig {
    Rig::tuned(&[("PAGE_SIZE", ""), ("CHUNK_SIZE", "")]).await
}

/// Every title went exactly once, and the pointers have closed up at the newest change.
async fn assert_each_sent_once(rig: &Rig, count: usize) {
    let sent = rig.requests(NORTH).concat();
    assert_eq!(
        (sent.len(), BTreeSet::from_iter(&sent).len()),
        (count, count)
    );
    let (pointers, watermark) = (rig.pointers().await, rig.ingested().await.extent.watermark);
    assert_eq!((pointers.foot, pointers.head), (watermark, watermark));
}

#[tokio::test(start_paused = true)]
async fn the_originals_1500_records_take_two_requests() {
    let rig = full_sized().await;
    rig.add_titles(1..1_501);
    rig.sync().await;
    assert_eq!(
        rig.requests(NORTH),
        [titles((501..=1_500).rev()), titles((1..=500).rev())]
    );
    assert_each_sent_once(&rig, 1_500).await;
}

#[tokio::test(start_paused = true)]
async fn b01_the_originals_4500_records_with_a_tie_at_a_chunks_end_need_no_catch_up() {
    let rig = full_sized().await;
    for n in 1..=4_500 {
        rig.gokb.put(
            Kind::Tipp,
            slim_title(
                n,
                0,
                rig.at(if (3_496..=3_504).contains(&n) {
                    3_496
                } else {
                    n
                }),
            ),
        );
    }
    rig.sync().await;
    assert_eq!(rig.sizes(), [1_000, 1_000, 1_000, 1_000, 500]);
    assert_each_sent_once(&rig, 4_500).await;
}

#[tokio::test(start_paused = true)]
async fn w01_a_late_commit_is_not_passed_over() {
    let rig = Rig::new().await;
    rig.add_titles(0..10);
    // Half of a page is committed, and a push runs before the rest is.
    rig.world.aws.intercept(|call| {
        (call.action == "BatchWriteItem" && call.keys[0].starts_with("record#"))
            .then_some(Mishap::Partial)
    });
    rig.ingest.tick().await.unwrap_err();
    rig.world.aws.heal();
    rig.push.tick().await.unwrap();
    sleep(MINUTE).await;
    rig.sync().await;
    assert_each_sent_once(&rig, 10).await;
}

#[tokio::test(start_paused = true)]
async fn w01_an_ingest_with_a_slow_clock_still_writes_above_the_pointers() {
    let rig = Rig::new().await;
    rig.add_titles(0..3);
    rig.sync().await;
    let mut slow = rig.ingest.clone();
    slow.clock = rig.world.clock.skewed(SignedDuration::from_mins(-10));
    rig.touch(1);
    slow.tick().await.unwrap();
    rig.push.tick().await.unwrap();
    rig.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn w02_a_gap_that_has_emptied_closes() {
    let rig = Rig::new().await;
    rig.add_titles(0..11);
    rig.ingest.tick().await.unwrap();
    rig.push_only(1).await;
    rig.touch(0);
    rig.sync().await;
    assert_each_sent_once(&rig, 11).await;
    rig.touch(5);
    rig.sync().await;
    rig.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn w03_a_tie_split_by_a_chunk_is_not_hidden_by_a_late_record() {
    let rig = Rig::new().await;
    rig.add_titles(100..110);
    rig.gokb.put(Kind::Tipp, slim_title(99, 0, rig.at(100)));
    rig.ingest.tick().await.unwrap();
    rig.during_the_first_chunk(async {
        rig.add_titles(50..51);
        rig.ingest.tick().await.unwrap();
    })
    .await;
    assert_each_sent_once(&rig, 12).await;
}

#[tokio::test(start_paused = true)]
async fn w04_a_large_tie_goes_in_ordinary_chunks() {
    let rig = Rig::new().await;
    (0..25).for_each(|n| rig.gokb.put(Kind::Tipp, slim_title(n, 0, rig.at(0))));
    rig.sync().await;
    assert_eq!(rig.sizes(), [10, 10, 5]);
    assert_each_sent_once(&rig, 25).await;
}

#[tokio::test(start_paused = true)]
async fn w05_an_update_in_the_gap_costs_no_catch_up() {
    let rig = Rig::new().await;
    rig.add_titles(0..15);
    rig.ingest.tick().await.unwrap();
    rig.during_the_first_chunk(async {
        rig.touch(2);
        rig.ingest.tick().await.unwrap();
    })
    .await;
    assert_eq!(rig.sizes(), [10, 1, 4]);
    rig.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn w06_a_fresh_change_does_not_wait_for_a_first_load() {
    let rig = Rig::new().await;
    rig.add_titles(0..60);
    rig.ingest.tick().await.unwrap();
    rig.during_the_first_chunk(async {
        rig.touch(55);
        rig.ingest.tick().await.unwrap();
    })
    .await;
    assert_eq!(rig.requests(NORTH)[1], [tipp_uuid(55)]);
    rig.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn w10_a_reset_beats_a_running_push() {
    let rig = Rig::new().await;
    rig.add_titles(0..30);
    rig.ingest.tick().await.unwrap();
    rig.push_only(1).await;
    rig.during_the_first_chunk(async {
        rig.control("resetPointers", Value::Null).await;
    })
    .await;
    assert_eq!(rig.pointers().await, Pointers::default());
    rig.push.tick().await.unwrap();
    assert_eq!(rig.requests(NORTH)[2..].concat(), titles((0..30).rev()));
}

#[tokio::test(start_paused = true)]
async fn a_push_stops_before_its_deadline_and_the_next_resumes() {
    let rig = Rig::new().await;
    rig.add_titles(0..70);
    rig.folio.set_record_time(NORTH, SECOND * 20);
    rig.ingest.tick().await.unwrap();
    for sent in [30, 60, 70] {
        rig.push.tick().await.unwrap();
        assert_eq!(rig.folio.title_count(NORTH), sent);
    }
    assert_eq!(rig.requests(NORTH).concat(), titles((0..70).rev()));
}

#[tokio::test(start_paused = true)]
async fn sessions_and_chunks_are_recorded_under_the_ids_that_folio_saw() {
    let rig = Rig::new().await;
    rig.add_titles(0..25);
    rig.ingest.tick().await.unwrap();
    rig.push_only(1).await;
    rig.push.tick().await.unwrap();
    let sessions = rig.sessions().await;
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
        let chunks = journal::chunks(&*rig.table(), session.id)
            .await
            .unwrap()
            .into_iter();
        let answered = chunks.filter(|chunk| chunk.error.is_none());
        recorded.extend(
            answered.map(|chunk| (session.id.to_string(), chunk.id.to_string(), chunk.records)),
        );
    }
    let (task, seen) = (
        rig.task(NORTH, Titles).await.to_string(),
        rig.folio.chunks(NORTH),
    );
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
    let rig = Rig::new().await;
    rig.add_titles(0..3);
    rig.sync().await;
    rig.world.aws.take_calls();
    rig.folio.wire().clear_log();
    rig.push.tick().await.unwrap();
    assert!(
        rig.world
            .aws
            .take_calls()
            .iter()
            .all(|call| ["GetItem", "Query"].contains(&call.action))
    );
    assert!(rig.folio.wire().requests().is_empty());
}
