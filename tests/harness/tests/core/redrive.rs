//! Spilled batches go back by themselves, and only to a consumer that is well.

use std::collections::VecDeque;

use bytes::Bytes;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use shelfstream_harness::events;
use shelfstream_harness::fixtures::sierra::{Fixture, bib, bib_batch, id_batch, minutes};
use shelfstream_harness::fixtures::{dbsync, kbart};
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::world::{Lambda, World};
use shelfstream_standins::Fault;
use shelfstream_standins::sierra::Kind::{Bib, Item};

const RETRIEVER: &str = "sierra-bib-retriever";
const POSTER: &str = "sierra-bib-poster";
const SIERRA: [(&str, &str); 3] = [
    ("SIERRA_TABLE", "sierra"),
    ("BIB_ID_STREAM", "bibs-ids"),
    ("ITEM_ID_STREAM", "items-ids"),
];

fn redrive(world: &World, settings: &[(&str, &str)]) -> Lambda {
    world.function(
        "redrive",
        &[&[("STACK", "library"), ("SPILL_BUCKET", "spill")], settings].concat(),
    )
}

/// Writes what Lambda writes when it gives up.
fn spill(world: &World, function: &str, event: &Value) {
    let key = format!(
        "aws/lambda/{function}/shardId-000000000000/{}",
        fastrand::u64(..)
    );
    world.aws.upload(
        "spill",
        &key,
        events::spilled(&format!("library-{function}"), event).to_string(),
    );
}

fn spilled(world: &World) -> usize {
    world
        .aws
        .objects()
        .iter()
        .filter(|key| key.starts_with("aws/lambda/"))
        .count()
}

/// A mapping with the template's age limit for a day's retention.
struct Mapping {
    stream: &'static str,
    function: &'static str,
    consumer: Lambda,
    seen: usize,
    waiting: VecDeque<(Timestamp, Bytes)>,
}

impl Mapping {
    fn new(stream: &'static str, function: &'static str, consumer: &Lambda) -> Self {
        Self {
            stream,
            function,
            consumer: consumer.watched(function),
            seen: 0,
            waiting: VecDeque::new(),
        }
    }

    fn first(&self, count: usize) -> Value {
        arrived(
            self.waiting[0].0,
            events::kinesis(0, self.waiting.iter().take(count).map(|(_, data)| data)),
        )
    }

    async fn poll(&mut self, world: &World) {
        let now = world.clock.now();
        let new = world.aws.entries(self.stream).split_off(self.seen);
        self.seen += new.len();
        self.waiting
            .extend(new.iter().map(|entry| (now, entry.data().clone())));
        let old = self
            .waiting
            .iter()
            .take_while(|(at, _)| *at < now - SignedDuration::from_hours(20))
            .count();
        if old > 0 {
            spill(world, self.function, &self.first(old));
            self.waiting.drain(..old);
        }
        if !self.waiting.is_empty() {
            let reply = self.consumer.invoke(self.first(self.waiting.len())).await;
            self.waiting.drain(
                ..reply.map_or(0, |reply| {
                    events::acknowledged(&reply, 0, self.waiting.len())
                }),
            );
        }
    }
}

fn arrived(at: Timestamp, mut event: Value) -> Value {
    for record in event["Records"].as_array_mut().into_iter().flatten() {
        record["kinesis"]["approximateArrivalTimestamp"] = json!(at.as_second());
    }
    event
}

/// Has a consumer finish an empty batch, so that its last run is a success.
async fn run_well(consumer: &Lambda, function: &str) {
    consumer
        .watched(function)
        .invoke(json!({"Records": []}))
        .await
        .unwrap();
}

