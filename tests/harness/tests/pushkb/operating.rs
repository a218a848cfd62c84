//! Status, trace, retry, backfill, takeover and doctor.

use std::time::Duration;

use futures::TryStreamExt;
use serde_json::Value;
use shelfstream_delivery::operations::{BackfillRange, Status};
use shelfstream_delivery::parking::Parking;
use shelfstream_delivery::table::Query;
use shelfstream_delivery::{Fault, Settings};
use shelfstream_pushkb::config::Kind::Titles;
use shelfstream_pushkb::operations;
use shelfstream_standins::Fault as InjectedFault;
use shelfstream_standins::folio::Login;
use shelfstream_standins::gokb::{Kind, package_uuid, tipp_uuid};

use crate::fixture::{Fixture, MINUTE, NORTH, SOUTH, slim_title, titles};
use crate::verify::{edit_quietly, verify};
use crate::version_two::{assert_removed, loaded, set_status};

const TASK: &str = "KB_TIPP:north_PCI";

async fn status(fixture: &Fixture) -> Status {
    let settings: Settings = [("TABLE", "pushkb"), ("BUCKET", "pushkb")]
        .into_iter()
        .collect();
    operations::watch(&settings, &fixture.world.aws)
        .unwrap()
        .status(&fixture.world.invocation())
        .await
        .unwrap()
}

/// Retries everything that is parked, and gives the failures.
pub async fn retry_all(fixture: &Fixture) -> Vec<Fault> {
    let parking = Parking::new("pushkb", &fixture.settings, &fixture.world.aws).unwrap();
    let mut failures = Vec::new();
    for row in parking.rows().try_collect::<Vec<_>>().await.unwrap() {
        let payload = parking.payload(&row).await.unwrap();
        let invocation = fixture.world.invocation();
        let operations = fixture.operations();
        failures.extend(
            parking
                .retry(&row, operations.retry(&invocation, &row.parked, &payload))
                .await
                .err(),
        );
    }
    failures
}

/// What an ingest and a push send to [`NORTH`].
async fn sent_by_sync(fixture: &Fixture) -> Vec<String> {
    let before = fixture.requests(NORTH).len();
    fixture.sync().await;
    fixture.requests(NORTH)[before..].concat()
}

#[tokio::test(start_paused = true)]
async fn status_and_metrics_show_what_remains_and_for_how_long() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..25);
    fixture.ingest.tick().await.unwrap();
    let ingested = fixture.world.clock.now();
    fixture.push_only(1).await;
    fixture.ask_for(&package_uuid(0)).await;
    tokio::time::sleep(MINUTE * 30).await;
    let behind = status(&fixture).await;
    let age = fixture.world.invocation().since(ingested).as_secs();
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

    fixture.folio.forbid(NORTH, true);
    fixture
        .gokb
        .wire()
        .intercept(|_| Some(InjectedFault::status(404)));
    for function in [&fixture.push, &fixture.ingest] {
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
    fixture.control("pause", Value::Null).await;
    assert_eq!(status(&fixture).await.lag_seconds, None);
    fixture.control("resume", Value::Null).await;
    fixture.folio.forbid(NORTH, false);
    tokio::time::sleep(MINUTE).await;
    assert_eq!(
        fixture
            .push
            .measured(Value::Null)
            .await
            .1
            .metrics
            .get("Lag"),
        0
    );
    assert!(
        status(&fixture)
            .await
            .tasks
            .iter()
            .all(|task| task.remaining.count == 0 && task.error.is_none())
    );
}

