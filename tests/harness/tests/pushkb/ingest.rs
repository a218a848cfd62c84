//! From GOKb's scroll into the cache.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::FutureExt;
use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_delivery::http::{Request, Url};
use shelfstream_standins::gokb::{Kind, package_uuid, tipp_uuid};
use shelfstream_standins::{Fault, Seen};
use tokio::time::sleep;

use crate::fixture::{Fixture, MINUTE, NORTH, slim_title};

fn is_later_page(request: &Seen) -> bool {
    request.param("scrollId").is_some()
}

/// Does `mishap` once, when the `n`th page after a first one is asked for.
fn at_later_page(
    fixture: &Fixture,
    n: usize,
    mut mishap: impl FnMut() -> Option<Fault> + Send + 'static,
) {
    let mut pages = 0;
    fixture.gokb.wire().intercept(move |request| {
        pages += usize::from(is_later_page(request));
        (is_later_page(request) && pages == n).then(&mut mishap)?
    });
}

fn add_tie(fixture: &Fixture, size: u64) {
    (0..size).for_each(|n| {
        fixture
            .gokb
            .put(Kind::Tipp, slim_title(n, 0, fixture.at(0)))
    });
}

/// Bytes that do not compress, as text.
fn noise(bytes: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric)
        .take(bytes)
        .collect()
}

#[tokio::test(start_paused = true)]
async fn w07_an_idle_gokb_is_not_echoed() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..15);
    for _ in 0..3 {
        fixture.sync().await;
        sleep(MINUTE * 60).await;
    }
    assert_eq!(fixture.sizes(), [10, 5]);
}

#[tokio::test(start_paused = true)]
async fn w08_a_record_without_uuid_or_date_is_parked_and_blocks_nothing() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..25);
    let nameless = json!({"name": "No uuid", "lastUpdatedDisplay": "2026-03-09T12:00:03Z"});
    fixture.gokb.put(Kind::Tipp, nameless.clone());
    fixture.gokb.put(Kind::Tipp, json!({"uuid": "undated"}));
    fixture.sync().await;
    fixture.sync().await;
    fixture
        .assert_in_step(NORTH, &["no uuid".into(), "undated".into()])
        .await;
    let parked = fixture.world.parked("pushkb").await;
    assert_eq!(
        serde_json::from_slice::<Value>(&parked[0].1).unwrap(),
        nameless
    );
    assert_eq!(
        (parked.len(), parked[1].0.reason.as_str()),
        (2, "the record has no usable lastUpdatedDisplay")
    );
}

#[tokio::test(start_paused = true)]
async fn w13_a_record_indexed_late_is_found_by_the_overlap_or_the_full_read() {
    let fixture = Fixture::new().await;
    fixture.add_titles(5_000..5_001);
    fixture.sync().await;
    fixture.add_titles(4_995..4_996);
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[]).await;

    fixture.add_titles(0..1);
    sleep(MINUTE * 60 * 24 * 7).await;
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn w14_a_page_whose_reply_is_lost_is_read_again() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..45);
    at_later_page(&fixture, 2, || Some(Fault::LoseReply));
    fixture.ingest.tick().await.unwrap();
    fixture.assert_cached().await;
    let reopened = fixture
        .gokb
        .wire()
        .requests()
        .into_iter()
        .filter_map(|seen| Some(seen.param("changedSince")?.to_owned()));
    assert_eq!(
        reopened.collect::<Vec<_>>(),
        [fixture.at(19).to_string()],
        "it goes on from the last second read"
    );
}

#[tokio::test(start_paused = true)]
async fn w14_a_page_that_a_proxy_swallowed_is_missed_in_the_total() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..45);
    fixture.gokb.wire().set_latency(Duration::from_secs(2));
    let ingest = fixture.ingest.tick().map(Result::unwrap);
    let proxy = async {
        sleep(Duration::from_secs(3)).await;
        let asked = fixture
            .gokb
            .wire()
            .requests()
            .into_iter()
            .find(is_later_page)
            .unwrap();
        let url = Url::parse_with_params("http://gokb/gokb/api/scroll", &asked.query).unwrap();
        fixture
            .world
            .aws
            .transport()
            .exchange(&Request::get(url))
            .await
            .unwrap();
        // As many as were skipped, so that GOKb's count of older records looks right.
        (0..10).for_each(|n| fixture.touch(n));
    };
    tokio::join!(ingest, proxy);
    fixture.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn b04_a_large_slow_page_is_read() {
    let fixture = Fixture::new().await;
    for n in 0..10 {
        let mut title = slim_title(n, 0, fixture.at(n));
        title["note"] = "x".repeat(1_100_000).into();
        fixture.gokb.put(Kind::Tipp, title);
    }
    fixture.gokb.wire().set_latency(Duration::from_secs(90));
    fixture.ingest.tick().await.unwrap();
    assert_eq!(fixture.ingested().await.extent.records, 10);
}

