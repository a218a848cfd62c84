//! What each kind of answer leads to, and what the pre-check refuses.

use serde_json::json;
use shelfstream_harness::renewals::{SERVICE_USER, entry, verdict};
use shelfstream_standins::Fault;
use shelfstream_standins::folio::circulation::{
    SERVICE_PERMISSIONS, Trap, item_barcode, item_id, user_barcode, user_id,
};

use crate::{Fixture, codes, seconds, totals};

/// Runs `action` once, as the renewal of loan `n` arrives.
fn on_renewal(fixture: &Fixture, n: usize, action: impl FnOnce() + Send + 'static) {
    let mut action = Some(action);
    fixture.folio.wire().intercept(move |request| {
        if let Some(action) =
            action.take_if(|_| String::from_utf8_lossy(&request.body).contains(&item_id(n)))
        {
            action();
        }
        None
    });
}

#[tokio::test(start_paused = true)]
async fn a_call_that_may_have_reached_folio_is_not_repeated() {
    for status in [200, 400, 404, 408, 422, 429, 500, 502, 503, 504] {
        let fixture = Fixture::new(6, &[]);
        fixture.folio.trap(2, Trap::FailBeforeSave(status));
        let page = fixture.renew(0..6).await;
        assert_eq!(
            (totals(&page), fixture.calls(0..6)),
            ([5, 0, 1], vec![1; 6]),
            "{status}"
        );
        let error = &page["error"][0];
        assert_eq!(
            (&error["outcome"], &error["retryable"]),
            (&json!("unknown"), &json!(false))
        );
        assert_eq!(
            error["errors"][0]["message"] == "must not be null",
            status == 422
        );
    }
}

#[tokio::test(start_paused = true)]
async fn lost_replies_and_late_saves_are_settled_from_the_loan() {
    let fixture = Fixture::new(5, &[]);
    fixture.fail_renewal(0, 1, Fault::LoseReply);
    fixture.folio.trap(1, Trap::Slow(seconds(170)));
    fixture.fail_renewal(2, 1, Fault::Drop);
    fixture.fail_renewal(3, 1, Fault::Hang);
    let page = fixture.renew(0..5).await;
    assert_eq!(
        (totals(&page), fixture.calls(0..5)),
        ([3, 0, 2], vec![1, 1, 0, 0, 1])
    );
    assert!(
        [0, 1]
            .iter()
            .all(|n| page["success"][n]["recovered"] == true)
    );
}