#[tokio::test(start_paused = true)]
async fn a_trace_follows_a_record_to_the_chunk_that_held_it() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..25);
    fixture.sync().await;
    let trace = async |n| {
        fixture
            .operations()
            .trace(&fixture.world.invocation(), &tipp_uuid(n))
            .await
            .unwrap()
    };
    let seen = trace(7).await;
    assert_eq!(
        Vec::from_iter(seen.iter().map(|one| &*one.place)),
        ["GOKb KB_TIPP", "cache KB_TIPP", "task KB_TIPP:north_PCI"]
    );
    let chunk = fixture
        .folio
        .chunks(NORTH)
        .into_iter()
        .find(|chunk| chunk.ids.contains(&tipp_uuid(7)))
        .unwrap();
    assert!(seen[1].says.contains("the same") && seen[2].says.starts_with("its pointers cover it"));
    assert!(seen[2].says.contains(&chunk.chunk_id.unwrap()) && seen[2].says.contains("success"));

    fixture.touch(7);
    assert!(trace(7).await[1].says.contains("differs"));
    fixture.ingest.tick().await.unwrap();
    fixture.push_only(0).await;
    assert!(
        trace(99)
            .await
            .iter()
            .all(|one| one.says == "does not have it")
    );
    fixture
        .gokb
        .wire()
        .intercept(|_| Some(InjectedFault::status(404)));
    let says = trace(7).await.pop().unwrap().says;
    assert!(
        says.starts_with("has yet to send it") && says.contains("503"),
        "{says}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_retry_goes_to_its_own_task_and_never_brings_an_old_version() {
    let fixture = Fixture::with(&[(NORTH, Login::Okapi), (SOUTH, Login::Okapi)], &[]).await;
    fixture.add_titles(0..10);
    [3, 6]
        .into_iter()
        .for_each(|n| fixture.folio.invalid(NORTH, &tipp_uuid(n)));
    fixture.sync().await;
    assert_eq!(retry_all(&fixture).await, []);
    fixture.push.tick().await.unwrap();
    fixture.assert_in_step(NORTH, &titles([3, 6])).await;

    fixture.folio.heal(NORTH);
    fixture.touch(6);
    fixture.sync().await;
    let south = fixture.requests(SOUTH);
    assert_eq!(retry_all(&fixture).await, []);
    fixture.push_only(0).await;
    assert_eq!(sent_by_sync(&fixture).await, titles([3, 6]));
    fixture.assert_in_step(NORTH, &[]).await;
    assert_eq!(
        (sent_by_sync(&fixture).await, fixture.requests(SOUTH)),
        (vec![], south)
    );
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_still_hangs_folio_is_parked_again() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..5);
    fixture.folio.invalid(NORTH, &tipp_uuid(3));
    fixture.sync().await;
    fixture.folio.heal(NORTH);
    fixture
        .folio
        .hang_on(NORTH, &tipp_uuid(3), Duration::from_secs(400));
    retry_all(&fixture).await;
    let before = fixture.sizes().len();
    fixture.keep_pushing(15).await;
    assert_eq!(
        fixture.sizes()[before..],
        [1, 1, 1],
        "it, a canary, and it again"
    );
    assert!(fixture.parked().await[&tipp_uuid(3)].contains("no reply"));
}

