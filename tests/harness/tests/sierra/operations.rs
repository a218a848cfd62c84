//! Status, trace, parked records, cursors and doctor.

use std::time::Duration;

use futures::TryStreamExt;
use jiff::SignedDuration;
use serde_json::{Value, json};
use shelfstream_delivery::consume::messages;
use shelfstream_delivery::operations::{BackfillRange, Status};
use shelfstream_delivery::parking::{Parked, ParkedRow, Parking};
use shelfstream_delivery::{Backends, Fault};
use shelfstream_harness::events;
use shelfstream_harness::world::World;
use shelfstream_records::{Hop, Record, Resource, encode_id};
use shelfstream_sierra::api::Selection;
use shelfstream_sierra::operations;
use shelfstream_sierra::poller::{Progress, Walk};
use shelfstream_standins::sierra::Kind::{Bib, Item};

use crate::fixture::*;

const PATRON: &str = "7654321";

async fn status(fixture: &Fixture) -> Status {
    operations::watch(&World::settings("sierra", &[]), &fixture.world.aws)
        .unwrap()
        .status(&fixture.world.invocation())
        .await
        .unwrap()
}

async fn only_slot(fixture: &Fixture) -> (Parking, ParkedRow) {
    let parking = Parking::new(
        "sierra",
        &World::settings("sierra", &[]),
        &fixture.world.aws,
    )
    .unwrap();
    let mut slots: Vec<ParkedRow> = parking.rows().try_collect().await.unwrap();
    assert_eq!(slots.len(), 1);
    (parking, slots.remove(0))
}

/// Retries the one parked record, and does `meanwhile` before that is over.
async fn retry(fixture: &Fixture, meanwhile: impl Future<Output = ()>) -> Result<(), Fault> {
    let (parking, slot) = only_slot(fixture).await;
    let resubmit = async {
        fixture
            .operations()
            .retry(
                &fixture.world.invocation(),
                &slot.parked,
                &parking.payload(&slot).await?,
            )
            .await?;
        meanwhile.await;
        Ok(())
    };
    parking.retry(&slot, resubmit).await
}

fn parked(fixture: &Fixture, stage: &str, id: &str) -> Parked {
    let detail = Some(format!("item {id} has a bad value `{PATRON}` at column 12"));
    Parked {
        stage: stage.into(),
        id: id.into(),
        reason: String::new(),
        detail,
        parked_at: fixture.world.clock.now(),
    }
}

fn lent_item() -> Value {
    json!({"id": "1234567", "barcode": "33433", "fixedFields": {"66": {"value": PATRON}, "67": {"value": PATRON}}})
}

async fn problems(fixture: &Fixture) -> Vec<String> {
    let checks = fixture
        .operations()
        .doctor(&fixture.world.invocation())
        .await
        .into_iter();
    checks
        .filter_map(|check| Some(format!("{}: {}", check.what, check.problem?)))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn status_shows_lag_only_once_the_poller_has_run() {
    let fixture = Fixture::new(&[]);
    let operations = fixture.operations();
    let start = fixture.world.clock.now();
    operations
        .set_cursor(&fixture.world.invocation(), "bibs-updates", start)
        .await
        .unwrap();
    minutes(60).await;
    let idle = status(&fixture).await;
    assert_eq!(
        (idle.lag_seconds, idle.facts[3].1.as_str()),
        (None, "not started")
    );

    fixture.poll().await;
    minutes(10).await;
    operations
        .backfill(&fixture.world.invocation(), &BackfillRange::default())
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
        .cursor(fixture.world.aws.table("sierra"))
        .force_update(open)
        .await
        .unwrap();
    let behind = status(&fixture).await;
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
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, [1234567]);
    fixture.sierra.put(Item, lent_item());
    fixture.retrieve(Item, [1234567]).await;
    fixture.cycle().await;
    fixture.sierra.touch(Bib, 1234567);
    let trace = async |id: &str| {
        fixture
            .operations()
            .trace(&fixture.world.invocation(), id)
            .await
    };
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

    fixture.sierra.set_secret("rotated");
    let half = trace("bibs/1234567").await.unwrap();
    assert!(
        half[0].says.starts_with("cannot be asked") && half[1].says.starts_with("last edited"),
        "{half:?}"
    );
    let concerns = |id| {
        fixture
            .operations()
            .concerns(&parked(&fixture, "poster/items", "12"), id)
    };
    assert_eq!(
        ["12", "i12", "items/12", "b12", "123"].map(concerns),
        [true, true, true, false, false]
    );
}

