//! How an upload reaches the pipeline: as S3's event, or as messages on ABES's topic.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value;
use shelfstream_harness::fixtures::kbart::kafka_event;
use shelfstream_harness::world::Lambda;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::spawn_local;
use tokio::time::sleep;

use crate::{Sim, lock};

/// The seconds before each of Lambda's three attempts at an event.
const ATTEMPTS: [u64; 3] = [0, 60, 120];
const MAX_KAFKA_BATCH: usize = 8;

#[derive(Clone)]
pub struct Arrivals {
    events: UnboundedSender<(Timestamp, Value)>,
    partitions: [UnboundedSender<Value>; 2],
    failure_records: Arc<Mutex<Vec<Timestamp>>>,
}

impl Arrivals {
    pub fn new(sim: &Sim, intake: &Lambda, matcher: &Lambda) -> Self {
        let partitions = [(); 2].map(|()| {
            let (sender, records) = unbounded_channel();
            spawn_local(consume(sim.clone(), matcher.clone(), records));
            sender
        });
        let (events, mut queue) = unbounded_channel::<(Timestamp, Value)>();
        let failure_records = Arc::new(Mutex::new(Vec::new()));
        let sim = sim.clone();
        let intake = intake.clone();
        let failed = failure_records.clone();
        spawn_local(async move {
            while let Some((at, event)) = queue.recv().await {
                let sim = sim.clone();
                let intake = intake.clone();
                let failed = failed.clone();
                spawn_local(async move {
                    if !invoke(&sim, &intake, &event).await {
                        sim.injector
                            .note(format_args!("Lambda gives up on the upload of {at}"));
                        lock(&failed).push(at);
                    }
                });
            }
        });
        Self {
            events,
            partitions,
            failure_records,
        }
    }

    pub fn notify(&self, at: Timestamp, event: Value) {
        let _ = self.events.send((at, event));
    }

    pub fn produce(&self, record: Value) {
        let _ = self.partitions[usize::from(record["partition"] == 1)].send(record);
    }

    /// Whether every attempt at that upload's event failed. It is then never delivered again, and the template has
    /// Lambda send it to the topic.
    pub fn was_given_up(&self, at: Timestamp) -> bool {
        lock(&self.failure_records).contains(&at)
    }
}

async fn invoke(sim: &Sim, intake: &Lambda, event: &Value) -> bool {
    for seconds in ATTEMPTS {
        sleep(Duration::from_secs(seconds)).await;
        if sim.send(intake, event.clone(), 1).await.unwrap_or_default() {
            return true;
        }
    }
    false
}

/// A partition keeps its order and its own pace, and a batch comes again until it succeeds.
async fn consume(sim: Sim, matcher: Lambda, mut records: UnboundedReceiver<Value>) {
    let mut batch = Vec::new();
    while records
        .recv_many(&mut batch, sim.injector.rng().usize(1..=MAX_KAFKA_BATCH))
        .await
        > 0
    {
        let _ = sim
            .send(
                &matcher,
                kafka_event(&std::mem::take(&mut batch)),
                usize::MAX,
            )
            .await;
    }
}
