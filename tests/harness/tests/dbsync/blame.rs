//! Is it the path, the size or the server? One path's trouble is its own, and a server's trouble parks nothing.

use std::time::Duration;

use jiff::SignedDuration;
use serde_json::{Value, json};
use shelfstream_delivery::parking::Parked;
use shelfstream_harness::events;
use shelfstream_harness::repository::OCR;
use shelfstream_standins::fedora::Resource;
use shelfstream_standins::{Fault, Seen};

use crate::fixture::{Fixture, STREAM, on_both_servers};

on_both_servers!(a_canary_passes_and_writes_nothing);

const BAD: &str = "/item/13";

/// Ways to fail that say nothing of whose fault it is.
fn failures() -> Vec<Fault> {
    let statuses = [302, 408, 500, 502, 504].map(Fault::status);
    let others = [Fault::Hang, Fault::html(200, "<html>")];
    statuses.into_iter().chain(others).collect()
}

/// The search server's 403 and 404 have no meaning for a document.
fn search_failures() -> Vec<Fault> {
    let mut faults = failures();
    faults.extend([403, 404].map(Fault::status));
    faults
}

/// With one item that is indexed already.
async fn fixture() -> Fixture {
    let fixture = Fixture::new().await;
    fixture.create(&["/item", "/item/first"]);
    fixture.sync().await;
    fixture
}

fn create_items(fixture: &Fixture, numbers: std::ops::Range<usize>) {
    numbers.for_each(|n| fixture.create(&[&format!("/item/{n}")]));
}

async fn ticks(fixture: &Fixture, count: usize) {
    for _ in 0..count {
        fixture.tick().await;
    }
}

async fn parked(fixture: &Fixture) -> Vec<String> {
    let parked = fixture.world.parked("dbsync").await;
    let name = |(parked, _): &(Parked, _)| format!("{} {}", parked.stage, parked.id);
    parked.iter().map(name).collect()
}

fn holds(seen: &Seen, text: &str) -> bool {
    String::from_utf8_lossy(&seen.body).contains(&format!("\"{text}\""))
}

fn documents(seen: &Seen) -> usize {
    String::from_utf8_lossy(&seen.body)
        .matches("\"_id\"")
        .count()
}

#[tokio::test(start_paused = true)]
async fn a_path_whose_transform_fails_is_parked_on_its_second_attempt() {
    for fault in failures() {
        let fixture = fixture().await;
        let gateway = fixture.fedora.gateway_wire();
        gateway.fail_next(usize::MAX, "/item/13/svc:", fault.clone());
        create_items(&fixture, 0..20);
        fixture.sync().await;
        assert_eq!(fixture.verdict().await.lost, ["item /item/13"], "{fault:?}");
        assert!(parked(&fixture).await.is_empty(), "{fault:?}");
        fixture.tick().await;
        assert_eq!(
            parked(&fixture).await,
            ["worker/item /item/13"],
            "{fault:?}"
        );
        assert!(fixture.rows("action=error").await[0]["retry_at"].is_null());
    }
}

