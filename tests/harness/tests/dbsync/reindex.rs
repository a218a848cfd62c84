//! Crawls and requeues.

use std::time::Duration;

use serde_json::{Value, json};
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::repository;
use shelfstream_harness::world::World;
use shelfstream_standins::Fault;
use shelfstream_standins::fedora::{OWN_ROOT, Resource};

use crate::fixture::{Fixture, text};

fn checked_paths(fixture: &Fixture, from: usize) -> Vec<String> {
    let checks = fixture
        .queued(from)
        .into_iter()
        .filter(|record| record["kind"] == "look");
    let mut paths: Vec<String> = checks.map(|record| text(&record["path"]).into()).collect();
    paths.sort();
    paths
}

#[tokio::test(start_paused = true)]
async fn a_crawl_follows_links_once_and_never_leaves_the_repository() {
    let fixture = Fixture::new().await;
    let part = |target: &str| ("hasPart".to_owned(), target.to_owned());
    let links = vec![
        part(&format!("{OWN_ROOT}/item/a#top")),
        part("http://elsewhere.example/fcrepo/rest/item/b"),
        part(&format!("{OWN_ROOT}/../admin")),
        ("about".into(), format!("{OWN_ROOT}/item/b")),
    ];
    fixture.fedora.put(
        "/collection/c",
        Resource {
            links,
            ..Resource::named("c")
        },
    );
    fixture.fedora.put(
        "/item/a",
        Resource {
            links: vec![part("/collection/c")],
            ..Resource::named("a")
        },
    );
    fixture.fedora.put(
        "/item/a/p.jpg",
        Resource {
            binary: true,
            ..Resource::named("p")
        },
    );
    fixture.create(&["/item/b"]);
    let job = fixture
        .reindex(json!({"path": "/collection/c", "follow": ["hasPart"]}))
        .await;
    assert_eq!((&job["state"], &job["queued"]), (&json!("done"), &json!(4)));
    assert_eq!(
        checked_paths(&fixture, 0),
        [
            "/collection/c",
            "/item/a",
            "/item/a/p.jpg",
            "/item/a/p.jpg/fcr:metadata"
        ]
    );
    assert_eq!(fixture.nodes("/item/a").await, ["/item/a", "/item/a/p.jpg"]);
    assert_eq!(
        fixture
            .reindex(json!({"path": "/item/a", "no_crawl": true}))
            .await["queued"],
        1
    );
}

#[tokio::test(start_paused = true)]
async fn a_crawl_goes_on_across_short_and_crashing_invocations() {
    let fixture = Fixture::new().await;
    (0..40).for_each(|n| repository::ingest(&fixture.fedora, n, 0));
    fixture
        .api
        .call("POST", "/reindex", &json!({"path": "/"}))
        .await;
    fixture.fedora.wire().set_latency(Duration::from_secs(1));
    let mut calls = 0;
    fixture.world.aws.intercept(move |_| {
        calls += 1;
        [(30, Mishap::Hang), (120, Mishap::FailAfter)]
            .into_iter()
            .find_map(|(at, mishap)| (calls == at).then_some(mishap))
    });
    let mut ticks = 0;
    while ticks < 3
        || fixture.api.call("GET", "/reindex", &Value::Null).await.body["jobs"][0]["state"]
            != "done"
    {
        fixture
            .reindexer
            .with_timeout(Duration::from_secs(15))
            .tick()
            .await
            .ok();
        tokio::time::sleep(Duration::from_secs(60)).await;
        ticks += 1;
        assert!(ticks < 30);
    }
    assert!(
        ticks > 3 && checked_paths(&fixture, 0).len() < 281 * 3 / 2,
        "it resumed, and did not start again"
    );
    fixture.drain().await;
    assert_eq!(
        fixture.verdict().await.to_string(),
        "80 changed, 80 delivered, 0 parked, 0 lost"
    );
}

#[tokio::test(start_paused = true)]
async fn a_crawl_clears_orphans_under_its_path_only() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a", "/item/a/1", "/item/ab"]);
    let answer =
        json!({"@id": "/item/a", "@graph": [{"@id": "/item/a"}, {"@id": "/item/a/made-up"}]});
    fixture
        .fedora
        .edit("/item/a", |item| item.answer = Some(answer));
    fixture.sync().await;
    fixture.fedora.delete("/item/a/1");
    fixture.fedora.delete("/item/ab");
    fixture.reindex(json!({"path": "/item/a"})).await;
    assert_eq!(
        fixture.nodes("/item/a").await,
        ["/item/a", "/item/a/made-up"]
    );
    assert_eq!(fixture.nodes("/item/ab").await, ["/item/ab"]);
}

