//! Status, trace, retry, backfill, takeover and doctor.

use std::time::Duration;

use futures::TryStreamExt;
use serde_json::Value;
use shelfstream_delivery::operations::{Span, Status};
use shelfstream_delivery::parking::Parking;
use shelfstream_delivery::table::Query;
use shelfstream_delivery::{Fault, Settings};
use shelfstream_pushkb::config::Kind::Titles;
use shelfstream_pushkb::operations;
use shelfstream_standins::Fault as Trouble;
use shelfstream_standins::folio::Login;
use shelfstream_standins::gokb::{Kind, package_uuid, tipp_uuid};

use crate::rig::{MINUTE, NORTH, Rig, SOUTH, slim_title, titles};
use crate::verify::{edit_quietly, verify};
use crate::version_two::{assert_removed, loaded, set_status};

const TASK: &str = "KB_TIPP:north_PCI";

async fn status(rig: &Rig) -> Status {
    let settings: Settings = [("TABLE", "pushkb"), ("BUCKET", "pushkb")]
        .into_iter()
        .collect();
    operations::watch(&settings, &rig.world.aws)
        .unwrap()
        .status(&rig.world.run())
        .await
        .unwrap()
}

/// Retries everything that is parked, and gives the failures.
async fn retry_all(rig: &Rig) -> Vec<Fault> {
    let (parking, mut failures) = (
        Parking::new("pushkb", &rig.settings, &rig.world.aws).unwrap(),
        Vec::new(),
    );
    for slot in parking.slots().try_collect::<Vec<_>>().await.unwrap() {
        let (payload, run, operations) = (
            parking.payload(&slot).await.unwrap(),
            rig.world.run(),
            rig.operations(),
        );
        failures.extend(
            parking
                .retry(&slot, operations.retry(&run, &slot.parked, &payload))
                .await
                .err(),
        );
    }
    failures
}

/// What an ingest and a push send to [`NORTH`].
async fn sent_by_sync(rig: &Rig) -> Vec<String> {
    let before = rig.requests(NORTH).len();
    rig.sync().await;
    rig.requests(NORTH)[before..].concat()
}

