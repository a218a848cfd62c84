//! The index: what both search servers must do, and what the pipeline makes of it on each.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use shelfstream_standins::Fault;
use shelfstream_standins::fedora::Resource;

use crate::fixture::{Fixture, STREAM, on_both_servers, text};

on_both_servers!(
    the_server_keeps_its_conditions,
    a_hundred_events_cost_one_fetch_and_one_write,
    siblings_share_one_write,
    moved_and_vanished_nodes_and_empty_documents_go,
    a_rejected_node_is_parked_and_its_siblings_go_in,
    a_lost_reply_adds_nothing_twice,
    what_fin_wrote_is_merged_into_and_removed,
    a_crawl_clears_more_than_a_page_of_orphans,
    a_missing_write_alias_never_becomes_an_index,
);

/// Collects the action of each item that is sent to `_bulk`.
fn watch_writes(fixture: &Fixture) -> Arc<Mutex<Vec<String>>> {
    let writes = Arc::new(Mutex::new(Vec::new()));
    let seen_writes = writes.clone();
    fixture.search.intercept(move |seen| {
        let lines = seen
            .body
            .split(|byte| *byte == b'\n')
            .filter_map(|line| serde_json::from_slice::<Value>(line).ok());
        let actions = lines.filter_map(|line| {
            ["create", "index", "delete"]
                .into_iter()
                .find(|action| line[action]["_id"].is_string())
        });
        seen_writes
            .lock()
            .expect("no panic")
            .extend(actions.map(String::from));
        None
    });
    writes
}

async fn the_server_keeps_its_conditions(fixture: Fixture) {
    let definition = json!({"aliases": {"w": {}}, "mappings": {"properties": {"@graph.n": {"type": "integer"}}}});
    assert_eq!(fixture.ask("GET", "_alias/w", "").await.0, 404);
    assert_eq!(
        [
            fixture.ask("PUT", "i", &definition).await.0,
            fixture.ask("PUT", "i", &definition).await.0
        ],
        [200, 400]
    );
    assert_eq!(fixture.ask("GET", "_alias/w", "").await.0, 200);
    let write = async |alias: &str, action: &str, target: Value, n: Value| {
        let source = if action == "delete" {
            String::new()
        } else {
            format!("{}\n", json!({"@graph": [{"n": n}]}))
        };
        let body = format!("{}\n{source}", json!({action: target}));
        let (status, reply) = fixture
            .ask("POST", &format!("{alias}/_bulk?require_alias=true"), body)
            .await;
        assert_eq!(status, 200);
        reply["items"][0][action]["status"].clone()
    };
    let read = async |alias: &str| {
        fixture
            .ask("POST", &format!("{alias}/_mget"), json!({"ids": ["/a:b"]}))
            .await
            .1["docs"][0]
            .clone()
    };
    let as_read = |stored: Value| json!({"_id": "/a:b", "if_seq_no": stored["_seq_no"], "if_primary_term": stored["_primary_term"]});
    let id = || json!({"_id": "/a:b"});
    assert_eq!(read("w").await["found"], false);
    assert_eq!(write("w", "create", id(), json!("x")).await, 400);
    assert_eq!(
        [
            write("w", "create", id(), json!(1)).await,
            write("w", "create", id(), json!(1)).await
        ],
        [201, 409]
    );
    let first = as_read(read("w").await);
    assert_eq!(write("w", "index", first.clone(), json!(2)).await, 200);
    assert_eq!(
        [
            write("w", "index", first.clone(), json!(3)).await,
            write("w", "delete", first, json!(0)).await
        ],
        [409, 409]
    );
    let second = as_read(read("w").await);
    assert_eq!(
        [
            write("w", "delete", second.clone(), json!(0)).await,
            write("w", "index", second, json!(4)).await
        ],
        [200, 409]
    );
    assert_eq!(
        [
            write("w", "delete", id(), json!(0)).await,
            write("none", "create", id(), json!(1)).await
        ],
        [404, 404]
    );
    assert_eq!(
        read("none").await["error"]["type"],
        "index_not_found_exception"
    );
}

