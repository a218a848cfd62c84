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

use crate::choose::{FileContext, Outcome, choose};
use crate::message::LineMessage;
use crate::store::{Phase, RunProgress, Scored, Store};
use crate::sudoc::{Effort, Sudoc};

/// How long the permit stays taken after a failed batch, so that a write which was not confirmed cannot land on top of
/// the next batch's.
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
struct BatchLine {
    /// Its place in the batch.
    place: usize,
    message: LineMessage,
    /// A Kafka message's timestamp.
    produced: Option<i64>,
}

/// A batch's lines, by run.
type LinesByRun = BTreeMap<String, Vec<BatchLine>>;

/// A line that has no stored outcome yet.
struct PendingLine<'a> {
    batch_line: BatchLine,
    context: FileContext<'a>,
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
                let lines = self.sort_kafka(invocation, records).await;
                self.score(invocation, lines.map_err(from_the_start)?).await
            };
            // A Kafka batch succeeds or fails whole. Lines that were stored are not scored again.
            self.with_permit(invocation, work)
                .await
                .map_err(|stopped| stopped.fault)
                .inspect_err(|fault| invocation.report("batch", fault))?;
            return Ok(json!({}));
        }
        let messages = consume::messages(event, invocation)?;
        let work = async {
            let lines = self.sort_kinesis(invocation, &messages).await;
            self.score(invocation, lines.map_err(from_the_start)?).await
        };
        let worked = self.with_permit(invocation, work).await;
        self.acknowledger.reply(invocation, &messages, worked)
    }
}

fn from_the_start(fault: Fault) -> Stopped {
    Stopped { settled: 0, fault }
}

impl Matcher {
    /// One batch at a time has all the connections, across every shard and partition.
    async fn with_permit(
        &self,
        invocation: &Invocation,
        work: impl Future<Output = Result<(), Stopped>>,
    ) -> Result<(), Stopped> {
        let permit = self
            .store
            .permit(invocation, "files", 1, invocation.time_left() / 2)
            .await
            .map_err(from_the_start)?;
        let permit = permit.ok_or_else(|| from_the_start(Fault::out_of_time()))?;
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
        if let Err(fault) = permit.release_after(invocation, &outcome, rest).await {
            // It frees itself at the deadline.
            invocation.report("turn at Sudoc", &fault);
        }
        worked
    }

