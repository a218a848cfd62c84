//! Whatever the order, the repeats and the faults, the indexes end as the repository's final state says.

use std::time::Duration;

use futures::future::join_all;
use serde_json::Value;
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::{events, repository};
use shelfstream_standins::Fault;

use crate::fixture::{EXAMPLE, Fixture, STREAM};

const ITEMS: usize = 4;
const SHARDS: usize = 3;

/// Gives each shard's worker one batch, all at once. Says whether there was any.
async fn deliver_batches(fixture: &Fixture, offsets: &mut [usize; SHARDS], size: usize) -> bool {
    let entries = fixture.world.aws.entries(STREAM);
    let work = offsets.iter_mut().enumerate().map(async |(shard, offset)| {
        let own = entries.iter().filter(|entry| {
            usize::from(shelfstream_delivery::payload::shard(
                entry.key(),
                SHARDS as u8,
            )) == shard
        });
        let batch: Vec<_> = own
            .skip(*offset)
            .take(size)
            .map(|entry| entry.data())
            .collect();
        if !batch.is_empty()
            && let Ok(reply) = fixture
                .worker
                .invoke(events::kinesis(*offset, &batch))
                .await
        {
            let failed = reply["batchItemFailures"][0]["itemIdentifier"].as_str();
            *offset = failed.map_or(*offset + batch.len(), |sequence| {
                sequence.parse().expect("a number")
            });
        }
        !batch.is_empty()
    });
    join_all(work).await.contains(&true)
}

#[tokio::test(start_paused = true)]
async fn three_shards_converge_through_faults() {
    let seeds = std::env::var("DBSYNC_SEEDS").map_or(6, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let fixture = Fixture::bare(seed, None);
        let mut random = fastrand::Rng::with_seed(seed);
        fixture.apply(EXAMPLE).await;
        let wires = [
            fixture.fedora.wire(),
            fixture.fedora.gateway_wire(),
            fixture.search.clone(),
        ];
        for wire in &wires {
            let mut random = random.fork();
            wire.intercept(move |_| match random.usize(..40) {
                0..=3 => Some(Fault::status(503)),
                4 => Some(Fault::LoseReply),
                5..=15 => Some(Fault::Delay(Duration::from_millis(random.u64(..3_000)))),
                _ => None,
            });
        }
        let mut aws = random.fork();
        fixture.world.aws.intercept(move |call| {
            let mishaps = [
                Mishap::Fail,
                Mishap::FailAfter,
                Mishap::Partial,
                Mishap::Hang,
            ];
            mishaps
                .get(aws.usize(..300))
                .copied()
                .filter(|_| call.action != "GetSecretValue")
        });
        (0..ITEMS).for_each(|n| repository::ingest(&fixture.fedora, n, 0));
        let mut offsets = [0; SHARDS];
        let mut unsent = Vec::<Value>::new();
        let mut sent = Vec::new();
        for round in (0..12).rev() {
            unsent.extend(fixture.fedora.take_events());
            random.shuffle(&mut unsent);
            let mut now = unsent.split_off(if round == 0 { 0 } else { unsent.len() / 3 });
            sent.extend(now.clone());
            now.extend((0..4).map(|_| sent[random.usize(..sent.len())].clone()));
            while fixture
                .intake
                .invoke(events::active_mq(now.iter().map(Value::to_string)))
                .await
                .is_err()
            {}
            let size = random.usize(1..20);
            let meanwhile = async {
                for _ in 0..if round == 0 { 0 } else { 8 } {
                    tokio::time::sleep(Duration::from_millis(random.u64(..2_000))).await;
                    repository::churn(&fixture.fedora, &mut random, ITEMS);
                }
            };
            tokio::join!(deliver_batches(&fixture, &mut offsets, size), meanwhile);
        }
        while deliver_batches(&fixture, &mut offsets, 10).await {}
        fixture.world.aws.heal();
        wires.iter().for_each(|wire| wire.heal());
        tokio::time::sleep(Duration::from_secs(3_600)).await;
        fixture.reindexer.tick().await.unwrap();
        while deliver_batches(&fixture, &mut offsets, 10).await {}
        let verdict = fixture.verdict().await;
        if let Some((model, id)) = verdict
            .lost
            .iter()
            .chain(&verdict.invented)
            .find_map(|name| name.split_once(' '))
        {
            let expected = repository::expected(&fixture.fedora).remove(&format!("{model} {id}"));
            let found = fixture.document(model, id).await;
            let rows = Value::from(fixture.rows(&format!("prefix={id}")).await);
            panic!(
                "seed {seed}: {model} {id} should be {} and is {found}; its rows are {rows}",
                expected.unwrap_or_default()
            );
        }
        assert_eq!(
            fixture.rows("action=error").await,
            [] as [Value; 0],
            "seed {seed}"
        );
    }
}
