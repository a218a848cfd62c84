//! A chunk that fails: is it a record, the size or the server?

use std::time::Duration;

use serde_json::Value;
use shelfstream_delivery::table::Query;
use shelfstream_pushkb::config::Kind::Titles;
use shelfstream_standins::gokb::{package_uuid, tipp_uuid};
use shelfstream_standins::{Fault, Seen};
use tokio::time::sleep;

use crate::fixture::{Fixture, MINUTE, NORTH, is_push, titles};
use crate::operating::retry_all;
use crate::version_two::{assert_removed, loaded, set_status};

/// Longer than the rest after a request without an answer, so that every tick gets the tenant.
const BETWEEN_TICKS: Duration = Duration::from_secs(6 * 60);

fn every_failure() -> Vec<Fault> {
    let statuses = [302, 400, 401, 403, 404, 408, 500, 502, 504];
    let others = [Fault::Hang, Fault::Drop, Fault::html(200, "<p>Oops")];
    statuses
        .map(Fault::status)
        .into_iter()
        .chain(others)
        .collect()
}

fn size(request: &Seen) -> usize {
    let body: Value = serde_json::from_slice(&request.body).unwrap();
    body["records"].as_array().unwrap().len()
}

fn fail_pushes(fixture: &Fixture, fault: &Fault, when: impl Fn(&Seen) -> bool + Send + 'static) {
    let fault = fault.clone();
    let hook = move |request: &Seen| (is_push(request) && when(request)).then(|| fault.clone());
    fixture.folio.wire().intercept(hook);
}

fn fail_pushes_with(fixture: &Fixture, id: String, fault: &Fault) {
    fail_pushes(fixture, fault, move |request| {
        String::from_utf8_lossy(&request.body).contains(&id)
    });
}

