//! Pointers, pausing, counts and status through the API.

use std::time::Duration;

use serde_json::{Value, json};
use shelfstream_harness::memory::Mishap;
use shelfstream_pushkb::config::Kind::Titles;
use shelfstream_standins::folio::Login;
use shelfstream_standins::gokb::package_uuid;
use tokio::time::sleep;

use crate::fixture::{Fixture, MINUTE, NORTH, titles, yaml};

async fn source_path(fixture: &Fixture) -> String {
    format!("/sources/gokbsource/{}", fixture.source(Titles).await)
}

#[tokio::test(start_paused = true)]
async fn b12_resetting_an_existing_task_sends_everything_again() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..5);
    fixture.sync().await;
    let reset = fixture.control("resetPointers", Value::Null).await;
    assert!(
        ["footPointer", "lastSentPointer", "destinationHeadPointer"]
            .iter()
            .all(|name| reset[name] == "1970-01-01T00:00:00Z")
    );
    fixture.push.tick().await.unwrap();
    assert_eq!(
        (fixture.sizes(), fixture.get("/pushtasks/count").await),
        (vec![5, 5], json!(2))
    );
}

#[tokio::test(start_paused = true)]
async fn w10_a_reset_beats_a_running_ingest() {
    let fixture = Fixture::new().await;
    fixture.add_titles(50_000..50_015);
    fixture.ingest.tick().await.unwrap();
    fixture.add_titles(0..1);
    fixture.touch(50_000);
    fixture.gokb.wire().set_latency(Duration::from_secs(2));
    let reset = async {
        sleep(Duration::from_secs(3)).await;
        fixture
            .expect(
                200,
                "PUT",
                &format!("{}/resetPointer", source_path(&fixture).await),
                Value::Null,
            )
            .await
    };
    let (ingested, source) = tokio::join!(fixture.ingest.tick(), reset);
    ingested.unwrap();
    assert_eq!(
        (&source["pointer"], fixture.ingested().await.pointer),
        (&Value::Null, None)
    );
    fixture.sync().await;
    fixture.assert_cached().await;
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn a_source_can_be_read_from_a_date() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..2);
    fixture.add_titles(50_000..50_002);
    let path = format!("{}/pointer", source_path(&fixture).await);
    fixture
        .expect(
            400,
            "PUT",
            &path,
            json!({"pointer": "2099-01-01T00:00:00Z"}),
        )
        .await;
    fixture
        .expect(200, "PUT", &path, json!({"pointer": fixture.at(40_000)}))
        .await;
    fixture.sync().await;
    assert_eq!(fixture.requests(NORTH), [titles([50_001, 50_000])]);
}

#[tokio::test(start_paused = true)]
async fn a_task_can_be_set_to_a_date_or_created_at_one() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..3);
    fixture.sync().await;
    sleep(MINUTE).await;
    let between = fixture.world.clock.now();
    sleep(MINUTE).await;
    fixture.add_titles(3..5);
    fixture.sync().await;
    let mut task = fixture
        .control("pointers", json!({"footPointer": between}))
        .await;
    assert_eq!(task["footPointer"], json!(between));
    fixture.push.tick().await.unwrap();

    fixture
        .expect(
            204,
            "DELETE",
            &format!("/pushtasks/{}", task["id"].as_str().unwrap()),
            Value::Null,
        )
        .await;
    task["destinationHeadPointer"] = Value::Null;
    fixture.expect(201, "POST", "/pushtasks", task).await;
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.sizes(), [3, 2, 2, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_pause_stops_a_running_push_and_outlasts_the_yaml() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..30);
    fixture.ingest.tick().await.unwrap();
    fixture
        .during_the_first_chunk(async {
            assert_eq!(fixture.control("pause", Value::Null).await["paused"], true);
        })
        .await;
    fixture.apply(&yaml(&[(NORTH, Login::Okapi)])).await;
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.sizes(), [10]);
    fixture.control("resume", Value::Null).await;
    fixture.push.tick().await.unwrap();
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn records_are_counted_by_source_and_package() {
    let fixture = Fixture::new().await;
    fixture.add_packages(0..2);
    fixture.add_titles(0..7);
    fixture.add_full_titles(7..10, 1);
    let source = fixture.source(Titles).await;
    let package = package_uuid(1);
    for _ in 0..2 {
        fixture.ingest.tick().await.unwrap();
        for (query, count) in [
            (String::new(), 12),
            (format!("filterContext={package}"), 12),
            (format!("sourceId={source}"), 10),
            (format!("sourceId={source}&filterContext={package}"), 3),
            (format!("sourceId={package}"), 0),
        ] {
            assert_eq!(
                fixture.get(&format!("/sourcerecords/count?{query}")).await,
                count,
                "{query}"
            );
        }
        sleep(MINUTE * 60).await;
        fixture.touch(8);
    }
}

