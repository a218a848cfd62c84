//! The redrive function: sends spilled batches through their pipeline again, once their consumer is well.
//!
//! A batch is deleted only after its messages are on a stream, and only when that stream is known to be read. Behind a
//! disabled mapping they would expire, where the bucket would have kept them.
//!
//! A batch goes back once. If it spills again, it may hold the very record that stops its consumer, and sending it a
//! third time would stop the shard for another day.
//!
//! It also counts each pipeline's parked records, which keeps their alarm on. No other function is sure to run.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value, json};
use shelfstream_delivery::backpressure::{Behind, HEARTBEAT_LIFE};
use shelfstream_delivery::consume::{Message, messages};
use shelfstream_delivery::heartbeat::Heartbeat;
use shelfstream_delivery::parking::Parking;
use shelfstream_delivery::spill::{Batch, Contents, Resend, Resending, Spill};
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{
    Backends, Fault, FaultKind, Function, Invocation, SettingError, Settings,
};

use crate::pipelines::{PIPELINES, Pipeline};

/// For each consumer. The next tick looks at its lag before it sends more.
const MESSAGES_A_TICK: usize = 50_000;
/// How long what one tick sends can take to reach its consumer's stream: the tick itself, and the stage on the way.
const RESENDING_LASTS: Duration = Duration::from_mins(15);
/// Twice the longest that a stream keeps a record.
const RESENDING_KEPT: Duration = Duration::from_hours(14 * 24);

/// Builds the function, for the pipelines whose tables are set.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let mut parkings = Vec::new();
    let mut targets = Vec::new();
    for pipeline in PIPELINES {
        let Some(table) = settings.optional(pipeline.table_setting) else {
            continue;
        };
        let settings = settings.with("TABLE", table);
        if pipeline.parks {
            parkings.push(Parking::new(pipeline.name, &settings, backends)?);
        }
        if let Some(spills) = &pipeline.spills {
            targets.push(Target {
                pipeline,
                metric: spills.metric,
                table: backends.table(table),
                resend: (spills.resend)(&settings, backends)?,
            });
        }
    }
    let spill = if targets.is_empty() {
        None
    } else {
        Some(Spill::new(settings, backends)?)
    };
    Ok(Box::new(Redrive {
        parkings,
        spill,
        targets,
    }))
}

struct Redrive {
    parkings: Vec<Parking>,
    /// A stack with no stream has no spill bucket.
    spill: Option<Spill>,
    targets: Vec<Target>,
}

struct Target {
    pipeline: &'static Pipeline,
    metric: &'static str,
    table: Arc<dyn Table>,
    resend: Box<dyn Resend>,
}

/// What a consumer's last run says of it, from best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum ConsumerState {
    Well,
    /// It has not run lately. Either its stream is empty, or it cannot run at all.
    #[default]
    Unknown,
    Behind,
    Failing,
}

impl ConsumerState {
    fn of(function: &str, heartbeats: &[Heartbeat], now: Timestamp) -> Self {
        let own = heartbeats
            .iter()
            .filter(|heartbeat| heartbeat.function == function);
        match own
            .max_by_key(|heartbeat| (heartbeat.at, heartbeat.error.is_some()))
            .filter(|last| last.at >= now - HEARTBEAT_LIFE)
        {
            None => Self::Unknown,
            Some(last) if last.error.is_some() => Self::Failing,
            Some(_) if Behind::among(&[function], heartbeats, now).is_some() => Self::Behind,
            Some(_) => Self::Well,
        }
    }
}

/// Whether a batch came onto its stream as one of the `resendings` did, and so is taken to have spilled before.
fn has_spilled_before(arrived: &RangeInclusive<Timestamp>, resendings: &[Timestamp]) -> bool {
    resendings
        .iter()
        .any(|&at| at <= *arrived.end() && *arrived.start() <= at + RESENDING_LASTS)
}

/// One consumer's batches after a tick.
#[derive(Default, Serialize)]
struct Totals {
    consumer: ConsumerState,
    resent: usize,
    waiting: usize,
    held: usize,
}

#[async_trait]
impl Function for Redrive {
    async fn invoke(&self, _event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        for parking in &self.parkings {
            if let Err(fault) = parking.publish_count(invocation).await {
                invocation.report("parked records", &fault);
            }
        }
        let spilled = match &self.spill {
            Some(spill) => self.redrive(invocation, spill).await?,
            None => BTreeMap::new(),
        };
        match invocation.last_fault() {
            Some(reason) => Err(Fault::outage(reason)),
            None => Ok(json!({"spilled": spilled})),
        }
    }
}

impl Redrive {
    /// Gives the totals by consumer.
    async fn redrive(
        &self,
        invocation: &Invocation,
        spill: &Spill,
    ) -> Result<BTreeMap<String, Totals>, Fault> {
        let Contents {
            batches,
            resendings,
        } = spill.contents(invocation).await?;
        let mut by_function: BTreeMap<String, Vec<Batch>> = BTreeMap::new();
        for batch in batches {
            by_function
                .entry(batch.function.clone())
                .or_default()
                .push(batch);
        }
        let mut totals = BTreeMap::new();
        for (function, batches) in &by_function {
            let target = self
                .targets
                .iter()
                .find(|target| function.starts_with(target.pipeline.name));
            let Some(target) = target else {
                let count = batches.len();
                let first = &batches[0].key;
                let why = format!(
                    "{count} objects belong to no pipeline of this stack; the first is {first}"
                );
                invocation.report("spill bucket", &Fault::misconfigured(why));
                continue;
            };
            invocation.metrics.count(target.metric, batches.len());
            let earlier = resendings.iter().filter(|one| one.function == *function);
            let consumer = ConsumerRedrive {
                invocation,
                spill,
                target,
                function,
                resendings: earlier.map(|one| one.at).collect(),
            };
            totals.insert(function.clone(), consumer.redrive(batches).await);
        }
        for resending in &resendings {
            if invocation.since(resending.at) > RESENDING_KEPT {
                spill.forget(resending).await?;
            }
        }
        Ok(totals)
    }
}