#[tokio::test(start_paused = true)]
async fn payloads_are_shown_as_json_without_patron_numbers() {
    let fixture = Fixture::new(&[]);
    let text = lent_item().to_string().into_bytes();
    let avro = Record::from_json(Resource::Items, &text)
        .unwrap()
        .into_avro(Hop::PostRequest)
        .unwrap();
    let listed = json!({"barcode": "33433", "fixedFields": [{"value": PATRON}]})
        .to_string()
        .into_bytes();
    let show = |stage, payload: &[u8]| {
        fixture
            .operations()
            .show(&parked(&fixture, stage, "1234567"), payload)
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
    let fixture = Fixture::existing(&[]);
    fixture.create(Bib, 1..=2);
    fixture.platform.refuse(2);
    fixture.cycle().await;
    fixture.platform.accept(2);
    fixture.sierra.touch(Bib, 2);
    fixture.cycle().await;
    let posts = fixture.platform.posts().len();
    retry(&fixture, async {}).await.unwrap();
    assert!(fixture.drain().await);
    assert_eq!(
        (
            fixture.platform.posts().len(),
            fixture.parked_ids().await.len()
        ),
        (posts + 1, 0)
    );
    assert_eq!(
        fixture.platform.records(Bib)["2"]["title"],
        "Title 2, revision 1"
    );
}

#[tokio::test(start_paused = true)]
async fn a_record_stays_parked_through_rejections_and_crashes_until_its_cause_is_fixed() {
    let fixture = Fixture::new(&[]);
    fixture
        .sierra
        .put(Bib, json!({"id": "5", "publishYear": "soon"}));
    fixture.retrieve(Bib, [5]).await;
    retry(&fixture, async { assert!(fixture.drain().await) })
        .await
        .unwrap();
    retry(&fixture, async {}).await.unwrap();
    assert!(fixture.drain().await);
    assert!(
        tokio::time::timeout(
            Duration::from_secs(1),
            retry(&fixture, std::future::pending())
        )
        .await
        .is_err()
    );
    assert_eq!(fixture.parked_ids().await, ["5"]);

    fixture.create(Bib, [5]);
    retry(&fixture, async {}).await.unwrap();
    assert!(fixture.drain().await);
    fixture.assert_delivered(Bib, 1).await;
    assert!(fixture.parked_ids().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_payload_without_an_id_is_an_error_and_stays_parked() {
    let fixture = Fixture::new(&[]);
    fixture.posters[0]
        .invoke(events::kinesis(0, [b"junk".to_vec()]))
        .await
        .unwrap();
    assert!(
        retry(&fixture, async {})
            .await
            .unwrap_err()
            .reason
            .contains("no Sierra record number")
    );
    assert_eq!(
        (fixture.parked_ids().await.len(), fixture.polled(Bib).len()),
        (1, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_spilled_batch_is_retried_by_its_ids_even_without_our_poller() {
    let mut fixture = Fixture::new(&[]);
    fixture.installation.0.remove("sierra-poller");
    let operations = fixture.operations();
    let invocation = fixture.world.invocation();
    let opened = |event: Value| messages(&event.to_string(), &invocation).unwrap();
    operations
        .retry_batch(
            &invocation,
            "sierra-item-retriever",
            &opened(id_batch([3, 4, 3])),
        )
        .await
        .unwrap();
    let mixed = bib_batch(&[
        bib(1, 0, "Ours"),
        json!({"id": "2", "nyplSource": "recap-pul"}),
    ]);
    let fault = operations
        .retry_batch(&invocation, "sierra-bib-poster", &opened(mixed))
        .await
        .unwrap_err();
    assert!(
        fault.reason.starts_with("1 of 2 messages") && fault.reason.contains("nyplSource"),
        "{fault}"
    );
    assert_eq!(
        (fixture.polled(Item), fixture.polled(Bib)),
        (vec![3, 4], vec![1])
    );
    assert!(
        operations
            .backfill(&invocation, &BackfillRange::default())
            .await
            .unwrap_err()
            .reason
            .contains("needs the poller")
    );
}

#[tokio::test(start_paused = true)]
async fn a_cursor_moved_back_and_a_backfill_publish_again() {
    let fixture = Fixture::new(&[]);
    let operations = fixture.operations();
    let start = fixture.world.clock.now();
    fixture.create(Bib, [1]);
    fixture.create(Item, [1]);
    fixture.poll().await;
    minutes(60).await;
    fixture.create(Bib, [2]);
    fixture.poll().await;
    operations
        .set_cursor(&fixture.world.invocation(), "bibs-updates", start)
        .await
        .unwrap();
    let place = operations
        .cursors(&fixture.world.invocation())
        .await
        .unwrap()
        .remove(0);
    assert_eq!(
        (place.name.as_str(), place.at),
        ("bibs-updates", Some(start))
    );
    fixture.poll().await;
    assert_eq!(fixture.polled(Bib), [1, 2, 1, 2]);

    let span = |only: &str| BackfillRange {
        from: None,
        to: Some(start),
        only: Some(only.into()),
    };
    operations
        .backfill(&fixture.world.invocation(), &span("bibs-updates"))
        .await
        .unwrap();
    fixture.poll().await;
    assert_eq!(
        (fixture.polled(Bib), fixture.polled(Item)),
        (vec![1, 2, 1, 2, 1], vec![1])
    );
    assert!(
        operations
            .backfill(&fixture.world.invocation(), &span("bibs"))
            .await
            .unwrap_err()
            .reason
            .contains("items-deletes")
    );
}

#[tokio::test(start_paused = true)]
async fn doctor_names_what_is_wrong_and_changes_nothing() {
    let fixture = Fixture::new(&[]);
    let checks = fixture
        .operations()
        .doctor(&fixture.world.invocation())
        .await;
    assert_eq!((checks.len(), problems(&fixture).await), (8, vec![]));
    assert!(
        fixture.world.aws.rows("catalog").is_empty() && fixture.world.aws.rows("sierra").is_empty()
    );
    fixture.sierra.set_secret("rotated");
    let [login] = &problems(&fixture).await[..] else {
        panic!("one problem")
    };
    assert!(login.contains("SierraSecretName"), "{login}");

    let settings = [
        ("SIERRA_FIELDS", "default,normTitle"),
        ("SERVICE_SECRET", "other"),
    ];
    let fixture = Fixture::with_sierra_ahead(SignedDuration::from_mins(10), &settings);
    fixture.world.aws.set_secret("other", "not-the-token");
    let found = problems(&fixture).await;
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
