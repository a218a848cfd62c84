//! Rows as the first release stored them.

use serde_json::Value;
use shelfstream_delivery::Backends;
use shelfstream_delivery::payload::Payloads;
use shelfstream_delivery::table::{Index, Key, Row};

use crate::fixture::Fixture;

const STATUS: &str = r#"{"path":"/item/a/1","model":"item","status":{
    "update_status_id":"00000000-0000-4000-8000-000000000001","created":"2026-03-01T00:00:00Z",
    "updated":"2026-03-01T00:00:00Z","path":"/item/a/1","model":"item","event_id":"e",
    "event_timestamp":"2026-03-01T00:00:00Z","update_types":["Create"],"container_types":[],"workflow_types":[],
    "action":"updated","message":null,"transform_service":null,"db_response":null,"db_id":"/item/old",
    "validate_response_id":null,"source":null,"update_count":1,"retry_at":null},
    "standing":"present","holds":true,"rolesFrom":"/item/old","failingSince":null}"#;
const HOLDINGS: &str = r#"{"/item/old":{"nodes":["/item/a/1"],"keys":[]}}"#;
const MARK: &str = r#"{"waitingSince":"2026-03-10T11:59:00Z","finishedAt":null}"#;

#[tokio::test(start_paused = true)]
async fn a_status_and_a_shards_mark_are_taken_up() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    fixture.plant("/item/old", &["/item/a/1"]).await;
    let table = fixture.world.aws.table("dbsync");
    let payloads = Payloads::new(fixture.world.aws.bucket("dbsync"), "");
    let row = Row::new(Key::new("status", "/item/a/1#item"))
        .with_text("doc", STATUS)
        .with_text("token", "t");
    let row = row.indexed(Index("byAction"), "updated", "/item/a/1#item");
    table
        .put(payloads.attach(row, HOLDINGS.as_bytes()).await.unwrap())
        .await
        .unwrap();
    table
        .put(Row::new(Key::new("queue", "shard#1")).with_text("doc", MARK))
        .await
        .unwrap();
    let page = fixture
        .api
        .call("GET", "/status?action=updated", &Value::Null)
        .await
        .body;
    assert_eq!(page["queue"]["behind_seconds"], 60);
    assert_eq!(
        page["rows"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| &row["path"])
            .collect::<Vec<_>>(),
        ["/item/a", "/item/a/1"]
    );

    fixture.create(&["/item/a/1"]);
    fixture.sync().await;
    assert!(fixture.verdict().await.is_clean());
    assert_eq!(fixture.rows("path=/item/a/1").await[0]["update_count"], 2);
}
