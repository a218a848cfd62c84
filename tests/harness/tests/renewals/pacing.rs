//! Several jobs at once, and a FOLIO under load.

use std::time::Duration;

use shelfstream_standins::Fault;
use shelfstream_standins::folio::circulation::Trap;

use crate::{Desk, codes, seconds, totals};

#[tokio::test(start_paused = true)]
async fn concurrency_is_bounded_across_jobs_workers_and_direct_batches() {
    for (setting, most) in [("", 4), ("2", 2)] {
        let desk = Desk::new(0, &[("CONCURRENCY", setting)]);
        (0..240).for_each(|n| desk.folio.lend(n, n % 9));
        let ranges = [0..100, 100..200, 200..220, 220..240];
        let [a, b, c, d] = ranges.clone().map(|loans| desk.post(desk.entries(loans)));
        let tick = async || {
            tokio::time::sleep(seconds(1)).await;
            desk.worker.tick().await.unwrap();
        };
        let (a, b, c, d, (), ()) = tokio::join!(a, b, c, d, tick(), tick());
        for (loans, accepted) in ranges.into_iter().zip([a, b, c, d]) {
            assert!(
                desk.judge(loans, &desk.finish(&accepted).await)
                    .parked
                    .is_empty()
            );
        }
        assert_eq!(desk.folio.peaks(), (most, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_batch_is_answered_directly_while_a_large_job_runs() {
    let desk = Desk::new(505, &[]);
    let large = desk.post(desk.entries(0..500)).await;
    let small = async {
        tokio::time::sleep(seconds(3)).await;
        (
            desk.post(desk.entries(500..505)).await,
            desk.get(large.body["url"].as_str().unwrap()).await,
        )
    };
    let (_, (small, meanwhile)) = tokio::join!(desk.worker.tick(), small);
    assert_eq!((small.status, totals(&small.body)), (200, [5, 0, 0]));
    assert!((1..500).contains(&meanwhile.body["totalPending"].as_u64().unwrap()));
}

#[tokio::test(start_paused = true)]
async fn two_batches_at_once_renew_each_item_once() {
    for loans in [5, 120] {
        let desk = Desk::new(loans, &[]);
        // The second batch must wait for this one to be settled.
        desk.folio.trap(0, Trap::Slow(seconds(100)));
        let (one, other) = tokio::join!(
            desk.post(desk.entries(0..loans)),
            desk.post(desk.entries(0..loans))
        );
        let pages = [
            desk.finish(&one).await.remove(0),
            desk.finish(&other).await.remove(0),
        ];
        assert_eq!(desk.calls(0..loans), vec![1; loans]);
        assert_eq!(
            pages.iter().map(|page| totals(page)[0]).sum::<u64>(),
            loans as u64
        );
        let refused: Vec<&str> = pages.iter().flat_map(codes).map(|(_, code)| code).collect();
        assert_eq!(refused, vec!["RENEWED_BY_ANOTHER_BATCH"; loans]);
        let mut failures = pages
            .iter()
            .flat_map(|page| page["failure"].as_array().unwrap());
        assert!(failures.all(|failure| failure["baseline"]["renewalCount"] == 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_follows_a_finished_one_renews_again() {
    let desk = Desk::new(1, &[]);
    for count in 1..=2 {
        assert_eq!(
            desk.post(desk.entries(0..1)).await.body["success"][0]["renewalCount"],
            count
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_timed_out_still_holds_its_patron_and_its_place() {
    let desk = Desk::new(0, &[]);
    (0..60).for_each(|n| desk.folio.lend(n, n % 10));
    desk.folio.set_renewal_time(seconds(10));
    desk.folio.trap(0, Trap::Slow(seconds(120)));
    assert_eq!(totals(&desk.renew(0..60).await), [60, 0, 0]);
    assert_eq!(desk.folio.peaks(), (4, 1));
}

#[tokio::test(start_paused = true)]
async fn push_back_pauses_the_tenant_and_halves_the_calls_in_flight() {
    let desk = Desk::new(60, &[]);
    desk.fail_renewal(8, 1, Fault::throttled(seconds(290)));
    assert_eq!(totals(&desk.renew(0..60).await), [59, 0, 1]);
    let mut calls = desk.folio.wire().requests();
    // The service account's token travels as a cookie, which tells renewals from checks of the caller.
    calls.retain(|request| {
        request.path.ends_with("renew-by-id") && request.header("cookie").is_some()
    });
    let throttled = calls
        .iter()
        .find(|request| request.status == Some(429))
        .unwrap()
        .at;
    calls.retain(|request| request.at > throttled);
    assert!(
        calls[0].at >= throttled + seconds(290),
        "the pause outlasts the invocation"
    );
    assert_eq!(
        calls
            .iter()
            .filter(|request| request.at < calls[0].at + Duration::from_millis(100))
            .count(),
        2
    );
}

#[tokio::test(start_paused = true)]
async fn a_loan_history_that_hangs_does_not_hold_up_the_outcomes() {
    let desk = Desk::new(8, &[]);
    [0, 7]
        .into_iter()
        .for_each(|n| desk.folio.trap(n, Trap::FailAfterSave(500)));
    desk.folio
        .wire()
        .fail_next(usize::MAX, "/loan-history", Fault::Hang);
    let started = desk.world.clock.now();
    let answer = desk.post(desk.entries(0..8)).await;
    assert!(desk.world.clock.now() < started + seconds(10));
    assert_eq!(
        desk.judge(0..8, std::slice::from_ref(&answer.body))
            .delivered,
        8
    );
    let first = &answer.body["success"][0];
    assert!(first["recovered"] == true && first.get("renewedBy").is_none());
}
