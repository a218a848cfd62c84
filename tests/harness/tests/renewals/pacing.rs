//! Several jobs at once, and a FOLIO under load.

use std::time::Duration;

use shelfstream_standins::Fault;
use shelfstream_standins::folio::circulation::Trap;

use crate::{Fixture, codes, seconds, totals};

#[tokio::test(start_paused = true)]
async fn concurrency_is_bounded_across_jobs_workers_and_direct_batches() {
    for (setting, most) in [("", 4), ("2", 2)] {
        let fixture = Fixture::new(0, &[("CONCURRENCY", setting)]);
        (0..240).for_each(|n| fixture.folio.lend(n, n % 9));
        let ranges = [0..100, 100..200, 200..220, 220..240];
        let [a, b, c, d] = ranges
            .clone()
            .map(|loans| fixture.post(fixture.entries(loans)));
        let tick = async || {
            tokio::time::sleep(seconds(1)).await;
            fixture.worker.tick().await.unwrap();
        };
        let (a, b, c, d, (), ()) = tokio::join!(a, b, c, d, tick(), tick());
        for (loans, accepted) in ranges.into_iter().zip([a, b, c, d]) {
            assert!(
                fixture
                    .judge(loans, &fixture.finish(&accepted).await)
                    .parked
                    .is_empty()
            );
        }
        assert_eq!(fixture.folio.peaks(), (most, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_batch_is_answered_directly_while_a_large_job_runs() {
    let fixture = Fixture::new(505, &[]);
    let large = fixture.post(fixture.entries(0..500)).await;
    let small = async {
        tokio::time::sleep(seconds(3)).await;
        (
            fixture.post(fixture.entries(500..505)).await,
            fixture.get(large.body["url"].as_str().unwrap()).await,
        )
    };
    let (_, (small, meanwhile)) = tokio::join!(fixture.worker.tick(), small);
    assert_eq!((small.status, totals(&small.body)), (200, [5, 0, 0]));
    assert!((1..500).contains(&meanwhile.body["totalPending"].as_u64().unwrap()));
}

#[tokio::test(start_paused = true)]
async fn two_batches_at_once_renew_each_item_once() {
    for loans in [5, 120] {
        let fixture = Fixture::new(loans, &[]);
        // The second batch must wait for this one to be settled.
        fixture.folio.trap(0, Trap::Slow(seconds(100)));
        let (one, other) = tokio::join!(
            fixture.post(fixture.entries(0..loans)),
            fixture.post(fixture.entries(0..loans))
        );
        let pages = [
            fixture.finish(&one).await.remove(0),
            fixture.finish(&other).await.remove(0),
        ];
        assert_eq!(fixture.calls(0..loans), vec![1; loans]);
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
    let fixture = Fixture::new(1, &[]);
    for count in 1..=2 {
        assert_eq!(
            fixture.post(fixture.entries(0..1)).await.body["success"][0]["renewalCount"],
            count
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_timed_out_still_holds_its_patron_and_its_place() {
    let fixture = Fixture::new(0, &[]);
    (0..60).for_each(|n| fixture.folio.lend(n, n % 10));
    fixture.folio.set_renewal_time(seconds(10));
    fixture.folio.trap(0, Trap::Slow(seconds(120)));
    assert_eq!(totals(&fixture.renew(0..60).await), [60, 0, 0]);
    assert_eq!(fixture.folio.peaks(), (4, 1));
}

#[tokio::test(start_paused = true)]
async fn push_back_pauses_the_tenant_and_halves_the_calls_in_flight() {
    let fixture = Fixture::new(60, &[]);
    fixture.fail_renewal(8, 1, Fault::throttled(seconds(290)));
    assert_eq!(totals(&fixture.renew(0..60).await), [59, 0, 1]);
    let mut calls = fixture.folio.wire().requests();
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
    let fixture = Fixture::new(8, &[]);
    [0, 7]
        .into_iter()
        .for_each(|n| fixture.folio.trap(n, Trap::FailAfterSave(500)));
    fixture
        .folio
        .wire()
        .fail_next(usize::MAX, "/loan-history", Fault::Hang);
    let started = fixture.world.clock.now();
    let answer = fixture.post(fixture.entries(0..8)).await;
    assert!(fixture.world.clock.now() < started + seconds(10));
    assert_eq!(
        fixture
            .judge(0..8, std::slice::from_ref(&answer.body))
            .delivered,
        8
    );
    let first = &answer.body["success"][0];
    assert!(first["recovered"] == true && first.get("renewedBy").is_none());
}
