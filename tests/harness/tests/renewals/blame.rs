//! Whether a failure is held against an entry, the size of a query, or FOLIO.

use std::ops::Range;

use serde_json::{Value, json};
use shelfstream_standins::folio::circulation::{
    item_barcode, item_id, loan_id, user_barcode, user_id,
};
use shelfstream_standins::{Fault, Seen};

use crate::{Fixture, seconds, totals};

/// Every batch becomes a job.
const QUEUED: (&str, &str) = ("DIRECT_ENTRIES", "0");

/// The ways in which a request can fail without the server saying that it is busy.
fn failures() -> Vec<Fault> {
    let statuses = [400, 401, 403, 404, 408, 500, 502, 504].map(Fault::status);
    let others = [
        Fault::Hang,
        Fault::Drop,
        Fault::html(200, "<p>Sorry"),
        Fault::json(200, json!({})),
    ];
    statuses.into_iter().chain(others).collect()
}

/// Entries that need all three kinds of query.
fn by_barcode(loans: Range<usize>) -> Value {
    loans
        .map(|n| json!({"itemBarcode": item_barcode(n), "userBarcode": user_barcode(n)}))
        .collect()
}

fn fail_queries_for(fixture: &Fixture, term: String, fault: Fault) {
    fixture.folio.wire().intercept(move |request| {
        let query = request.param("query")?;
        query.contains(&term).then(|| fault.clone())
    });
}

fn terms(request: &Seen) -> usize {
    request
        .param("query")
        .map_or(0, |query| query.split(" or ").count())
}

