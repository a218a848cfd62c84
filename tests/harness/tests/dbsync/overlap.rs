//! A batch that is handled twice at once, and writes that take effect late.

use std::time::Duration;

use serde_json::{Value, json};
use shelfstream_harness::events;
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::repository::OCR;
use shelfstream_standins::Fault;
use shelfstream_standins::fedora::Resource;
use tokio::time::sleep;

use crate::rig::Rig;

const SECOND: Duration = Duration::from_secs(1);

/// A repeat of `batch` has fetched, and waits at a request to the search server while `change` is made and indexed.
/// Gives what was written after that.
async fn overtake(
    rig: &Rig,
    batch: Value,
    waits_at: &str,
    change: impl FnOnce(),
) -> Vec<Option<Value>> {
    rig.search.fail_next(1, waits_at, Fault::Delay(SECOND * 20));
    let meanwhile = async {
        sleep(SECOND).await;
        change();
        rig.sync().await;
        rig.stand_in.keep_ledger();
    };
    let other = rig.worker_with(&[]);
    tokio::join!(other.invoke(batch), meanwhile)
        .0
        .expect("a reply");
    rig.stand_in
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
        let rig = Rig::new().await;
        rig.create(&["/item/a", "/item/a/1"]);
        let batch = rig.batches().await.remove(1);
        rig.drain().await;
        let change = || {
            if deleted {
                rig.fedora.delete("/item/a/1")
            } else {
                rig.fedora.put("/item/a/1", Resource::named("new"))
            }
        };
        let writes = overtake(&rig, batch, waits_at, change).await;
        assert!(
            !json!(writes).to_string().contains(r#""name":"/item/a/1""#),
            "{waits_at}: {writes:?}"
        );
        assert!(
            rig.verdict().await.is_clean() && rig.rows("action=error").await.is_empty(),
            "{waits_at}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_repeat_cannot_index_for_a_model_that_has_stopped_binding() {
    let rig = Rig::new().await;
    rig.fedora.put(
        "/scan",
        Resource {
            workflows: vec![OCR.into()],
            ..Resource::named("scan")
        },
    );
    let batch = rig.batches().await.remove(0);
    assert_eq!(
        overtake(&rig, batch, "_alias", || rig.create(&["/scan"])).await,
        []
    );
    assert_eq!(rig.status("/scan").await, "ignored no model for container");
}

#[tokio::test(start_paused = true)]
async fn a_late_create_cannot_bring_a_deleted_document_back() {
    let rig = Rig::new().await;
    rig.create(&["/item/a"]);
    rig.search.fail_next(1, "_bulk", Fault::Delay(SECOND * 100));
    rig.sync().await;
    rig.fedora.delete("/item/a");
    rig.sync().await;
    assert!(
        rig.status("/item/a")
            .await
            .ends_with("so the removal waits")
    );
    for _ in 0..8 {
        rig.tick().await;
    }
    assert_eq!(rig.document("item", "/item/a").await, Value::Null);
    assert_eq!(
        rig.status("/item/a").await,
        "item deleted Container was removed from LDP"
    );
}

#[tokio::test(start_paused = true)]
async fn a_repeat_that_dies_does_not_stop_retries_for_good() {
    let rig = Rig::new().await;
    rig.create(&["/item/a"]);
    rig.fedora.edit("/item/a", |item| item.broken = true);
    rig.sync().await;
    let mut repeat = events::kinesis(0, [rig.queued(0)[0].to_string()]);
    repeat["Records"][0]["eventID"] = "a-quiet-shard:0".into();
    rig.world
        .aws
        .intercept(|call| (call.keys == ["config"]).then_some(Mishap::Hang));
    assert!(rig.worker.invoke(repeat).await.is_err());
    rig.world.aws.heal();
    rig.fedora.edit("/item/a", |item| item.broken = false);
    for _ in 0..11 {
        rig.tick().await;
    }
    assert_eq!(rig.status("/item/a").await, "item updated");
}
