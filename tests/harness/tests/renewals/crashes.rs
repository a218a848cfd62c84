//! Workers that die, a table that fails, and a FOLIO that is away.

use std::time::Duration;

use serde_json::json;
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::renewals::{TENANT, secret};
use shelfstream_renewals::job::PATH;
use shelfstream_standins::Fault;
use shelfstream_standins::folio::circulation::Trap;

use crate::{Desk, seconds, totals};

const QUEUED: (&str, &str) = ("DIRECT_ENTRIES", "0");

#[tokio::test(start_paused = true)]
async fn a_worker_killed_mid_call_leaves_its_calls_to_be_settled() {
    let desk = Desk::new(40, &[QUEUED]);
    let accepted = desk.post(desk.entries(0..40)).await;
    assert!(
        tokio::time::timeout(Duration::from_millis(500), desk.worker.tick())
            .await
            .is_err()
    );
    assert_eq!(desk.folio.wire().in_flight(), 4);
    assert_eq!(desk.worker.tick().await.unwrap()[TENANT]["outcome"], "busy");
    let pages = desk.finish(&accepted).await;
    assert_eq!(
        (desk.judge(0..40, &pages).delivered, desk.calls(0..40)),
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
            let desk = Desk::new(
                5,
                &[
                    QUEUED,
                    ("GROUP_SIZE", "3"),
                    ("SETTLE_SECONDS", "4"),
                    ("FOLIO_TIMEOUT_SECONDS", "2"),
                ],
            );
            desk.folio.trap(1, Trap::NotSaved);
            desk.folio.trap(2, Trap::FailAfterSave(500));
            desk.folio.trap(
                3,
                Trap::Refuse(json!([{"message": "loan is not renewable"}])),
            );
            let accepted = desk.post(desk.entries(0..5)).await;
            desk.world.aws.take_calls();
            let mut calls = 0..;
            desk.world
                .aws
                .intercept(move |_| (calls.next() == Some(at)).then_some(mishap));
            desk.worker.tick().await.ok();
            let struck = desk.world.aws.take_calls().len() > at;
            desk.world.aws.heal();
            let verdict = desk.judge(0..5, &desk.finish(&accepted).await);
            assert!(
                desk.calls(0..5).iter().all(|calls| *calls <= 1),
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
            let desk = Desk::new(2, &[]);
            let body = json!({"renewals": desk.entries(0..2)}).to_string();
            let mut calls = 0..;
            desk.world
                .aws
                .intercept(move |_| (calls.next() == Some(at)).then_some(mishap));
            desk.request("POST", PATH, &[("idempotency-key", "k")], &body)
                .await;
            desk.world.aws.heal();
            desk.worker.tick().await.unwrap();
            let repeated = desk
                .request("POST", PATH, &[("idempotency-key", "k")], &body)
                .await;
            assert_eq!(
                desk.judge(0..2, &desk.finish(&repeated).await).delivered,
                2,
                "{mishap:?} at {at}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn calls_that_never_left_are_made_later() {
    let desk = Desk::new(12, &[QUEUED]);
    let accepted = desk.post(desk.entries(0..12)).await;
    let unplug = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        desk.world.aws.network.clear();
    };
    assert!(
        tokio::join!(desk.worker.tick(), unplug)
            .0
            .unwrap_err()
            .reason
            .contains("connection refused")
    );
    desk.world.aws.network.plug("folio", desk.folio.router());
    let pages = desk.finish(&accepted).await;
    assert_eq!(
        (desk.judge(0..12, &pages).delivered, desk.calls(0..12)),
        (12, vec![1; 12])
    );
}

#[tokio::test(start_paused = true)]
async fn a_wrong_password_holds_the_job_and_says_so() {
    let desk = Desk::new(3, &[]);
    desk.world.aws.set_secret(
        "renewals/east",
        json!({"username": "renewer", "password": "old"}),
    );
    let accepted = desk.post(desk.entries(0..3)).await;
    assert_eq!(accepted.status, 202);
    assert!(
        accepted.body["lastError"]
            .as_str()
            .unwrap()
            .ends_with("FOLIO refused the user name or password")
    );
    desk.world.aws.set_secret("renewals/east", secret());
    let pages = desk.finish(&accepted).await;
    assert_eq!(
        (
            desk.judge(0..3, &pages).delivered,
            pages[0].get("lastError")
        ),
        (3, None)
    );
}

#[tokio::test(start_paused = true)]
async fn without_a_baseline_nothing_is_sent_and_after_an_hour_the_job_ends() {
    let desk = Desk::new(60, &[]);
    desk.folio
        .wire()
        .fail_next(usize::MAX, "/loan-storage", Fault::status(500));
    let started = desk.world.clock.now();
    let page = desk.renew(0..60).await;
    assert_eq!(
        (totals(&page), desk.calls(0..60)),
        ([0, 0, 60], vec![0; 60])
    );
    assert!(desk.world.clock.now() > started + seconds(3_600));
}

#[tokio::test(start_paused = true)]
async fn a_job_that_nobody_worked_on_for_a_day_renews_nothing() {
    let desk = Desk::new(2, &[QUEUED]);
    let accepted = desk.post(desk.entries(0..2)).await;
    tokio::time::sleep(seconds(86_400)).await;
    assert_eq!(
        (totals(&desk.finish(&accepted).await[0]), desk.calls(0..2)),
        ([0, 0, 2], vec![0, 0])
    );
}
