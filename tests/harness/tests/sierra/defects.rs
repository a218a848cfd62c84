//! Defects of NYPL's own stages, each with the right outcome.

use std::time::Duration;

use serde_json::json;
use shelfstream_harness::memory::Mishap;
use shelfstream_standins::Fault;
use shelfstream_standins::sierra::Kind::{Bib, Item};

use crate::fixture::*;

#[tokio::test(start_paused = true)]
async fn a_dropped_connection_is_not_taken_for_success() {
    for fault in [
        Fault::Drop,
        Fault::LoseReply,
        Fault::Hang,
        Fault::empty_200(),
    ] {
        let fixture = Fixture::existing(&[]);
        fixture.platform.wire().fail_next(usize::MAX, "bibs", fault);
        assert_eq!(fixture.post(&bibs(1..=3)).await, again_from(0));
        assert!(fixture.parked_ids().await.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_fractional_price_and_a_bib_without_fixed_fields_go_through() {
    let fixture = Fixture::new(&[]);
    fixture.create(Item, [10]);
    fixture.sierra.put(
        Bib,
        json!({"id": "1", "updatedDate": "2026-03-10T12:00:00Z", "title": "Bare"}),
    );
    fixture.cycle().await;
    assert_eq!(
        fixture.stored("items", 10).await["fixedFields"]["62"]["value"],
        "12.5"
    );
    assert_eq!(fixture.stored("bibs", 1).await["title"], "Bare");
}

#[tokio::test(start_paused = true)]
async fn an_expired_token_costs_no_waiting() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, [1]);
    minutes(1).await;
    fixture.retrieve(Bib, [1]).await;
    fixture.sierra.expire_tokens();
    let start = tokio::time::Instant::now();
    assert_eq!(fixture.retrieve(Bib, [1]).await, finished());
    assert_eq!(
        (start.elapsed(), fixture.sierra.wire().count("bibs")),
        (Duration::ZERO, 3)
    );
}

#[tokio::test(start_paused = true)]
async fn a_later_page_that_fails_is_not_skipped() {
    // The second is a proxy's 404, which is not Sierra's "nothing matched".
    for fault in [Fault::status(500), Fault::html(404, "Not found")] {
        let fixture = Fixture::new(&[("PAGE_SIZE", "2")]);
        fixture.create(Bib, 1..=6);
        let mut down = false;
        fixture.sierra.wire().intercept(move |request| {
            down |= is_bib_page(request, 3);
            down.then(|| fault.clone())
        });
        minutes(1).await;
        fixture.poller.tick().await.unwrap_err();
        assert_eq!(fixture.polled(Bib), [1, 2]);
        fixture.sierra.wire().heal();
        minutes(60).await;
        fixture.poll().await;
        assert_eq!(fixture.polled(Bib), [1, 2, 3, 4, 5, 6]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_window_of_whole_pages_ends() {
    let fixture = Fixture::new(&[("PAGE_SIZE", "2")]);
    fixture.create(Bib, 1..=4);
    minutes(1).await;
    let reply = fixture
        .poller
        .invoke(json!({"resource": "bibs", "change": "updates"}))
        .await
        .unwrap();
    assert_eq!(
        reply,
        json!({"feeds": [{"feed": "bibs-updates", "published": 4, "outcome": "done"}]})
    );
    assert_eq!(fixture.sierra.wire().count("bibs"), 3);
}

#[tokio::test(start_paused = true)]
async fn the_cursor_waits_for_kinesis() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, 1..=4);
    fixture
        .world
        .aws
        .intercept(|call| (call.action == "PutRecords").then_some(Mishap::Partial));
    minutes(1).await;
    assert!(
        fixture
            .poller
            .tick()
            .await
            .unwrap_err()
            .reason
            .contains("Kinesis keeps failing")
    );
    assert!(!fixture.polled(Bib).contains(&1));
    fixture.world.aws.heal();
    minutes(60).await;
    fixture.cycle().await;
    fixture.assert_delivered(Bib, 4).await;
}

#[tokio::test(start_paused = true)]
async fn a_record_that_fits_no_schema_is_parked_with_its_payload() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, 1..=3);
    fixture
        .sierra
        .edit(Bib, 2, |bib| bib["publishYear"] = json!("MCMXC"));
    fixture.cycle().await;
    assert_eq!(
        fixture.verdict(Bib).await,
        "3 changed, 2 delivered, 1 parked, 0 lost"
    );
    let (parked, payload) = fixture.world.parked("sierra").await.remove(0);
    assert!(
        parked
            .detail
            .unwrap()
            .starts_with("publishYear: invalid type")
    );
    assert!(String::from_utf8(payload).unwrap().contains("MCMXC"));
}

#[tokio::test(start_paused = true)]
async fn an_older_version_that_arrives_late_does_not_win() {
    let fixture = Fixture::new(&[]);
    fixture.post(&[bib(1, 2, "New")]).await;
    assert_eq!(fixture.post(&[bib(1, 1, "Old")]).await, finished());
    assert_eq!(fixture.stored("bibs", 1).await["title"], "New");
    assert!(
        fixture
            .broadcast(Bib)
            .iter()
            .all(|bib| bib["title"] == "New")
    );
}
