//! A first load, with stages that are slower than the poller.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_delivery::operations::BackfillRange;
use shelfstream_harness::events;
use shelfstream_harness::world::{Lambda, World};
use shelfstream_sierra::operations::watch;
use shelfstream_standins::Fault;
use shelfstream_standins::sierra::Kind::{Bib, Item};
use tokio::time::sleep;

use crate::fixture::*;

const HOUR: Duration = Duration::from_secs(3_600);
const EVERYTHING: BackfillRange = BackfillRange {
    from: None,
    to: None,
    only: None,
};

fn arrived_at(mut batch: Value, at: Timestamp) -> Value {
    for record in batch["Records"].as_array_mut().unwrap() {
        record["kinesis"]["approximateArrivalTimestamp"] = json!(at.as_second());
    }
    batch
}

/// Has `consumer` finish a batch that is half an hour old.
async fn fall_behind(fixture: &Fixture, consumer: Lambda, batch: Value) {
    let batch = arrived_at(batch, fixture.world.clock.now() - HOUR / 2);
    assert_eq!(consumer.invoke(batch).await.unwrap(), finished());
}

#[tokio::test(start_paused = true)]
async fn a_load_that_takes_over_a_day_arrives_whole_and_no_id_waits_for_long() {
    const BIBS: usize = 1_500;
    // The poller lists 20 ids a minute, and the retriever fetches one. Unchecked, the last would wait 23 hours.
    let fixture = Fixture::new(&[
        ("PAGE_SIZE", "10"),
        ("SIERRA_FIELDS", "id,updatedDate,createdDate,deleted"),
    ]);
    fixture.create(Bib, 1..=BIBS as u64);
    sleep(HOUR).await;
    fixture.sierra.wire().intercept(|seen| {
        let id = seen
            .param("id")
            .filter(|_| seen.path.ends_with("bibs") && seen.param("updatedDate").is_none())?;
        Some(Fault::Delay(Duration::from_secs(if id.starts_with('[') {
            30
        } else {
            0
        })))
    });
    fixture
        .operations()
        .backfill(&fixture.world.invocation(), &EVERYTHING)
        .await
        .unwrap();
    let arrivals = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let noted = arrivals.clone();
    let clock = fixture.world.clock.clone();
    fixture.world.aws.intercept(move |call| {
        noted.lock().unwrap().extend(
            call.keys
                .iter()
                .filter(|_| call.resource == "bibs-ids")
                .map(|_| clock.now()),
        );
        None
    });

    let ticks = async {
        loop {
            fixture
                .poller
                .invoke(json!({"resource": "bibs", "change": "updates"}))
                .await
                .unwrap();
            minutes(5).await;
        }
    };
    let mapping = async {
        let retriever = fixture.retrievers[0].watched("sierra-bib-retriever");
        let mut done = 0;
        let mut longest = Duration::ZERO;
        while done < BIBS {
            let Some(oldest) = arrivals.lock().unwrap().get(done).copied() else {
                minutes(1).await;
                continue;
            };
            longest = longest.max(fixture.world.invocation().since(oldest));
            let entries = fixture.world.aws.entries("bibs-ids");
            let batch: Vec<_> = entries
                .iter()
                .skip(done)
                .take(5)
                .map(|entry| entry.data())
                .collect();
            assert_eq!(
                retriever
                    .invoke(arrived_at(events::kinesis(done, &batch), oldest))
                    .await
                    .unwrap(),
                finished()
            );
            done += batch.len();
            minutes(batch.len() as u64).await;
        }
        longest
    };
    let longest = tokio::select! {
        longest = mapping => longest,
        () = ticks => unreachable!(),
        () = sleep(40 * HOUR) => panic!("the backfill did not go on"),
    };
    assert!(longest > HOUR && longest < 7 * HOUR, "{longest:?}");
    assert!(
        fixture
            .world
            .pump("bibs-records", &fixture.posters[0], 200)
            .await
    );
    assert_eq!(
        BTreeSet::from_iter(ids_of(&fixture.broadcast(Bib))),
        (1..=BIBS as u64).collect()
    );
}

#[tokio::test(start_paused = true)]
async fn only_that_resources_backfill_waits_and_it_says_why() {
    for stage in ["retriever", "poster"] {
        let fixture = Fixture::new(&[]);
        fixture.create(Bib, 1..=3);
        fixture.create(Item, 1..=3);
        sleep(HOUR).await;
        fixture.poll().await;
        let name = format!("sierra-bib-{stage}");
        match stage {
            "retriever" => {
                fall_behind(
                    &fixture,
                    fixture.retrievers[0].watched(&name),
                    id_batch([1]),
                )
                .await
            }
            _ => {
                fall_behind(
                    &fixture,
                    fixture.posters[0].watched(&name),
                    bib_batch(&bibs([1])),
                )
                .await
            }
        }
        fixture
            .operations()
            .backfill(&fixture.world.invocation(), &EVERYTHING)
            .await
            .unwrap();
        fixture.create(Bib, [4]);
        minutes(1).await;
        let (reply, invocation) = fixture.poller.measured(json!({})).await;
        let why = format!("{name} is 30 minutes behind");
        let paused = json!({"feed": "bibs-updates-backfill", "published": 0, "outcome": "paused", "waiting": why});
        assert_eq!(
            (
                &reply.unwrap()["feeds"][4],
                invocation.metrics.get("Faults")
            ),
            (&paused, 0)
        );
        assert_eq!(
            (fixture.polled(Bib), fixture.polled(Item)),
            (vec![4], vec![1, 2, 3])
        );

        let status = watch(&World::settings("sierra", &[]), &fixture.world.aws).unwrap();
        let said = async || {
            let facts = status.status(&fixture.world.invocation()).await;
            let places = fixture.operations();
            let places = places.cursors(&fixture.world.invocation()).await.unwrap();
            let notes = facts
                .unwrap()
                .facts
                .into_iter()
                .map(|(_, fact)| fact)
                .chain(places.into_iter().map(|at| at.note));
            notes
                .filter(|note| note.ends_with(&format!("the backfill is paused, because {why}")))
                .count()
        };
        assert_eq!(said().await, 2);

        // That batch was the last, so no later pulse says that the stream has drained.
        minutes(15).await;
        assert_eq!(said().await, 0);
        fixture.poll().await;
        assert_eq!(fixture.polled(Bib), [4, 1, 2, 3, 4]);
    }
}
