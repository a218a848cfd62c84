//! The matcher: scores the lines of a Kinesis or Kafka batch, and stores each outcome.

pub(crate) mod kafka;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, stream};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use shelfstream_delivery::batch::Stopped;
use shelfstream_delivery::consume::{self, Acknowledger, Message};
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings};

use crate::choose::{Outcome, Terms, choose};
use crate::message::LineMessage;
use crate::store::{Phase, Progress, Scored, Store};
use crate::sudoc::{Effort, Sudoc};

/// After a failed turn, lest a write that was not confirmed land on top of the next turn's.
const REST: Duration = Duration::from_secs(2);

/// Builds the matcher.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let connections = settings.number("SUDOC_CONNECTIONS", 15, 1..=100)?;
    Ok(Box::new(Matcher {
        store: Store::new(settings, backends)?,
        parking: Parking::new("kbart", settings, backends)?,
        sudoc: Sudoc::from_settings(settings, backends, connections, Effort::Conclusive)?,
        // More than the connections, so that those stay busy while lines store their outcomes or share a look-up.
        lines_in_flight: 4 * connections,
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

/// A line that has no stored outcome yet.
struct Job<'a> {
    task: Task,
    terms: Terms<'a>,
    /// Its outcome, if Sudoc need not be asked.
    known: Option<Outcome>,
}

#[async_trait]
impl Function for Matcher {
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        #[derive(Deserialize)]
        struct Shape {
            records: Option<IgnoredAny>,
        }
        if serde_json::from_str(event).is_ok_and(|shape: Shape| shape.records.is_some()) {
            let records = kafka::records(event)?;
            let work = async {
                self.score(
                    invocation,
                    self.sort_kafka(invocation, records)
                        .await
                        .map_err(from_the_start)?,
                )
                .await
            };
            // A Kafka batch succeeds or fails whole. Lines that were stored are not scored again.
            self.in_turn(invocation, work)
                .await
                .map_err(|stopped| stopped.fault)
                .inspect_err(|fault| invocation.report("batch", fault))?;
            return Ok(json!({}));
        }
        let messages = consume::messages(event, invocation)?;
        let work = async {
            self.score(
                invocation,
                self.sort_kinesis(invocation, &messages)
                    .await
                    .map_err(from_the_start)?,
            )
            .await
        };
        self.acknowledger
            .reply(invocation, &messages, self.in_turn(invocation, work).await)
    }
}

fn from_the_start(fault: Fault) -> Stopped {
    Stopped { settled: 0, fault }
}

impl Matcher {
    /// One batch at a time has all the connections, across every shard and partition.
    async fn in_turn(
        &self,
        invocation: &Invocation,
        work: impl Future<Output = Result<(), Stopped>>,
    ) -> Result<(), Stopped> {
        let turn = self
            .store
            .turn(invocation, "files", 1, invocation.time_left() / 2)
            .await
            .map_err(from_the_start)?;
        let turn = turn.ok_or_else(|| from_the_start(Fault::out_of_time()))?;
        let worked = work.await;
        let outcome = worked
            .as_ref()
            .copied()
            .map_err(|stopped| stopped.fault.clone());
        let rest = if worked.is_err() {
            REST
        } else {
            Duration::ZERO
        };
        if let Err(fault) = turn.release_after(invocation, &outcome, rest).await {
            // It frees itself at the deadline.
            invocation.report("turn at Sudoc", &fault);
        }
        worked
    }

    async fn sort_kinesis(
        &self,
        invocation: &Invocation,
        messages: &[Message],
    ) -> Result<Tasks, Fault> {
        let (mut tasks, mut totals) = (Tasks::new(), BTreeMap::new());
        for (place, Message { sequence, data }) in messages.iter().enumerate() {
            let why = match LineMessage::decode(data, |_| None) {
                Ok(message) => {
                    let id = message.run_id().to_owned();
                    if !totals.contains_key(&id) {
                        totals.insert(id.clone(), self.store.progress(&id).await?.total);
                    }
                    if totals[&id] == message.total {
                        tasks.entry(id).or_default().push(Task {
                            place,
                            message,
                            produced: None,
                        });
                        continue;
                    }
                    Fault::bad_input("the message names no run that has its number of lines")
                }
                Err(why) => why,
            };
            let parcel = ParkRequest {
                stage: "matcher".into(),
                id: sequence.clone(),
                payload: data.clone(),
            };
            self.parking.park(invocation, parcel, &why).await?;
        }
        Ok(tasks)
    }

    /// The lines of all runs share one queue, so that no connection is idle between two files.
    async fn score(&self, invocation: &Invocation, tasks: Tasks) -> Result<(), Stopped> {
        let mut runs = Vec::new();
        for id in tasks.keys() {
            runs.push((
                id.clone(),
                self.store.progress(id).await.map_err(from_the_start)?,
            ));
        }
        let mut jobs = Vec::new();
        for ((id, progress), tasks) in runs.iter().zip(tasks.into_values()) {
            jobs.extend(
                self.jobs(invocation, id, progress, tasks)
                    .await
                    .map_err(from_the_start)?,
            );
        }
        jobs.sort_by_key(|job| job.task.place);
        // After a fault no more lines are started, and those under way are seen to their end. They start in order, so
        // all before the first that failed are settled.
        let halted = AtomicBool::new(false);
        let attempts = jobs
            .into_iter()
            .take_while(|_| !halted.load(Ordering::Relaxed))
            .map(|job| {
                let (halted, settled) = (&halted, job.task.place);
                async move {
                    let fault = self.settle(invocation, job).await.err()?;
                    halted.store(true, Ordering::Relaxed);
                    Some(Stopped { settled, fault })
                }
            });
        let ended: Vec<Option<Stopped>> = stream::iter(attempts)
            .boxed()
            .buffer_unordered(self.lines_in_flight)
            .collect()
            .await;
        ended
            .into_iter()
            .flatten()
            .min_by_key(|stopped| stopped.settled)
            .map_or(Ok(()), Err)
    }

    /// What is left to do for these lines of one run.
    async fn jobs<'a>(
        &self,
        invocation: &Invocation,
        id: &'a str,
        progress: &'a Progress,
        mut tasks: Vec<Task>,
    ) -> Result<Vec<Job<'a>>, Fault> {
        // Only its stored lines tell a Kafka upload from the next, so those of a refused one are kept, unscored.
        let refused =
            progress.admitted.is_none() && tasks.iter().all(|task| task.produced.is_some());
        if !refused && progress.phase > Phase::Matching {
            return Ok(Vec::new());
        }
        let mut seen = self
            .store
            .recorded(id, tasks.iter().map(|task| task.message.index).collect())
            .await?;
        // A repeat within the batch comes after the first, which is unsettled for as long as need be.
        tasks.retain(|task| seen.insert(task.message.index, None).is_none());
        if refused {
            let terms = Terms {
                scope: id,
                provider: "",
                provider_name: None,
                forced: false,
            };
            return Ok(tasks
                .into_iter()
                .map(|task| Job {
                    task,
                    terms,
                    known: Some(Outcome::default()),
                })
                .collect());
        }
        let reused = self.reused(invocation, progress, &tasks).await?;
        let (name, provider) = progress.admitted()?;
        let terms = Terms {
            scope: id,
            provider: &name.provider,
            provider_name: Some(&provider.name),
            forced: name.forced(),
        };
        let job = |(task, reused): (Task, Option<String>)| {
            let known = Outcome::unscored(&task.message.line, name.bypassed())
                .or(reused.as_deref().map(Outcome::best));
            Job { task, terms, known }
        };
        Ok(tasks.into_iter().zip(reused).map(job).collect())
    }

    async fn reused(
        &self,
        invocation: &Invocation,
        progress: &Progress,
        tasks: &[Task],
    ) -> Result<Vec<Option<String>>, Fault> {
        let Some(previous) = progress
            .previous
            .as_ref()
            .filter(|_| self.reuse && !tasks.is_empty())
        else {
            return Ok(vec![None; tasks.len()]);
        };
        let lines: Vec<_> = tasks.iter().map(|task| &task.message.line).collect();
        self.store
            .reusable(invocation, previous, &progress.admitted()?.0, &lines)
            .await
    }

    async fn settle(
        &self,
        invocation: &Invocation,
        Job { task, terms, known }: Job<'_>,
    ) -> Result<(), Fault> {
        invocation.proceed()?;
        let LineMessage { index, line, .. } = task.message;
        let outcome = match known {
            Some(outcome) => outcome,
            None => {
                let assessment = choose(invocation, &self.sudoc, terms, &line).await;
                // Sudoc is the scarce one, so the look-ups that waited for these connections leave before we write.
                tokio::task::yield_now().await;
                assessment.outage.map_or(Ok(assessment.outcome), Err)?
            }
        };
        self.store
            .record(
                invocation,
                terms.scope,
                Scored {
                    index,
                    line,
                    outcome,
                },
                task.produced,
            )
            .await
    }
}