#[tokio::test(start_paused = true)]
async fn a_crawl_clears_the_error_of_a_parked_path_that_is_gone() {
    let fixture = Fixture::new().await;
    fixture.fedora.put(
        "/item/a",
        Resource {
            position: Some("first".into()),
            ..Resource::named("a")
        },
    );
    fixture.fedora.put(
        "/item/b",
        Resource {
            answer: Some(json!({"@graph": [1]})),
            ..Resource::named("b")
        },
    );
    fixture.sync().await;
    assert_eq!(fixture.rows("action=error").await.len(), 2);
    ["/item/a", "/item/b"]
        .into_iter()
        .for_each(|path| fixture.fedora.delete(path));
    fixture.reindex(json!({"path": "/"})).await;
    assert_eq!(fixture.rows("action=error").await, [] as [Value; 0]);
}

#[tokio::test(start_paused = true)]
async fn an_outage_halts_a_crawl_and_one_bad_listing_does_not() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item", "/item/a", "/item/a/1", "/item/b", "/item/b/1"]);
    fixture
        .api
        .call("POST", "/reindex", &json!({"path": "/item"}))
        .await;
    fixture
        .fedora
        .wire()
        .intercept(|_| Some(Fault::status(500)));
    assert!(fixture.reindexer.tick().await.is_err());
    assert!(
        text(&fixture.api.call("GET", "/reindex", &Value::Null).await.body["jobs"][0]["error"])
            .contains("HTTP 500")
    );
    fixture.fedora.wire().heal();
    fixture.fedora.wire().intercept(|seen| {
        (seen.method == "GET" && seen.path.ends_with("/item/a")).then(|| Fault::status(500))
    });
    fixture.tick().await;
    assert_eq!(
        checked_paths(&fixture, 0),
        ["/item", "/item/a", "/item/b", "/item/b/1"]
    );
    assert_eq!(
        fixture.world.parked("dbsync").await[0].1,
        br#"{"path":"/item/a"}"#
    );
}

#[tokio::test(start_paused = true)]
async fn a_requeue_by_action_resumes_after_a_failure() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    (0..600).for_each(|n| fixture.create(&[&format!("/other/{n}")]));
    fixture.sync().await;
    let before = fixture.queued(0).len();
    fixture
        .api
        .call("POST", "/reindex", &json!({"action": "ignored"}))
        .await;
    fixture.world.aws.intercept(|call| {
        (call.action == "PutRecords" && call.keys.len() == 100).then_some(Mishap::Fail)
    });
    assert!(fixture.reindexer.tick().await.is_err());
    fixture.world.aws.heal();
    fixture.reindexer.tick().await.unwrap();
    let mut paths = checked_paths(&fixture, before);
    assert_eq!(paths.len(), 600);
    paths.dedup();
    assert!(paths.len() == 600 && paths.iter().all(|path| path.starts_with("/other/")));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_job_queues_nothing_more() {
    let fixture = Fixture::new().await;
    let job = fixture
        .api
        .call("POST", "/reindex", &json!({"path": "/"}))
        .await
        .body;
    fixture
        .fedora
        .wire()
        .intercept(|_| Some(Fault::status(503)));
    assert!(fixture.reindexer.tick().await.is_err());
    fixture.fedora.wire().heal();
    let cancelled = fixture
        .api
        .call(
            "DELETE",
            &format!("/reindex/{}", text(&job["id"])),
            &Value::Null,
        )
        .await
        .body;
    fixture.tick().await;
    assert_eq!(
        (text(&cancelled["state"]), checked_paths(&fixture, 0).len()),
        ("cancelled", 0)
    );
    assert!(
        fixture
            .world
            .aws
            .rows("dbsync")
            .iter()
            .all(|row| !row.key.partition.starts_with("toVisit"))
    );
}

#[tokio::test(start_paused = true)]
async fn a_crawl_waits_while_the_worker_is_behind() {
    let fixture = Fixture::new().await;
    (0..5).for_each(|n| repository::ingest(&fixture.fedora, n, 0));
    // This tick's probe is not read for eleven minutes.
    fixture.reindexer.tick().await.unwrap();
    tokio::time::sleep(Duration::from_secs(660)).await;
    fixture
        .api
        .call("POST", "/reindex", &json!({"path": "/"}))
        .await;
    let (reply, invocation) = fixture.reindexer.measured(json!({})).await;
    assert!(reply.unwrap().to_string().contains("paused") && invocation.metrics.get("Faults") == 0);
    assert_eq!(checked_paths(&fixture, 0), [""; 0]);
    let watch =
        shelfstream_dbsync::operations::watch(&World::settings("dbsync", &[]), &fixture.world.aws)
            .unwrap();
    let facts = watch.status(&invocation).await.unwrap().facts;
    assert!(facts.contains(&(
        "reindex jobs".into(),
        "paused, because the worker is 11 minutes behind".into()
    )));

    fixture.drain().await;
    fixture.tick().await;
    assert_eq!(
        fixture.api.call("GET", "/reindex", &Value::Null).await.body["jobs"][0]["state"],
        "done"
    );
    assert!(fixture.verdict().await.is_clean());
}