#[tokio::test(start_paused = true)]
async fn b05_a_server_that_ignores_the_sort_order_loses_nothing_in_a_failure() {
    let fixture = Fixture::new().await;
    // The first page looks sorted, and the second is years older.
    fixture.add_titles(80_000..80_010);
    fixture.add_titles(0..10);
    fixture.gokb.ignore_sort(true);
    fixture
        .gokb
        .wire()
        .intercept(|request| is_later_page(request).then(|| Fault::status(503)));
    fixture.ingest.tick().await.unwrap_err();
    assert_eq!(fixture.ingested().await.pointer, None);
    fixture.gokb.wire().heal();
    fixture.ingest.tick().await.unwrap();
    fixture.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn b06_a_200_without_records_is_a_failure() {
    for body in [
        json!({"result": "ERROR", "scrollSize": 5000}),
        json!({"result": "ERROR", "message": "Maximum scrollSize is 5000!"}),
        json!({"result": "OK", "scrollSize": 10}),
        json!({"result": "OK", "total": 15, "records": []}),
        json!("<html>"),
    ] {
        let fixture = Fixture::new().await;
        fixture.add_titles(0..15);
        let reply = Fault::json(200, body.clone());
        fixture.gokb.wire().intercept(move |_| Some(reply.clone()));
        fixture.ingest.tick().await.unwrap_err();
        assert_eq!(
            fixture.ingested().await.last_ingest_completed,
            None,
            "{body}"
        );
        fixture.gokb.wire().heal();
        fixture.ingest.tick().await.unwrap();
        fixture.assert_cached().await;
    }
}

#[tokio::test(start_paused = true)]
async fn b08_a_title_is_followed_although_its_package_did_not_change() {
    let fixture = Fixture::new().await;
    fixture.add_packages(0..1);
    fixture.add_full_titles(0..3, 0);
    fixture.sync().await;
    fixture.touch(1);
    fixture.sync().await;
    assert_eq!(fixture.requests(NORTH)[2..], [[tipp_uuid(1)]]);
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn b09_statuses_of_related_records_need_not_agree() {
    let fixture = Fixture::new().await;
    fixture.add_packages(0..1);
    fixture.add_full_titles(0..3, 0);
    fixture
        .gokb
        .edit(Kind::Package, &package_uuid(0), |package| {
            package["status"] = "Deleted".into()
        });
    fixture.sync().await;
    assert_eq!(
        fixture.folio.packages(NORTH)[&package_uuid(0)].header["lifecycleStatus"],
        "Deleted"
    );
    assert_eq!(fixture.folio.title_count(NORTH), 3);
}

#[tokio::test(start_paused = true)]
async fn an_expired_scroll_is_opened_again() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..35);
    let gokb = fixture.gokb.clone();
    at_later_page(&fixture, 2, move || {
        gokb.expire_scrolls();
        None
    });
    fixture.ingest.tick().await.unwrap();
    fixture.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn a_tie_larger_than_a_page_survives_a_lost_scroll() {
    let fixture = Fixture::new().await;
    add_tie(&fixture, 45);
    at_later_page(&fixture, 3, || Some(Fault::LoseReply));
    fixture.ingest.tick().await.unwrap();
    fixture.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn a_tie_larger_than_an_invocation_is_read_once_across_several() {
    let fixture = Fixture::new().await;
    add_tie(&fixture, 200);
    fixture.gokb.wire().set_latency(Duration::from_secs(100));
    let mut invocations = 0;
    while fixture.ingested().await.last_ingest_completed.is_none() {
        fixture.ingest.tick().await.unwrap();
        sleep(MINUTE * 10).await;
        invocations += 1;
        assert!(invocations <= 3);
    }
    assert_eq!(invocations, 3);
    assert_eq!(
        fixture
            .gokb
            .wire()
            .requests()
            .into_iter()
            .filter(is_later_page)
            .count(),
        19
    );
    fixture.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn edits_during_a_scroll_arrive_with_the_next_pass() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..30);
    let gokb = fixture.gokb.clone();
    at_later_page(&fixture, 1, move || {
        assert!(
            [3, 25]
                .iter()
                .all(|n| gokb.touch(Kind::Tipp, &tipp_uuid(*n)))
        );
        None
    });
    fixture.sync().await;
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn a_date_in_the_future_hides_neither_other_changes_nor_its_own_correction() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..2);
    fixture.gokb.put(
        Kind::Tipp,
        slim_title(2, 0, "2099-01-01T00:00:00Z".parse().unwrap()),
    );
    fixture.sync().await;
    sleep(MINUTE).await;
    fixture.touch(0);
    fixture.touch(2);
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn an_older_version_does_not_replace_a_newer_one() {
    let fixture = Fixture::new().await;
    fixture.add_titles(10..11);
    fixture.sync().await;
    let mut older = slim_title(10, 0, fixture.at(9));
    older["name"] = "From a stale replica".into();
    fixture.gokb.put(Kind::Tipp, older);
    fixture.sync().await;
    assert_eq!(
        fixture.folio.titles(NORTH)[&tipp_uuid(10)]["title"],
        "Title 10"
    );
}

#[tokio::test(start_paused = true)]
async fn a_record_too_large_for_a_row_goes_through_s3() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..2);
    fixture.gokb.edit(Kind::Tipp, &tipp_uuid(1), |title| {
        title["note"] = noise(600_000).into()
    });
    fixture.sync().await;
    assert_eq!(fixture.world.aws.objects().len(), 1);
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn a_first_load_has_no_hot_key() {
    let fixture = Fixture::tuned(&[("PAGE_SIZE", "1000")]).await;
    add_tie(&fixture, 1_000);
    fixture.world.aws.take_calls();
    fixture.ingest.tick().await.unwrap();
    let mut writes: BTreeMap<String, usize> = BTreeMap::new();
    let calls = fixture.world.aws.take_calls().into_iter();
    let written = calls
        .filter(|call| ["PutItem", "BatchWriteItem"].contains(&call.action))
        .flat_map(|call| call.keys);
    let indexed = fixture
        .world
        .aws
        .rows("pushkb")
        .into_iter()
        .filter_map(|row| Some(row.text("byPackagePk")?.to_owned()));
    written.for_each(|key| *writes.entry(key).or_default() += 1);
    assert!(
        writes.len() > 1_000 && writes.values().all(|count| *count <= 1_000 / 15),
        "{:?}",
        writes.values().max()
    );

    let mut entries: BTreeMap<String, usize> = BTreeMap::new();
    indexed.for_each(|key| *entries.entry(key).or_default() += 1);
    assert!(
        entries.len() == 4 && entries.values().all(|count| *count < 300),
        "one package is spread: {entries:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn overlapping_ingests_read_each_page_once() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..30);
    fixture.gokb.wire().set_latency(Duration::from_secs(1));
    let (one, other) = tokio::join!(fixture.ingest.tick(), fixture.ingest.tick());
    assert!(format!("{}{}", one.unwrap(), other.unwrap()).contains("busy"));
    assert_eq!(fixture.gokb.wire().count("scroll"), 1 + 3);
    fixture.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn b05_edits_do_not_make_an_unsorted_server_look_sorted() {
    let fixture = Fixture::new().await;
    fixture.add_titles(80_000..80_010);
    fixture.add_titles(0..1);
    fixture.gokb.ignore_sort(true);
    let gokb = fixture.gokb.clone();
    at_later_page(&fixture, 1, move || {
        // One that was read leaves GOKb's count, which then looks right with the one that was not.
        gokb.touch(Kind::Tipp, &tipp_uuid(80_000));
        Some(Fault::LoseReply)
    });
    fixture.ingest.tick().await.unwrap();
    fixture.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn a_lost_scroll_is_not_taken_up_past_a_record_that_was_indexed_late() {
    let fixture = Fixture::new().await;
    let now = 24 * 3_600;
    fixture.add_titles(now - 20..now);
    fixture.gokb.wire().intercept(|request| {
        (is_later_page(request) || request.param("changedBefore").is_some())
            .then(|| Fault::status(503))
    });
    fixture.ingest.tick().await.unwrap_err();
    fixture.add_titles(now - 30..now - 29);
    sleep(MINUTE * 60).await;
    fixture.touch(now - 20);
    fixture.gokb.wire().heal();
    for _ in 0..2 {
        fixture.ingest.tick().await.unwrap();
    }
    fixture.assert_cached().await;
}

fn page_size(request: &Seen) -> usize {
    request.param("scrollSize").unwrap().parse().unwrap()
}

/// The page size of each scroll of titles that was opened since the last call, without canaries and counts.
fn take_scroll_sizes(fixture: &Fixture) -> Vec<usize> {
    let mut requests = fixture.gokb.wire().requests();
    fixture.gokb.wire().clear_log();
    requests.retain(|seen| !is_later_page(seen) && seen.param("component_type") != Some("Package"));
    requests
        .iter()
        .map(page_size)
        .filter(|size| *size > 1)
        .collect()
}

#[tokio::test(start_paused = true)]
async fn pages_that_are_too_large_shrink_and_grow_back() {
    let no_records = Fault::json(200, json!({"result": "ERROR"}));
    let statuses = [403, 500, 502, 504].map(Fault::status);
    for fault in statuses.into_iter().chain([Fault::Hang, no_records]) {
        println!("{fault:?}");
        let fixture = Fixture::new().await;
        fixture.add_titles(0..40);
        fixture
            .gokb
            .wire()
            .intercept(move |request| (page_size(request) > 5).then(|| fault.clone()));
        fixture.ingest.tick().await.unwrap();
        fixture.assert_cached().await;
        take_scroll_sizes(&fixture);

        fixture.gokb.wire().heal();
        for _ in 0..2 {
            fixture.ingest.tick().await.unwrap();
        }
        assert_eq!(take_scroll_sizes(&fixture), [5, 10]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_page_that_is_too_large_shrinks_even_if_gokb_does_not_sort() {
    let fixture = Fixture::new().await;
    add_tie(&fixture, 80);
    fixture.gokb.ignore_sort(true);
    let mut offset = 0;
    fixture.gokb.wire().intercept(move |request| {
        if request.param("component_type") != Some("Package") {
            offset = if is_later_page(request) {
                offset + page_size(request)
            } else {
                0
            };
        }
        (offset == 60 && page_size(request) > 5).then(|| Fault::status(504))
    });
    fixture.ingest.tick().await.unwrap();
    fixture.assert_cached().await;
    assert_eq!(take_scroll_sizes(&fixture), [10, 10, 5]);
}

#[tokio::test(start_paused = true)]
async fn neither_an_outage_nor_one_lost_page_makes_pages_smaller() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..45);
    fixture.gokb.wire().intercept(|_| Some(Fault::status(502)));
    for _ in 0..5 {
        fixture.ingest.tick().await.unwrap_err();
    }
    assert_eq!(
        fixture.gokb.wire().count("scroll"),
        2 * (5 + 5),
        "five tries, then a canary a tick"
    );
    fixture.gokb.wire().heal();
    fixture.gokb.wire().clear_log();
    at_later_page(&fixture, 2, || Some(Fault::LoseReply));
    fixture.ingest.tick().await.unwrap();
    fixture.assert_cached().await;
    assert_eq!(take_scroll_sizes(&fixture), [10, 10]);
}

#[tokio::test(start_paused = true)]
async fn a_page_that_fails_at_any_size_stops_ingest_loudly_and_loses_nothing() {
    let fixture = Fixture::tuned(&[("PAGE_SIZE", "32")]).await;
    add_tie(&fixture, 70);
    fixture
        .gokb
        .wire()
        .intercept(|request| is_later_page(request).then(|| Fault::status(500)));
    for _ in 0..5 {
        let fault = fixture.ingest.tick().await.unwrap_err();
        assert!(fault.reason.contains("HTTP 500"), "{fault}");
    }
    assert_eq!(take_scroll_sizes(&fixture).last(), Some(&2));
    assert_eq!(fixture.ingested().await.pointer, None);
    fixture.gokb.wire().heal();
    fixture.ingest.tick().await.unwrap();
    fixture.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn gokbs_own_words_stay_out_of_the_reason() {
    let fixture = Fixture::new().await;
    let reply = Fault::json(200, json!({"result": "ERROR", "message": "its words"}));
    fixture.gokb.wire().intercept(move |_| Some(reply.clone()));
    let reason = fixture.ingest.tick().await.unwrap_err().reason;
    assert!(reason.contains("GOKb sent no records") && !reason.contains("its words"));
    let checks = fixture
        .operations()
        .doctor(&fixture.world.invocation())
        .await;
    let mut problems = checks.into_iter().filter_map(|check| check.problem);
    assert!(problems.any(|problem| problem.contains("its words")));
}