#[tokio::test(start_paused = true)]
async fn an_unknown_can_be_sent_again_safely_with_its_baseline() {
    let fixture = Fixture::new(2, &[]);
    fixture.folio.trap(0, Trap::Slow(seconds(400)));
    fixture.fail_renewal(1, 1, Fault::Drop);
    let first = fixture.renew(0..2).await;
    assert_eq!(totals(&first), [0, 0, 2]);
    tokio::time::sleep(seconds(400)).await;
    let mut again = fixture.entries(0..2);
    (0..2).for_each(|n| {
        again[n]["expectedRenewalCount"] = first["error"][n]["baseline"]["renewalCount"].clone()
    });
    assert_eq!(
        codes(&fixture.results(again).await),
        [(0, "RENEWAL_COUNT_MISMATCH")]
    );
    assert_eq!([0, 1].map(|n| fixture.folio.loan(n).saves.len()), [1, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_token_that_ends_mid_job_costs_nothing() {
    let fixture = Fixture::new(30, &[]);
    let folio = fixture.folio.clone();
    on_renewal(&fixture, 10, move || folio.expire_tokens(SERVICE_USER));
    assert_eq!(
        (totals(&fixture.renew(0..30).await), fixture.calls(0..30)),
        ([30, 0, 0], vec![1; 30])
    );
    assert!(
        fixture
            .folio
            .wire()
            .requests()
            .iter()
            .any(|request| request.status == Some(401))
    );
}

#[tokio::test(start_paused = true)]
async fn a_401_is_tried_once_more_and_one_loans_403_stops_nothing() {
    let fixture = Fixture::new(9, &[]);
    fixture.folio.trap(0, Trap::FailBeforeSave(401));
    fixture.folio.trap(1, Trap::FailBeforeSave(403));
    let page = fixture.renew(0..9).await;
    assert_eq!(
        (totals(&page), fixture.calls(0..3)),
        ([7, 0, 2], vec![2, 1, 1])
    );
}

#[tokio::test(start_paused = true)]
async fn a_service_account_that_may_not_renew_stops_the_job() {
    let fixture = Fixture::new(600, &[]);
    fixture
        .folio
        .permit(SERVICE_USER, &SERVICE_PERMISSIONS[1..]);
    let page = fixture.results(fixture.entries(0..600)).await;
    assert_eq!(totals(&page), [0, 0, 600]);
    assert_eq!(page["error"][599]["outcome"], "notAttempted");
    assert_eq!(
        page["lastError"],
        "The service account lacks circulation.renew-by-id.post"
    );
    assert_eq!(
        fixture
            .folio
            .wire()
            .requests()
            .iter()
            .filter(|request| request.status == Some(403))
            .count(),
        4 + 1
    );
}

#[tokio::test(start_paused = true)]
async fn what_staff_do_after_the_baseline_does_not_pass_for_our_renewal() {
    let fixture = Fixture::new(2, &[]);
    let one = fixture.folio.clone();
    let other = fixture.folio.clone();
    on_renewal(&fixture, 0, move || one.edit(0, |loan| loan.open = false));
    on_renewal(&fixture, 1, move || {
        other.edit(1, |loan| loan.renewal_count = 1)
    });
    fixture.folio.trap(1, Trap::NotSaved);
    let page = fixture.renew(0..2).await;
    assert_eq!(
        (codes(&page), &page["error"][0]["outcome"]),
        (vec![(0, "NO_OPEN_LOAN")], &json!("notSaved"))
    );
}

#[tokio::test(start_paused = true)]
async fn the_precheck_refuses_only_what_is_certain_at_any_group_size() {
    for size in ["1", "3", "50"] {
        let fixture = Fixture::new(7, &[("GROUP_SIZE", size)]);
        fixture.folio.edit(1, |loan| loan.open = false);
        let entries = json!([
            {"itemId": item_id(0).to_uppercase(), "userId": user_id(0).to_uppercase()},
            entry(&fixture.folio, 1),
            {"itemId": item_id(2), "userId": user_id(3)},
            {"itemBarcode": item_barcode(3), "userBarcode": user_barcode(2)},
            {"itemBarcode": "31000000004", "userId": user_id(4)},
            {"itemId": item_id(5), "userId": user_id(5), "expectedRenewalCount": 2},
            {"itemBarcode": item_barcode(0), "userBarcode": user_barcode(0)},
            {"itemBarcode": item_barcode(6), "userBarcode": user_barcode(6), "expectedRenewalCount": 0},
            entry(&fixture.folio, 6),
        ]);
        let page = fixture.results(entries).await;
        let other = "ITEM_CHECKED_OUT_TO_DIFFERENT_USER";
        let unknown = "ITEM_BARCODE_NOT_FOUND";
        let twice = "DUPLICATE_ENTRY";
        assert_eq!(
            codes(&page),
            [
                (1, "NO_OPEN_LOAN"),
                (2, other),
                (3, other),
                (4, unknown),
                (5, "RENEWAL_COUNT_MISMATCH"),
                (6, twice),
                (8, twice)
            ]
        );
        assert_eq!(
            (totals(&page), fixture.calls(0..7)),
            ([2, 7, 0], vec![1, 0, 0, 0, 0, 0, 1])
        );
        assert!(
            page["failure"][2].get("userId").is_none(),
            "the real borrower is not given away"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_repeat_of_an_entry_that_was_refused_for_its_count_is_not_sent() {
    let fixture = Fixture::new(1, &[]);
    fixture.folio.edit(0, |loan| loan.renewal_count = 1);
    let mut entries = json!([entry(&fixture.folio, 0), entry(&fixture.folio, 0)]);
    entries[0]["expectedRenewalCount"] = 0.into();
    assert_eq!(
        codes(&fixture.results(entries).await),
        [(0, "RENEWAL_COUNT_MISMATCH"), (1, "DUPLICATE_ENTRY")]
    );
}

#[tokio::test(start_paused = true)]
async fn a_repeated_entry_can_be_sent_again_alone_with_its_baseline() {
    let fixture = Fixture::new(1, &[]);
    let first = fixture
        .results(json!([entry(&fixture.folio, 0), entry(&fixture.folio, 0)]))
        .await;
    let mut again = fixture.entries(0..1);
    again[0]["expectedRenewalCount"] = first["failure"][0]["baseline"]["renewalCount"].clone();
    assert_eq!(
        codes(&fixture.results(again).await),
        [(0, "RENEWAL_COUNT_MISMATCH")]
    );
    assert_eq!(fixture.calls(0..1), [1]);
}

#[tokio::test(start_paused = true)]
async fn barcodes_are_looked_up_in_bulk_and_stay_text() {
    let fixture = Fixture::new(0, &[]);
    let mut barcodes: Vec<String> = [r#"a") or ("b"#, r"c\", "d*", "d1", "^e?", "é &+%#"]
        .map(String::from)
        .into();
    barcodes.extend((0..44).map(|n| format!("{n}{}", "é".repeat(49))));
    barcodes
        .iter()
        .enumerate()
        .for_each(|(n, barcode)| fixture.folio.lend_with_barcode(n, n, barcode));
    barcodes[3] = "D1".into();
    let entries = barcodes
        .iter()
        .enumerate()
        .map(|(n, code)| json!({"itemBarcode": code, "userBarcode": user_barcode(n)}));
    let page = fixture.results(entries.collect()).await;
    assert_eq!(fixture.judge(0..50, &[page]).delivered, 50);
    assert_eq!(
        [
            fixture.folio.wire().count("/items"),
            fixture.folio.wire().count("/users")
        ],
        [5, 1]
    );
    let wild = fixture
        .results(json!([{"itemBarcode": "*", "userId": user_id(0)}]))
        .await;
    assert_eq!(codes(&wild), [(0, "ITEM_BARCODE_NOT_FOUND")]);
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_breaks_the_bulk_read_does_not_fail_its_group() {
    for fault in [
        Fault::status(500),
        Fault::json(200, json!({"loans": [{"id": 7}]})),
    ] {
        let fixture = Fixture::new(20, &[]);
        fixture.folio.wire().intercept(move |request| {
            request
                .param("query")?
                .contains(&item_id(13))
                .then(|| fault.clone())
        });
        let page = fixture.renew(0..20).await;
        assert_eq!(
            (totals(&page), &page["error"][0]["outcome"]),
            ([19, 0, 1], &json!("notAttempted"))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_judge_catches_a_second_renewal_and_a_false_or_missing_report() {
    let fixture = Fixture::new(3, &[]);
    let page = fixture.renew(0..3).await;
    let mut false_report = page.clone();
    false_report["error"] = json!([{"index": 2, "outcome": "notSaved"}]);
    false_report["success"].as_array_mut().unwrap().truncate(1);
    assert_eq!(verdict(&fixture.folio, 0..3, &[false_report]).lost.len(), 2);
    fixture.results(fixture.entries(0..1)).await;
    assert_eq!(verdict(&fixture.folio, 0..3, &[page]).invented.len(), 1);
}

#[tokio::test(start_paused = true)]
#[ignore = "needs SHELFSTREAM_CORPUS"]
async fn corpus_refusals_pass_through_and_folios_sample_loans_are_read() {
    let read = |name: &str| shelfstream_harness::corpus::json(&format!("renewals/{name}.json"));
    let fixture = Fixture::new(4, &[]);
    for (n, name) in [
        "recall-and-limit",
        "recall-and-limit-no-codes",
        "patron-block",
        "unknown-item",
    ]
    .iter()
    .enumerate()
    {
        fixture.folio.trap(
            n,
            Trap::Refuse(read(&format!("responses/422-{name}"))["errors"].take()),
        );
    }
    assert_eq!(totals(&fixture.renew(0..4).await), [0, 4, 0]);

    let loans = read("storage/loans.example");
    let entry = json!({"itemId": loans["loans"][0]["itemId"], "userId": loans["loans"][0]["userId"], "expectedRenewalCount": 99});
    fixture
        .folio
        .wire()
        .fail_next(1, "/loans", Fault::json(200, loans.clone()));
    assert_eq!(
        fixture.results(json!([entry])).await["failure"][0]["id"],
        loans["loans"][0]["id"]
    );
}