/// One consumer's part of a tick.
struct ConsumerRedrive<'a> {
    invocation: &'a Invocation,
    spill: &'a Spill,
    target: &'a Target,
    function: &'a str,
    /// When earlier ticks sent its batches again.
    resendings: Vec<Timestamp>,
}

impl ConsumerRedrive<'_> {
    /// A fault is reported, and holds up no other consumer.
    async fn redrive(&self, batches: &[Batch]) -> Totals {
        let waiting: Vec<&Batch> = batches.iter().filter(|batch| !batch.held).collect();
        let mut totals = Totals {
            held: batches.len() - waiting.len(),
            ..Totals::default()
        };
        let work = async {
            totals.consumer = self.worst_on_the_way().await?;
            match totals.consumer {
                _ if waiting.is_empty() => Ok(()),
                ConsumerState::Well => self.resend(&waiting, &mut totals).await,
                ConsumerState::Unknown => self.send_one_copy(&waiting).await,
                ConsumerState::Failing | ConsumerState::Behind => Ok(()),
            }
        };
        if let Err(fault) = work.await {
            self.invocation.report(self.function, &fault);
        }
        totals.waiting = batches.len() - totals.resent - totals.held;
        totals
    }

    async fn worst_on_the_way(&self) -> Result<ConsumerState, Fault> {
        let heartbeats = Heartbeat::all(&*self.target.table).await?;
        let state =
            |function: &str| ConsumerState::of(function, &heartbeats, self.invocation.now());
        let earlier = self.target.resend.passes_through(self.function);
        Ok(state(self.function).max(earlier.as_deref().map_or(ConsumerState::Well, state)))
    }

    async fn resend(&self, batches: &[&Batch], totals: &mut Totals) -> Result<(), Fault> {
        self.spill
            .remember(&Resending {
                function: self.function.into(),
                at: self.invocation.now(),
            })
            .await?;
        let mut sent = 0;
        for batch in batches {
            if sent >= MESSAGES_A_TICK {
                break;
            }
            self.invocation.proceed()?;
            let resent = async {
                let messages = self.messages(batch).await?;
                sent += messages.len();
                self.target
                    .resend
                    .resend(self.invocation, self.function, &messages)
                    .await
            };
            match resent.await {
                Ok(()) => {
                    self.spill.remove(batch).await?;
                    totals.resent += 1;
                }
                // Trying again would only repeat the messages that could go back, on every tick.
                Err(fault) if fault.kind == FaultKind::BadInput => {
                    self.spill.hold(batch, &fault).await?;
                    tracing::error!(batch = batch.key, reason = %fault, "a spilled batch needs an operator");
                    totals.held += 1;
                }
                Err(fault) => return Err(fault),
            }
        }
        Ok(())
    }

    /// Gives a consumer whose whole stream has spilled something to run on, so that the next tick knows how it is.
    /// The batch stays. The message is chosen by chance, since some never reach the consumer.
    async fn send_one_copy(&self, batches: &[&Batch]) -> Result<(), Fault> {
        let Some(batch) = fastrand::choice(batches) else {
            return Ok(());
        };
        let sent = async {
            let one = Vec::from_iter(fastrand::choice(self.messages(batch).await?));
            self.target
                .resend
                .resend(self.invocation, self.function, &one)
                .await
        };
        sent.await.or_else(|fault| {
            if fault.kind == FaultKind::BadInput {
                Ok(())
            } else {
                Err(fault)
            }
        })
    }

    /// A batch's messages, unless it must not go back.
    async fn messages(&self, batch: &Batch) -> Result<Vec<Message>, Fault> {
        let report = self.spill.open(batch).await?;
        if report
            .arrived
            .is_some_and(|arrived| has_spilled_before(&arrived, &self.resendings))
        {
            return Err(Fault::bad_input(
                "it spilled again after it was sent back; one of its records may be the cause",
            ));
        }
        messages(&report.event, self.invocation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_recent_success_without_lag_makes_a_consumer_well() {
        let now = Timestamp::from_second(100_000).unwrap();
        let heartbeat = |function: &str, minutes_ago, lag_seconds, failed: bool| Heartbeat {
            function: function.into(),
            at: now - Duration::from_mins(minutes_ago),
            lag_seconds,
            error: failed.then(|| "down".into()),
        };
        for (heartbeats, expected) in [
            (vec![], ConsumerState::Unknown),
            (
                vec![heartbeat("other", 1, 0, false)],
                ConsumerState::Unknown,
            ),
            (vec![heartbeat("own", 16, 0, false)], ConsumerState::Unknown),
            (vec![heartbeat("own", 16, 0, true)], ConsumerState::Unknown),
            (
                vec![
                    heartbeat("own", 1, 600, false),
                    heartbeat("own", 2, 0, true),
                ],
                ConsumerState::Well,
            ),
            (
                vec![heartbeat("own", 2, 0, false), heartbeat("own", 1, 0, true)],
                ConsumerState::Failing,
            ),
            (
                vec![heartbeat("own", 1, 0, true), heartbeat("own", 1, 0, false)],
                ConsumerState::Failing,
            ),
            (vec![heartbeat("own", 1, 601, false)], ConsumerState::Behind),
        ] {
            assert_eq!(
                ConsumerState::of("own", &heartbeats, now),
                expected,
                "{heartbeats:?}"
            );
        }
    }
}
