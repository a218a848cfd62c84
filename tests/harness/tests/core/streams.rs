use serde_json::{Value, json};
use shelfstream_delivery::consume::messages;
use shelfstream_delivery::publish::{Entry, publish};
use shelfstream_delivery::{Backends, FaultKind};
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::world::World;

fn entries(count: usize, bytes: usize) -> Vec<Entry> {
    (0..count)
        .map(|n| Entry::new(format!("{n:05}"), vec![0; bytes]).expect("within the limits"))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn calls_keep_within_kinesis_limits() {
    for (count, bytes, calls) in [(1_001, 10, 3), (11, 1_000_000, 3), (0, 0, 0)] {
        let world = World::new(1);
        publish(
            &world.invocation(),
            &*world.aws.stream("s"),
            &entries(count, bytes),
        )
        .await
        .unwrap();
        assert_eq!(
            (world.aws.entries("s").len(), world.aws.take_calls().len()),
            (count, calls)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_failed_entries_are_sent_again() {
    let world = World::new(1);
    world
        .aws
        .intercept(|call| (call.keys.len() > 1).then_some(Mishap::Partial));
    publish(
        &world.invocation(),
        &*world.aws.stream("s"),
        &entries(500, 1),
    )
    .await
    .unwrap();
    let mut written = world.aws.entries("s");
    written.sort_by(|a, b| a.key().cmp(b.key()));
    assert_eq!(written, entries(500, 1));
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_never_gets_in_fails_the_whole() {
    let world = World::new(1);
    world.aws.intercept(|_| Some(Mishap::Partial));
    let fault = publish(&world.invocation(), &*world.aws.stream("s"), &entries(4, 1))
        .await
        .unwrap_err();
    assert!(
        fault.kind == FaultKind::Outage
            && fault
                .reason
                .contains("ProvisionedThroughputExceededException")
    );
}

#[tokio::test(start_paused = true)]
async fn a_batch_needs_nothing_but_its_data() {
    let world = World::new(1);
    let read = |record: Value| {
        let invocation = world.invocation();
        let batch = messages(&json!({"Records": [record]}).to_string(), &invocation).unwrap();
        assert_eq!((batch.len(), &batch[0].data[..]), (1, &b"hi"[..]));
        (batch[0].sequence.clone(), invocation.metrics.get("Lag"))
    };
    let arrival = world.clock.now().as_second() - 90;
    for odd in [json!(null), json!("AES"), json!(7), json!({"a": []})] {
        let kinesis = json!({
            "data": "aGk=", "sequenceNumber": "5", "approximateArrivalTimestamp": arrival,
            "partitionKey": odd, "encryptionType": odd, "kinesisSchemaVersion": odd,
        });
        assert_eq!(
            read(json!({"kinesis": kinesis, "eventID": odd, "awsRegion": odd})),
            ("5".into(), 90)
        );
    }
    let times = [
        (json!(arrival as f64 + 0.003_5), 90),
        (json!(arrival.to_string()), 90),
    ];
    for (time, lag) in times
        .into_iter()
        .chain([json!(null), json!("noon"), json!(1e300)].map(|time| (time, 0)))
    {
        assert_eq!(
            read(json!({"kinesis": {"data": "aGk=", "approximateArrivalTimestamp": time}})).1,
            lag
        );
    }
    assert!(
        messages(
            r#"{"Records": [{"kinesis": {"sequenceNumber": "5"}}]}"#,
            &world.invocation()
        )
        .is_err()
    );
}
