//! How the calls follow one another.

use std::time::Duration;

use serde_json::json;
use shelfstream_standins::Seen;
use shelfstream_standins::folio::circulation::{Trap, item_barcode, user_barcode};

use crate::{Fixture, seconds, totals};

/// The service account's renewals, in order of arrival.
fn renewals(fixture: &Fixture) -> Vec<Seen> {
    let mut requests = fixture.folio.wire().requests();
    requests.retain(|request| request.header("x-okapi-request-id").is_some());
    requests
}

#[tokio::test(start_paused = true)]
async fn no_lane_waits_for_a_look_up_or_for_the_end_of_a_group() {
    let fixture = Fixture::new(230, &[]);
    fixture.folio.wire().set_latency(Duration::from_millis(20));
    let entries =
        (0..230).map(|n| json!({"itemBarcode": item_barcode(n), "userBarcode": user_barcode(n)}));
    assert_eq!(
        totals(&fixture.results(entries.collect()).await),
        [230, 0, 0]
    );
    let calls = renewals(&fixture);
    assert_eq!((calls.len(), fixture.folio.peaks()), (230, (4, 1)));
    assert!(
        calls
            .windows(5)
            .all(|five| five[4].at == five[0].at + Duration::from_millis(220))
    );
}

#[tokio::test(start_paused = true)]
async fn later_groups_go_past_a_slow_call() {
    let fixture = Fixture::new(200, &[]);
    fixture.folio.trap(3, Trap::Slow(seconds(60)));
    assert_eq!(totals(&fixture.renew(0..200).await), [200, 0, 0]);
    assert_eq!(fixture.folio.ledger().last().unwrap().loan, 3);
}

#[tokio::test(start_paused = true)]
async fn a_group_of_one_makes_one_call_at_a_time() {
    let fixture = Fixture::new(9, &[("GROUP_SIZE", "1")]);
    assert_eq!(
        (totals(&fixture.renew(0..9).await), fixture.folio.peaks()),
        ([9, 0, 0], (1, 1))
    );
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_has_waited_long_is_checked_again() {
    let fixture = Fixture::new(2, &[("CONCURRENCY", "1")]);
    fixture.folio.trap(0, Trap::Slow(seconds(20)));
    let mut entries = fixture.entries(0..2);
    entries[1]["expectedRenewalCount"] = 0.into();
    let staff = async {
        tokio::time::sleep(seconds(5)).await;
        fixture.folio.edit(1, |loan| loan.renewal_count = 1);
    };
    assert_eq!(
        (
            totals(&tokio::join!(fixture.results(entries), staff).0),
            fixture.calls(0..2)
        ),
        ([1, 1, 0], vec![1, 0])
    );
}

#[tokio::test(start_paused = true)]
async fn a_call_names_its_entry_for_folios_logs() {
    let fixture = Fixture::new(2, &[]);
    let page = fixture.renew(0..2).await;
    let label = format!("{}-1", page["jobId"].as_str().unwrap());
    assert!(
        fixture
            .folio
            .ledger()
            .iter()
            .any(|work| work.loan == 1 && work.request_id.as_ref() == Some(&label))
    );
}