#[tokio::test(start_paused = true)]
async fn a_path_that_hangs_two_transforms_is_parked_for_each() {
    let fixture = fixture().await;
    let page = Resource {
        workflows: vec![OCR.into()],
        ..Resource::named("page")
    };
    fixture.fedora.put("/item/good", page.clone());
    fixture.fedora.put(BAD, page);
    fixture
        .fedora
        .gateway_wire()
        .fail_next(usize::MAX, "/item/13/svc:", Fault::Hang);
    fixture.sync().await;
    ticks(&fixture, 3).await;
    assert_eq!(
        parked(&fixture).await,
        ["worker/item /item/13", "worker/page-search /item/13"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_repeat_of_a_parked_write_starts_no_more_retries() {
    let fixture = fixture().await;
    fixture.search.intercept(|seen| {
        (seen.path.ends_with("_bulk") && holds(seen, BAD)).then_some(Fault::Hang)
    });
    fixture.create(&[BAD]);
    let batch = fixture.batches().await.remove(0);
    fixture.drain().await;
    fixture.tick().await;
    fixture.worker.invoke(batch).await.unwrap();
    assert!(fixture.rows("action=error").await[0]["retry_at"].is_null());
}

#[tokio::test(start_paused = true)]
async fn a_write_that_hangs_for_one_model_does_not_keep_another_out() {
    let fixture = fixture().await;
    fixture.search.intercept(|seen| {
        (seen.path == "/item-write/_bulk" && holds(seen, BAD)).then_some(Fault::Hang)
    });
    fixture.fedora.put(
        BAD,
        Resource {
            workflows: vec![OCR.into()],
            ..Resource::named("page")
        },
    );
    fixture.sync().await;
    ticks(&fixture, 3).await;
    assert_eq!(fixture.verdict().await.lost, ["item /item/13"]);
    assert_eq!(parked(&fixture).await, ["worker/item /item/13"]);
}

#[tokio::test(start_paused = true)]
async fn copies_of_a_retry_cost_no_requests() {
    let fixture = fixture().await;
    let gateway = fixture.fedora.gateway_wire();
    gateway.fail_next(usize::MAX, "/item/13/svc:", Fault::status(400));
    fixture.create(&[BAD]);
    fixture.sync().await;
    fixture.reindexer.tick().await.unwrap();
    fixture.reindexer.tick().await.unwrap();
    gateway.clear_log();
    assert!(fixture.world.pump(STREAM, &fixture.worker, 1).await);
    assert_eq!(gateway.count("/item/13/svc:"), 1);
}

#[tokio::test(start_paused = true)]
async fn a_parked_path_that_may_have_been_closed_is_still_retried() {
    for fault in failures() {
        let fixture = fixture().await;
        fixture.create(&[BAD]);
        fixture.sync().await;
        let gateway = fixture.fedora.gateway_wire();
        gateway.fail_next(usize::MAX, BAD, fault.clone());
        fixture.fedora.edit(BAD, |item| item.forbidden = true);
        fixture.sync().await;
        ticks(&fixture, 4).await;
        assert_eq!(parked(&fixture).await, ["worker/ /item/13"], "{fault:?}");
        gateway.heal();
        ticks(&fixture, 10).await;
        assert_eq!(
            fixture.document("item", BAD).await,
            Value::Null,
            "{fault:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_success_forgets_an_earlier_failure() {
    let fixture = fixture().await;
    fixture.create(&[BAD]);
    let batch = fixture.batches().await.remove(0);
    for failures in [1, 0, 1] {
        let gateway = fixture.fedora.gateway_wire();
        gateway.fail_next(failures, "/item/13/svc:", Fault::status(400));
        fixture.worker.invoke(batch.clone()).await.unwrap();
    }
    assert!(fixture.status(BAD).await.contains("HTTP 400"));
    assert!(parked(&fixture).await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_transform_that_fails_everything_parks_nothing_and_gets_few_requests() {
    for fault in failures() {
        let fixture = fixture().await;
        let gateway = fixture.fedora.gateway_wire();
        gateway.fail_next(usize::MAX, "/svc:", fault.clone());
        create_items(&fixture, 0..300);
        let from = fixture.queued(0).len();
        fixture.send(&fixture.fedora.take_events()).await;
        let batch = events::kinesis(0, fixture.queued(from).iter().map(Value::to_string));
        for _ in 0..3 {
            gateway.clear_log();
            fixture.worker.invoke(batch.clone()).await.unwrap();
            assert!(
                gateway.count("/svc:") < 160,
                "{fault:?}: {}",
                gateway.count("/svc:")
            );
            tokio::time::sleep(Duration::from_secs(3_600)).await;
        }
        assert!(parked(&fixture).await.is_empty(), "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn many_bad_paths_in_a_row_do_not_stop_the_batch() {
    let fixture = fixture().await;
    (0..30).for_each(|n| fixture.create(&[&format!("/item/bad{n}")]));
    fixture.create(&["/item/good"]);
    fixture
        .fedora
        .gateway_wire()
        .fail_next(usize::MAX, "/item/bad", Fault::status(502));
    fixture.send(&fixture.fedora.take_events()).await;
    let whole_batches = fixture.worker_with(&[("PARTIAL_BATCH_RESPONSES", "false")]);
    assert!(fixture.world.pump(STREAM, &whole_batches, 500).await);
    assert_eq!(fixture.status("/item/good").await, "item updated");
}

#[tokio::test(start_paused = true)]
async fn one_document_that_fails_a_request_is_parked_and_the_rest_arrive() {
    for fault in search_failures() {
        for call in ["_bulk", "_mget"] {
            let fixture = fixture().await;
            let given = fault.clone();
            fixture.search.intercept(move |seen| {
                (seen.path.ends_with(call) && holds(seen, BAD)).then(|| given.clone())
            });
            create_items(&fixture, 0..20);
            fixture.sync().await;
            ticks(&fixture, 8).await;
            assert_eq!(
                fixture.verdict().await.lost,
                ["item /item/13"],
                "{call} {fault:?}"
            );
            assert_eq!(
                parked(&fixture).await,
                ["worker/item /item/13"],
                "{call} {fault:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_hangs_its_write_keeps_out_neither_siblings_nor_new_roles() {
    let fixture = fixture().await;
    fixture.create(&["/item/a", "/item/a/1"]);
    fixture.sync().await;
    fixture
        .search
        .intercept(|seen| holds(seen, "poison").then_some(Fault::Hang));
    fixture.fedora.put("/item/a", Resource::named("poison"));
    fixture.create(&["/item/a/2"]);
    fixture.sync().await;
    ticks(&fixture, 8).await;
    assert_eq!(parked(&fixture).await, ["worker/item /item/a"]);
    assert_eq!(fixture.status("/item/a/2").await, "item updated");
    assert!(fixture.rows("path=/item/a").await[0]["retry_at"].is_null());
    fixture.fedora.set_acl("/item/a", Some(&["staff"]), false);
    fixture.sync().await;
    fixture.tick().await;
    assert_eq!(
        fixture.document("item", "/item/a").await["roles"],
        json!(["staff"])
    );
}

#[tokio::test(start_paused = true)]
async fn a_search_server_that_fails_everything_parks_nothing_and_gets_few_requests() {
    for fault in search_failures() {
        for call in ["_bulk", "_mget"] {
            let fixture = fixture().await;
            fixture.search.fail_next(usize::MAX, call, fault.clone());
            create_items(&fixture, 0..8);
            fixture.search.clear_log();
            fixture.sync().await;
            assert!(fixture.search.count(call) <= 6, "{call} {fault:?}");
            ticks(&fixture, 12).await;
            assert!(parked(&fixture).await.is_empty(), "{call} {fault:?}");
            fixture.search.heal();
            ticks(&fixture, 30).await;
            assert!(fixture.verdict().await.is_clean(), "{call} {fault:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_size_that_is_too_large_shrinks_is_remembered_and_grows_back() {
    for fault in [Fault::status(413), Fault::status(504), Fault::Hang] {
        let fixture = fixture().await;
        let given = fault.clone();
        fixture
            .search
            .intercept(move |seen| (documents(seen) > 12).then(|| given.clone()));
        create_items(&fixture, 0..20);
        fixture.sync().await;
        ticks(&fixture, 2).await;
        assert!(fixture.verdict().await.is_clean(), "{fault:?}");

        // A function that has just started.
        let worker = fixture.worker_with(&[]);
        let writes_for = async |numbers| {
            create_items(&fixture, numbers);
            fixture.search.clear_log();
            fixture.send(&fixture.fedora.take_events()).await;
            assert!(fixture.world.pump(STREAM, &worker, 500).await);
            fixture.search.count("_bulk")
        };
        assert_eq!(writes_for(20..40).await, 2, "{fault:?}");
        fixture.search.heal();
        writes_for(40..100).await;
        assert_eq!(writes_for(100..120).await, 1, "{fault:?}");
        assert!(fixture.verdict().await.is_clean() && parked(&fixture).await.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn no_write_is_sent_while_an_unanswered_one_may_be_running() {
    let late = Duration::from_secs(110);
    let gateway = |status| Fault::GatewayTimeout {
        status,
        after: Duration::from_secs(5),
        handled_after: late,
    };
    for fault in [gateway(408), gateway(504), Fault::Delay(late)] {
        for path in ["/item/first", "/item/new"] {
            let fixture = fixture().await;
            fixture.search.clear_log();
            fixture.search.fail_next(1, "_bulk", fault.clone());
            fixture.fedora.put(path, Resource::named("new"));
            fixture.sync().await;
            fixture.create(&["/item/other"]);
            fixture.send(&fixture.fedora.take_events()).await;
            let other_shard = fixture.worker_with(&[]);
            assert!(fixture.world.pump(STREAM, &other_shard, 500).await);
            fixture.tick().await;
            let mut writes = fixture.search.requests();
            writes.retain(|seen| seen.path.ends_with("_bulk"));
            let gap = writes[1].at.duration_since(writes[0].at);
            assert!(gap > SignedDuration::from_secs(110), "{fault:?}: {gap:#}");
            assert!(fixture.verdict().await.is_clean() && parked(&fixture).await.is_empty());
        }
    }
}

async fn a_canary_passes_and_writes_nothing(fixture: Fixture) {
    fixture.search.intercept(|seen| {
        (seen.path.ends_with("_bulk") && holds(seen, BAD)).then(|| Fault::status(403))
    });
    fixture.create(&[BAD, "/item/good"]);
    fixture.sync().await;
    assert_eq!(parked(&fixture).await, ["worker/item /item/13"]);
    assert_eq!(
        Vec::from_iter(fixture.indexed().await.keys()),
        ["item /item/good"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_path_that_cannot_be_searched_for_keeps_no_other_in_the_index() {
    let fixture = fixture().await;
    fixture.plant("/item/old", &["/item/old"]).await;
    fixture.refresh().await;
    fixture.search.intercept(|seen| {
        (seen.path.ends_with("item-write/_search") && holds(seen, BAD)).then(|| Fault::status(403))
    });
    fixture.fedora.purge(BAD);
    fixture.fedora.purge("/item/old");
    fixture.sync().await;
    assert_eq!(fixture.document("item", "/item/old").await, Value::Null);
    assert_eq!(parked(&fixture).await, ["worker/item /item/13"]);
}

#[tokio::test(start_paused = true)]
async fn a_crawl_parks_one_branch_and_never_for_an_address_that_is_down() {
    for fault in failures() {
        for (method, is_down) in [
            ("HEAD", false),
            ("GET", false),
            ("HEAD", true),
            ("GET", true),
        ] {
            let fixture = fixture().await;
            create_items(&fixture, 10..15);
            fixture.fedora.take_events();
            let given = fault.clone();
            fixture.fedora.wire().intercept(move |seen| {
                (seen.method == method && (is_down || seen.path.ends_with(BAD)))
                    .then(|| given.clone())
            });
            fixture.fedora.wire().clear_log();
            fixture
                .api
                .call("POST", "/reindex", &json!({"path": "/item"}))
                .await;
            let case = format!("{method} {fault:?}");
            assert_eq!(fixture.reindexer.tick().await.is_err(), is_down, "{case}");
            if is_down {
                assert!(parked(&fixture).await.is_empty(), "{case}");
                assert!(fixture.fedora.wire().count("/") <= 6, "{case}");
            } else {
                assert_eq!(parked(&fixture).await, ["reindex /item/13"], "{case}");
                fixture.drain().await;
                assert_eq!(fixture.status("/item/14").await, "item updated", "{case}");
            }
        }
    }
}
