//! Seven failures that fin met in service.

use std::time::Duration;

use serde_json::{Value, json};
use shelfstream_standins::Fault;
use shelfstream_standins::fedora::Resource;

use crate::fixture::{Fixture, on_both_servers};

on_both_servers!(
    two_workers_on_siblings_keep_both_nodes,
    deleting_what_was_never_indexed_touches_nothing,
    a_forbidden_parent_takes_its_children_and_not_its_namesake,
    reindexing_a_deleted_path_removes_it,
    a_resource_without_a_transform_is_one_node,
);

async fn two_workers_on_siblings_keep_both_nodes(fixture: Fixture) {
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    fixture.create(&["/item/a/1", "/item/a/2"]);
    let batches = fixture.batches().await;
    fixture.search.clear_log();
    // Both have read the document before either write lands.
    fixture
        .search
        .fail_next(2, "_bulk", Fault::Delay(Duration::from_secs(1)));
    let other = fixture.worker_with(&[]);
    let (one, two) = tokio::join!(
        fixture.worker.invoke(batches[0].clone()),
        other.invoke(batches[1].clone())
    );
    assert!(one.is_ok() && two.is_ok());
    assert_eq!(fixture.search.count("_bulk"), 3, "one of them lost a race");
    assert_eq!(
        fixture.nodes("/item/a").await,
        ["/item/a", "/item/a/1", "/item/a/2"]
    );
}

#[tokio::test(start_paused = true)]
async fn an_acl_change_queues_one_reindex_whose_types_are_uris() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a", "/item/a/1"]);
    fixture.sync().await;
    let before = fixture.queued(0).len();
    fixture
        .fedora
        .set_acl("/item/a", Some(&["protected"]), false);
    fixture.sync().await;
    let reindexes: Vec<Value> = fixture
        .queued(before)
        .into_iter()
        .filter(|record| record["updateTypes"] == json!(["Reindex"]))
        .collect();
    assert_eq!(
        reindexes
            .iter()
            .map(|record| &record["path"])
            .collect::<Vec<_>>(),
        ["/item/a"]
    );
    assert_eq!(
        reindexes[0]["containerTypes"],
        json!([
            "http://www.w3.org/ns/ldp#BasicContainer",
            "http://fedora.info/definitions/v4/repository#Container"
        ])
    );
    assert_eq!(
        fixture.document("item", "/item/a").await["roles"],
        json!(["protected-/item/a", "admin"])
    );
    assert_eq!(
        fixture.status("/item/a/fcr:acl").await,
        "item ignored http://fedora.info/definitions/v4/webac#Acl container"
    );
}

async fn deleting_what_was_never_indexed_touches_nothing(fixture: Fixture) {
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    fixture.refresh().await;
    fixture.search.clear_log();
    fixture.fedora.purge("/item/zzz");
    fixture.sync().await;
    assert_eq!(
        (
            fixture.search.count("item-write/_search"),
            fixture.search.count("_bulk")
        ),
        (1, 0)
    );
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a"]);
}

async fn a_forbidden_parent_takes_its_children_and_not_its_namesake(fixture: Fixture) {
    fixture.create(&["/item/a", "/item/a/1", "/item/ab"]);
    fixture.sync().await;
    fixture.fedora.edit("/item/a", |item| item.forbidden = true);
    fixture.sync().await;
    assert_eq!(fixture.document("item", "/item/a").await, Value::Null);
    assert_eq!(
        fixture.status("/item/a").await,
        "item ignored inaccessible: 403 | page-search ignored inaccessible: 403"
    );
    assert_eq!(
        fixture.status("/item/a/1").await,
        "item ignored parent /item/a inaccessible: 403"
    );
    assert_eq!(fixture.nodes("/item/ab").await, ["/item/ab"]);
}

async fn reindexing_a_deleted_path_removes_it(fixture: Fixture) {
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    fixture.fedora.delete("/item/a");
    assert_eq!(
        fixture.reindex(json!({"path": "/item/a"})).await["queued"],
        1
    );
    assert_eq!(fixture.document("item", "/item/a").await, Value::Null);
    assert_eq!(
        fixture.status("/item/a").await,
        "item deleted Not Found: 410"
    );
}

#[tokio::test(start_paused = true)]
async fn time_in_a_backlog_is_not_time_at_work() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    fixture.send(&fixture.fedora.take_events()).await;
    tokio::time::sleep(Duration::from_secs(11 * 60)).await;
    fixture
        .fedora
        .gateway_wire()
        .set_latency(Duration::from_secs(10));
    fixture.drain().await;
    assert_eq!(fixture.status("/item/a").await, "item updated");
}

#[tokio::test(start_paused = true)]
async fn two_first_writes_make_one_row_counted_twice() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    let batch = fixture.batches().await.remove(0);
    // Both have seen that there is no row before either writes one.
    fixture.fedora.wire().set_latency(Duration::from_secs(1));
    let other = fixture.worker_with(&[]);
    let (one, two) = tokio::join!(fixture.worker.invoke(batch.clone()), other.invoke(batch));
    assert!(one.is_ok() && two.is_ok());
    assert_eq!(
        fixture
            .rows("path=/item/a")
            .await
            .iter()
            .map(|row| &row["update_count"])
            .collect::<Vec<_>>(),
        [2]
    );
}

async fn a_resource_without_a_transform_is_one_node(fixture: Fixture) {
    let types = vec!["http://schema.org/Collection".into()];
    fixture.fedora.put(
        "/collection/c",
        Resource {
            types,
            ..Resource::named("Maps")
        },
    );
    fixture.sync().await;
    let document = fixture.document("collection", "/collection/c").await;
    let nodes = document["@graph"].as_array().expect("a graph");
    assert_eq!(
        (&document["@id"], nodes.len()),
        (&json!("/collection/c"), 1)
    );
    assert_eq!(
        [&nodes[0]["@id"], &nodes[0]["name"]],
        ["/collection/c", "Maps"]
    );
    fixture.fedora.delete("/collection/c");
    fixture.sync().await;
    assert_eq!(
        fixture.document("collection", "/collection/c").await,
        Value::Null
    );
}