    async fn sort_kinesis(
        &self,
        invocation: &Invocation,
        messages: &[Message],
    ) -> Result<LinesByRun, Fault> {
        let mut batch_lines = LinesByRun::new();
        let mut totals = BTreeMap::new();
        for (place, Message { sequence, data }) in messages.iter().enumerate() {
            let why = match LineMessage::decode(data, |_| None) {
                Ok(message) => {
                    let id = message.run_id().to_owned();
                    if !totals.contains_key(&id) {
                        totals.insert(id.clone(), self.store.progress(&id).await?.total);
                    }
                    if totals[&id] == message.total {
                        batch_lines.entry(id).or_default().push(BatchLine {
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
            let request = ParkRequest {
                stage: "matcher".into(),
                id: sequence.clone(),
                payload: data.clone(),
            };
            self.parking.park(invocation, request, &why).await?;
        }
        Ok(batch_lines)
    }

    /// The lines of all runs share one queue, so that no connection is idle between two files.
    async fn score(&self, invocation: &Invocation, batch_lines: LinesByRun) -> Result<(), Stopped> {
        let mut runs = Vec::new();
        for id in batch_lines.keys() {
            runs.push((
                id.clone(),
                self.store.progress(id).await.map_err(from_the_start)?,
            ));
        }
        let mut pending_lines = Vec::new();
        for ((id, progress), batch_lines) in runs.iter().zip(batch_lines.into_values()) {
            pending_lines.extend(
                self.pending_lines(invocation, id, progress, batch_lines)
                    .await
                    .map_err(from_the_start)?,
            );
        }
        pending_lines.sort_by_key(|pending| pending.batch_line.place);
        // After a fault no more lines are started, and those under way are seen to their end. They start in order, so
        // all before the first that failed are settled.
        let halted = AtomicBool::new(false);
        let attempts = pending_lines
            .into_iter()
            .take_while(|_| !halted.load(Ordering::Relaxed))
            .map(|pending| {
                let halted = &halted;
                let settled = pending.batch_line.place;
                async move {
                    let fault = self.settle(invocation, pending).await.err()?;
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
    async fn pending_lines<'a>(
        &self,
        invocation: &Invocation,
        id: &'a str,
        progress: &'a RunProgress,
        mut batch_lines: Vec<BatchLine>,
    ) -> Result<Vec<PendingLine<'a>>, Fault> {
        // Only its stored lines tell a Kafka upload from the next, so those of a refused one are kept, unscored.
        let refused = progress.admitted.is_none()
            && batch_lines
                .iter()
                .all(|batch_line| batch_line.produced.is_some());
        if !refused && progress.phase > Phase::Matching {
            return Ok(Vec::new());
        }
        let mut seen = self
            .store
            .recorded(
                id,
                batch_lines
                    .iter()
                    .map(|batch_line| batch_line.message.index)
                    .collect(),
            )
            .await?;
        // A repeat within the batch comes after the first, which is unsettled for as long as need be.
        batch_lines.retain(|batch_line| seen.insert(batch_line.message.index, None).is_none());
        if refused {
            let context = FileContext {
                scope: id,
                provider: "",
                provider_name: None,
                forced: false,
            };
            return Ok(batch_lines
                .into_iter()
                .map(|batch_line| PendingLine {
                    batch_line,
                    context,
                    known: Some(Outcome::default()),
                })
                .collect());
        }
        let reused = self.reused(invocation, progress, &batch_lines).await?;
        let (name, provider) = progress.admitted()?;
        let context = FileContext {
            scope: id,
            provider: &name.provider,
            provider_name: Some(&provider.name),
            forced: name.forced(),
        };
        let pending = |(batch_line, reused): (BatchLine, Option<String>)| {
            let known = Outcome::unscored(&batch_line.message.line, name.bypassed())
                .or(reused.as_deref().map(Outcome::best));
            PendingLine {
                batch_line,
                context,
                known,
            }
        };
        Ok(batch_lines.into_iter().zip(reused).map(pending).collect())
    }

    async fn reused(
        &self,
        invocation: &Invocation,
        progress: &RunProgress,
        batch_lines: &[BatchLine],
    ) -> Result<Vec<Option<String>>, Fault> {
        let Some(previous) = progress
            .previous
            .as_ref()
            .filter(|_| self.reuse && !batch_lines.is_empty())
        else {
            return Ok(vec![None; batch_lines.len()]);
        };
        let lines: Vec<_> = batch_lines
            .iter()
            .map(|batch_line| &batch_line.message.line)
            .collect();
        self.store
            .reusable(invocation, previous, &progress.admitted()?.0, &lines)
            .await
    }

    async fn settle(
        &self,
        invocation: &Invocation,
        PendingLine {
            batch_line,
            context,
            known,
        }: PendingLine<'_>,
    ) -> Result<(), Fault> {
        invocation.proceed()?;
        let LineMessage { index, line, .. } = batch_line.message;
        let outcome = match known {
            Some(outcome) => outcome,
            None => {
                let assessment = choose(invocation, &self.sudoc, context, &line).await;
                // Sudoc is the scarce one, so the look-ups that waited for these connections leave before we write.
                tokio::task::yield_now().await;
                assessment.outage.map_or(Ok(assessment.outcome), Err)?
            }
        };
        self.store
            .record(
                invocation,
                context.scope,
                Scored {
                    index,
                    line,
                    outcome,
                },
                batch_line.produced,
            )
            .await
    }
}