/// Ticks until one succeeds, which must be within `most`.
async fn push_until_done(fixture: &Fixture, most: usize) {
    for _ in 0..most {
        let outcome = fixture.push.tick().await;
        sleep(BETWEEN_TICKS).await;
        if outcome.is_ok_and(|reply| !reply.to_string().contains(r#""outcome":"paused""#)) {
            return;
        }
    }
    panic!("not done after {most} ticks: {:?}", fixture.sizes());
}

async fn history(fixture: &Fixture) -> Vec<Value> {
    let rows = Query::partition("doubted");
    fixture.table().documents(rows).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn one_title_that_fails_any_request_is_parked_and_all_others_arrive() {
    for fault in every_failure() {
        println!("{fault:?}");
        let fixture = Fixture::tuned(&[("PAGE_SIZE", "100"), ("CHUNK_SIZE", "100")]).await;
        fixture.add_titles(0..100);
        fixture.ingest.tick().await.unwrap();
        fail_pushes_with(&fixture, tipp_uuid(40), &fault);
        push_until_done(&fixture, 6).await;
        fixture.assert_in_step(NORTH, &titles([40])).await;
        assert_eq!(fixture.folio.peak_in_flight(NORTH), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_size_that_fails_is_remembered_and_parks_nothing() {
    for fault in every_failure() {
        println!("{fault:?}");
        let fixture = Fixture::new().await;
        fixture.add_titles(0..10);
        fixture.ingest.tick().await.unwrap();
        fail_pushes(&fixture, &fault, |request| size(request) > 5);
        push_until_done(&fixture, 2).await;
        fixture.add_titles(10..20);
        fixture.folio.wire().clear_log();
        fixture.sync().await;
        assert_eq!(fixture.folio.wire().count("pushKB"), 2);
        fixture.assert_in_step(NORTH, &[]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_chunk_behind_eurekas_408_shrinks_is_never_overlapped_and_grows_back() {
    let fixture = Fixture::tuned(&[("CHUNK_SIZE", "30")]).await;
    fixture.add_titles(0..90);
    fixture.ingest.tick().await.unwrap();
    let gave_up = Fault::GatewayTimeout {
        status: 408,
        after: MINUTE,
        handled_after: MINUTE * 5,
    };
    fail_pushes(&fixture, &gave_up, |request| size(request) > 20);
    fixture.keep_pushing(20).await;
    fixture.assert_in_step(NORTH, &[]).await;
    assert_eq!(fixture.sizes(), [30, 1, 15, 15, 15, 15, 15, 15]);
    assert_eq!(fixture.folio.peak_in_flight(NORTH), 1);

    fixture.folio.wire().heal();
    fixture.add_titles(90..180);
    fixture.sync().await;
    assert_eq!(fixture.sizes()[8..], [30, 30, 30]);
}

#[tokio::test(start_paused = true)]
async fn a_reset_of_the_duty_cycle_gives_full_chunks_again() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..10);
    fail_pushes(&fixture, &Fault::status(413), |request| size(request) > 5);
    fixture.sync().await;
    fixture.folio.wire().heal();
    let target = format!(
        "/dutycycletasks/{}/reset",
        fixture.task(NORTH, Titles).await
    );
    fixture.expect(200, "PUT", &target, Value::Null).await;
    fixture.add_titles(10..20);
    fixture.sync().await;
    assert_eq!(fixture.sizes(), [1, 5, 5, 10]);
}

#[tokio::test(start_paused = true)]
async fn a_route_that_fails_everything_parks_nothing_and_gets_few_requests() {
    for fault in every_failure() {
        // A sole record has no other to be compared with.
        for count in [1, 3, 40] {
            println!("{fault:?} with {count}");
            let fixture = Fixture::new().await;
            fixture.add_titles(0..count);
            fixture.ingest.tick().await.unwrap();
            fail_pushes(&fixture, &fault, |_| true);
            for _ in 0..10 {
                fixture.folio.wire().clear_log();
                fixture.push.tick().await.unwrap_err();
                assert!(fixture.folio.wire().count("pushKB") <= 12);
                sleep(BETWEEN_TICKS).await;
            }
            fixture.folio.wire().heal();
            fixture.push.tick().await.unwrap();
            fixture.assert_in_step(NORTH, &[]).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_missing_permission_costs_one_login_and_six_requests_for_each_task() {
    let fixture = Fixture::new().await;
    fixture.add_packages(0..40);
    fixture.add_titles(0..40);
    fixture.ingest.tick().await.unwrap();
    fixture.folio.forbid(NORTH, true);
    let fault = fixture.push.tick().await.unwrap_err();
    assert!(fault.reason.contains("HTTP 403"), "{fault}");
    let requests = ["login", "pkg", "pci"].map(|path| fixture.folio.wire().count(path));
    assert_eq!(requests, [1, 6, 6]);
}

#[tokio::test(start_paused = true)]
async fn a_package_that_is_denied_does_not_hold_up_the_titles() {
    let fixture = Fixture::new().await;
    fixture.add_packages(7..8);
    fixture.add_titles(0..25);
    fixture.ingest.tick().await.unwrap();
    fail_pushes_with(&fixture, package_uuid(7), &Fault::status(403));
    fixture.push.tick().await.unwrap_err();
    assert_eq!(fixture.folio.title_count(NORTH), 25);
    fixture.keep_pushing(32).await;
    fixture.assert_in_step(NORTH, &[package_uuid(7)]).await;
}

#[tokio::test(start_paused = true)]
async fn time_that_runs_out_in_a_search_is_a_fault_and_the_search_goes_on() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..10);
    fixture.ingest.tick().await.unwrap();
    fail_pushes_with(&fixture, tipp_uuid(9), &Fault::status(500));
    fixture.folio.wire().set_latency(Duration::from_secs(20));
    // After the login there is time for two requests.
    let short = fixture.push.with_timeout(Duration::from_secs(365));
    assert!(short.tick().await.unwrap_err().reason.contains("HTTP 500"));
    for _ in 0..12 {
        short.tick().await.ok();
    }
    fixture.assert_in_step(NORTH, &titles([9])).await;
}

#[tokio::test(start_paused = true)]
async fn a_success_forgets_an_old_refusal() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..1);
    fixture.ingest.tick().await.unwrap();
    fail_pushes_with(&fixture, tipp_uuid(0), &Fault::status(500));
    fixture.push.tick().await.unwrap_err();
    assert_eq!(history(&fixture).await.len(), 1);
    fixture.folio.wire().heal();
    fixture.push.tick().await.unwrap();
    assert_eq!(history(&fixture).await.len(), 0);
}

#[tokio::test(start_paused = true)]
async fn one_removal_that_fails_any_request_is_parked_and_the_others_are_sent_once() {
    for fault in every_failure() {
        println!("{fault:?}");
        let fixture = loaded().await;
        set_status(&fixture, &[1, 2, 3, 4, 5, 6], "Deleted");
        fixture.touch(7);
        fixture.ingest.tick().await.unwrap();
        fail_pushes_with(&fixture, tipp_uuid(4), &fault);
        push_until_done(&fixture, 6).await;
        assert_removed(&fixture, &[1, 2, 3, 5, 6]);
        assert_eq!(
            Vec::from_iter(fixture.parked().await.into_keys()),
            titles([4])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn no_task_sends_while_an_unanswered_removal_may_be_running() {
    let fixture = loaded().await;
    set_status(&fixture, &[1, 2], "Deleted");
    fixture.add_packages(100_000..100_001);
    fixture.ingest.tick().await.unwrap();
    let gave_up = Fault::GatewayTimeout {
        status: 504,
        after: MINUTE,
        handled_after: MINUTE * 5,
    };
    fixture.folio.wire().fail_next(1, "pci", gave_up);
    fixture.push.tick().await.unwrap_err();
    fixture.add_packages(100_001..100_002);
    fixture.ingest.tick().await.unwrap();
    fixture.keep_pushing(7).await;
    assert_eq!(fixture.folio.peak_in_flight(NORTH), 1);
    assert_eq!(fixture.folio.packages(NORTH).len(), 3);
    assert_eq!(fixture.folio.title_count(NORTH), 8);
}

#[tokio::test(start_paused = true)]
async fn removals_from_more_paused_packages_than_fit_an_invocation_still_end() {
    let fixture = loaded().await;
    fixture.folio.sync_new_packages(NORTH, false);
    let numbers = Vec::from_iter(10..20);
    for &n in &numbers {
        fixture.add_full_titles(n..n + 1, n);
    }
    set_status(&fixture, &numbers, "Deleted");
    fixture.ingest.tick().await.unwrap();
    fixture.folio.set_record_time(NORTH, MINUTE * 3);
    push_until_done(&fixture, 3).await;
    assert_eq!(fixture.sizes()[2..], [1; 10]);
}

#[tokio::test(start_paused = true)]
async fn of_several_retries_only_the_one_at_fault_is_parked_again() {
    for fault in every_failure() {
        println!("{fault:?}");
        let fixture = Fixture::new().await;
        fixture.add_titles(0..10);
        for n in [2, 4, 6] {
            fixture.folio.invalid(NORTH, &tipp_uuid(n));
        }
        fixture.sync().await;
        fixture.folio.heal(NORTH);
        fail_pushes_with(&fixture, tipp_uuid(2), &fault);
        assert_eq!(retry_all(&fixture).await, []);
        push_until_done(&fixture, 5).await;
        fixture.assert_in_step(NORTH, &titles([2])).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_replay_gets_past_a_title_that_hangs() {
    let fixture = Fixture::new().await;
    fixture.add_packages(0..1);
    fixture.add_titles(0..10);
    fixture.folio.sync_new_packages(NORTH, false);
    fixture.sync().await;
    fail_pushes_with(&fixture, tipp_uuid(5), &Fault::Hang);
    let call_back = fixture.folio.switch_on(NORTH, &package_uuid(0)).await;
    assert_eq!(call_back, Some(200));
    push_until_done(&fixture, 6).await;
    fixture.assert_in_step(NORTH, &titles([5])).await;
}