/// Edits come on Friday and then stop, so by Monday the streams are empty and nothing makes the consumer run.
#[tokio::test(start_paused = true)]
async fn a_weekends_outage_needs_nobody() {
    for failing in [RETRIEVER, POSTER] {
        let fixture = Fixture::existing(&[]);
        let redrive = redrive(&fixture.world, &SIERRA);
        let mut mappings = [
            Mapping::new("bibs-ids", RETRIEVER, &fixture.retrievers[0]),
            Mapping::new("bibs-records", POSTER, &fixture.posters[0]),
        ];
        fixture.poll().await;
        fixture.create(Bib, 1..=30);
        fixture.poll().await;
        let wire = if failing == RETRIEVER {
            fixture.sierra.wire()
        } else {
            fixture.platform.wire()
        };
        wire.intercept(|_| Some(Fault::status(503)));
        let mut tick = async || {
            for mapping in &mut mappings {
                mapping.poll(&fixture.world).await;
            }
            let (reply, invocation) = redrive.measured(json!({})).await;
            reply.unwrap();
            minutes(5).await;
            invocation.metrics.get("SpilledSierra")
        };
        let monday = fixture.world.clock.now() + SignedDuration::from_hours(64);
        let mut alarm = 0;
        while fixture.world.clock.now() < monday {
            alarm = tick().await;
        }
        assert!(
            (1..=4).contains(&alarm) && fixture.polled(Bib).len() <= 33,
            "{alarm}: {:?}",
            fixture.polled(Bib)
        );

        wire.heal();
        fixture.sierra.edit(Bib, 7, |bib| {
            bib["title"] = json!("Edited after it was spilled")
        });
        for _ in 0..12 {
            alarm = tick().await;
        }
        let posted = fixture
            .platform
            .records(shelfstream_standins::platform::Kind::Bib);
        assert_eq!(
            (posted.len(), alarm, spilled(&fixture.world)),
            (30, 0, 0),
            "{failing}"
        );
        assert!(format!("{posted:?}").contains("Edited after it was spilled"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_stays_while_its_consumer_cannot_run_or_is_behind() {
    let fixture = Fixture::new(&[]);
    let redrive = redrive(&fixture.world, &SIERRA);
    fixture.create(Bib, 1..=50);
    spill(&fixture.world, RETRIEVER, &id_batch(1..=50));
    run_well(&fixture.retrievers[1], "sierra-item-retriever").await;
    let totals = |consumer| json!({"consumer": consumer, "resent": 0, "waiting": 1, "held": 0});
    assert_eq!(
        redrive.tick().await.unwrap()["spilled"][RETRIEVER],
        totals("unknown")
    );
    assert_eq!((fixture.polled(Bib).len(), spilled(&fixture.world)), (1, 1));

    let late = arrived(
        fixture.world.clock.now() - SignedDuration::from_hours(2),
        id_batch([1]),
    );
    fixture.retrievers[0]
        .watched(RETRIEVER)
        .invoke(late)
        .await
        .unwrap();
    assert_eq!(
        redrive.tick().await.unwrap()["spilled"][RETRIEVER],
        totals("behind")
    );
    assert_eq!((fixture.polled(Bib).len(), spilled(&fixture.world)), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_failure_at_any_call_loses_nothing() {
    for action in [
        "ListObjectsV2",
        "GetObject",
        "Query",
        "PutObject",
        "PutRecords",
        "DeleteObject",
    ] {
        for mishap in [Mishap::Fail, Mishap::FailAfter, Mishap::Hang] {
            let fixture = Fixture::new(&[]);
            let redrive = redrive(&fixture.world, &SIERRA);
            fixture.create(Bib, 1..=6);
            [1..=3, 4..=6]
                .into_iter()
                .for_each(|ids| spill(&fixture.world, RETRIEVER, &id_batch(ids)));
            run_well(&fixture.retrievers[0], RETRIEVER).await;
            fixture
                .world
                .aws
                .intercept(move |call| (call.action == action).then_some(mishap));
            assert!(redrive.tick().await.is_err(), "{action} {mishap:?}");
            fixture.world.aws.heal();
            run_well(&fixture.retrievers[0], RETRIEVER).await;
            redrive.tick().await.unwrap();
            assert!(fixture.drain().await && spilled(&fixture.world) == 0);
            fixture.assert_delivered(Bib, 6).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn what_cannot_go_back_is_kept_and_holds_up_nothing() {
    let fixture = Fixture::new(&[]);
    let redrive = redrive(&fixture.world, &SIERRA);
    spill(
        &fixture.world,
        POSTER,
        &bib_batch(&[
            bib(1, 0, "Ours"),
            json!({"id": "2", "nyplSource": "recap-pul"}),
        ]),
    );
    spill(&fixture.world, POSTER, &bib_batch(&[bib(3, 0, "Ours")]));
    fixture
        .world
        .aws
        .upload("spill", &format!("aws/lambda/{POSTER}/damaged"), "{");
    run_well(&fixture.posters[0], POSTER).await;
    run_well(&fixture.retrievers[0], RETRIEVER).await;
    for resent in [1, 0] {
        let expected = json!({"consumer": "well", "resent": resent, "waiting": 0, "held": 2});
        assert_eq!(redrive.tick().await.unwrap()["spilled"][POSTER], expected);
        assert_eq!(
            (
                fixture.polled(Bib).iter().sum::<u64>(),
                spilled(&fixture.world)
            ),
            (1 + 3, 2)
        );
    }

    fixture
        .world
        .aws
        .upload("spill", "aws/lambda/other/notes.txt", "?");
    spill(&fixture.world, POSTER, &bib_batch(&[bib(4, 0, "Ours")]));
    let fault = redrive.tick().await.unwrap_err();
    assert!(
        fault.reason.contains("aws/lambda/other/notes.txt") && fixture.polled(Bib).contains(&4),
        "{fault}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_posters_batch_stays_where_no_retriever_would_fetch_it() {
    let fixture = Fixture::new(&[]);
    spill(&fixture.world, POSTER, &bib_batch(&[bib(1, 0, "Ours")]));
    run_well(&fixture.posters[0], POSTER).await;
    let tick = async |settings: &[&[(&str, &str)]]| {
        redrive(&fixture.world, &settings.concat()).tick().await
    };
    assert_eq!(
        tick(&[&SIERRA]).await.unwrap()["spilled"][POSTER]["consumer"],
        "unknown"
    );
    let theirs = [("RUN_RETRIEVER", "false")];
    let fault = tick(&[&SIERRA[..1], &theirs]).await.unwrap_err();
    assert!(
        fault.reason.contains("retriever") && spilled(&fixture.world) == 1,
        "{fault}"
    );
    assert_eq!(
        tick(&[&SIERRA, &theirs]).await.unwrap()["spilled"][POSTER]["resent"],
        1
    );
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_stops_its_consumer_goes_back_only_once() {
    let fixture = Fixture::new(&[]);
    let redrive = redrive(&fixture.world, &SIERRA);
    let mut mapping = Mapping::new("bibs-ids", RETRIEVER, &fixture.retrievers[0]);
    fixture.create(Bib, [7]);
    fixture.sierra.wire().intercept(|request| {
        request
            .param("id")
            .filter(|ids| *ids == "7")
            .map(|_| Fault::status(503))
    });
    spill(&fixture.world, RETRIEVER, &id_batch([7]));
    for _ in 0..15 * 24 {
        mapping.poll(&fixture.world).await;
        if mapping.waiting.is_empty() {
            run_well(&fixture.retrievers[0], RETRIEVER).await;
        }
        redrive.tick().await.unwrap();
        minutes(if mapping.seen == 0 { 1 } else { 60 }).await;
    }
    assert_eq!(fixture.polled(Bib), [7]);
    let kept: Vec<String> = fixture
        .world
        .aws
        .objects()
        .iter()
        .map(|key| key.split('/').take(1).collect())
        .collect();
    assert_eq!(kept, ["aws", "held"]);
}

#[tokio::test(start_paused = true)]
async fn a_large_spill_goes_back_over_several_ticks() {
    let fixture = Fixture::new(&[]);
    let redrive = redrive(&fixture.world, &SIERRA);
    let function = "sierra-item-retriever";
    (0..1_020).for_each(|n| {
        spill(
            &fixture.world,
            function,
            &id_batch(n * 50 + 1..=n * 50 + 50),
        )
    });
    run_well(&fixture.retrievers[1], function).await;
    for (sent, left) in [(50_000, 20), (51_000, 0)] {
        redrive.tick().await.unwrap();
        assert_eq!(
            (fixture.polled(Item).len(), spilled(&fixture.world)),
            (sent, left)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn spilled_lines_complete_their_file() {
    let fixture = kbart::Fixture::new(&[]).await;
    fixture
        .upload(kbart::FILE, shelfstream_harness::kbart::file(0..10))
        .await;
    spill(
        &fixture.world,
        "kbart-matcher",
        &events::kinesis(0, fixture.lines()),
    );
    run_well(&fixture.matcher, "kbart-matcher").await;
    let settings = [
        &shelfstream_harness::kbart::SETTINGS[..],
        &[("KBART_TABLE", "kbart")],
    ]
    .concat();
    redrive(&fixture.world, &settings).tick().await.unwrap();
    fixture.deliver(&fixture.lines()[10..]).await.unwrap();
    fixture.publisher.tick().await.unwrap();
    assert_eq!(
        (
            fixture.published().of("WithPpn", kbart::FILE).len(),
            spilled(&fixture.world)
        ),
        (10, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn spilled_paths_bring_their_present_version() {
    let fixture = dbsync::Fixture::new().await;
    fixture.create(&["/item/a"]);
    fixture.sync().await;
    fixture
        .fedora
        .edit("/item/a", |item| item.name = "new".into());
    spill(
        &fixture.world,
        "dbsync-worker",
        &events::kinesis(0, [fixture.queued(0)[0].to_string()]),
    );
    run_well(&fixture.worker, "dbsync-worker").await;
    redrive(
        &fixture.world,
        &[("DBSYNC_TABLE", "dbsync"), ("PATH_STREAM", dbsync::STREAM)],
    )
    .tick()
    .await
    .unwrap();
    fixture.drain().await;
    assert_eq!(
        (
            fixture.document("item", "/item/a").await["name"].take(),
            spilled(&fixture.world)
        ),
        (json!("new"), 0)
    );
}