#[tokio::test(start_paused = true)]
async fn a_term_that_fails_for_good_fails_only_its_own_entry() {
    for fault in failures() {
        for (term, outcome, calls) in [
            (item_barcode(13), "notAttempted", 0),
            (item_id(13), "notAttempted", 0),
            (user_id(13), "notAttempted", 0),
            (loan_id(13), "unknown", 1),
        ] {
            let fixture = Fixture::new(20, &[]);
            fail_queries_for(&fixture, term.clone(), fault.clone());
            let page = fixture.results(by_barcode(0..20)).await;
            assert_eq!(totals(&page), [19, 0, 1], "{fault:?} for {term}: {page}");
            assert_eq!(page["error"][0]["index"], 13);
            assert_eq!(page["error"][0]["outcome"], outcome);
            assert_eq!(fixture.calls(12..15), [1, calls, 1]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn more_hanging_terms_than_one_invocation_can_find_fail_only_their_own_entries() {
    let fixture = Fixture::new(50, &[]);
    for n in [3, 12, 21, 30, 39, 48] {
        fail_queries_for(&fixture, item_id(n), Fault::Hang);
    }
    let page = fixture.renew(0..50).await;
    assert_eq!(totals(&page), [44, 0, 6]);
}

#[tokio::test(start_paused = true)]
async fn baselines_are_read_again_after_a_long_search() {
    let fixture = Fixture::new(2, &[QUEUED]);
    fail_queries_for(&fixture, item_id(1), Fault::Hang);
    let mut entries = fixture.entries(0..2);
    entries[0]["expectedRenewalCount"] = 0.into();
    let accepted = fixture.post(entries).await;
    let staff_renew = async {
        // After the first loan has been read on its own, while the second still hangs.
        tokio::time::sleep(seconds(90)).await;
        fixture.folio.edit(0, |loan| loan.renewal_count = 1);
    };
    let (pages, ()) = tokio::join!(fixture.finish(&accepted), staff_renew);
    assert_eq!(totals(&pages[0]), [0, 1, 1]);
    assert_eq!(fixture.calls(0..2), [0, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_query_that_is_too_long_or_too_slow_shrinks_and_grows_back() {
    for fault in [
        Fault::status(414),
        Fault::status(502),
        Fault::status(408),
        Fault::Hang,
    ] {
        let fixture = Fixture::new(1_000, &[]);
        let wire = fixture.folio.wire();
        let too_long = fault.clone();
        wire.intercept(move |request| (terms(request) > 12).then(|| too_long.clone()));
        assert_eq!(
            totals(&fixture.renew(0..200).await),
            [200, 0, 0],
            "{fault:?}"
        );
        let whole_groups = || {
            let requests = wire.requests();
            let by_item = |request: &&Seen| {
                request
                    .param("query")
                    .is_some_and(|query| query.starts_with("itemId"))
            };
            requests
                .iter()
                .filter(by_item)
                .filter(|request| terms(request) == 50)
                .count()
        };
        assert!(
            whole_groups() <= 3,
            "only the first group is tried whole: {fault:?}"
        );

        wire.heal();
        wire.clear_log();
        assert_eq!(totals(&fixture.renew(200..1_000).await), [800, 0, 0]);
        assert!(whole_groups() > 0, "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_address_that_fails_every_query_fails_no_entry_and_gets_few_requests() {
    for fault in failures() {
        for path in ["/", "/items", "/loans", "/users"] {
            let fixture = Fixture::new(20, &[QUEUED]);
            let accepted = fixture.post(by_barcode(0..20)).await;
            let wire = fixture.folio.wire();
            wire.fail_next(usize::MAX, path, fault.clone());
            for _ in 0..3 {
                wire.clear_log();
                assert!(
                    fixture.worker.tick().await.is_err(),
                    "{fault:?} from {path}"
                );
                assert!(
                    wire.count(path) <= 12,
                    "{} times {fault:?} from {path}",
                    wire.count(path)
                );
                tokio::time::sleep(seconds(900)).await;
            }
            wire.heal();
            let pages = fixture.finish(&accepted).await;
            assert_eq!(totals(&pages[0]), [20, 0, 0], "{fault:?} from {path}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn time_that_runs_out_in_a_search_is_reported_as_the_hang() {
    let fixture = Fixture::new(50, &[QUEUED]);
    fail_queries_for(&fixture, item_id(0), Fault::Hang);
    fixture.post(fixture.entries(0..50)).await;
    let hurried = fixture.worker.with_timeout(seconds(100));
    let fault = hurried.tick().await.unwrap_err();
    assert!(fault.reason.contains("no reply within"), "{fault}");
}

#[tokio::test(start_paused = true)]
async fn a_renewal_route_that_is_down_costs_only_the_calls_that_show_it() {
    // A 403 says that the service account may not renew, which halts the job.
    let mut faults = failures();
    faults.retain(|fault| !matches!(fault, Fault::Reply { status: 403, .. }));
    faults.extend([Fault::status(422), Fault::status(503)]);
    for fault in faults {
        let fixture = Fixture::new(30, &[QUEUED]);
        let accepted = fixture.post(fixture.entries(0..30)).await;
        let wire = fixture.folio.wire();
        wire.fail_next(usize::MAX, "/renew-by-id", fault.clone());
        for _ in 0..8 {
            fixture.worker.tick().await.ok();
            tokio::time::sleep(seconds(120)).await;
        }
        wire.heal();
        let pages = fixture.finish(&accepted).await;
        // Four in flight, and one more after the first failure.
        assert!(
            fixture.judge(0..30, &pages).delivered >= 25,
            "{fault:?}: {:?}",
            totals(&pages[0])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_renewal_is_sent_once_when_a_gateway_gives_up_and_the_work_goes_on() {
    for status in [408, 504] {
        let fixture = Fixture::new(0, &[]);
        (0..3).for_each(|n| fixture.folio.lend(n, 7));
        let gateway_timeout = Fault::GatewayTimeout {
            status,
            after: seconds(10),
            handled_after: seconds(170),
        };
        fixture.fail_renewal(0, 1, gateway_timeout);
        let page = fixture.renew(0..3).await;
        assert_eq!(totals(&page), [3, 0, 0], "{status}");
        assert_eq!(page["success"][0]["recovered"], true);
        assert_eq!(fixture.calls(0..3), [1; 3]);
        let wire = fixture.folio.wire().requests();
        let renewals = Vec::from_iter(
            wire.iter()
                .filter(|request| request.header("x-okapi-request-id").is_some()),
        );
        assert!(
            renewals[1].at >= renewals[0].at + seconds(170),
            "the borrower's next loan waits"
        );
    }
}
