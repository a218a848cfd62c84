//! What the worker makes of each kind of resource.

use std::time::Duration;

use serde_json::{Value, json};
use shelfstream_harness::repository::OCR;
use shelfstream_standins::Fault;
use shelfstream_standins::fedora::Resource;

use crate::fixture::Fixture;

#[tokio::test(start_paused = true)]
async fn a_binary_is_indexed_through_its_description() {
    let fixture = Fixture::new().await;
    let binary = || Resource {
        binary: true,
        ..Resource::named("scan")
    };
    fixture.fedora.put("/item/a/p.jpg", binary());
    fixture.sync().await;
    assert_eq!(
        fixture.status("/item/a/p.jpg").await,
        "item ignored raw binary"
    );
    assert!(fixture.nodes("/item/a").await.is_empty());
    fixture.fedora.edit("/item/a/p.jpg", |_| {});
    fixture.sync().await;
    assert_eq!(
        fixture.status("/item/a/p.jpg/fcr:metadata").await,
        "item updated"
    );
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a/p.jpg"]);
    assert!(
        fixture
            .world
            .aws
            .entries("paths")
            .iter()
            .all(|entry| entry.key() == "/item/a/p.jpg")
    );

    fixture.fedora.delete("/item/a/p.jpg");
    fixture.send(&fixture.fedora.take_events()[..1]).await;
    fixture.drain().await;
    assert_eq!(
        fixture.status("/item/a/p.jpg").await,
        "item deleted Container was removed from LDP"
    );
    assert!(fixture.nodes("/item/a").await.is_empty());
    fixture.fedora.put("/item/a/p.jpg", binary());
    fixture.sync().await;
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a/p.jpg"]);
}

#[tokio::test(start_paused = true)]
async fn ignored_types_empty_graphs_and_unbound_paths_are_recorded_and_kept_out() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a", "/item/b", "/other"]);
    fixture.sync().await;
    let reference = "http://digital.ucdavis.edu/schema#FinIoIndirectReference";
    fixture
        .fedora
        .edit("/item/a", |item| item.types.push(reference.into()));
    fixture.fedora.edit("/item/b", |item| {
        item.answer = Some(json!({"@id": "/item/b", "@graph": []}))
    });
    fixture.sync().await;
    assert_eq!(
        fixture.status("/item/a").await,
        format!("item ignored {reference} container")
    );
    assert_eq!(
        fixture.status("/item/b").await,
        "item ignored jsonld[\"@graph\"] contains no nodes"
    );
    assert_eq!(
        fixture.status("/other").await,
        "ignored no model for container"
    );
    assert!(fixture.nodes("/item/a").await.is_empty() && fixture.nodes("/item/b").await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn every_model_that_binds_runs_and_those_with_one_transform_share_a_fetch() {
    let fixture = Fixture::new().await;
    let model = |name, transform| {
        format!("- {{name: {name}, transform: {transform}, bind: {{prefixes: [/item/]}}}}\n")
    };
    let models = [
        model("broken", "missing"),
        model("item", "es-item-transform"),
        model("twin", "es-item-transform"),
    ];
    fixture
        .apply(&format!("models:\n{}", models.concat()))
        .await;
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    let status = fixture.status("/item/a").await;
    assert!(
        status.starts_with("broken error")
            && status.ends_with("(Unknown Service) | item updated | twin updated"),
        "{status}"
    );
    assert_eq!(
        fixture.fedora.gateway_wire().count("svc:es-item-transform"),
        1
    );
    assert_eq!(fixture.document("twin", "/item/a").await["name"], "/item/a");
}

#[tokio::test(start_paused = true)]
async fn a_model_that_stops_binding_loses_its_node_and_its_row_and_the_others_keep_their_count() {
    let fixture = Fixture::new().await;
    fixture.fedora.put(
        "/item/a",
        Resource {
            workflows: vec![OCR.into()],
            ..Resource::named("a")
        },
    );
    fixture.sync().await;
    assert_eq!(
        fixture.status("/item/a").await,
        "item updated | page-search updated"
    );
    fixture
        .fedora
        .edit("/item/a", |item| item.workflows.clear());
    fixture.sync().await;
    assert_eq!(
        fixture.document("page-search", "/item/a").await,
        Value::Null
    );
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

#[tokio::test(start_paused = true)]
async fn a_late_delete_does_not_remove_what_was_created_again() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    fixture.fedora.delete("/item/a");
    let late = fixture.fedora.take_events().split_off(1);
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    fixture.send(&late).await;
    fixture.drain().await;
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a"]);
}

#[tokio::test(start_paused = true)]
async fn a_cascade_covers_more_than_a_page_and_spares_what_still_exists() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a", "/item/ark:/1/b"]);
    (0..520).for_each(|n| fixture.create(&[&format!("/item/a/{n}")]));
    fixture.sync().await;
    fixture.fedora.delete("/item/a");
    fixture.send(&fixture.fedora.take_events()[..1]).await;
    fixture.drain().await;
    assert_eq!(fixture.document("item", "/item/a").await, Value::Null);
    assert_eq!(
        fixture.status("/item/a/99").await,
        "item deleted parent /item/a not found: 410"
    );

    // It answers 404, though there are resources below it.
    fixture
        .reindex(json!({"path": "/item/ark:", "no_crawl": true}))
        .await;
    assert_eq!(fixture.nodes("/item/ark:/1/b").await, ["/item/ark:/1/b"]);
}

