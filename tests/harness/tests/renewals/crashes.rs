//! Workers that die, a table that fails, and a FOLIO that is away.

use std::time::Duration;

use serde_json::json;
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::renewals::{TENANT, secret};
use shelfstream_renewals::job::PATH;
use shelfstream_standins::Fault;
use shelfstream_standins::folio::circulation::Trap;

use crate::{Fixture, seconds, totals};

const QUEUED: (&str, &str) = ("DIRECT_ENTRIES", "0");

#[tokio::test(start_paused = true)]
async fn a_worker_killed_mid_call_leaves_its_calls_to_be_settled() {
    let fixture = Fixture::new(40, &[QUEUED]);
    let accepted = fixture.post(fixture.entries(0..40)).await;
    assert!(
        tokio::time::timeout(Duration::from_millis(500), fixture.worker.tick())
            .await
            .is_err()
    );
    assert_eq!(fixture.folio.wire().in_flight(), 4);
    assert_eq!(
        fixture.worker.tick().await.unwrap()[TENANT]["outcome"],
        "busy"
    );
    let pages = fixture.finish(&accepted).await;
    assert_eq!(
        (fixture.judge(0..40, &pages).delivered, fixture.calls(0..40)),
        (40, vec![1; 40])
    );
    // Four were in flight, and eight had the answer that is not worth storing.
    assert_eq!(
        pages[0]["success"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|one| one["recovered"] == true)
            .count(),
        12
    );
}

#[tokio::test(start_paused = true)]
async fn no_mishap_at_any_aws_call_leads_to_a_second_call_or_a_false_report() {
    for mishap in [
        Mishap::Fail,
        Mishap::FailAfter,
        Mishap::Partial,
        Mishap::Hang,
    ] {
        for at in 0.. {
            let fixture = Fixture::new(
                5,
                &[
                    QUEUED,
                    ("GROUP_SIZE", "3"),
                    ("SETTLE_SECONDS", "4"),
                    ("FOLIO_TIMEOUT_SECONDS", "2"),
                ],
            );
            fixture.folio.trap(1, Trap::NotSaved);
            fixture.folio.trap(2, Trap::FailAfterSave(500));
            fixture.folio.trap(
                3,
                Trap::Refuse(json!([{"message": "loan is not renewable"}])),
            );
            let accepted = fixture.post(fixture.entries(0..5)).await;
            fixture.world.aws.take_calls();
            let mut calls = 0..;
            fixture
                .world
                .aws
                .intercept(move |_| (calls.next() == Some(at)).then_some(mishap));
            fixture.worker.tick().await.ok();
            let struck = fixture.world.aws.take_calls().len() > at;
            fixture.world.aws.heal();
            let verdict = fixture.judge(0..5, &fixture.finish(&accepted).await);
            assert!(
                fixture.calls(0..5).iter().all(|calls| *calls <= 1),
                "{mishap:?} at {at}"
            );
            assert!(verdict.delivered >= 3, "{mishap:?} at {at}: {verdict:?}");
            if !struck {
                assert!(at > 25);
                break;
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_submission_that_failed_anywhere_can_be_repeated_with_its_key() {
    for mishap in [Mishap::Fail, Mishap::FailAfter] {
        for at in 0..12 {
            let fixture = Fixture::new(2, &[]);
            let body = json!({"renewals": fixture.entries(0..2)}).to_string();
            let mut calls = 0..;
            fixture
                .world
                .aws
                .intercept(move |_| (calls.next() == Some(at)).then_some(mishap));
            fixture
                .request("POST", PATH, &[("idempotency-key", "k")], &body)
                .await;
            fixture.world.aws.heal();
            fixture.worker.tick().await.unwrap();
            let repeated = fixture
                .request("POST", PATH, &[("idempotency-key", "k")], &body)
                .await;
            assert_eq!(
                fixture
                    .judge(0..2, &fixture.finish(&repeated).await)
                    .delivered,
                2,
                "{mishap:?} at {at}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn calls_that_never_left_are_made_later() {
    let fixture = Fixture::new(12, &[QUEUED]);
    let accepted = fixture.post(fixture.entries(0..12)).await;
    let unplug = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        fixture.world.aws.network.clear();
    };
    assert!(
        tokio::join!(fixture.worker.tick(), unplug)
            .0
            .unwrap_err()
            .reason
            .contains("connection refused")
    );
    fixture
        .world
        .aws
        .network
        .plug("folio", fixture.folio.router());
    let pages = fixture.finish(&accepted).await;
    assert_eq!(
        (fixture.judge(0..12, &pages).delivered, fixture.calls(0..12)),
        (12, vec![1; 12])
    );
}

#[tokio::test(start_paused = true)]
async fn a_wrong_password_holds_the_job_and_says_so() {
    let fixture = Fixture::new(3, &[]);
    fixture.world.aws.set_secret(
        "renewals/east",
        json!({"username": "renewer", "password": "old"}),
    );
    let accepted = fixture.post(fixture.entries(0..3)).await;
    assert_eq!(accepted.status, 202);
    assert!(
        accepted.body["lastError"]
            .as_str()
            .unwrap()
            .ends_with("FOLIO refused the user name or password")
    );
    fixture.world.aws.set_secret("renewals/east", secret());
    let pages = fixture.finish(&accepted).await;
    assert_eq!(
        (
            fixture.judge(0..3, &pages).delivered,
            pages[0].get("lastError")
        ),
        (3, None)
    );
}

#[tokio::test(start_paused = true)]
async fn without_a_baseline_nothing_is_sent_and_after_an_hour_the_job_ends() {
    let fixture = Fixture::new(60, &[]);
    fixture
        .folio
        .wire()
        .fail_next(usize::MAX, "/loan-storage", Fault::status(500));
    let started = fixture.world.clock.now();
    let page = fixture.renew(0..60).await;
    assert_eq!(
        (totals(&page), fixture.calls(0..60)),
        ([0, 0, 60], vec![0; 60])
    );
    assert!(fixture.world.clock.now() > started + seconds(3_600));
}

#[tokio::test(start_paused = true)]
async fn a_job_that_nobody_worked_on_for_a_day_renews_nothing() {
    let fixture = Fixture::new(2, &[QUEUED]);
    let accepted = fixture.post(fixture.entries(0..2)).await;
    tokio::time::sleep(seconds(86_400)).await;
    assert_eq!(
        (
            totals(&fixture.finish(&accepted).await[0]),
            fixture.calls(0..2)
        ),
        ([0, 0, 2], vec![0, 0])
    );
}
