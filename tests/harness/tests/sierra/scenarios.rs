//! Failures that other Sierra harvesters have reported, each with the right outcome.

use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use shelfstream_standins::Fault;
use shelfstream_standins::sierra::Kind::{Bib, Item};
use shelfstream_standins::sierra::Nothing;

use crate::fixture::*;

#[tokio::test(start_paused = true)]
async fn s01_an_edit_between_pages_costs_no_other_record_its_place() {
    let fixture = Fixture::new(&[("PAGE_SIZE", "5")]);
    fixture.create(Bib, [1, 4, 5, 10, 20, 21, 25]);
    let sierra = fixture.sierra.clone();
    let mut edited = false;
    fixture.sierra.wire().intercept(move |request| {
        edited = edited || (is_bib_page(request, 21) && sierra.touch(Bib, 10));
        None
    });
    fixture.poll().await;
    assert_eq!(fixture.polled(Bib), [1, 4, 5, 10, 20, 21, 25]);
    fixture.cycle().await;
    assert_eq!(fixture.polled(Bib)[7..], [10]);
    fixture.assert_delivered(Bib, 7).await;
}

#[tokio::test(start_paused = true)]
async fn s02_a_deletion_beats_an_edit_of_the_same_day_in_either_order() {
    let edit = json!({"id": "1", "updatedDate": "2019-09-14T11:39:54Z", "title": "Edited"});
    let tombstone = json!({"id": "1", "deletedDate": "2019-09-14", "deleted": true});
    for order in [[edit.clone(), tombstone.clone()], [tombstone, edit]] {
        for batch_size in [1, 2] {
            let fixture = Fixture::new(&[]);
            for batch in order.chunks(batch_size) {
                assert_eq!(fixture.post(batch).await, finished());
            }
            assert_eq!(fixture.stored("bibs", 1).await["deleted"], true);
            assert_eq!(fixture.broadcast(Bib).last().unwrap()["deleted"], true);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn s03_a_deletion_that_leaves_the_edit_time_alone_is_swept_up() {
    for hours_from_utc in [-13, 0, 13] {
        let fixture = Fixture::new(&[]);
        fixture
            .sierra
            .set_utc_offset(SignedDuration::from_hours(hours_from_utc));
        fixture.create(Item, [1]);
        fixture.cycle().await;
        minutes(2 * 24 * 60).await;
        fixture.cycle().await;
        fixture.sierra.delete(Item, 1);
        fixture.cycle().await;
        assert_eq!(fixture.stored("items", 1).await["deleted"], true);
    }
}

#[tokio::test(start_paused = true)]
async fn s04_the_fifty_first_id_is_not_cut_off() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, 1..=51);
    minutes(1).await;
    assert_eq!(fixture.retrieve(Bib, 1..=51).await, finished());
    assert_eq!(ids_of(&fixture.retrieved(Bib)), Vec::from_iter(1..=51));
    assert_eq!(fixture.sierra.wire().count("bibs"), 1);
}

#[tokio::test(start_paused = true)]
async fn s05_an_unknown_id_is_reported_and_its_neighbours_go_through() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, [1, 3]);
    assert_eq!(fixture.retrieve(Bib, 1..=3).await, finished());
    assert_eq!(ids_of(&fixture.retrieved(Bib)), [1, 3]);
    let [(parked, _)] = &fixture.world.parked("sierra").await[..] else {
        panic!("one id is parked")
    };
    assert_eq!(
        (&*parked.id, &*parked.reason),
        (
            "2",
            "Sierra has neither a record nor a tombstone with this id"
        )
    );
}

