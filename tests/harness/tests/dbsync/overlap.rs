//! A batch that is handled twice at once, and writes that take effect late.

use std::time::Duration;

use serde_json::{Value, json};
use shelfstream_harness::events;
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::repository::OCR;
use shelfstream_standins::Fault;
use shelfstream_standins::fedora::Resource;
use tokio::time::sleep;

use crate::fixture::Fixture;

const SECOND: Duration = Duration::from_secs(1);

/// A repeat of `batch` has fetched, and waits at a request to the search server while `change` is made and indexed.
/// Gives what was written after that.
async fn overtake(
    fixture: &Fixture,
    batch: Value,
    waits_at: &str,
    change: impl FnOnce(),
) -> Vec<Option<Value>> {
    fixture
        .search
        .fail_next(1, waits_at, Fault::Delay(SECOND * 20));
    let meanwhile = async {
        sleep(SECOND).await;
        change();
        fixture.sync().await;
        fixture.stand_in.keep_ledger();
    };
    let other = fixture.worker_with(&[]);
    tokio::join!(other.invoke(batch), meanwhile)
        .0
        .expect("a reply");
    fixture
        .stand_in
        .ledger()
        .into_iter()
        .map(|write| write.source)
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_repeat_cannot_put_an_older_version_back() {
    for (waits_at, deleted) in [
        ("_mget", false),
        ("_bulk", false),
        ("_mget", true),
        ("_bulk", true),
    ] {
        let fixture = Fixture::new().await;
        fixture.create(&["/item/a", "/item/a/1"]);
        let batch = fixture.batches().await.remove(1);
        fixture.drain().await;
        let change = || {
            if deleted {
                fixture.fedora.delete("/item/a/1")
            } else {
                fixture.fedora.put("/item/a/1", Resource::named("new"))
            }
        };
        let writes = overtake(&fixture, batch, waits_at, change).await;
        assert!(
            !json!(writes).to_string().contains(r#""name":"/item/a/1""#),
            "{waits_at}: {writes:?}"
        );
        assert!(
            fixture.verdict().await.is_clean() && fixture.rows("action=error").await.is_empty(),
            "{waits_at}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_repeat_cannot_index_for_a_model_that_has_stopped_binding() {
    let fixture = Fixture::new().await;
    fixture.fedora.put(
        "/scan",
        Resource {
            workflows: vec![OCR.into()],
            ..Resource::named("scan")
        },
    );
    let batch = fixture.batches().await.remove(0);
    assert_eq!(
        overtake(&fixture, batch, "_alias", || fixture.create(&["/scan"])).await,
        []
    );
    assert_eq!(
        fixture.status("/scan").await,
        "ignored no model for container"
    );
}

#[tokio::test(start_paused = true)]
async fn a_late_create_cannot_bring_a_deleted_document_back() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    fixture
        .search
        .fail_next(1, "_bulk", Fault::Delay(SECOND * 100));
    fixture.sync().await;
    fixture.fedora.delete("/item/a");
    fixture.sync().await;
    assert!(
        fixture
            .status("/item/a")
            .await
            .ends_with("so the removal waits")
    );
    for _ in 0..8 {
        fixture.tick().await;
    }
    assert_eq!(fixture.document("item", "/item/a").await, Value::Null);
    assert_eq!(
        fixture.status("/item/a").await,
        "item deleted Container was removed from LDP"
    );
}

#[tokio::test(start_paused = true)]
async fn a_repeat_that_dies_does_not_stop_retries_for_good() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a"]);
    fixture.fedora.edit("/item/a", |item| item.broken = true);
    fixture.sync().await;
    let mut repeat = events::kinesis(0, [fixture.queued(0)[0].to_string()]);
    repeat["Records"][0]["eventID"] = "a-quiet-shard:0".into();
    fixture
        .world
        .aws
        .intercept(|call| (call.keys == ["config"]).then_some(Mishap::Hang));
    assert!(fixture.worker.invoke(repeat).await.is_err());
    fixture.world.aws.heal();
    fixture.fedora.edit("/item/a", |item| item.broken = false);
    for _ in 0..11 {
        fixture.tick().await;
    }
    assert_eq!(fixture.status("/item/a").await, "item updated");
}
