//! The matcher: scores the lines of a Kinesis or Kafka batch, and stores each outcome.

pub(crate) mod kafka;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use shelfstream_delivery::consume::{self, Acknowledger, Message};
use shelfstream_delivery::isolate::Stopped;
use shelfstream_delivery::parking::{Parcel, Parking};
use shelfstream_delivery::{Edges, Fault, Function, Run, SettingError, Settings};

use crate::choose::{Outcome, Terms, choose};
use crate::message::LineMessage;
use crate::store::{Phase, Progress, Scored, Store};
use crate::sudoc::{Effort, Sudoc};

/// Builds the matcher.
pub fn start(settings: &Settings, edges: &dyn Edges) -> Result<Box<dyn Function>, SettingError> {
    let connections = settings.number("SUDOC_CONNECTIONS", 15, 1..=100)?;
    Ok(Box::new(Matcher {
        store: Store::new(settings, edges)?,
        parking: Parking::new("kbart", settings, edges)?,
        sudoc: Sudoc::from_settings(settings, edges, connections, Effort::Conclusive)?,
        // More than the connections, so that those stay busy while outcomes are being stored.
        lines_in_flight: 2 * connections,
        reuse: settings.flag("REUSE_PPNS")?,
        acknowledger: Acknowledger::new(settings)?,
    }))
}

struct Matcher {
    store: Store,
    parking: Parking,
    sudoc: Sudoc,
    lines_in_flight: usize,
    reuse: bool,
    acknowledger: Acknowledger,
}

/// A line of a known run.
struct Task {
    /// Its place in the batch.
    place: usize,
    message: LineMessage,
    /// A Kafka message's timestamp.
    produced: Option<i64>,
}

/// A batch's lines, by run.
type Tasks = BTreeMap<String, Vec<Task>>;

#[async_trait]
impl Function for Matcher {
    async fn invoke(&self, event: &str, run: &Run) -> Result<Value, Fault> {
        #[derive(Deserialize)]
        struct Shape {
            records: Option<IgnoredAny>,
        }
        if serde_json::from_str(event).is_ok_and(|shape: Shape| shape.records.is_some()) {
            let records = kafka::records(event)?;
            let work = async { self.score(run, self.sort_kafka(run, records).await.map_err(from_the_start)?).await };
            // A Kafka batch succeeds or fails whole. Lines that were stored are not scored again.
            self.in_turn(run, work)
                .await
                .map_err(|stopped| stopped.fault)
                .inspect_err(|fault| run.report("batch", fault))?;
            return Ok(json!({}));
        }
        let messages = consume::messages(event, run)?;
        let work = async { self.score(run, self.sort_kinesis(run, &messages).await.map_err(from_the_start)?).await };
        self.acknowledger.reply(run, &messages, self.in_turn(run, work).await)
    }
}

fn from_the_start(fault: Fault) -> Stopped {
    Stopped { settled: 0, fault }
}

impl Matcher {
    /// One batch at a time has all the connections, across every shard and partition.
    async fn in_turn(&self, run: &Run, work: impl Future<Output = Result<(), Stopped>>) -> Result<(), Stopped> {
        let turn = self.store.turn(run, "files", 1, run.time_left() / 2).await.map_err(from_the_start)?;
        let turn = turn.ok_or_else(|| from_the_start(Fault::out_of_time()))?;
        let worked = work.await;
        let outcome = worked.as_ref().copied().map_err(|stopped| stopped.fault.clone());
        if let Err(fault) = turn.release(run, &outcome).await {
            // It frees itself at the deadline.
            run.report("turn at Sudoc", &fault);
        }
        worked
    }

    async fn sort_kinesis(&self, run: &Run, messages: &[Message]) -> Result<Tasks, Fault> {
        let (mut tasks, mut totals) = (Tasks::new(), BTreeMap::new());
        for (place, Message { sequence, data }) in messages.iter().enumerate() {
            let why = match LineMessage::decode(data, |_| None) {
                Ok(message) => {
                    let id = message.run_id().to_owned();
                    if !totals.contains_key(&id) {
                        totals.insert(id.clone(), self.store.progress(&id).await?.total);
                    }
                    if totals[&id] == message.total {
                        tasks.entry(id).or_default().push(Task { place, message, produced: None });
                        continue;
                    }
                    Fault::rejected("the message names no run that has its number of lines")
                }
                Err(why) => why,
            };
            let parcel = Parcel { stage: "matcher".into(), id: sequence.clone(), payload: data.clone() };
            self.parking.park(run, parcel, &why).await?;
        }
        Ok(tasks)
    }

