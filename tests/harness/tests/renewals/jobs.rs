//! Direct answers, jobs, pages, keys and expiry.

use std::time::Duration;

use serde_json::json;
use shelfstream_harness::renewals::TENANT;
use shelfstream_renewals::job::PATH;
use shelfstream_standins::folio::circulation::{
    LAST_NAME, PASSWORD, Trap, item_barcode, item_id, loan_id, user_barcode, user_id,
};

use crate::{Fixture, message, seconds, totals};

#[tokio::test(start_paused = true)]
async fn a_small_batch_is_answered_directly() {
    let fixture = Fixture::new(1, &[]);
    let answer = fixture.post(fixture.entries(0..1)).await;
    assert_eq!((answer.status, totals(&answer.body)), (200, [1, 0, 0]));
    let success = json!({
        "index": 0, "id": loan_id(0), "itemId": item_id(0), "userId": user_id(0),
        "dueDate": "2026-04-08T12:00:00.000+00:00", "renewalCount": 1,
    });
    assert_eq!(answer.body["success"], json!([success]));
    let empty = fixture.post(json!([])).await;
    assert_eq!(
        (empty.status, totals(&empty.body), &empty.body["error"]),
        (200, [0, 0, 0], &json!([]))
    );
}

#[tokio::test(start_paused = true)]
async fn a_slow_batch_becomes_a_job() {
    let fixture = Fixture::new(40, &[]);
    fixture.folio.set_renewal_time(seconds(6));
    let started = fixture.world.clock.now();
    let accepted = fixture.post(fixture.entries(0..40)).await;
    assert!(fixture.world.clock.now() < started + seconds(32));
    assert_eq!(
        (accepted.status, &accepted.headers["location"]),
        (202, &accepted.body["url"])
    );
    assert_eq!(
        (
            &accepted.body["totalSuccess"],
            &accepted.body["totalPending"]
        ),
        (&json!(20), &json!(20))
    );
    assert_eq!(
        fixture
            .judge(0..40, &fixture.finish(&accepted).await)
            .delivered,
        40
    );
}

#[tokio::test(start_paused = true)]
async fn ten_thousand_entries_complete_across_invocations_and_one_more_is_refused() {
    let fixture = Fixture::new(10_001, &[]);
    let refused = fixture.post(fixture.entries(0..10_001)).await;
    assert_eq!(
        (refused.status, message(&refused)),
        (413, "The batch has 10001 entries, and the limit is 10000.")
    );
    assert_eq!(
        (
            fixture.folio.wire().count("/"),
            fixture.world.aws.take_calls().len()
        ),
        (0, 0)
    );

    fixture.folio.set_renewal_time(Duration::from_millis(300));
    let accepted = fixture.post(fixture.entries(0..10_000)).await;
    assert_eq!(accepted.status, 202);
    assert_eq!(
        fixture.worker.tick().await.unwrap()[TENANT]["outcome"],
        "paused"
    );
    let pages = fixture.finish(&accepted).await;
    assert_eq!(
        (fixture.judge(0..10_000, &pages).delivered, pages.len()),
        (10_000, 10)
    );
    assert_eq!(
        (fixture.folio.peaks(), fixture.folio.loan(10_000).calls),
        ((4, 1), 0)
    );
    assert!(
        fixture.folio.wire().count("/loan-storage") < 420,
        "two reads for each fifty"
    );
    assert!(
        fixture.folio.wire().count("/authn") > 1,
        "the job outlasts a token"
    );
}

