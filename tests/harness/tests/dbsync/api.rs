//! The HTTP service.

use serde_json::{Value, json};
use shelfstream_harness::world::API_TOKEN;

use crate::fixture::{Fixture, text};

#[tokio::test(start_paused = true)]
async fn every_route_needs_a_bearer() {
    let fixture = Fixture::new().await;
    let job = "/reindex/00000000-0000-4000-8000-000000000000";
    for (method, target) in [
        ("POST", "/events"),
        ("GET", "/status"),
        ("POST", "/reindex"),
        ("GET", "/reindex"),
        ("GET", job),
        ("DELETE", job),
    ] {
        for headers in [&[][..], &[("authorization", "Bearer wrong")]] {
            assert_eq!(
                fixture
                    .api
                    .request(method, target, headers, b"{}")
                    .await
                    .status,
                401,
                "{method} {target}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn events_come_singly_in_lists_and_with_headers() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    let event = fixture.fedora.take_events().remove(0);
    let header = "edu.ucdavis.library.eventType";
    assert_eq!(
        fixture.api.call("POST", "/events", &event).await.status,
        202
    );
    let list = json!([event, 7, {"headers": {header: "Reindex"}, "body": {"@id": "/item/b"}}]);
    let receipt = fixture.api.call("POST", "/events", &list).await.body;
    assert_eq!([&receipt["queued"], &receipt["parked"][0]["index"]], [2, 1]);
    let bearer = format!("Bearer {API_TOKEN}");
    let post = async |body: &[u8]| {
        fixture
            .api
            .request(
                "POST",
                "/events",
                &[("authorization", &bearer), (header, "Reindex")],
                body,
            )
            .await
            .status
    };
    assert_eq!(
        [
            post(br#" {"@id": "/item/c"}"#).await,
            post(b"{").await,
            post(b"").await
        ],
        [202, 400, 400]
    );
    assert_eq!(
        post(json!(vec![0; 1_001]).to_string().as_bytes()).await,
        413
    );
    assert_eq!(
        fixture
            .queued(0)
            .iter()
            .map(|record| &record["path"])
            .collect::<Vec<_>>(),
        ["/item/a", "/item/a", "/item/b", "/item/c"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_row_has_fins_columns() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    let id = fixture.rows("").await[0]["update_status_id"].clone();
    tokio::time::sleep(std::time::Duration::from_secs(60)).await;
    let answer =
        json!({"@id": "/item/a", "@graph": [{"@id": "/item/a", "_": {"source": {"type": "git"}}}]});
    fixture
        .fedora
        .edit("/item/a", |item| item.answer = Some(answer));
    fixture.sync().await;
    let wanted = json!({
        "update_status_id": id, "created": "2026-03-10T12:00:00Z", "updated": "2026-03-10T12:01:00Z",
        "path": "/item/a", "model": "item",
        "event_id": "urn:uuid:00000000-0000-4000-8000-000000000002", "event_timestamp": "2026-03-10T12:01:00Z",
        "update_types": ["Update"], "workflow_types": [],
        "container_types": ["http://www.w3.org/ns/ldp#BasicContainer", "http://fedora.info/definitions/v4/repository#Container"],
        "action": "updated", "message": null,
        "transform_service": "http://gateway/fcrepo/rest/item/a/svc:es-item-transform",
        "db_response": {"_id": "/item/a", "result": "updated", "status": 200}, "db_id": "/item/a",
        "validate_response_id": null, "source": {"type": "git"}, "update_count": 2, "retry_at": null,
    });
    assert_eq!(fixture.rows("").await, [wanted]);
}

#[tokio::test(start_paused = true)]
async fn rows_are_found_by_path_prefix_and_action_a_page_at_a_time() {
    let fixture = Fixture::new().await;
    fixture.create(&[
        "/item/a",
        "/item/a/1",
        "/item/a/2",
        "/item/a/3",
        "/item/ab",
        "/other",
    ]);
    fixture.sync().await;
    fixture.fedora.delete("/item/a/2");
    fixture.sync().await;
    let paths = async |query: &str| {
        let mut paths = Vec::new();
        let mut after = String::new();
        loop {
            let page = fixture
                .api
                .call(
                    "GET",
                    &format!("/status?limit=2&{query}{after}"),
                    &Value::Null,
                )
                .await
                .body;
            paths.extend(
                page["rows"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|row| text(&row["path"]).to_owned()),
            );
            let Some(next) = page["next"].as_str() else {
                return paths.join(" ");
            };
            after = format!("&after={}", next.replace('#', "%23"));
        }
    };
    assert_eq!(paths("path=/item/a").await, "/item/a");
    assert_eq!(
        paths("prefix=/item/a/").await,
        "/item/a/1 /item/a/2 /item/a/3"
    );
    assert_eq!(
        paths("prefix=/item/a&action=updated").await,
        "/item/a /item/a/1 /item/a/3 /item/ab"
    );
    assert_eq!(
        [paths("action=delete").await, paths("action=deleted").await],
        ["/item/a/2", "/item/a/2"]
    );
    assert_eq!(paths("model=").await, "/other");
    assert!(fixture.rows("prefix=/item/&after=/zzz").await.is_empty());
    let expiring = fixture
        .world
        .aws
        .rows("dbsync")
        .into_iter()
        .filter(|row| row.key.partition == "status" && row.number("expires").is_some());
    assert_eq!(
        expiring.map(|row| row.key.sort).collect::<Vec<_>>(),
        ["/item/a/2#item"]
    );
}

#[tokio::test(start_paused = true)]
async fn bad_requests_name_their_mistake() {
    let fixture = Fixture::new().await;
    for (target, body, words) in [
        ("/status?action=gone", Value::Null, "must be updated"),
        ("/status?limit=0", Value::Null, "from 1 to 1000"),
        ("/status?prefix=item", Value::Null, "start with /"),
        ("/status?prefix=/a&path=/a", Value::Null, "not both"),
        ("/status?pth=/a", Value::Null, "pth"),
        ("/reindex", json!({}), "either a path or an action"),
        (
            "/reindex",
            json!({"path": "/a/../b"}),
            "path: a path must not",
        ),
        (
            "/reindex",
            json!({"action": "error", "follow": ["hasPart"]}),
            "only with a crawl",
        ),
    ] {
        let answer = fixture
            .api
            .call(if body.is_null() { "GET" } else { "POST" }, target, &body)
            .await;
        assert!(
            answer.status == 400 && text(&answer.body["error"]).contains(words),
            "{target}: {answer:?}"
        );
    }
    assert_eq!(
        fixture
            .api
            .call("GET", "/reindex/7", &Value::Null)
            .await
            .status,
        404
    );
}