async fn a_hundred_events_cost_one_fetch_and_one_write(fixture: Fixture) {
    (0..100).for_each(|n| fixture.fedora.put("/item/a", Resource::named(n)));
    let writes = watch_writes(&fixture);
    fixture.sync().await;
    let gets = [fixture.fedora.gateway_wire(), fixture.fedora.wire()]
        .into_iter()
        .flat_map(|wire| wire.requests());
    let gets: Vec<String> = gets
        .filter(|seen| seen.method == "GET")
        .map(|seen| seen.path)
        .collect();
    assert_eq!(
        gets,
        [
            "/fcrepo/rest/item/a/svc:es-item-transform",
            "/fcrepo/rest/item/a/fcr:acl"
        ]
    );
    assert_eq!(*writes.lock().expect("no panic"), ["create"]);
    assert_eq!(fixture.world.aws.entries(STREAM).len(), 100);
    let node = &fixture.document("item", "/item/a").await["@graph"][0];
    assert_eq!(
        [&node["name"], &node["_"]["event"]["id"]],
        ["99", "urn:uuid:00000000-0000-4000-8000-000000000100"]
    );
}

async fn siblings_share_one_write(fixture: Fixture) {
    (0..30).for_each(|n| fixture.create(&[&format!("/item/{}/{n}", n % 3)]));
    let writes = watch_writes(&fixture);
    fixture.sync().await;
    assert_eq!(
        (
            fixture.search.count("_mget"),
            fixture.search.count("_bulk"),
            writes.lock().expect("no panic").len()
        ),
        (1, 1, 3)
    );
    assert_eq!(fixture.nodes("/item/1").await.len(), 10);
}

async fn moved_and_vanished_nodes_and_empty_documents_go(fixture: Fixture) {
    fixture.create(&["/item/a", "/item/a/1"]);
    fixture.fedora.edit("/item/a/1", |page| {
        page.parts = vec!["x".into(), "y".into()]
    });
    fixture.sync().await;
    fixture
        .fedora
        .edit("/item/a/1", |page| drop(page.parts.pop()));
    fixture.sync().await;
    assert_eq!(
        fixture.nodes("/item/a").await,
        ["/item/a", "/item/a/1", "/item/a/1#x"]
    );
    fixture
        .fedora
        .edit("/item/a/1", |page| page.document = Some("/item/b".into()));
    fixture.sync().await;
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a"]);
    assert_eq!(fixture.nodes("/item/b").await, ["/item/a/1", "/item/a/1#x"]);
    fixture.fedora.delete("/item/a/1");
    fixture.sync().await;
    assert_eq!(fixture.document("item", "/item/b").await, Value::Null);
}

async fn a_rejected_node_is_parked_and_its_siblings_go_in(fixture: Fixture) {
    fixture.create(&["/item/a", "/item/a/1", "/item/a/2", "/item/b"]);
    let answer = json!({"@id": "/item/a", "@graph": [{"@id": "/item/a/1", "position": "first"}]});
    fixture
        .fedora
        .edit("/item/a/1", |page| page.answer = Some(answer));
    fixture.sync().await;
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a", "/item/a/2"]);
    assert_eq!(fixture.nodes("/item/b").await, ["/item/b"]);
    let parked = fixture.world.parked("dbsync").await;
    assert_eq!(
        parked
            .iter()
            .map(|(parked, _)| (&*parked.stage, &*parked.id))
            .collect::<Vec<_>>(),
        [("worker/item", "/item/a/1")]
    );
    let row = &fixture.rows("action=error").await[0];
    assert!(
        text(&row["message"]).contains("mapper_parsing_exception") && row["retry_at"].is_null(),
        "{row}"
    );

    fixture.fedora.edit("/item/a/1", |page| page.answer = None);
    fixture
        .worker
        .invoke(shelfstream_harness::events::kinesis(0, [&parked[0].1]))
        .await
        .expect("a reply");
    assert_eq!(fixture.status("/item/a/1").await, "item updated");
}

