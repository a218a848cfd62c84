//! What invokes the functions: schedules, stream mappings and queued events. Each promises "at least once" and no more.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use serde_json::Value;
use shelfstream_delivery::payload::shard;
use shelfstream_harness::events;
use shelfstream_harness::memory::Memory;
use shelfstream_harness::world::Lambda;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::sleep;

use crate::Sim;
use crate::injected::InjectedFault::{OverlappingTick, ReorderedDelivery, RepeatedDelivery};
use crate::injector::FaultInjector;

/// How long a repeated or overtaken delivery can be on its way.
const LATEST_MILLIS: u64 = 150_000;

/// A stream's event source mapping.
pub struct Mapping {
    aws: Memory,
    stream: String,
    /// How many of the stream's entries have been acknowledged, not counting repeats.
    done: Rc<Cell<usize>>,
}

impl Mapping {
    /// Whether the consumer has acknowledged all that the stream holds.
    pub fn is_drained(&self) -> bool {
        self.done.get() == self.aws.length(&self.stream)
    }
}

impl Sim {
    /// Invokes `function` every `period`, whether or not the last invocation has ended.
    pub fn schedule(&self, period: Duration, function: &Lambda, event: Value) {
        let injector = self.injector.clone();
        let function = function.clone();
        spawn_local(async move {
            sleep(period.mul_f32(injector.rng().f32())).await;
            loop {
                invoke_after(Duration::ZERO, &function, &event);
                if injector.strikes(OverlappingTick) {
                    invoke_after(
                        injector.millis(0..=1_000) / injector.rng().u32(1..=100),
                        &function,
                        &event,
                    );
                }
                sleep(period).await;
            }
        });
    }

    /// Delivers one event in the background, up to `attempts` times. The task gives whether it was taken.
    pub fn send(&self, function: &Lambda, event: Value, attempts: usize) -> JoinHandle<bool> {
        let injector = self.injector.clone();
        let function = function.clone();
        spawn_local(async move {
            sleep(injector.millis(if injector.strikes(ReorderedDelivery) {
                0..=LATEST_MILLIS
            } else {
                1..=50
            }))
            .await;
            maybe_repeat(&injector, &function, &event);
            for attempt in 0..attempts {
                if function.invoke(event.clone()).await.is_ok() {
                    return true;
                }
                sleep(pause(attempt)).await;
            }
            false
        })
    }

    /// Feeds `consumer` from `stream`, over up to three shards and in batches of up to `batch_size`.
    pub fn map(&self, stream: &str, consumer: &Lambda, batch_size: usize) -> Mapping {
        let aws = self.aws.clone();
        let done = Rc::<Cell<usize>>::default();
        let shards = self.injector.rng().u8(1..=3);
        let start = |_| {
            let (sender, arrivals) = unbounded_channel();
            let injector = self.injector.clone();
            let consumer = consumer.clone();
            let done = done.clone();
            spawn_local(
                Shard {
                    injector,
                    consumer,
                    batch_size,
                    done,
                }
                .feed(arrivals, sender.clone()),
            );
            sender
        };
        let senders: Vec<_> = (0..shards).map(start).collect();
        let name = stream.to_owned();
        spawn_local(async move {
            let mut seen = 0;
            loop {
                for entry in aws.entries_after(&name, seen).await {
                    let _ =
                        senders[usize::from(shard(entry.key(), shards))].send(entry.data().clone());
                    seen += 1;
                }
            }
        });
        Mapping {
            aws: self.aws.clone(),
            stream: stream.into(),
            done,
        }
    }
}

struct Shard {
    injector: FaultInjector,
    consumer: Lambda,
    batch_size: usize,
    done: Rc<Cell<usize>>,
}

impl Shard {
    async fn feed(
        self,
        mut arrivals: UnboundedReceiver<Bytes>,
        latecomers: UnboundedSender<Bytes>,
    ) {
        let Self {
            injector,
            consumer,
            batch_size,
            done,
        } = self;
        let mut waiting = VecDeque::new();
        let mut rng = injector.rng();
        let mut sequence = 0;
        let mut failures = 0;
        loop {
            if waiting.is_empty() {
                waiting.extend(arrivals.recv().await);
                sleep(injector.millis(1..=1_000)).await;
            }
            waiting.extend(std::iter::from_fn(|| arrivals.try_recv().ok()));
            if injector.strikes(ReorderedDelivery) {
                rng.shuffle(waiting.make_contiguous());
                let held = waiting.split_off(rng.usize(..waiting.len()));
                let latecomers = latecomers.clone();
                let release = move |()| held.into_iter().try_for_each(|data| latecomers.send(data));
                spawn_local(sleep(injector.millis(0..=LATEST_MILLIS)).map(release));
                continue;
            }
            let size = waiting.len().min(if rng.bool() {
                batch_size
            } else {
                rng.usize(1..=batch_size)
            });
            let event = events::kinesis(sequence, waiting.iter().take(size));
            maybe_repeat(&injector, &consumer, &event);
            let taken = consumer
                .invoke(event)
                .await
                .map_or(0, |reply| events::acknowledged(&reply, sequence, size));
            waiting.drain(..taken);
            sequence += taken;
            done.set(done.get() + taken);
            failures = if taken == 0 { failures + 1 } else { 0 };
            if taken < size {
                sleep(pause(failures)).await;
            }
        }
    }
}

/// Nobody reads the reply to a repeat, or tries it again, so it must be harmless wherever it stops.
fn maybe_repeat(injector: &FaultInjector, function: &Lambda, event: &Value) {
    if injector.strikes(RepeatedDelivery) {
        let latest = [100, 3_000, LATEST_MILLIS][injector.rng().usize(..3)];
        invoke_after(injector.millis(0..=latest), function, event);
    }
}

fn invoke_after(delay: Duration, function: &Lambda, event: &Value) {
    let function = function.clone();
    let event = event.clone();
    spawn_local(sleep(delay).then(async move |()| function.invoke(event).await));
}

/// The wait before a delivery is tried again.
fn pause(failures: usize) -> Duration {
    Duration::from_secs(1 << failures.min(6))
}
