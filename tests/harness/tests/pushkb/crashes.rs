//! A crash, a failure or a partial write at every call to AWS.

use std::time::Duration;

use shelfstream_harness::memory::Mishap;
use shelfstream_harness::world::{Lambda, TIMEOUT};
use shelfstream_standins::gokb::{Kind, package_uuid, tipp_uuid};
use tokio::time::{sleep, timeout};

use crate::rig::{MINUTE, NORTH, Rig};

/// Runs `function` once for each call that it makes and each thing that can happen to it. `check` gets the rig after
/// the leases have run out.
pub async fn at_every_call(
    prepare: impl AsyncFn() -> Rig,
    function: fn(&Rig) -> &Lambda,
    check: impl AsyncFn(&Rig),
) {
    let rig = prepare().await;
    rig.world.aws.take_calls();
    function(&rig).tick().await.unwrap();
    let calls = rig.world.aws.take_calls();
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
            let (rig, mut numbers) = (prepare().await, 0..);
            rig.world
                .aws
                .intercept(move |_| (numbers.next() == Some(number)).then_some(mishap));
            function(&rig).tick().await.ok();
            rig.world.aws.heal();
            sleep(TIMEOUT + MINUTE * 6).await;
            check(&rig).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_ingest_may_break_at_any_call() {
    let prepare = async || {
        let rig = Rig::tuned(&[("PAGE_SIZE", "4")]).await;
        rig.add_titles(0..3);
        rig.ingest.tick().await.unwrap();
        rig.add_titles(3..7);
        rig.touch(0);
        rig.touch(1);
        rig
    };
    let check = async |rig: &Rig| {
        // A push sees the cache as the break left it.
        rig.push.tick().await.unwrap();
        rig.touch(4);
        rig.sync().await;
        rig.assert_cached().await;
        rig.assert_in_step(NORTH, &[]).await;
    };
    at_every_call(prepare, |rig| &rig.ingest, check).await;
}

#[tokio::test(start_paused = true)]
async fn a_push_may_break_at_any_call() {
    let prepare = async || {
        let rig = Rig::tuned(&[("CHUNK_SIZE", "2")]).await;
        rig.add_packages(0..2);
        rig.add_titles(0..4);
        rig.folio.throw_on(NORTH, &package_uuid(1));
        rig.gokb
            .edit(Kind::Tipp, &tipp_uuid(1), |title| title["url"] = "".into());
        rig.ingest.tick().await.unwrap();
        rig
    };
    let check = async |rig: &Rig| {
        rig.push.tick().await.unwrap();
        rig.assert_in_step(NORTH, &[package_uuid(1), tipp_uuid(1)])
            .await;
        let titles = rig
            .requests(NORTH)
            .into_iter()
            .flatten()
            .filter(|id| (0..4).any(|n| *id == tipp_uuid(n)));
        assert!(titles.count() <= 4 + 2, "at most one chunk is repeated");
    };
    at_every_call(prepare, |rig| &rig.push, check).await;
}

#[tokio::test(start_paused = true)]
async fn b12_a_killed_push_frees_its_task_by_itself_and_repeats_one_chunk() {
    let rig = Rig::new().await;
    rig.add_titles(0..30);
    rig.folio.set_record_time(NORTH, Duration::from_secs(1));
    rig.ingest.tick().await.unwrap();
    timeout(Duration::from_secs(15), rig.push.tick())
        .await
        .unwrap_err();
    assert!(rig.push.tick().await.unwrap().to_string().contains("busy"));
    rig.keep_pushing(22).await;
    assert_eq!(
        (rig.sizes(), rig.folio.peak_in_flight(NORTH)),
        (vec![10; 4], 1)
    );
    rig.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn a_push_that_dies_late_still_leaves_folio_twice_its_timeout() {
    let rig = Rig::new().await;
    rig.add_titles(0..3);
    rig.folio
        .hang_on(NORTH, &tipp_uuid(1), Duration::from_secs(590));
    rig.ingest.tick().await.unwrap();
    timeout(MINUTE, rig.push.with_timeout(MINUTE * 6).tick())
        .await
        .unwrap_err();
    rig.folio.heal(NORTH);
    rig.keep_pushing(12).await;
    assert_eq!(
        (rig.sizes(), rig.folio.peak_in_flight(NORTH)),
        (vec![3, 3], 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_failed_recovery_keeps_the_next_ingest_out_until_its_write_has_settled() {
    let rig = Rig::new().await;
    rig.add_titles(0..3);
    for failing in ["record#", "feed#"] {
        rig.world.aws.intercept(move |call| {
            (call.action == "BatchWriteItem"
                && call.keys.iter().any(|key| key.starts_with(failing)))
            .then_some(Mishap::Fail)
        });
        rig.ingest.tick().await.unwrap_err();
        rig.world.aws.heal();
        assert!(
            rig.ingest
                .tick()
                .await
                .unwrap()
                .to_string()
                .contains("busy")
        );
        sleep(MINUTE).await;
    }
    rig.ingest.tick().await.unwrap();
    rig.assert_cached().await;
}