#[tokio::test(start_paused = true)]
async fn s06_an_idle_window_advances_in_both_of_its_shapes() {
    for shape in [Nothing::NotFound, Nothing::EmptyPage] {
        let fixture = Fixture::new(&[]);
        fixture.sierra.set_nothing(shape);
        fixture.poll().await;
        let before = fixture.progress(BIB_UPDATES).await.done_to.unwrap();
        fixture.poll().await;
        assert_eq!(
            fixture.progress(BIB_UPDATES).await.done_to,
            Some(before + SignedDuration::from_mins(1))
        );
        assert!(fixture.polled(Bib).is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn s07_an_empty_body_is_retried_and_moves_no_cursor() {
    let fixture = Fixture::new(&[]);
    fixture
        .sierra
        .wire()
        .fail_next(2, "v6/token", Fault::empty_200());
    fixture.poll().await;
    let before = fixture.progress(BIB_UPDATES).await;
    fixture.create(Bib, [1]);
    fixture
        .sierra
        .wire()
        .fail_next(usize::MAX, "bibs", Fault::empty_200());
    fixture.sierra.wire().clear_log();
    minutes(30).await;
    assert!(
        fixture
            .poller
            .tick()
            .await
            .unwrap_err()
            .reason
            .contains("HTTP 200 with an empty body")
    );
    let requests = fixture.sierra.wire().requests();
    let tries: Vec<_> = requests
        .iter()
        .filter(|request| is_bib_page(request, 0))
        .map(|request| request.at)
        .collect();
    assert!(
        tries.len() == 5 && tries.is_sorted_by(|a, b| a < b),
        "{tries:?}"
    );
    assert_eq!(fixture.progress(BIB_UPDATES).await, before);
    fixture.sierra.wire().heal();
    fixture.cycle().await;
    fixture.assert_delivered(Bib, 1).await;
}

#[tokio::test(start_paused = true)]
async fn s08_passing_faults_and_a_401_are_overcome_in_the_same_run() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, [1, 2]);
    fixture.retrieve(Bib, [1]).await;
    fixture.sierra.expire_tokens();
    for fault in [
        Fault::html(502, "<h1>Bad gateway</h1>"),
        Fault::Drop,
        Fault::Hang,
        Fault::status(429),
    ] {
        fixture.sierra.wire().fail_next(1, "bibs", fault);
    }
    assert_eq!(fixture.retrieve(Bib, [2]).await, finished());
    assert_eq!(
        (
            ids_of(&fixture.retrieved(Bib)),
            fixture.sierra.tokens_issued()
        ),
        (vec![1, 2], 2)
    );
}

#[tokio::test(start_paused = true)]
async fn s09_windows_follow_sierras_clock_and_not_ours() {
    for hours in [-3, 3] {
        let fixture = Fixture::with_sierra_ahead(SignedDuration::from_hours(hours), &[]);
        for id in 1..=3 {
            fixture.create(Bib, [id]);
            fixture.cycle().await;
        }
        fixture.assert_delivered(Bib, 3).await;
        for request in fixture
            .sierra
            .wire()
            .requests()
            .iter()
            .filter(|request| is_bib_page(request, 0))
        {
            let end = request
                .param("updatedDate")
                .unwrap()
                .split([',', ']'])
                .nth(1)
                .unwrap();
            assert!(
                end.ends_with('Z') && end.parse::<Timestamp>().unwrap() < request.at,
                "{end}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn s10_a_field_that_items_lack_fails_loudly_and_nothing_moves() {
    let fixture = Fixture::new(&[
        ("SIERRA_FIELDS", "default,normTitle"),
        ("PARTIAL_BATCH_RESPONSES", "false"),
    ]);
    fixture.create(Item, 1..=4);
    for _ in 0..3 {
        let fault = fixture.retrievers[1]
            .invoke(id_batch(1..=3))
            .await
            .unwrap_err();
        assert!(
            fault.reason.contains("HTTP 400, Sierra error 108"),
            "{fault}"
        );
        minutes(60).await;
    }
    assert!(fixture.retrieved(Item).is_empty() && fixture.parked_ids().await.is_empty());

    fixture.poll().await;
    let before = fixture.progress(BIB_UPDATES).await;
    fixture
        .sierra
        .wire()
        .fail_next(usize::MAX, "bibs", Fault::json(400, json!({"code": 108})));
    minutes(1).await;
    assert!(
        fixture
            .poller
            .tick()
            .await
            .unwrap_err()
            .reason
            .contains("Sierra error 108")
    );
    assert_eq!(fixture.progress(BIB_UPDATES).await, before);
}

#[tokio::test(start_paused = true)]
async fn s11_a_batch_that_the_service_fails_comes_again() {
    let fixture = Fixture::existing(&[]);
    fixture.create(Bib, 1..=6);
    fixture.poll().await;
    fixture
        .platform
        .wire()
        .fail_next(usize::MAX, "bibs", Fault::status(500));
    assert!(!fixture.drain().await);
    fixture.platform.wire().heal();
    assert!(fixture.drain().await);
    assert_eq!(
        (
            fixture.platform.records(Bib).len(),
            fixture.parked_ids().await.len()
        ),
        (6, 0)
    );
}
