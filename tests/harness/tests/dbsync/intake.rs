//! From a broker's batch to the stream.

use serde_json::{Value, json};
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::world::API_TOKEN;
use shelfstream_harness::{events, repository, root};

use crate::fixture::{Fixture, STREAM};

fn update(id: &str) -> Value {
    json!({"id": "urn:uuid:1", "type": ["Update"], "published": "2026-01-01T00:00:00Z", "object": {"id": id}})
}

#[tokio::test(start_paused = true)]
async fn unreadable_messages_are_parked_and_the_rest_go_on() {
    let fixture = Fixture::new().await;
    let long = format!("/item/{}", "x".repeat(800));
    let good = [
        update("/item/a").to_string(),
        format!("\0S\u{77}12345{}", update(&long)),
    ];
    let ids = [
        "/item/../../admin".into(),
        "https://elsewhere.example/a".into(),
        long.repeat(2),
    ];
    let bad = [
        "{\"id\":".into(),
        String::new(),
        "[]".into(),
        "[".repeat(100_000),
    ];
    let bad: Vec<String> = bad
        .into_iter()
        .chain(ids.map(|id: String| update(&id).to_string()))
        .collect();
    let receipt = fixture
        .intake
        .invoke(events::rabbit_mq(bad.iter().chain(&good)))
        .await
        .unwrap();
    assert_eq!(
        receipt["parked"][0]["reason"],
        "the message is not JSON: EOF while parsing a value at line 1 column 6"
    );
    assert_eq!(
        fixture
            .queued(0)
            .iter()
            .map(|record| &record["path"])
            .collect::<Vec<_>>(),
        ["/item/a", &long]
    );
    let parked = fixture.world.parked("dbsync").await;
    assert!(
        parked.len() == bad.len()
            && bad
                .iter()
                .all(|body| parked.iter().any(|(_, payload)| payload == body.as_bytes()))
    );

    let receipt = fixture
        .intake
        .invoke(json!({"messages": [{"data": "not base64!"}, {}, 7]}))
        .await
        .unwrap();
    assert_eq!(receipt["parked"].as_array().unwrap().len(), 3);
    fixture
        .worker
        .invoke(events::kinesis(0, ["junk"]))
        .await
        .unwrap();
    assert_eq!(
        fixture.world.parked("dbsync").await.last().unwrap().1,
        b"junk"
    );
}

#[tokio::test(start_paused = true)]
async fn the_older_reindex_takes_its_id_and_time_from_the_broker() {
    let fixture = Fixture::new().await;
    let body = [json!({"@id": "/item/a", "@type": ["urn:kind"]}).to_string()];
    let header = "edu.ucdavis.library.eventType";
    let mut active = events::active_mq(&body);
    let mut rabbit = events::rabbit_mq(&body);
    let message = &mut active["messages"][0];
    message["messageID"] = json!("m");
    message["timestamp"] = json!(1_000);
    message["properties"] = json!({header: "Reindex"});
    rabbit["rmqMessagesByQueue"]["dbsync::/"][0]["basicProperties"] = json!({"messageId": "m", "timestamp": "Jan 1, 1970, 12:00:01 AM", "headers": {header: {"bytes": b"Reindex"}}});
    for batch in [active, rabbit] {
        fixture.intake.invoke(batch).await.unwrap();
    }
    let wanted = json!({"v": 1, "queuedAt": "2026-03-10T12:00:00Z", "kind": "look", "path": "/item/a", "eventId": "m",
        "eventTimestamp": "1970-01-01T00:00:01Z", "updateTypes": ["Reindex"], "containerTypes": ["urn:kind"]});
    assert_eq!(fixture.queued(0), [wanted.clone(), wanted]);
}

#[tokio::test(start_paused = true)]
async fn health_checks_are_skipped() {
    let fixture = Fixture::new().await;
    let mut probe = update("/item/a");
    probe["object"]["type"] = json!(["http://digital.ucdavis.edu/schema#IntegrationTest"]);
    let ping = json!({"@type": ["http://digital.ucdavis.edu/schema#IntegrationTestPing"]});
    assert_eq!(
        fixture.send(&[probe, ping, update("/activemq/1")]).await,
        json!({"queued": 0, "skipped": 3, "parked": []})
    );
}

#[tokio::test(start_paused = true)]
async fn a_failed_hand_off_fails_the_batch() {
    let fixture = Fixture::new().await;
    fixture
        .world
        .aws
        .intercept(|call| (call.resource == STREAM).then_some(Mishap::Fail));
    assert!(
        fixture
            .intake
            .invoke(events::active_mq([update("/item/a").to_string()]))
            .await
            .is_err()
    );
    assert_eq!(
        fixture
            .api
            .call("POST", "/events", &update("/item/a"))
            .await
            .status,
        503
    );
}

#[tokio::test(start_paused = true)]
async fn every_sample_event_does_its_work() {
    let fixture = Fixture::new().await;
    repository::ingest(&fixture.fedora, 0, 0);
    let samples = [
        (&fixture.intake, "intake/activemq"),
        (&fixture.intake, "intake/rabbitmq"),
        (&fixture.api, "api/url"),
        (&fixture.worker, "worker/stream"),
        (&fixture.reindexer, "reindexer/tick"),
    ];
    for (function, name) in samples {
        let event =
            std::fs::read_to_string(root().join(format!("events/dbsync-{name}.json"))).unwrap();
        function
            .invoke(
                serde_json::from_str(&event.replace("REPLACE-WITH-THE-API-TOKEN", API_TOKEN))
                    .unwrap(),
            )
            .await
            .unwrap();
        fixture.drain().await;
    }
    assert_eq!(
        fixture.rows(&format!("path={}", repository::item(0))).await[0]["update_count"],
        4
    );
}