async fn a_lost_reply_adds_nothing_twice(fixture: Fixture) {
    fixture.create(&["/item/a", "/item/a/1"]);
    fixture.search.fail_next(1, "_bulk", Fault::LoseReply);
    fixture.sync().await;
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a", "/item/a/1"]);
    assert_eq!(fixture.status("/item/a").await, "item updated");
}

async fn what_fin_wrote_is_merged_into_and_removed(fixture: Fixture) {
    fixture.create(&["/item/first"]);
    fixture.sync().await;
    fixture
        .plant(
            "/item/old",
            &[
                "/item/old/1",
                "/item/old/1#stale",
                "/item/old/2",
                "/item/old/2#part",
                "/item/old/22",
            ],
        )
        .await;
    fixture.refresh().await;
    fixture.fedora.purge("/item/old/2");
    fixture.sync().await;
    assert_eq!(
        fixture.document("item", "/item/old").await["roles"],
        json!(["staff"])
    );
    fixture.create(&["/item/old/1"]);
    fixture.sync().await;
    assert_eq!(
        fixture.nodes("/item/old").await,
        ["/item/old/1", "/item/old/22"]
    );
}

async fn a_crawl_clears_more_than_a_page_of_orphans(fixture: Fixture) {
    fixture.create(&["/item", "/item/kept"]);
    fixture.sync().await;
    for n in 0..120 {
        fixture
            .plant(&format!("/item/{n}"), &[&format!("/item/{n}")])
            .await;
    }
    assert_eq!(fixture.verdict().await.invented.len(), 120);
    fixture.reindex(json!({"path": "/item"})).await;
    assert_eq!(
        fixture.verdict().await.to_string(),
        "1 changed, 1 delivered, 0 parked, 0 lost"
    );
}

async fn a_missing_write_alias_never_becomes_an_index(fixture: Fixture) {
    fixture
        .ask("PUT", "item-1", json!({"aliases": {"item-read": {}}}))
        .await;
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    assert_eq!(
        fixture.status("/item/a").await,
        "item error the index exists, and the alias item-write does not"
    );
    assert_eq!(
        fixture.ask("POST", "item-write/_search", json!({})).await.0,
        404
    );
}

#[tokio::test(start_paused = true)]
async fn requests_can_be_signed() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a", "/item/b"]);
    let batches = fixture.batches().await;
    fixture
        .worker_with(&[("SEARCH_AUTH", "sigv4")])
        .invoke(batches[0].clone())
        .await
        .unwrap();
    assert_eq!(fixture.status("/item/a").await, "item updated");
    assert!(
        fixture
            .search
            .requests()
            .iter()
            .all(|seen| seen.header("x-amz-security-token") == Some("session"))
    );
    fixture
        .worker_with(&[("SEARCH_AUTH", "none")])
        .invoke(batches[1].clone())
        .await
        .unwrap();
    assert!(fixture.status("/item/b").await.contains("HTTP 401"));
}

#[tokio::test(start_paused = true)]
async fn a_throttled_item_is_sent_again_and_a_body_too_large_is_split() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    let throttled = json!({"errors": true, "items": [{"create": {"status": 429, "error": {"type": "anything"}}}]});
    fixture
        .search
        .fail_next(2, "_bulk", Fault::json(200, throttled));
    fixture.sync().await;
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a"]);

    fixture
        .search
        .intercept(|seen| (seen.body_len > 5_000).then(|| Fault::html(413, "Too large")));
    (0..40).for_each(|n| fixture.create(&[&format!("/item/{n}")]));
    fixture
        .fedora
        .put("/item/huge", Resource::named("x".repeat(5_000)));
    fixture.sync().await;
    assert_eq!(fixture.verdict().await.lost, ["item /item/huge"]);
    assert_eq!(fixture.world.parked("dbsync").await[0].0.id, "/item/huge");
}