#[tokio::test(start_paused = true)]
async fn a_parked_removal_is_sent_again_and_a_confirmed_one_is_not() {
    let fixture = loaded().await;
    fixture.folio.invalid(NORTH, &tipp_uuid(4));
    fixture.touch(4);
    fixture.sync().await;
    fixture.folio.heal(NORTH);
    set_status(&fixture, &[4], "Deleted");
    fixture.sync().await;
    fixture.folio.throw_on(NORTH, &tipp_uuid(2));
    // One of the two is carried out, and FOLIO does not say which. So both are parked, noted, and sent again.
    set_status(&fixture, &[2, 3], "Deleted");
    fixture.sync().await;
    let note = Query::partition(format!("removed#{}", tipp_uuid(2)));
    assert_eq!(
        (
            fixture.parked().await.len(),
            fixture
                .table()
                .documents::<Value>(note)
                .await
                .unwrap()
                .len()
        ),
        (3, 1)
    );
    fixture.folio.heal(NORTH);
    assert_eq!(retry_all(&fixture).await, []);
    fixture.push.tick().await.unwrap();
    assert_removed(&fixture, &[2, 3, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn what_ingest_parked_is_read_again_from_gokb() {
    let fixture = Fixture::new().await;
    for (n, field) in [(1, "lastUpdatedDisplay"), (2, "uuid")] {
        let mut title = slim_title(n, 0, fixture.at(n));
        title[field] = Value::Null;
        fixture.gokb.put(Kind::Tipp, title);
    }
    fixture.sync().await;
    let failures = format!("{:?}", retry_all(&fixture).await);
    assert!(
        failures.contains("no usable lastUpdatedDisplay") && failures.contains("no uuid to ask"),
        "{failures}"
    );
    fixture.add_titles(1..2);
    assert_eq!(retry_all(&fixture).await.len(), 1);
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.requests(NORTH), [titles([1])]);
    assert_eq!(
        Vec::from_iter(fixture.parked().await.into_keys()),
        ["no uuid"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_backfill_reads_a_source_or_sends_a_range_again() {
    let fixture = Fixture::tuned(&[("OVERLAP_SECONDS", "0")]).await;
    fixture.add_titles(0..30);
    fixture.sync().await;
    let backfill = async |from: Option<u64>, to: Option<u64>, only: Option<&str>| {
        let span = BackfillRange {
            from: from.map(|n| fixture.at(n)),
            to: to.map(|n| fixture.at(n)),
            only: only.map(Into::into),
        };
        fixture
            .operations()
            .backfill(&fixture.world.invocation(), &span)
            .await
    };
    [2, 20].into_iter().for_each(|n| edit_quietly(&fixture, n));
    assert_eq!(sent_by_sync(&fixture).await, titles([]));
    backfill(Some(20), None, None).await.unwrap();
    assert_eq!(sent_by_sync(&fixture).await, titles([20]));
    backfill(None, None, Some("KB_TIPP")).await.unwrap();
    assert_eq!(sent_by_sync(&fixture).await, titles([2]));
    backfill(Some(5), Some(6), Some(TASK)).await.unwrap();
    backfill(Some(7), Some(8), Some(TASK)).await.unwrap();
    assert_eq!(sent_by_sync(&fixture).await, titles([8, 7, 6, 5]));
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
        let fixture = Fixture::new().await;
        fixture.add_titles(0..30);
        if cached {
            fixture.ingest.tick().await.unwrap();
        }
        let operations = fixture.operations();
        let invocation = fixture.world.invocation();
        for place in operations.cursors(&invocation).await.unwrap() {
            operations
                .set_cursor(&invocation, &place.name, fixture.at(26))
                .await
                .unwrap();
        }
        let places = operations.cursors(&invocation).await.unwrap();
        assert!(places.len() == 4 && places.iter().all(|place| place.at == Some(fixture.at(26))));
        assert_eq!(sent_by_sync(&fixture).await, titles([29, 28, 27, 26]));
        fixture.assert_cached().await;
        assert_eq!(verify(&fixture, false).await, []);

        edit_quietly(&fixture, 3);
        assert_eq!(sent_by_sync(&fixture).await, titles([3]));
        fixture.ask_for(&package_uuid(0)).await;
        fixture.push.tick().await.unwrap();
        fixture.assert_in_step(NORTH, &[]).await;
        let task = fixture.task(NORTH, Titles).await.to_string();
        assert!(
            operations
                .set_cursor(&invocation, &task, invocation.now() + MINUTE)
                .await
                .unwrap_err()
                .reason
                .contains("future")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn doctor_names_what_is_wrong_with_one_login_and_no_change() {
    let fixture = Fixture::new().await;
    let problems = async || {
        fixture.folio.wire().clear_log();
        let checks = fixture
            .operations()
            .doctor(&fixture.world.invocation())
            .await;
        assert_eq!(
            (
                checks.len(),
                fixture.folio.wire().count("login"),
                fixture.folio.chunks(NORTH).len()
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
    fixture.folio.forbid(NORTH, true);
    assert!(problems().await.contains("erm.pushkb.manage"));
    fixture.folio.set_password(NORTH, "another");
    assert!(
        problems()
            .await
            .contains("refused the user name or password")
    );
    fixture
        .folio
        .wire()
        .intercept(|_| Some(InjectedFault::status(503)));
    fixture
        .gokb
        .wire()
        .intercept(|_| Some(InjectedFault::status(404)));
    let both = problems().await;
    assert!(
        both.contains("HTTP 503") && both.contains("scroll: HTTP 404"),
        "{both}"
    );
}