    async fn score(&self, run: &Run, tasks: Tasks) -> Result<(), Stopped> {
        let mut unsettled: BTreeSet<usize> = tasks.values().flatten().map(|task| task.place).collect();
        let mut runs = Vec::from_iter(tasks);
        runs.sort_by_key(|(_, tasks)| tasks.first().map(|task| task.place));
        for (id, tasks) in runs {
            if let Err(fault) = self.score_run(run, &id, tasks, &mut unsettled).await {
                return Err(Stopped { settled: unsettled.first().copied().unwrap_or_default(), fault });
            }
        }
        Ok(())
    }

    async fn score_run(
        &self,
        run: &Run,
        id: &str,
        mut tasks: Vec<Task>,
        unsettled: &mut BTreeSet<usize>,
    ) -> Result<(), Fault> {
        let progress = self.store.progress(id).await?;
        let mut known = self.store.recorded(id, tasks.iter().map(|task| task.message.index).collect()).await?;
        // Only its stored lines tell a Kafka upload from the next, so those of a refused one are kept, unscored.
        let refused = progress.admitted.is_none() && tasks.iter().all(|task| task.produced.is_some());
        tasks.retain(|task| {
            // A repeat within the batch comes after the first, which is unsettled for as long as need be.
            let wanted =
                (refused || progress.phase <= Phase::Matching) && known.insert(task.message.index, None).is_none();
            if !wanted {
                unsettled.remove(&task.place);
            }
            wanted
        });
        if tasks.is_empty() {
            return Ok(());
        }
        if refused {
            let terms = Terms { scope: id, provider: "", provider_name: None, forced: false };
            let kept = stream::iter(tasks).map(|task| self.settle(run, terms, task, Some(Outcome::default())));
            return kept.buffer_unordered(self.lines_in_flight).try_collect().await;
        }
        let reused = self.reused(&progress, &tasks).await?;
        let (name, provider) = progress.admitted()?;
        let terms =
            Terms { scope: id, provider: &name.provider, provider_name: Some(&provider.name), forced: name.forced() };
        // After a fault no more lines are started, and those under way are seen to their end.
        let halted = AtomicBool::new(false);
        let settle = |(task, reused): (Task, Option<String>)| {
            let (halted, place) = (&halted, task.place);
            async move {
                if halted.load(Ordering::Relaxed) {
                    return Ok(None);
                }
                let known =
                    Outcome::unscored(&task.message.line, name.bypassed()).or(reused.as_deref().map(Outcome::best));
                self.settle(run, terms, task, known).await.inspect_err(|_| halted.store(true, Ordering::Relaxed))?;
                Ok(Some(place))
            }
        };
        let settled = stream::iter(tasks.into_iter().zip(reused)).map(settle).buffer_unordered(self.lines_in_flight);
        let settled: Vec<Result<Option<usize>, Fault>> = settled.collect().await;
        for place in settled.iter().flatten().flatten() {
            unsettled.remove(place);
        }
        settled.into_iter().try_for_each(|settled| settled.map(drop))
    }

    async fn reused(&self, progress: &Progress, tasks: &[Task]) -> Result<Vec<Option<String>>, Fault> {
        let Some(previous) = progress.previous.as_ref().filter(|_| self.reuse) else {
            return Ok(vec![None; tasks.len()]);
        };
        let lines: Vec<_> = tasks.iter().map(|task| &task.message.line).collect();
        self.store.reusable(previous, &progress.admitted()?.0, &lines).await
    }

    async fn settle(&self, run: &Run, terms: Terms<'_>, task: Task, known: Option<Outcome>) -> Result<(), Fault> {
        run.proceed()?;
        let LineMessage { index, line, .. } = task.message;
        let outcome = match known {
            Some(outcome) => outcome,
            None => {
                let assessment = choose(run, &self.sudoc, terms, &line).await;
                assessment.outage.map_or(Ok(assessment.outcome), Err)?
            }
        };
        self.store.record(run, terms.scope, Scored { index, line, outcome }, task.produced).await
    }
}
