//! `status`, `trace`, `parked retry`, `backfill` and `doctor`.

use serde_json::json;
use shelfstream_dbsync::operations::watch;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::operations::BackfillRange;
use shelfstream_standins::Fault;

use crate::fixture::Fixture;

#[tokio::test(start_paused = true)]
async fn status_shows_lag_errors_and_jobs_by_reading_the_table() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item", "/item/a", "/item/b"]);
    fixture
        .fedora
        .gateway_wire()
        .fail_next(usize::MAX, "/item/b", Fault::status(503));
    let job = fixture.reindex(json!({"path": "/item"})).await;
    fixture.reindexer.tick().await.unwrap();
    tokio::time::sleep(std::time::Duration::from_secs(90)).await;
    fixture.world.aws.take_calls();
    let settings = [("TABLE", "dbsync"), ("BUCKET", "dbsync")]
        .into_iter()
        .collect();
    let status = watch(&settings, &fixture.world.aws)
        .unwrap()
        .status(&fixture.world.invocation())
        .await
        .unwrap();
    assert_eq!(
        (status.lag_seconds, &status.facts[0]),
        (Some(90), &("paths in error".into(), "1".into()))
    );
    assert_eq!(
        [&status.recent[0].state, &status.recent[0].note],
        ["done", "reindex /item: 3 queued"]
    );
    let actions: Vec<_> = fixture
        .world
        .aws
        .take_calls()
        .iter()
        .map(|call| call.action)
        .collect();
    assert!(
        actions
            .iter()
            .all(|action| action.ends_with("Query") || action.ends_with("GetItem")),
        "{actions:?}"
    );
    assert_eq!(
        fixture
            .operations()
            .trace(&fixture.world.invocation(), &status.recent[0].name)
            .await
            .unwrap()[0]
            .data,
        job
    );
}

#[tokio::test(start_paused = true)]
async fn a_trace_shows_each_place_even_when_one_is_down() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a/1"]);
    fixture.sync().await;
    fixture
        .fedora
        .edit("/item/a/1", |page| page.name = "new".into());
    let trace = async || {
        let entries = fixture
            .operations()
            .trace(&fixture.world.invocation(), "/item/a/1")
            .await
            .unwrap();
        entries
            .iter()
            .map(|one| format!("{}: {}", one.place, one.says))
            .collect::<Vec<_>>()
    };
    let lines = trace().await;
    assert_eq!(lines[0], "Fedora /item/a/1 item: gives 1 nodes to /item/a");
    assert!(
        lines[1].starts_with("status /item/a/1 item: updated at"),
        "{lines:?}"
    );
    assert_eq!(
        lines[2],
        r#"index item-write: /item/a has 1 of its nodes, 0 as Fedora gives them, with roles ["public"]"#
    );
    fixture
        .fedora
        .wire()
        .intercept(|_| Some(Fault::status(503)));
    let down = trace().await;
    assert!(
        down[0].contains("cannot be asked") && down[1..] == lines[1..],
        "{down:?}"
    );
    assert!(
        fixture
            .operations()
            .trace(&fixture.world.invocation(), "item")
            .await
            .is_err()
    );
}

#[tokio::test(start_paused = true)]
async fn what_each_stage_parked_is_delivered_by_a_retry() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a", "/item/b", "/item/b/1", "/item/c"]);
    fixture
        .fedora
        .edit("/item/a", |item| item.answer = Some(json!({"@graph": [1]})));
    fixture
        .fedora
        .wire()
        .fail_next(usize::MAX, "/item/b", Fault::status(500));
    fixture.reindex(json!({"path": "/item/a"})).await;
    fixture.reindex(json!({"path": "/item/b"})).await;
    fixture
        .send(&[json!({"@id": "/item/c"}), json!({"names": "nothing"})])
        .await;
    fixture.fedora.wire().heal();
    fixture.fedora.edit("/item/a", |item| item.answer = None);
    let operations = fixture.operations();
    let mut outcomes = Vec::new();
    for (parked, payload) in fixture.world.parked("dbsync").await {
        assert_eq!(
            operations.concerns(&parked, "/item/a/"),
            parked.stage == "worker/item"
        );
        outcomes.push(format!(
            "{} {}",
            parked.stage,
            operations
                .retry(&fixture.world.invocation(), &parked, &payload)
                .await
                .is_ok()
        ));
    }
    outcomes.sort();
    assert_eq!(
        outcomes,
        [
            "intake false",
            "intake true",
            "reindex true",
            "worker/item true"
        ]
    );
    fixture.tick().await;
    assert!(fixture.verdict().await.is_clean());
}