#[tokio::test(start_paused = true)]
async fn clearing_empties_the_cache_and_leaves_the_pointers() {
    let fixture = Fixture::tuned(&[("OVERLAP_SECONDS", "0")]).await;
    fixture.add_titles(0..25);
    fixture.sync().await;
    let before = (fixture.pointers().await, fixture.ingested().await.pointer);
    fixture
        .expect(204, "DELETE", "/sourcerecords/clearRecords", Value::Null)
        .await;
    assert_eq!(
        (fixture.pointers().await, fixture.ingested().await.pointer),
        before
    );
    assert_eq!(fixture.get("/sourcerecords/count").await, 0);
    fixture.control("resetPointers", Value::Null).await;
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.sizes(), [10, 10, 5]);

    // The next pass finds the newest title again, and deletes the rows of the others.
    fixture.ingest.tick().await.unwrap();
    assert_eq!(
        fixture
            .world
            .aws
            .rows("pushkb")
            .iter()
            .filter(|row| row.key.partition.starts_with("record#"))
            .count(),
        1
    );
    fixture
        .expect(
            200,
            "PUT",
            &format!("{}/resetPointer", source_path(&fixture).await),
            Value::Null,
        )
        .await;
    fixture.sync().await;
    fixture.assert_cached().await;
    assert_eq!(fixture.sizes(), [10, 10, 5, 10, 10, 5]);
}

#[tokio::test(start_paused = true)]
async fn the_status_of_a_task_shows_its_work_its_failure_and_its_replays() {
    let fixture = Fixture::tuned(&[("PUSH_SCHEDULE", "rate(2 minutes)")]).await;
    let id = fixture.task(NORTH, Titles).await;
    let status = async || {
        let page = fixture.get("/dutycycletasks").await;
        assert_eq!(page["totalSize"], 4);
        page["content"]
            .as_array()
            .unwrap()
            .iter()
            .find(|row| row["id"] == json!(id))
            .unwrap()
            .clone()
    };
    fixture.add_titles(0..15);
    fixture.ingest.tick().await.unwrap();
    fixture.push_only(1).await;
    fixture.ask_for("p").await;
    let failed = status().await;
    assert_eq!(
        json!([
            failed["taskStatus"],
            failed["failedAttempts"],
            failed["taskInterval"]
        ]),
        json!(["IDLE", 1, 120_000])
    );
    let data = &failed["additionalData"];
    assert!(data["lastError"].as_str().unwrap().ends_with("HTTP 503"));
    assert_eq!(
        json!([
            data["lastSession"]["settled"],
            data["temporaryTasksPending"]
        ]),
        json!([10, 1])
    );

    let reset = fixture
        .expect(
            200,
            "PUT",
            &format!("/dutycycletasks/{id}/reset"),
            Value::Null,
        )
        .await;
    assert_eq!(reset["status"], "success");
    fixture
        .during_the_first_chunk(async { assert_eq!(status().await["taskStatus"], "IN_PROGRESS") })
        .await;
    assert_eq!(status().await["failedAttempts"], 0);
}

#[tokio::test(start_paused = true)]
async fn health_is_down_while_the_table_or_the_vault_is() {
    for action in ["GetItem", "GetSecretValue"] {
        let fixture = Fixture::new().await;
        fixture
            .world
            .aws
            .intercept(move |call| (call.action == action).then_some(Mishap::Fail));
        let down = fixture.api.request("GET", "/health", &[], b"").await;
        assert_eq!((down.status, down.body), (503, json!({"status": "DOWN"})));
        fixture.world.aws.heal();
        assert_eq!(fixture.get("/health").await, json!({"status": "UP"}));
    }
}