#[tokio::test(start_paused = true)]
async fn pages_cover_a_range_of_entries_and_fit_in_a_reply() {
    let fixture = Fixture::new(420, &[]);
    let long = json!([{"message": "item is not loanable", "parameters": [{"key": "k", "value": "x".repeat(15_000)}]}]);
    (0..420).for_each(|n| fixture.folio.trap(n, Trap::Refuse(long.clone())));
    let accepted = fixture.post(fixture.entries(0..420)).await;
    let pages = fixture.finish(&accepted).await;
    assert_eq!(
        (fixture.judge(0..420, &pages).delivered, pages.len()),
        (420, 2)
    );

    let page = async |query: &str| {
        fixture
            .get(&format!(
                "{}?{query}",
                accepted.body["resultsUrl"].as_str().unwrap()
            ))
            .await
    };
    let two = page("offset=5&limit=2").await.body;
    assert_eq!(
        [
            &two["failure"][0]["index"],
            &two["failure"][1]["index"],
            &two["nextOffset"]
        ],
        [5, 6, 7]
    );
    assert_eq!(
        page(&format!("offset={}", usize::MAX)).await.body["failure"],
        json!([])
    );
    for bad in ["limit=0", "limit=1001", "offset=-1", "offset=a"] {
        assert_eq!(page(bad).await.status, 400);
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_gives_the_same_job_until_it_expires() {
    let fixture = Fixture::new(3, &[]);
    let post = async |body: &str| {
        fixture
            .request("POST", PATH, &[("Idempotency-Key", "spring")], body)
            .await
    };
    let batch = json!({"renewals": fixture.entries(0..2)});
    let compact = batch.to_string();
    let spaced = format!("{batch:#}");
    let (first, racing) = tokio::join!(post(&compact), post(&compact));
    let later = post(&spaced).await;
    assert_eq!(
        (first.status, &racing.body, &later.body),
        (200, &first.body, &first.body)
    );
    assert_eq!(later.headers["idempotent-replayed"], "true");
    assert_eq!(
        post(&json!({"renewals": fixture.entries(0..3)}).to_string())
            .await
            .status,
        409
    );
    fixture.worker.tick().await.unwrap();
    assert_eq!(fixture.calls(0..3), [1, 1, 0]);

    tokio::time::sleep(seconds(7 * 86_400)).await;
    assert_eq!(
        fixture
            .get(first.body["resultsUrl"].as_str().unwrap())
            .await
            .status,
        404
    );
    assert_eq!(post(&compact).await.body["success"][0]["renewalCount"], 2);
}

#[tokio::test(start_paused = true)]
async fn rows_expire_and_hold_no_token_or_borrower_details() {
    let fixture = Fixture::new(4, &[]);
    fixture.folio.trap(1, Trap::FailAfterSave(500));
    fixture.folio.trap(2, Trap::FailBeforeSave(500));
    let entries =
        (0..4).map(|n| json!({"itemBarcode": item_barcode(n), "userBarcode": user_barcode(n)}));
    let page = fixture.results(entries.collect()).await;
    assert_eq!(totals(&page), [3, 0, 1]);

    let mut secrets = vec![LAST_NAME.to_owned(), PASSWORD.to_owned(), user_barcode(0)];
    for request in fixture.folio.wire().requests() {
        let tokens = [request.header("x-okapi-token"), request.header("cookie")]
            .into_iter()
            .flatten();
        secrets
            .extend(tokens.map(|token| token.trim_start_matches("folioAccessToken=").to_owned()));
    }
    let rows = fixture.world.aws.rows("renewals");
    let kept = format!("{rows:?} {page}");
    assert!(kept.contains(&item_barcode(0)) && secrets.len() > 5);
    assert_eq!(secrets.iter().find(|secret| kept.contains(*secret)), None);
    assert!(
        rows.iter()
            .all(|row| row.number("expires").is_some() || row.key.partition.starts_with("cursor#"))
    );
}

#[tokio::test(start_paused = true)]
async fn a_tenant_may_have_a_hundred_unfinished_jobs() {
    let fixture = Fixture::new(101, &[("DIRECT_ENTRIES", "0")]);
    for n in 0..100 {
        assert_eq!(fixture.post(fixture.entries(n..n + 1)).await.status, 202);
    }
    assert_eq!(fixture.post(fixture.entries(100..101)).await.status, 429);
    fixture.worker.tick().await.unwrap();
    assert_eq!(fixture.calls(0..101).iter().sum::<usize>(), 100);
    assert_eq!(fixture.post(fixture.entries(100..101)).await.status, 202);
}