#[tokio::test(start_paused = true)]
async fn status_and_metrics_show_what_remains_and_for_how_long() {
    let rig = Rig::new().await;
    rig.add_titles(0..25);
    rig.ingest.tick().await.unwrap();
    let ingested = rig.world.clock.now();
    rig.push_only(1).await;
    rig.ask_for(&package_uuid(0)).await;
    tokio::time::sleep(MINUTE * 30).await;
    let (behind, age) = (
        status(&rig).await,
        rig.world.run().since(ingested).as_secs(),
    );
    let task = behind.tasks.iter().find(|task| task.name == TASK).unwrap();
    assert_eq!(
        (task.remaining.to_string(), task.head),
        ("15".into(), task.newest)
    );
    assert!(
        task.foot < task.oldest
            && task.oldest < task.last_sent
            && task.error.as_ref().unwrap().contains("503")
    );
    assert!(behind.lag_seconds.unwrap().abs_diff(age) <= 1);
    let facts = format!("{:?}", behind.facts);
    assert!(
        facts.contains("25 records") && facts.contains(r#"temporary tasks", "1 pending"#),
        "{facts}"
    );

    rig.folio.forbid(NORTH, true);
    rig.gokb.wire().intercept(|_| Some(Trouble::status(404)));
    for function in [&rig.push, &rig.ingest] {
        assert!(
            function
                .measured(Value::Null)
                .await
                .1
                .metrics
                .get("Lag")
                .abs_diff(age)
                <= 5
        );
    }
    rig.control("pause", Value::Null).await;
    assert_eq!(status(&rig).await.lag_seconds, None);
    rig.control("resume", Value::Null).await;
    rig.folio.forbid(NORTH, false);
    tokio::time::sleep(MINUTE).await;
    assert_eq!(rig.push.measured(Value::Null).await.1.metrics.get("Lag"), 0);
    assert!(
        status(&rig)
            .await
            .tasks
            .iter()
            .all(|task| task.remaining.count == 0 && task.error.is_none())
    );
}

#[tokio::test(start_paused = true)]
async fn a_trace_follows_a_record_to_the_chunk_that_held_it() {
    let rig = Rig::new().await;
    rig.add_titles(0..25);
    rig.sync().await;
    let trace = async |n| {
        rig.operations()
            .trace(&rig.world.run(), &tipp_uuid(n))
            .await
            .unwrap()
    };
    let seen = trace(7).await;
    assert_eq!(
        Vec::from_iter(seen.iter().map(|one| &*one.place)),
        ["GOKb KB_TIPP", "cache KB_TIPP", "task KB_TIPP:north_PCI"]
    );
    let chunk = rig
        .folio
        .chunks(NORTH)
        .into_iter()
        .find(|chunk| chunk.ids.contains(&tipp_uuid(7)))
        .unwrap();
    assert!(seen[1].says.contains("the same") && seen[2].says.starts_with("its pointers cover it"));
    assert!(seen[2].says.contains(&chunk.chunk_id.unwrap()) && seen[2].says.contains("success"));

    rig.touch(7);
    assert!(trace(7).await[1].says.contains("differs"));
    rig.ingest.tick().await.unwrap();
    rig.push_only(0).await;
    assert!(
        trace(99)
            .await
            .iter()
            .all(|one| one.says == "does not have it")
    );
    rig.gokb.wire().intercept(|_| Some(Trouble::status(404)));
    let says = trace(7).await.pop().unwrap().says;
    assert!(
        says.starts_with("has yet to send it") && says.contains("503"),
        "{says}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_retry_goes_to_its_own_task_and_never_brings_an_old_version() {
    let rig = Rig::with(&[(NORTH, Login::Okapi), (SOUTH, Login::Okapi)], &[]).await;
    rig.add_titles(0..10);
    [3, 6]
        .into_iter()
        .for_each(|n| rig.folio.invalid(NORTH, &tipp_uuid(n)));
    rig.sync().await;
    assert_eq!(retry_all(&rig).await, []);
    rig.push.tick().await.unwrap();
    rig.assert_in_step(NORTH, &titles([3, 6])).await;

    rig.folio.heal(NORTH);
    rig.touch(6);
    rig.sync().await;
    let south = rig.requests(SOUTH);
    assert_eq!(retry_all(&rig).await, []);
    rig.push_only(0).await;
    assert_eq!(sent_by_sync(&rig).await, titles([3, 6]));
    rig.assert_in_step(NORTH, &[]).await;
    assert_eq!(
        (sent_by_sync(&rig).await, rig.requests(SOUTH)),
        (vec![], south)
    );
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_still_hangs_folio_is_parked_again() {
    let rig = Rig::new().await;
    rig.add_titles(0..5);
    rig.folio.invalid(NORTH, &tipp_uuid(3));
    rig.sync().await;
    rig.folio.heal(NORTH);
    rig.folio
        .hang_on(NORTH, &tipp_uuid(3), Duration::from_secs(400));
    retry_all(&rig).await;
    let before = rig.sizes().len();
    rig.keep_pushing(15).await;
    assert_eq!(rig.sizes().len(), before + 1);
    assert!(rig.parked().await[&tipp_uuid(3)].contains("no reply"));
}

#[tokio::test(start_paused = true)]
async fn a_parked_removal_is_sent_again_and_a_confirmed_one_is_not() {
    let rig = loaded().await;
    rig.folio.invalid(NORTH, &tipp_uuid(4));
    rig.touch(4);
    rig.sync().await;
    rig.folio.heal(NORTH);
    set_status(&rig, &[4], "Deleted");
    rig.sync().await;
    rig.folio.throw_on(NORTH, &tipp_uuid(2));
    // One of the two is carried out, and FOLIO does not say which. So both are parked, noted, and sent again.
    set_status(&rig, &[2, 3], "Deleted");
    rig.sync().await;
    let note = Query::partition(format!("removed#{}", tipp_uuid(2)));
    assert_eq!(
        (
            rig.parked().await.len(),
            rig.table().documents::<Value>(note).await.unwrap().len()
        ),
        (3, 1)
    );
    rig.folio.heal(NORTH);
    assert_eq!(retry_all(&rig).await, []);
    rig.push.tick().await.unwrap();
    assert_removed(&rig, &[2, 3, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn what_ingest_parked_is_read_again_from_gokb() {
    let rig = Rig::new().await;
    for (n, field) in [(1, "lastUpdatedDisplay"), (2, "uuid")] {
        let mut title = slim_title(n, 0, rig.at(n));
        title[field] = Value::Null;
        rig.gokb.put(Kind::Tipp, title);
    }
    rig.sync().await;
    let failures = format!("{:?}", retry_all(&rig).await);
    assert!(
        failures.contains("no usable lastUpdatedDisplay") && failures.contains("no uuid to ask"),
        "{failures}"
    );
    rig.add_titles(1..2);
    assert_eq!(retry_all(&rig).await.len(), 1);
    rig.push.tick().await.unwrap();
    assert_eq!(rig.requests(NORTH), [titles([1])]);
    assert_eq!(Vec::from_iter(rig.parked().await.into_keys()), ["no uuid"]);
}

#[tokio::test(start_paused = true)]
async fn a_backfill_reads_a_source_or_sends_a_range_again() {
    let rig = Rig::tuned(&[("OVERLAP_SECONDS", "0")]).await;
    rig.add_titles(0..30);
    rig.sync().await;
    let backfill = async |from: Option<u64>, to: Option<u64>, only: Option<&str>| {
        let span = Span {
            from: from.map(|n| rig.at(n)),
            to: to.map(|n| rig.at(n)),
            only: only.map(Into::into),
        };
        rig.operations().backfill(&rig.world.run(), &span).await
    };
    [2, 20].into_iter().for_each(|n| edit_quietly(&rig, n));
    assert_eq!(sent_by_sync(&rig).await, titles([]));
    backfill(Some(20), None, None).await.unwrap();
    assert_eq!(sent_by_sync(&rig).await, titles([20]));
    backfill(None, None, Some("KB_TIPP")).await.unwrap();
    assert_eq!(sent_by_sync(&rig).await, titles([2]));
    backfill(Some(5), Some(6), Some(TASK)).await.unwrap();
    backfill(Some(7), Some(8), Some(TASK)).await.unwrap();
    assert_eq!(sent_by_sync(&rig).await, titles([8, 7, 6, 5]));
    assert!(
        backfill(None, None, Some("other"))
            .await
            .unwrap_err()
            .reason
            .contains("cursor show")
    );
}

#[tokio::test(start_paused = true)]
async fn a_takeover_sends_what_gokb_changed_since_whether_or_not_it_is_cached_yet() {
    for cached in [false, true] {
        let rig = Rig::new().await;
        rig.add_titles(0..30);
        if cached {
            rig.ingest.tick().await.unwrap();
        }
        let (operations, run) = (rig.operations(), rig.world.run());
        for place in operations.cursors(&run).await.unwrap() {
            operations
                .set_cursor(&run, &place.name, rig.at(26))
                .await
                .unwrap();
        }
        let places = operations.cursors(&run).await.unwrap();
        assert!(places.len() == 4 && places.iter().all(|place| place.at == Some(rig.at(26))));
        assert_eq!(sent_by_sync(&rig).await, titles([29, 28, 27, 26]));
        rig.assert_cached().await;
        assert_eq!(verify(&rig, false).await, []);

        edit_quietly(&rig, 3);
        assert_eq!(sent_by_sync(&rig).await, titles([3]));
        rig.ask_for(&package_uuid(0)).await;
        rig.push.tick().await.unwrap();
        rig.assert_in_step(NORTH, &[]).await;
        let task = rig.task(NORTH, Titles).await.to_string();
        assert!(
            operations
                .set_cursor(&run, &task, run.now() + MINUTE)
                .await
                .unwrap_err()
                .reason
                .contains("future")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn doctor_names_what_is_wrong_with_one_login_and_no_change() {
    let rig = Rig::new().await;
    let problems = async || {
        rig.folio.wire().clear_log();
        let checks = rig.operations().doctor(&rig.world.run()).await;
        assert_eq!(
            (
                checks.len(),
                rig.folio.wire().count("login"),
                rig.folio.chunks(NORTH).len()
            ),
            (4, 1, 0)
        );
        checks
            .into_iter()
            .filter_map(|check| check.problem)
            .collect::<Vec<_>>()
            .join("\n")
    };
    assert_eq!(problems().await, "");
    rig.folio.forbid(NORTH, true);
    assert!(problems().await.contains("erm.pushkb.manage"));
    rig.folio.set_password(NORTH, "another");
    assert!(
        problems()
            .await
            .contains("refused the user name or password")
    );
    rig.folio.wire().intercept(|_| Some(Trouble::status(503)));
    rig.gokb.wire().intercept(|_| Some(Trouble::status(404)));
    let both = problems().await;
    assert!(
        both.contains("HTTP 503") && both.contains("scroll: HTTP 404"),
        "{both}"
    );
}
