//! Changes of access reach the index, whatever else is happening to the paths.

use serde_json::{Value, json};
use shelfstream_harness::repository::OCR;
use shelfstream_standins::fedora::Resource;

use crate::fixture::Fixture;

#[tokio::test(start_paused = true)]
async fn roles_follow_the_acl_while_its_resource_fails_or_leaves_the_document() {
    let changes: [fn(&mut Resource); 3] = [
        |item| item.broken = true,
        |item| item.position = Some("first".into()),
        |item| item.document = Some("/item/b".into()),
    ];
    for change in changes {
        let fixture = Fixture::new().await;
        fixture.create(&["/item/a", "/item/a/1"]);
        fixture.sync().await;
        fixture.fedora.edit("/item/a", change);
        fixture.fedora.take_events();
        fixture.fedora.set_acl("/item/a", Some(&["staff"]), false);
        fixture.sync().await;
        assert_eq!(
            fixture.document("item", "/item/a").await["roles"],
            json!(["staff"])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_left_of_a_deleted_item_keeps_its_roles() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a", "/item/a/1"]);
    fixture.fedora.set_acl("/item/a", Some(&["staff"]), false);
    fixture.sync().await;
    fixture.fedora.delete("/item/a");
    fixture.fedora.purge("/item/a");
    fixture
        .worker
        .invoke(fixture.batches().await.remove(0))
        .await
        .unwrap();
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a/1"]);
    assert_eq!(
        fixture.document("item", "/item/a").await["roles"],
        json!(["staff"])
    );
}

#[tokio::test(start_paused = true)]
async fn a_binary_that_goes_while_it_is_read_does_not_become_public() {
    let fixture = Fixture::new().await;
    fixture.fedora.put(
        "/scans",
        Resource {
            archival_group: true,
            ..Resource::named("scans")
        },
    );
    fixture.fedora.set_acl("/scans", Some(&["staff"]), false);
    fixture.fedora.put(
        "/scans/1",
        Resource {
            binary: true,
            ..Resource::named("scan")
        },
    );
    fixture
        .fedora
        .edit("/scans/1", |scan| scan.workflows.push(OCR.into()));
    let fedora = fixture.fedora.clone();
    fixture.search.intercept(move |_| {
        fedora.delete("/scans/1");
        fedora.purge("/scans/1");
        None
    });
    fixture.send(&fixture.fedora.take_events()[3..4]).await;
    fixture.drain().await;
    assert_eq!(
        fixture.document("page-search", "/scans/1").await,
        Value::Null
    );
    assert!(
        fixture
            .status("/scans/1/fcr:metadata")
            .await
            .ends_with("went while it was read")
    );
}

#[tokio::test(start_paused = true)]
async fn children_come_back_with_a_parent_that_is_not_indexed_itself() {
    for (parent, model, broken) in [("/scans", "page-search", false), ("/item/a", "item", true)] {
        let fixture = Fixture::new().await;
        let child = format!("{parent}/1");
        fixture
            .apply(&format!(
                "models: [{{name: {model}, transform: es-page-transform, bind: {}}}]",
                if broken {
                    "{prefixes: [/item/]}"
                } else {
                    "{workflows: [page-ocr]}"
                }
            ))
            .await;
        fixture.fedora.put(
            parent,
            Resource {
                forbidden: true,
                broken,
                ..Resource::named("parent")
            },
        );
        fixture.fedora.put(
            &child,
            Resource {
                workflows: vec![OCR.into()],
                ..Resource::named("child")
            },
        );
        fixture.sync().await;
        assert_eq!(
            fixture.status(&child).await,
            format!("{model} ignored parent {parent} inaccessible: 403")
        );
        fixture.fedora.set_acl(parent, None, false);
        fixture.sync().await;
        assert_eq!(fixture.status(&child).await, format!("{model} updated"));
    }
}
