//! Samples that were written apart from this code.

use serde_json::{Value, json};
use shelfstream_dbsync::models::Models;
use shelfstream_harness::corpus;
use shelfstream_standins::Fault;
use shelfstream_standins::fedora::Resource;

use crate::fixture::{Fixture, text};

const ITEM: &str = "/item/ark:/99999/fk4abc";

fn sample(name: &str) -> Value {
    corpus::json(&format!("dbsync/{name}.json"))
}

#[tokio::test(start_paused = true)]
#[ignore = "needs SHELFSTREAM_CORPUS"]
async fn corpus_every_event_is_understood() {
    let fixture = Fixture::new().await;
    let events = [
        ("fedora-create-container", "", "Create"),
        ("fedora-create-binary", "/page1.jpg", "Create"),
        (
            "fedora-update-description",
            "/page1.jpg/fcr:metadata",
            "Update",
        ),
        ("fedora-create-acl", "/fcr:acl", "Create"),
        ("fedora-update-and-follow", "", "Follow"),
        ("fedora-delete", "/page1.jpg", "Delete"),
        ("fedora-purge", "/page1.jpg", "Purge"),
        ("fin-reindex", "", "Reindex"),
        ("fin-reindex-older", "", "Reindex"),
    ];
    assert_eq!(
        std::fs::read_dir(corpus::path("dbsync/events"))
            .unwrap()
            .count(),
        events.len() + 1
    );
    for (place, (name, below, kind)) in events.into_iter().enumerate() {
        fixture
            .api
            .call("POST", "/events", &sample(&format!("events/{name}")))
            .await;
        let record = &fixture.queued(place)[0];
        assert_eq!(
            [text(&record["path"]), text(&record["updateTypes"][0])],
            [&format!("{ITEM}{below}"), kind]
        );
        assert!(text(&record["containerTypes"][0]).starts_with("http://"));
    }
    assert_eq!(
        fixture.queued(7)[0]["eventTimestamp"],
        "2026-01-01T00:01:00Z"
    );
    fixture
        .intake
        .invoke(sample("events/lambda-activemq-batch"))
        .await
        .unwrap();
    assert_eq!(fixture.queued(9), fixture.queued(0)[..7]);

    // AWS's own samples have good envelopes, and bodies that are not Fedora's.
    for (name, reason) in [
        ("activemq", "the message is not JSON"),
        ("rabbitmq", "the message names no resource"),
    ] {
        let receipt = fixture
            .intake
            .invoke(sample(&format!("aws/{name}-event")))
            .await
            .unwrap();
        assert!(
            text(&receipt["parked"][0]["reason"]).starts_with(reason),
            "{receipt}"
        );
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "needs SHELFSTREAM_CORPUS"]
async fn corpus_the_merged_document_is_reproduced() {
    let fixture = Fixture::new().await;
    let resource = |name, binary| Resource {
        answer: Some(sample(name)),
        binary,
        ..Resource::default()
    };
    fixture
        .fedora
        .put(ITEM, resource("merge/transform-parent", false));
    fixture.fedora.put(
        &format!("{ITEM}/page1.jpg"),
        resource("merge/transform-child", true),
    );
    for name in ["create-container", "create-binary", "update-description"] {
        fixture
            .send(&[sample(&format!("events/fedora-{name}"))])
            .await;
        fixture.drain().await;
    }
    let mut expected = sample("merge/expected-document");
    for node in expected["@graph"].as_array_mut().unwrap() {
        // The time of writing, under both its names.
        node["_"]["updated"] = json!("2026-03-10T12:00:00.000Z");
        node["_"]["update"] = json!("2026-03-10T12:00:00.000Z");
    }
    assert_eq!(fixture.document("item", ITEM).await, expected);

    fixture.fedora.wire().fail_next(
        usize::MAX,
        "fcr:acl",
        Fault::json(200, sample("merge/acl-protected")),
    );
    fixture.send(&[sample("events/fedora-create-acl")]).await;
    fixture.drain().await;
    assert_eq!(
        fixture.document("item", ITEM).await["roles"],
        json!([format!("protected-{ITEM}"), "admin"])
    );
}

#[test]
#[ignore = "needs SHELFSTREAM_CORPUS"]
fn corpus_real_mappings_can_be_pasted_into_a_models_file() {
    for name in ["item", "collection", "application", "page-search"] {
        let mappings = sample(&format!("mappings/{name}"));
        let yaml = format!(
            "models:\n- name: {name}\n  bind: {{prefixes: [/]}}\n  index:\n    mappings: {mappings}\n"
        );
        assert_eq!(Models::parse(&yaml).unwrap().models[0].name, name);
    }
}