#[tokio::test(start_paused = true)]
async fn children_stay_out_while_their_parent_is_forbidden_and_come_back_with_it() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    fixture.fedora.set_acl("/item/a", Some(&["admin"]), true);
    fixture.sync().await;
    fixture.create(&["/item/a/1"]);
    fixture.sync().await;
    assert!(fixture.nodes("/item/a").await.is_empty());
    fixture.fedora.set_acl("/item/a", None, false);
    fixture.sync().await;
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a", "/item/a/1"]);
}

#[tokio::test(start_paused = true)]
async fn a_new_child_that_its_parents_cascade_missed_is_checked_again() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    fixture.fedora.put("/item/a/1", Resource::named("late"));
    let event = fixture.fedora.take_events().remove(0);
    let record = json!({"v": 1, "queuedAt": event["published"], "kind": "look", "path": "/item/a/1", "eventId": "e",
        "eventTimestamp": event["published"], "updateTypes": [], "containerTypes": []});
    fixture.fedora.gateway_wire().fail_next(
        1,
        "/item/a/1/svc:",
        Fault::Delay(Duration::from_secs(20)),
    );
    let other = fixture.worker_with(&[]);
    let batch = shelfstream_harness::events::kinesis(0, [record.to_string()]);
    let close = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        fixture.fedora.edit("/item/a", |item| item.forbidden = true);
        fixture.sync().await;
    };
    tokio::join!(other.invoke(batch), close).0.unwrap();
    assert!(fixture.nodes("/item/a").await.is_empty());
    assert_eq!(
        fixture.status("/item/a/1").await,
        "item ignored parent /item/a inaccessible: 403"
    );
}

#[tokio::test(start_paused = true)]
async fn a_slow_sibling_cannot_put_the_old_roles_back() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a", "/item/a/1"]);
    let batches = fixture.batches().await;
    fixture.drain().await;
    fixture
        .search
        .fail_next(1, "_bulk", Fault::Delay(Duration::from_secs(20)));
    let protect = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        fixture
            .fedora
            .set_acl("/item/a", Some(&["protected"]), false);
        fixture.sync().await;
    };
    let other = fixture.worker_with(&[]);
    tokio::join!(other.invoke(batches[1].clone()), protect)
        .0
        .unwrap();
    assert_eq!(
        fixture.document("item", "/item/a").await["roles"],
        json!(["protected-/item/a", "admin"])
    );
}

#[tokio::test(start_paused = true)]
async fn an_archival_groups_acl_reaches_every_document_in_it() {
    let fixture = Fixture::new().await;
    fixture.fedora.put(
        "/item/a",
        Resource {
            archival_group: true,
            ..Resource::named("a")
        },
    );
    fixture.fedora.put(
        "/item/a/1",
        Resource {
            workflows: vec![OCR.into()],
            ..Resource::named("page")
        },
    );
    fixture.sync().await;
    fixture.fedora.set_acl("/item/a", Some(&["staff"]), false);
    fixture.sync().await;
    assert_eq!(
        fixture.document("page-search", "/item/a/1").await["roles"],
        json!(["staff"])
    );
}

#[tokio::test(start_paused = true)]
async fn a_transforms_own_roles_win_and_keys_that_it_drops_go() {
    let fixture = Fixture::new().await;
    let answer =
        json!({"@id": "/item/a", "@graph": {"@id": "/item/a"}, "roles": ["curator"], "extra": 1});
    fixture.fedora.put(
        "/item/a",
        Resource {
            answer: Some(answer),
            ..Resource::named("a")
        },
    );
    fixture.sync().await;
    assert_eq!(
        fixture.document("item", "/item/a").await["roles"],
        json!(["curator"])
    );
    fixture.fedora.edit("/item/a", |item| item.answer = None);
    fixture.sync().await;
    assert!(fixture.verdict().await.is_clean());
}

#[tokio::test(start_paused = true)]
async fn a_node_that_two_paths_give_outlives_one_of_them() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    let answer = json!({"@id": "/item/a", "@graph": [{"@id": "/item/a"}, {"@id": "/item/a/1"}], "name": "copy"});
    fixture.fedora.put(
        "/item/a/1",
        Resource {
            answer: Some(answer),
            ..Resource::named("1")
        },
    );
    fixture.sync().await;
    fixture.fedora.delete("/item/a/1");
    fixture.sync().await;
    assert_eq!(
        fixture.verdict().await.to_string(),
        "1 changed, 1 delivered, 0 parked, 0 lost"
    );
}
