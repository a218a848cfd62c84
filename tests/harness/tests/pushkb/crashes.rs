//! A crash, a failure or a partial write at every call to AWS.

use std::time::Duration;

use shelfstream_harness::memory::Mishap;
use shelfstream_harness::world::{Lambda, TIMEOUT};
use shelfstream_standins::gokb::{Kind, package_uuid, tipp_uuid};
use tokio::time::{sleep, timeout};

use crate::fixture::{Fixture, MINUTE, NORTH};

/// Runs `function` once for each call that it makes and each thing that can happen to it. `check` gets the fixture after
/// the leases have run out.
pub async fn at_every_call(
    prepare: impl AsyncFn() -> Fixture,
    function: fn(&Fixture) -> &Lambda,
    check: impl AsyncFn(&Fixture),
) {
    let fixture = prepare().await;
    fixture.world.aws.take_calls();
    function(&fixture).tick().await.unwrap();
    let calls = fixture.world.aws.take_calls();
    assert!(calls.len() > 15);
    for (number, call) in calls.iter().enumerate() {
        let mishaps: &[Mishap] = match call.action {
            "BatchWriteItem" if call.keys.len() > 1 => &[
                Mishap::Fail,
                Mishap::Hang,
                Mishap::FailAfter,
                Mishap::Partial,
            ],
            "BatchWriteItem" | "PutItem" => &[Mishap::Fail, Mishap::Hang, Mishap::FailAfter],
            _ => &[Mishap::Fail, Mishap::Hang],
        };
        for &mishap in mishaps {
            println!("{mishap:?} at call {number}, {call:?}");
            let fixture = prepare().await;
            let mut numbers = 0..;
            fixture
                .world
                .aws
                .intercept(move |_| (numbers.next() == Some(number)).then_some(mishap));
            function(&fixture).tick().await.ok();
            fixture.world.aws.heal();
            sleep(TIMEOUT + MINUTE * 6).await;
            check(&fixture).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_ingest_may_break_at_any_call() {
    let prepare = async || {
        let fixture = Fixture::tuned(&[("PAGE_SIZE", "4")]).await;
        fixture.add_titles(0..3);
        fixture.ingest.tick().await.unwrap();
        fixture.add_titles(3..7);
        fixture.touch(0);
        fixture.touch(1);
        fixture
    };
    let check = async |fixture: &Fixture| {
        // A push sees the cache as the break left it.
        fixture.push.tick().await.unwrap();
        fixture.touch(4);
        fixture.sync().await;
        fixture.assert_cached().await;
        fixture.assert_in_step(NORTH, &[]).await;
    };
    at_every_call(prepare, |fixture| &fixture.ingest, check).await;
}

#[tokio::test(start_paused = true)]
async fn a_push_may_break_at_any_call() {
    let prepare = async || {
        let fixture = Fixture::tuned(&[("CHUNK_SIZE", "2")]).await;
        fixture.add_packages(0..2);
        fixture.add_titles(0..4);
        fixture.folio.throw_on(NORTH, &package_uuid(1));
        fixture
            .gokb
            .edit(Kind::Tipp, &tipp_uuid(1), |title| title["url"] = "".into());
        fixture.ingest.tick().await.unwrap();
        fixture
    };
    let check = async |fixture: &Fixture| {
        fixture.push.tick().await.unwrap();
        fixture
            .assert_in_step(NORTH, &[package_uuid(1), tipp_uuid(1)])
            .await;
        let titles = fixture
            .requests(NORTH)
            .into_iter()
            .flatten()
            .filter(|id| (0..4).any(|n| *id == tipp_uuid(n)));
        assert!(titles.count() <= 4 + 2, "at most one chunk is repeated");
    };
    at_every_call(prepare, |fixture| &fixture.push, check).await;
}

#[tokio::test(start_paused = true)]
async fn b12_a_killed_push_frees_its_task_by_itself_and_repeats_one_chunk() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..30);
    fixture.folio.set_record_time(NORTH, Duration::from_secs(1));
    fixture.ingest.tick().await.unwrap();
    timeout(Duration::from_secs(15), fixture.push.tick())
        .await
        .unwrap_err();
    assert!(
        fixture
            .push
            .tick()
            .await
            .unwrap()
            .to_string()
            .contains("busy")
    );
    fixture.keep_pushing(22).await;
    assert_eq!(
        (fixture.sizes(), fixture.folio.peak_in_flight(NORTH)),
        (vec![10; 4], 1)
    );
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn a_push_that_dies_late_still_leaves_folio_twice_its_timeout() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..3);
    fixture
        .folio
        .hang_on(NORTH, &tipp_uuid(1), Duration::from_secs(590));
    fixture.ingest.tick().await.unwrap();
    timeout(MINUTE, fixture.push.with_timeout(MINUTE * 6).tick())
        .await
        .unwrap_err();
    fixture.folio.heal(NORTH);
    fixture.keep_pushing(12).await;
    assert_eq!(
        (fixture.sizes(), fixture.folio.peak_in_flight(NORTH)),
        (vec![3, 3], 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_failed_recovery_keeps_the_next_ingest_out_until_its_write_has_settled() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..3);
    for failing in ["record#", "feed#"] {
        fixture.world.aws.intercept(move |call| {
            (call.action == "BatchWriteItem"
                && call.keys.iter().any(|key| key.starts_with(failing)))
            .then_some(Mishap::Fail)
        });
        fixture.ingest.tick().await.unwrap_err();
        fixture.world.aws.heal();
        assert!(
            fixture
                .ingest
                .tick()
                .await
                .unwrap()
                .to_string()
                .contains("busy")
        );
        sleep(MINUTE).await;
    }
    fixture.ingest.tick().await.unwrap();
    fixture.assert_cached().await;
}
