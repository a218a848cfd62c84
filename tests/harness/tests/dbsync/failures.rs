//! Outages, crashes and slowness. None of them removes, opens or loses anything.

use std::time::Duration;

use serde_json::{Value, json};
use shelfstream_harness::events;
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::repository::OCR;
use shelfstream_standins::Fault;
use shelfstream_standins::fedora::Resource;

use crate::fixture::{EXAMPLE, Fixture, STREAM};

#[tokio::test(start_paused = true)]
async fn no_failure_of_the_repository_removes_anything_and_each_is_retried() {
    let statuses = [401, 404, 408, 410, 429, 500, 502, 503, 504].map(Fault::status);
    for fault in statuses
        .into_iter()
        .chain([Fault::Drop, Fault::Hang, Fault::html(200, "<html>")])
    {
        for at_gateway in [false, true] {
            let fixture = Fixture::new().await;
            fixture.create(&["/item/a", "/item/a/1"]);
            fixture.sync().await;
            let wire = if at_gateway {
                fixture.fedora.gateway_wire()
            } else {
                fixture.fedora.wire()
            };
            let given = fault.clone();
            wire.intercept(move |_| Some(given.clone()));
            fixture
                .fedora
                .edit("/item/a", |item| item.name = "new".into());
            fixture.sync().await;
            assert_eq!(fixture.nodes("/item/a").await.len(), 2, "{fault:?}");
            assert!(
                fixture.status("/item/a").await.contains("error"),
                "{fault:?}"
            );
            wire.heal();
            fixture.tick().await;
            assert_eq!(fixture.status("/item/a").await, "item updated", "{fault:?}");
            assert_eq!(
                fixture.rows("path=/item/a").await[0]["update_types"],
                json!(["Update"])
            );
            assert!(
                fixture.verdict().await.is_clean()
                    && fixture.world.parked("dbsync").await.is_empty()
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_acl_read_makes_nothing_public() {
    let unreadable = [
        Fault::json(200, json!({"@graph": []})),
        Fault::empty_200(),
        Fault::Drop,
    ];
    for fault in [401, 403, 410, 500, 503]
        .map(Fault::status)
        .into_iter()
        .chain(unreadable)
    {
        let fixture = Fixture::new().await;
        fixture.create(&["/item/a"]);
        fixture.fedora.set_acl("/item/a", Some(&["staff"]), false);
        fixture
            .fedora
            .wire()
            .fail_next(usize::MAX, "fcr:acl", fault.clone());
        fixture.sync().await;
        assert_eq!(
            fixture.document("item", "/item/a").await,
            Value::Null,
            "{fault:?}"
        );
        fixture.fedora.wire().heal();
        fixture.tick().await;
        assert_eq!(
            fixture.document("item", "/item/a").await["roles"],
            json!(["staff"]),
            "{fault:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_200_without_links_neither_unbinds_nor_opens_a_document() {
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
    fixture.fedora.set_acl("/item/a", Some(&["staff"]), false);
    fixture.sync().await;
    for wire in [fixture.fedora.wire(), fixture.fedora.gateway_wire()] {
        wire.intercept(|seen| (seen.method == "HEAD").then(Fault::empty_200));
        fixture.fedora.edit("/item/a/1", |_| {});
        fixture.sync().await;
        assert_eq!(
            fixture.document("page-search", "/item/a/1").await["roles"],
            json!(["staff"])
        );
        wire.heal();
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_stays_where_it_is_until_its_new_document_takes_it() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a/1"]);
    fixture.sync().await;
    fixture
        .fedora
        .edit("/item/a/1", |page| page.document = Some("/item/b".into()));
    fixture
        .fedora
        .wire()
        .fail_next(usize::MAX, "/item/b", Fault::status(503));
    fixture.sync().await;
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a/1"]);
    fixture.fedora.wire().heal();
    fixture.tick().await;
    assert!(fixture.verdict().await.is_clean());
}

#[tokio::test(start_paused = true)]
async fn an_expired_token_is_renewed() {
    let fixture = Fixture::new().await;
    for path in ["/item/a", "/item/b"] {
        fixture.create(&[path]);
        fixture.sync().await;
        assert_eq!(fixture.status(path).await, "item updated");
        fixture.fedora.expire_tokens();
    }
    assert_eq!(fixture.fedora.gateway_wire().count("/token"), 2);
}

#[tokio::test(start_paused = true)]
async fn a_transform_that_throws_is_parked_only_if_it_serves_other_paths() {
    for (failing, parked, attempts) in [("/item/b/svc:", 1, 2..3), ("/svc:", 0, 5..20)] {
        let fixture = Fixture::new().await;
        fixture.create(&["/item/a"]);
        fixture.sync().await;
        fixture.fedora.gateway_wire().fail_next(
            usize::MAX,
            failing,
            Fault::json(500, json!({"message": "no title"})),
        );
        fixture.create(&["/item/b"]);
        fixture.sync().await;
        for _ in 0..120 {
            fixture.tick().await;
        }
        assert_eq!(fixture.world.parked("dbsync").await.len(), parked);
        let row = &fixture.rows("action=error").await[0];
        assert_eq!(row["retry_at"].is_null(), parked == 1);
        assert!(
            attempts.contains(&row["update_count"].as_u64().unwrap()),
            "attempts thin out: {row}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn in_a_full_outage_the_backlog_waits_in_the_stream() {
    let fixture = Fixture::new().await;
    (0..200).for_each(|n| fixture.create(&[&format!("/item/{n}")]));
    fixture.send(&fixture.fedora.take_events()).await;
    fixture
        .fedora
        .wire()
        .intercept(|_| Some(Fault::status(503)));
    let batch = events::kinesis(0, fixture.queued(0).iter().map(Value::to_string));
    assert_eq!(
        fixture.worker.invoke(batch).await.unwrap(),
        json!({"batchItemFailures": [{"itemIdentifier": "20"}]})
    );
    assert_eq!(fixture.rows("action=error").await.len(), 20);
}

#[tokio::test(start_paused = true)]
async fn a_slow_repository_is_worked_through_in_short_invocations() {
    let fixture = Fixture::new().await;
    (0..200).for_each(|n| fixture.create(&[&format!("/item/{n}")]));
    fixture.send(&fixture.fedora.take_events()).await;
    fixture
        .fedora
        .gateway_wire()
        .set_latency(Duration::from_secs(2));
    assert!(
        fixture
            .world
            .pump(
                STREAM,
                &fixture.worker.with_timeout(Duration::from_secs(40)),
                500
            )
            .await
    );
    fixture.tick().await;
    assert_eq!(
        fixture.verdict().await.to_string(),
        "200 changed, 200 delivered, 0 parked, 0 lost"
    );
}

#[tokio::test(start_paused = true)]
async fn a_crash_after_the_index_write_leaves_no_orphan() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a/1"]);
    fixture.send(&fixture.fedora.take_events()).await;
    let search = fixture.search.clone();
    fixture
        .world
        .aws
        .intercept(move |_| (search.count("_bulk") > 0).then_some(Mishap::Hang));
    assert!(!fixture.world.pump(STREAM, &fixture.worker, 500).await);
    fixture.world.aws.heal();
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a/1"]);
    fixture
        .fedora
        .edit("/item/a/1", |page| page.document = Some("/item/b".into()));
    fixture.sync().await;
    assert!(fixture.verdict().await.is_clean());
}

#[tokio::test(start_paused = true)]
async fn events_wait_for_models_and_the_wait_shows() {
    let fixture = Fixture::bare(1, None);
    let behind = async || {
        fixture.api.call("GET", "/status", &Value::Null).await.body["queue"]["behind_seconds"]
            .clone()
    };
    fixture.create(&["/item/a"]);
    fixture.send(&fixture.fedora.take_events()).await;
    assert!(!fixture.world.pump(STREAM, &fixture.worker, 500).await);
    tokio::time::sleep(Duration::from_secs(300)).await;
    assert_eq!(behind().await, 300);
    fixture.apply(EXAMPLE).await;
    fixture.drain().await;
    assert_eq!(fixture.status("/item/a").await, "item updated");

    // Now nobody reads the stream at all.
    for _ in 0..3 {
        fixture.reindexer.tick().await.unwrap();
        tokio::time::sleep(Duration::from_secs(60)).await;
    }
    assert_eq!(behind().await, 180);
    fixture.drain().await;
    fixture.tick().await;
    assert_eq!(behind().await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_crawl_gets_past_a_resource_that_fedora_cannot_serve() {
    for status in [400, 405, 500] {
        let fixture = Fixture::new().await;
        fixture.create(&["/item", "/item/a", "/item/broken", "/item/c"]);
        fixture
            .fedora
            .wire()
            .fail_next(usize::MAX, "/item/broken", Fault::status(status));
        assert_eq!(
            fixture.reindex(json!({"path": "/item"})).await["state"],
            "done"
        );
        assert_eq!(fixture.verdict().await.lost, ["item /item/broken"]);
        assert_eq!(fixture.world.parked("dbsync").await[0].0.id, "/item/broken");
    }
}
