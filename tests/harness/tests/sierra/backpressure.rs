//! A first load, with stages that are slower than the poller.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_delivery::operations::Span;
use shelfstream_harness::events;
use shelfstream_harness::world::{Lambda, World};
use shelfstream_sierra::operations::watch;
use shelfstream_standins::Fault;
use shelfstream_standins::sierra::Kind::{Bib, Item};
use tokio::time::sleep;

use crate::rig::*;

const HOUR: Duration = Duration::from_secs(3_600);
const EVERYTHING: Span = Span {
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
async fn fall_behind(rig: &Rig, consumer: Lambda, batch: Value) {
    let batch = arrived_at(batch, rig.world.clock.now() - HOUR / 2);
    assert_eq!(consumer.invoke(batch).await.unwrap(), finished());
}

#[tokio::test(start_paused = true)]
async fn a_load_that_takes_over_a_day_arrives_whole_and_no_id_waits_for_long() {
    const BIBS: usize = 1_500;
    // The poller lists 20 ids a minute, and the retriever fetches one. Unchecked, the last would wait 23 hours.
    let rig = Rig::new(&[
        ("PAGE_SIZE", "10"),
        ("SIERRA_FIELDS", "id,updatedDate,createdDate,deleted"),
    ]);
    rig.create(Bib, 1..=BIBS as u64);
    sleep(HOUR).await;
    rig.sierra.wire().intercept(|seen| {
        let id = seen
            .param("id")
            .filter(|_| seen.path.ends_with("bibs") && seen.param("updatedDate").is_none())?;
        Some(Fault::Delay(Duration::from_secs(if id.starts_with('[') {
            30
        } else {
            0
        })))
    });
    rig.operations()
        .backfill(&rig.world.run(), &EVERYTHING)
        .await
        .unwrap();
    let arrivals = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let (noted, clock) = (arrivals.clone(), rig.world.clock.clone());
    rig.world.aws.intercept(move |call| {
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
            rig.poller
                .invoke(json!({"resource": "bibs", "change": "updates"}))
                .await
                .unwrap();
            minutes(5).await;
        }
    };
    let mapping = async {
        let (retriever, mut done, mut longest) = (
            rig.retrievers[0].watched("sierra-bib-retriever"),
            0,
            Duration::ZERO,
        );
        while done < BIBS {
            let Some(oldest) = arrivals.lock().unwrap().get(done).copied() else {
                minutes(1).await;
                continue;
            };
            longest = longest.max(rig.world.run().since(oldest));
            let entries = rig.world.aws.entries("bibs-ids");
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
    assert!(rig.world.pump("bibs-records", &rig.posters[0], 200).await);
    assert_eq!(
        BTreeSet::from_iter(ids_of(&rig.broadcast(Bib))),
        (1..=BIBS as u64).collect()
    );
}

#[tokio::test(start_paused = true)]
async fn only_that_resources_backfill_waits_and_it_says_why() {
    for stage in ["retriever", "poster"] {
        let rig = Rig::new(&[]);
        rig.create(Bib, 1..=3);
        rig.create(Item, 1..=3);
        sleep(HOUR).await;
        rig.poll().await;
        let name = format!("sierra-bib-{stage}");
        match stage {
            "retriever" => fall_behind(&rig, rig.retrievers[0].watched(&name), id_batch([1])).await,
            _ => fall_behind(&rig, rig.posters[0].watched(&name), bib_batch(&bibs([1]))).await,
        }
        rig.operations()
            .backfill(&rig.world.run(), &EVERYTHING)
            .await
            .unwrap();
        rig.create(Bib, [4]);
        minutes(1).await;
        let (reply, run) = rig.poller.measured(json!({})).await;
        let why = format!("{name} is 30 minutes behind");
        let paused = json!({"feed": "bibs-updates-backfill", "published": 0, "outcome": "paused", "waiting": why});
        assert_eq!(
            (&reply.unwrap()["feeds"][4], run.metrics.get("Faults")),
            (&paused, 0)
        );
        assert_eq!(
            (rig.polled(Bib), rig.polled(Item)),
            (vec![4], vec![1, 2, 3])
        );

        let status = watch(&World::settings("sierra", &[]), &rig.world.aws).unwrap();
        let said = async || {
            let (facts, places) = (status.status(&rig.world.run()).await, rig.operations());
            let places = places.cursors(&rig.world.run()).await.unwrap();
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
        rig.poll().await;
        assert_eq!(rig.polled(Bib), [4, 1, 2, 3, 4]);
    }
}
