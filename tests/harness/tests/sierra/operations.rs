//! Status, trace, parked records, cursors and doctor.

use std::time::Duration;

use futures::TryStreamExt;
use jiff::SignedDuration;
use serde_json::{Value, json};
use shelfstream_delivery::consume::messages;
use shelfstream_delivery::operations::{Span, Status};
use shelfstream_delivery::parking::{Parked, Parking, Slot};
use shelfstream_delivery::{Edges, Fault};
use shelfstream_harness::events;
use shelfstream_harness::world::World;
use shelfstream_records::{Hop, Record, Resource, encode_id};
use shelfstream_sierra::api::Selection;
use shelfstream_sierra::operations;
use shelfstream_sierra::poller::{Progress, Walk};
use shelfstream_standins::sierra::Kind::{Bib, Item};

use crate::rig::*;

const PATRON: &str = "7654321";

async fn status(rig: &Rig) -> Status {
    operations::watch(&World::settings("sierra", &[]), &rig.world.aws)
        .unwrap()
        .status(&rig.world.run())
        .await
        .unwrap()
}

async fn only_slot(rig: &Rig) -> (Parking, Slot) {
    let parking = Parking::new("sierra", &World::settings("sierra", &[]), &rig.world.aws).unwrap();
    let mut slots: Vec<Slot> = parking.slots().try_collect().await.unwrap();
    assert_eq!(slots.len(), 1);
    (parking, slots.remove(0))
}

/// Retries the one parked record, and does `meanwhile` before that is over.
async fn retry(rig: &Rig, meanwhile: impl Future<Output = ()>) -> Result<(), Fault> {
    let (parking, slot) = only_slot(rig).await;
    let resubmit = async {
        rig.operations()
            .retry(
                &rig.world.run(),
                &slot.parked,
                &parking.payload(&slot).await?,
            )
            .await?;
        meanwhile.await;
        Ok(())
    };
    parking.retry(&slot, resubmit).await
}

fn parked(rig: &Rig, stage: &str, id: &str) -> Parked {
    let detail = Some(format!("item {id} has a bad value `{PATRON}` at column 12"));
    Parked {
        stage: stage.into(),
        id: id.into(),
        reason: String::new(),
        detail,
        parked_at: rig.world.clock.now(),
    }
}

fn lent_item() -> Value {
    json!({"id": "1234567", "barcode": "33433", "fixedFields": {"66": {"value": PATRON}, "67": {"value": PATRON}}})
}