#[tokio::test(start_paused = true)]
async fn an_old_batch_brings_the_present_version_and_its_bad_record_is_parked() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    fixture
        .fedora
        .edit("/item/a", |item| item.name = "new".into());
    let messages = [fixture.queued(0)[0].to_string(), "?".into()].map(|data| Message {
        sequence: "7".into(),
        data: data.into(),
    });
    fixture
        .operations()
        .retry_batch(&fixture.world.invocation(), "dbsync-worker", &messages)
        .await
        .unwrap();
    fixture.drain().await;
    assert_eq!(fixture.document("item", "/item/a").await["name"], "new");
    assert_eq!(fixture.world.parked("dbsync").await[0].1, b"?");
}

#[tokio::test(start_paused = true)]
async fn a_backfill_crawls_and_refuses_dates() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a", "/item/b"]);
    let backfill = async |span| {
        let outcome = fixture
            .operations()
            .backfill(&fixture.world.invocation(), &span)
            .await;
        fixture.tick().await;
        (outcome.is_ok(), fixture.verdict().await.lost.len())
    };
    assert_eq!(
        backfill(BackfillRange {
            from: Some(fixture.world.invocation().now()),
            ..BackfillRange::default()
        })
        .await,
        (false, 2)
    );
    assert_eq!(
        backfill(BackfillRange {
            only: Some("/item/a".into()),
            ..BackfillRange::default()
        })
        .await,
        (true, 1)
    );
    assert_eq!(backfill(BackfillRange::default()).await, (true, 0));
}

#[tokio::test(start_paused = true)]
async fn doctor_names_what_is_wrong_and_changes_nothing() {
    let fixture = Fixture::new().await;
    let wrong = async || {
        let checks = fixture
            .operations()
            .doctor(&fixture.world.invocation())
            .await;
        checks
            .into_iter()
            .filter_map(|check| Some(format!("{}: {}", check.what, check.problem?)))
            .collect::<Vec<_>>()
    };
    assert_eq!(wrong().await, [""; 0]);
    assert!(
        fixture
            .search
            .requests()
            .iter()
            .all(|seen| seen.method == "GET")
    );
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    assert_eq!(wrong().await, [""; 0]);

    fixture
        .apply("models: [{name: x, transform: typo, bind: {prefixes: [/]}}]")
        .await;
    fixture
        .ask("PUT", "x-1", json!({"aliases": {"x-read": {}}}))
        .await;
    let found = wrong().await;
    assert!(
        found.len() == 2
            && found[0].contains("Unknown Service")
            && found[1].contains("x-write does not"),
        "{found:?}"
    );
    for (secret, what) in [
        ("search", "the search server takes"),
        ("fedora-gateway", "the gateway takes"),
        ("fedora", "Fedora takes"),
    ] {
        assert!(!wrong().await.join("\n").contains(what));
        let account = json!({"clientId": "a", "clientSecret": "hunter2", "username": "a", "password": "hunter2"});
        fixture
            .world
            .aws
            .set_secret(&format!("shelfstream/{secret}"), account);
        let found = wrong().await.join("\n");
        assert!(
            found.contains(what) && !found.contains("hunter2"),
            "{found}"
        );
    }
}
