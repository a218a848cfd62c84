//! Parking raises the alarm, which stays on while records are parked.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::TryStreamExt;
use serde_json::{Value, json};
use shelfstream_console::pipelines::PIPELINES;
use shelfstream_delivery::Fault;
use shelfstream_delivery::metrics::Dimensions;
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_harness::events;
use shelfstream_harness::fixtures::sierra::Fixture;
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::world::{Lambda, World};
use shelfstream_records::encode_id;
use shelfstream_standins::sierra::Kind;

/// The lines of metrics that one invocation writes, as in Lambda. One that is killed writes no last line.
async fn metric_lines(world: &World, lambda: &Lambda, name: &str, event: &Value) -> Vec<Value> {
    let settings = [
        ("STACK", "library".to_owned()),
        ("AWS_LAMBDA_FUNCTION_NAME", format!("library-{name}")),
    ];
    let dimensions = Dimensions::new(&settings.into_iter().collect()).unwrap();
    let lines = Arc::new(Mutex::new(Vec::new()));
    let log = lines.clone();
    let invocation = world.invocation();
    invocation
        .metrics
        .log_to(&dimensions, move |line| log.lock().unwrap().push(line));
    let function = lambda.cold_start(&world.aws);
    let event = event.to_string();
    let ended = tokio::time::timeout(
        Duration::from_secs(10),
        function.invoke(&event, &invocation),
    )
    .await;
    let last = invocation
        .metrics
        .line(&dimensions, invocation.now())
        .filter(|_| ended.is_ok());
    lines.lock().unwrap().iter().cloned().chain(last).collect()
}

/// The values that CloudWatch takes from these lines for a pipeline's alarms.
fn values(lines: &[Value], pipeline: &str, metric: &str) -> Vec<u64> {
    let declares = |directive: &Value| {
        let metrics = directive["Metrics"].as_array().unwrap();
        directive["Dimensions"] == json!([["Stack", "Pipeline"]])
            && metrics.iter().any(|one| one["Name"] == metric)
    };
    let is_wanted = |line: &&Value| {
        let directives = line["_aws"]["CloudWatchMetrics"].as_array();
        line["Pipeline"] == pipeline && directives.is_some_and(|all| all.iter().any(declares))
    };
    lines
        .iter()
        .filter(is_wanted)
        .map(|line| line[metric].as_u64().unwrap())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_parked_record_is_counted_once_even_if_its_invocation_is_killed() {
    for killed in [true, false] {
        let fixture = Fixture::new(&[]);
        let world = &fixture.world;
        fixture.create(Kind::Bib, [1]);
        let batch = events::kinesis(0, [b"\xFF not Avro".to_vec(), encode_id("1").unwrap()]);
        let deliver = async || {
            metric_lines(
                world,
                &fixture.retrievers[0],
                "sierra-bib-retriever",
                &batch,
            )
            .await
        };
        world
            .aws
            .intercept(move |call| (killed && call.action == "PutRecords").then_some(Mishap::Hang));
        let mut lines = deliver().await;
        assert_eq!(lines.iter().any(|line| line["Delivered"] == 1), !killed);
        world.aws.heal();
        lines.extend(deliver().await);
        assert_eq!(world.parked("sierra").await.len(), 1);
        assert_eq!(values(&lines, "sierra", "Parked"), [1], "{lines:?}");
        assert_eq!(values(&lines, "sierra", "StillParked"), [1]);
    }
}

/// A redrive function for a stack with only this pipeline.
fn redrive(world: &World, table_setting: &str, pipeline: &str) -> Lambda {
    let spill_bucket = if pipeline == "pushkb" { "" } else { "spill" };
    let settings = [
        ("STACK", "library"),
        ("SPILL_BUCKET", spill_bucket),
        ("LINE_STREAM", "lines"),
        ("PATH_STREAM", "paths"),
        (table_setting, pipeline),
    ];
    world.function("redrive", &settings)
}

async fn park(world: &World, pipeline: &str, records: usize) -> Parking {
    let parking = Parking::new(pipeline, &World::settings(pipeline, &[]), &world.aws).unwrap();
    for n in 0..records {
        let request = ParkRequest {
            stage: "stage".into(),
            id: n.to_string(),
            payload: "record".into(),
        };
        parking
            .park(&world.invocation(), request, &Fault::bad_input("it is bad"))
            .await
            .unwrap();
    }
    parking
}

#[tokio::test(start_paused = true)]
async fn the_alarm_stays_on_until_the_last_record_is_retried_or_dropped() {
    for pipeline in PIPELINES.iter().filter(|pipeline| pipeline.parks) {
        let world = World::new(1);
        let redrive = redrive(&world, pipeline.table_setting, pipeline.name);
        let tick = async || {
            let lines = metric_lines(&world, &redrive, "redrive", &json!({})).await;
            assert!(
                lines
                    .iter()
                    .all(|line| line.get("Parked").is_none() && line.get("Faults").is_none())
            );
            values(&lines, pipeline.name, "StillParked")
        };
        assert!(tick().await.is_empty());
        let parking = park(&world, pipeline.name, 2).await;
        for _ in 0..2 {
            assert_eq!(tick().await, [2], "{}", pipeline.name);
        }
        let rows: Vec<_> = parking.rows().try_collect().await.unwrap();
        parking.discard(&rows[0]).await.unwrap();
        assert_eq!(tick().await, [1]);
        parking.retry(&rows[1], async { Ok(()) }).await.unwrap();
        assert!(tick().await.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn the_count_is_bounded_and_does_not_depend_on_the_spill_bucket() {
    let world = World::new(1);
    park(&world, "sierra", 150).await;
    world
        .aws
        .intercept(|call| (call.action == "ListObjectsV2").then_some(Mishap::Hang));
    let redrive = redrive(&world, "SIERRA_TABLE", "sierra");
    let lines = metric_lines(&world, &redrive, "redrive", &json!({})).await;
    assert_eq!(values(&lines, "sierra", "StillParked"), [100]);
}
