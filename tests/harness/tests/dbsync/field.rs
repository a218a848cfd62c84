//! Seven failures that fin met in service.

use std::time::Duration;

use serde_json::{Value, json};
use shelfstream_standins::Fault;
use shelfstream_standins::fedora::Resource;

use crate::rig::{Rig, on_both_servers};

on_both_servers!(
    two_workers_on_siblings_keep_both_nodes,
    deleting_what_was_never_indexed_touches_nothing,
    a_forbidden_parent_takes_its_children_and_not_its_namesake,
    reindexing_a_deleted_path_removes_it,
    a_resource_without_a_transform_is_one_node,
);

async fn two_workers_on_siblings_keep_both_nodes(rig: Rig) {
    rig.create(&["/item/a"]);
    rig.sync().await;
    rig.create(&["/item/a/1", "/item/a/2"]);
    let batches = rig.batches().await;
    rig.search.clear_log();
    // Both have read the document before either write lands.
    rig.search
        .fail_next(2, "_bulk", Fault::Delay(Duration::from_secs(1)));
    let other = rig.worker_with(&[]);
    let (one, two) = tokio::join!(
        rig.worker.invoke(batches[0].clone()),
        other.invoke(batches[1].clone())
    );
    assert!(one.is_ok() && two.is_ok());
    assert_eq!(rig.search.count("_bulk"), 3, "one of them lost a race");
    assert_eq!(
        rig.nodes("/item/a").await,
        ["/item/a", "/item/a/1", "/item/a/2"]
    );
}

#[tokio::test(start_paused = true)]
async fn an_acl_change_queues_one_reindex_whose_types_are_uris() {
    let rig = Rig::new().await;
    rig.create(&["/item/a", "/item/a/1"]);
    rig.sync().await;
    let before = rig.queued(0).len();
    rig.fedora.set_acl("/item/a", Some(&["protected"]), false);
    rig.sync().await;
    let reindexes: Vec<Value> = rig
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
        rig.document("item", "/item/a").await["roles"],
        json!(["protected-/item/a", "admin"])
    );
    assert_eq!(
        rig.status("/item/a/fcr:acl").await,
        "item ignored http://fedora.info/definitions/v4/webac#Acl container"
    );
}

async fn deleting_what_was_never_indexed_touches_nothing(rig: Rig) {
    rig.create(&["/item/a"]);
    rig.sync().await;
    rig.refresh().await;
    rig.search.clear_log();
    rig.fedora.purge("/item/zzz");
    rig.sync().await;
    assert_eq!(
        (
            rig.search.count("item-write/_search"),
            rig.search.count("_bulk")
        ),
        (1, 0)
    );
    assert_eq!(rig.nodes("/item/a").await, ["/item/a"]);
}

async fn a_forbidden_parent_takes_its_children_and_not_its_namesake(rig: Rig) {
    rig.create(&["/item/a", "/item/a/1", "/item/ab"]);
    rig.sync().await;
    rig.fedora.edit("/item/a", |item| item.forbidden = true);
    rig.sync().await;
    assert_eq!(rig.document("item", "/item/a").await, Value::Null);
    assert_eq!(
        rig.status("/item/a").await,
        "item ignored inaccessible: 403 | page-search ignored inaccessible: 403"
    );
    assert_eq!(
        rig.status("/item/a/1").await,
        "item ignored parent /item/a inaccessible: 403"
    );
    assert_eq!(rig.nodes("/item/ab").await, ["/item/ab"]);
}

async fn reindexing_a_deleted_path_removes_it(rig: Rig) {
    rig.create(&["/item/a"]);
    rig.sync().await;
    rig.fedora.delete("/item/a");
    assert_eq!(rig.reindex(json!({"path": "/item/a"})).await["queued"], 1);
    assert_eq!(rig.document("item", "/item/a").await, Value::Null);
    assert_eq!(rig.status("/item/a").await, "item deleted Not Found: 410");
}

#[tokio::test(start_paused = true)]
async fn time_in_a_backlog_is_not_time_at_work() {
    let rig = Rig::new().await;
    rig.create(&["/item/a"]);
    rig.send(&rig.fedora.take_events()).await;
    tokio::time::sleep(Duration::from_secs(11 * 60)).await;
    rig.fedora
        .gateway_wire()
        .set_latency(Duration::from_secs(10));
    rig.drain().await;
    assert_eq!(rig.status("/item/a").await, "item updated");
}

#[tokio::test(start_paused = true)]
async fn two_first_writes_make_one_row_counted_twice() {
    let rig = Rig::new().await;
    rig.create(&["/item/a"]);
    let batch = rig.batches().await.remove(0);
    // Both have seen that there is no row before either writes one.
    rig.fedora.wire().set_latency(Duration::from_secs(1));
    let other = rig.worker_with(&[]);
    let (one, two) = tokio::join!(rig.worker.invoke(batch.clone()), other.invoke(batch));
    assert!(one.is_ok() && two.is_ok());
    assert_eq!(
        rig.rows("path=/item/a")
            .await
            .iter()
            .map(|row| &row["update_count"])
            .collect::<Vec<_>>(),
        [2]
    );
}

async fn a_resource_without_a_transform_is_one_node(rig: Rig) {
    let types = vec!["http://schema.org/Collection".into()];
    rig.fedora.put(
        "/collection/c",
        Resource {
            types,
            ..Resource::named("Maps")
        },
    );
    rig.sync().await;
    let document = rig.document("collection", "/collection/c").await;
    let nodes = document["@graph"].as_array().expect("a graph");
    assert_eq!(
        (&document["@id"], nodes.len()),
        (&json!("/collection/c"), 1)
    );
    assert_eq!(
        [&nodes[0]["@id"], &nodes[0]["name"]],
        ["/collection/c", "Maps"]
    );
    rig.fedora.delete("/collection/c");
    rig.sync().await;
    assert_eq!(
        rig.document("collection", "/collection/c").await,
        Value::Null
    );
}
