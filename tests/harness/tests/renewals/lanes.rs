//! How the calls follow one another.

use std::time::Duration;

use serde_json::json;
use shelfstream_standins::Seen;
use shelfstream_standins::folio::circulation::{Trap, item_barcode, user_barcode};

use crate::{Desk, seconds, totals};

/// The service account's renewals, in order of arrival.
fn renewals(desk: &Desk) -> Vec<Seen> {
    let mut requests = desk.folio.wire().requests();
    requests.retain(|request| request.header("x-okapi-request-id").is_some());
    requests
}

#[tokio::test(start_paused = true)]
async fn no_lane_waits_for_a_look_up_or_for_the_end_of_a_group() {
    let desk = Desk::new(230, &[]);
    desk.folio.wire().set_latency(Duration::from_millis(20));
    let entries =
        (0..230).map(|n| json!({"itemBarcode": item_barcode(n), "userBarcode": user_barcode(n)}));
    assert_eq!(totals(&desk.results(entries.collect()).await), [230, 0, 0]);
    let calls = renewals(&desk);
    assert_eq!((calls.len(), desk.folio.peaks()), (230, (4, 1)));
    assert!(
        calls
            .windows(5)
            .all(|five| five[4].at == five[0].at + Duration::from_millis(220))
    );
}

#[tokio::test(start_paused = true)]
async fn later_groups_go_past_a_slow_call() {
    let desk = Desk::new(200, &[]);
    desk.folio.trap(3, Trap::Slow(seconds(60)));
    assert_eq!(totals(&desk.renew(0..200).await), [200, 0, 0]);
    assert_eq!(desk.folio.ledger().last().unwrap().loan, 3);
}

#[tokio::test(start_paused = true)]
async fn a_group_of_one_makes_one_call_at_a_time() {
    let desk = Desk::new(9, &[("GROUP_SIZE", "1")]);
    assert_eq!(
        (totals(&desk.renew(0..9).await), desk.folio.peaks()),
        ([9, 0, 0], (1, 1))
    );
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_has_waited_long_is_checked_again() {
    let desk = Desk::new(2, &[("CONCURRENCY", "1")]);
    desk.folio.trap(0, Trap::Slow(seconds(20)));
    let mut entries = desk.entries(0..2);
    entries[1]["expectedRenewalCount"] = 0.into();
    let staff = async {
        tokio::time::sleep(seconds(5)).await;
        desk.folio.edit(1, |loan| loan.renewal_count = 1);
    };
    assert_eq!(
        (
            totals(&tokio::join!(desk.results(entries), staff).0),
            desk.calls(0..2)
        ),
        ([1, 1, 0], vec![1, 0])
    );
}

#[tokio::test(start_paused = true)]
async fn a_call_names_its_entry_for_folios_logs() {
    let desk = Desk::new(2, &[]);
    let page = desk.renew(0..2).await;
    let label = format!("{}-1", page["jobId"].as_str().unwrap());
    assert!(
        desk.folio
            .ledger()
            .iter()
            .any(|work| work.loan == 1 && work.request_id.as_ref() == Some(&label))
    );
}