async fn problems(rig: &Rig) -> Vec<String> {
    let checks = rig.operations().doctor(&rig.world.run()).await.into_iter();
    checks
        .filter_map(|check| Some(format!("{}: {}", check.what, check.problem?)))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn status_shows_lag_only_once_the_poller_has_run() {
    let rig = Rig::new(&[]);
    let (operations, start) = (rig.operations(), rig.world.clock.now());
    operations
        .set_cursor(&rig.world.run(), "bibs-updates", start)
        .await
        .unwrap();
    minutes(60).await;
    let idle = status(&rig).await;
    assert_eq!(
        (idle.lag_seconds, idle.facts[3].1.as_str()),
        (None, "not started")
    );

    rig.poll().await;
    minutes(10).await;
    operations
        .backfill(&rig.world.run(), &Span::default())
        .await
        .unwrap();
    let open = |progress: &mut Progress| {
        progress.open = Some((
            Walk {
                selection: Selection::Updated(start, start),
                next_id: 42,
            },
            start,
        ));
        Ok(())
    };
    BIB_UPDATES
        .cursor(rig.world.aws.table("sierra"))
        .overrule(open)
        .await
        .unwrap();
    let behind = status(&rig).await;
    assert_eq!(behind.lag_seconds, Some(630));
    for part in [
        "up to 2026-03-10T13:00:30Z, 630 s behind",
        "at record 42",
        "backfills waiting: 1",
    ] {
        assert!(behind.facts[0].1.contains(part), "{:?}", behind.facts);
    }
}

#[tokio::test(start_paused = true)]
async fn a_trace_says_whether_the_two_ends_agree() {
    let rig = Rig::new(&[]);
    rig.create(Bib, [1234567]);
    rig.sierra.put(Item, lent_item());
    rig.retrieve(Item, [1234567]).await;
    rig.cycle().await;
    rig.sierra.touch(Bib, 1234567);
    let trace = async |id: &str| rig.operations().trace(&rig.world.run(), id).await;
    let both = trace("1234567").await.unwrap();
    assert!(
        both[1].says.contains("disagrees with Sierra: differs in"),
        "{both:?}"
    );
    assert!(both[3].says.ends_with("; agrees with Sierra"), "{both:?}");
    assert_eq!(
        [&both[2].data["barcode"], &both[3].data["barcode"]],
        ["33433", "33433"]
    );
    assert!(!json!(both).to_string().contains(PATRON));
    assert_eq!(
        trace("i5").await.unwrap()[1].says,
        "has no such record; agrees with Sierra"
    );
    assert!(trace("p5").await.is_err());

    rig.sierra.set_secret("rotated");
    let half = trace("bibs/1234567").await.unwrap();
    assert!(
        half[0].says.starts_with("cannot be asked") && half[1].says.starts_with("last edited"),
        "{half:?}"
    );
    let concerns = |id| {
        rig.operations()
            .concerns(&parked(&rig, "poster/items", "12"), id)
    };
    assert_eq!(
        ["12", "i12", "items/12", "b12", "123"].map(concerns),
        [true, true, true, false, false]
    );
}

#[tokio::test(start_paused = true)]
async fn payloads_are_shown_as_json_without_patron_numbers() {
    let rig = Rig::new(&[]);
    let text = lent_item().to_string().into_bytes();
    let avro = Record::from_json(Resource::Items, &text)
        .unwrap()
        .into_avro(Hop::PostRequest)
        .unwrap();
    let listed = json!({"barcode": "33433", "fixedFields": [{"value": PATRON}]})
        .to_string()
        .into_bytes();
    let show = |stage, payload: &[u8]| {
        rig.operations()
            .show(&parked(&rig, stage, "1234567"), payload)
    };
    for (stage, payload) in [
        ("poster/items", &avro),
        ("mapping/sierra-item-poster", &avro),
        ("retriever/items", &text),
        ("retriever/items", &listed),
    ] {
        let shown = show(stage, payload);
        assert_eq!(shown.payload["barcode"], "33433");
        assert!(!shown.payload.to_string().contains(PATRON));
        assert_eq!(
            shown.detail.unwrap(),
            "item 1234567 has a bad value `(withheld)` at column 12"
        );
    }
    assert!(
        show("poster/items", &avro[..avro.len() - 1])
            .payload
            .as_str()
            .unwrap()
            .contains("withheld")
    );
    assert_eq!(
        show("poster/bibs", &avro).payload["fixedFields"]["66"],
        "(withheld)"
    );
    assert_eq!(
        show("poster/bibs", &bib_avro(&bib(1, 0, "Emma"))).payload["title"],
        "Emma"
    );
    assert_eq!(
        show("mapping/sierra-item-retriever", &encode_id("7").unwrap()).payload,
        json!({"id": "7"})
    );
}

#[tokio::test(start_paused = true)]
async fn a_retry_delivers_the_current_version_and_not_the_parked_one() {
    // This service keeps whichever copy comes last.
    let rig = Rig::existing(&[]);
    rig.create(Bib, 1..=2);
    rig.platform.refuse(2);
    rig.cycle().await;
    rig.platform.accept(2);
    rig.sierra.touch(Bib, 2);
    rig.cycle().await;
    let posts = rig.platform.posts().len();
    retry(&rig, async {}).await.unwrap();
    assert!(rig.drain().await);
    assert_eq!(
        (rig.platform.posts().len(), rig.parked_ids().await.len()),
        (posts + 1, 0)
    );
    assert_eq!(
        rig.platform.records(Bib)["2"]["title"],
        "Title 2, revision 1"
    );
}

#[tokio::test(start_paused = true)]
async fn a_record_stays_parked_through_rejections_and_crashes_until_its_cause_is_fixed() {
    let rig = Rig::new(&[]);
    rig.sierra
        .put(Bib, json!({"id": "5", "publishYear": "soon"}));
    rig.retrieve(Bib, [5]).await;
    retry(&rig, async { assert!(rig.drain().await) })
        .await
        .unwrap();
    retry(&rig, async {}).await.unwrap();
    assert!(rig.drain().await);
    assert!(
        tokio::time::timeout(Duration::from_secs(1), retry(&rig, std::future::pending()))
            .await
            .is_err()
    );
    assert_eq!(rig.parked_ids().await, ["5"]);

    rig.create(Bib, [5]);
    retry(&rig, async {}).await.unwrap();
    assert!(rig.drain().await);
    rig.assert_delivered(Bib, 1).await;
    assert!(rig.parked_ids().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_payload_without_an_id_is_an_error_and_stays_parked() {
    let rig = Rig::new(&[]);
    rig.posters[0]
        .invoke(events::kinesis(0, [b"junk".to_vec()]))
        .await
        .unwrap();
    assert!(
        retry(&rig, async {})
            .await
            .unwrap_err()
            .reason
            .contains("no Sierra record number")
    );
    assert_eq!(
        (rig.parked_ids().await.len(), rig.polled(Bib).len()),
        (1, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_spilled_batch_is_retried_by_its_ids_even_without_our_poller() {
    let mut rig = Rig::new(&[]);
    rig.installation.0.remove("sierra-poller");
    let (operations, run) = (rig.operations(), rig.world.run());
    let opened = |event: Value| messages(&event.to_string(), &run).unwrap();
    operations
        .retry_batch(&run, "sierra-item-retriever", &opened(id_batch([3, 4, 3])))
        .await
        .unwrap();
    let mixed = bib_batch(&[
        bib(1, 0, "Ours"),
        json!({"id": "2", "nyplSource": "recap-pul"}),
    ]);
    let fault = operations
        .retry_batch(&run, "sierra-bib-poster", &opened(mixed))
        .await
        .unwrap_err();
    assert!(
        fault.reason.starts_with("1 of 2 messages") && fault.reason.contains("nyplSource"),
        "{fault}"
    );
    assert_eq!((rig.polled(Item), rig.polled(Bib)), (vec![3, 4], vec![1]));
    assert!(
        operations
            .backfill(&run, &Span::default())
            .await
            .unwrap_err()
            .reason
            .contains("needs the poller")
    );
}

#[tokio::test(start_paused = true)]
async fn a_cursor_moved_back_and_a_backfill_publish_again() {
    let rig = Rig::new(&[]);
    let (operations, start) = (rig.operations(), rig.world.clock.now());
    rig.create(Bib, [1]);
    rig.create(Item, [1]);
    rig.poll().await;
    minutes(60).await;
    rig.create(Bib, [2]);
    rig.poll().await;
    operations
        .set_cursor(&rig.world.run(), "bibs-updates", start)
        .await
        .unwrap();
    let place = operations
        .cursors(&rig.world.run())
        .await
        .unwrap()
        .remove(0);
    assert_eq!(
        (place.name.as_str(), place.at),
        ("bibs-updates", Some(start))
    );
    rig.poll().await;
    assert_eq!(rig.polled(Bib), [1, 2, 1, 2]);

    let span = |only: &str| Span {
        from: None,
        to: Some(start),
        only: Some(only.into()),
    };
    operations
        .backfill(&rig.world.run(), &span("bibs-updates"))
        .await
        .unwrap();
    rig.poll().await;
    assert_eq!(
        (rig.polled(Bib), rig.polled(Item)),
        (vec![1, 2, 1, 2, 1], vec![1])
    );
    assert!(
        operations
            .backfill(&rig.world.run(), &span("bibs"))
            .await
            .unwrap_err()
            .reason
            .contains("items-deletes")
    );
}

#[tokio::test(start_paused = true)]
async fn doctor_names_what_is_wrong_and_changes_nothing() {
    let rig = Rig::new(&[]);
    let checks = rig.operations().doctor(&rig.world.run()).await;
    assert_eq!((checks.len(), problems(&rig).await), (8, vec![]));
    assert!(rig.world.aws.rows("catalog").is_empty() && rig.world.aws.rows("sierra").is_empty());
    rig.sierra.set_secret("rotated");
    let [login] = &problems(&rig).await[..] else {
        panic!("one problem")
    };
    assert!(login.contains("SierraSecretName"), "{login}");

    let settings = [
        ("SIERRA_FIELDS", "default,normTitle"),
        ("SERVICE_SECRET", "other"),
    ];
    let rig = Rig::with_sierra_ahead(SignedDuration::from_mins(10), &settings);
    rig.world.aws.set_secret("other", "not-the-token");
    let found = problems(&rig).await;
    let count = |words| {
        found
            .iter()
            .filter(|problem| problem.contains(words))
            .count()
    };
    assert_eq!(
        (
            found.len(),
            ["600 s ahead", "Sierra serves items", "HTTP 401"].map(count)
        ),
        (6, [1, 1, 4]),
        "{found:?}"
    );
}
