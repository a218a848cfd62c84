//! The worker: looks at each path of a batch, writes each document once, and records what it did.
//!
//! A path that fails does not hold up its shard. Its `error` row is the promise that it will be tried again, and the
//! stream waits only when that row cannot be written, time runs out, or nothing at all is getting through.

mod adopt;
mod batch;
mod lineage;
mod look;
mod record;
mod settle;
mod step;
mod survey;
mod sweep;

use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::Value;
use shelfstream_delivery::batch::Stopped;
use shelfstream_delivery::consume::{self, Acknowledger, Message};
use shelfstream_delivery::memo::Memo;
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::{
    Backends, Fault, Function, Invocation, SettingError, Settings, backoff, json,
};

use self::batch::Batch;
use self::lineage::Lineage;
use self::look::Look;
pub(crate) use self::survey::Prospect;
use crate::PIPELINE;
use crate::fedora::{Fedora, Visit};
use crate::index::Index;
use crate::models::{Models, Registry};
use crate::path::Path;
use crate::queue::{Gauge, Notice, Queue, Work};
use crate::status::{Entry, Statuses};

/// A round ends early once its answers weigh this much.
const ROUND_BYTES: usize = 32 << 20;
/// Each holds a page of rows.
const SWEEPS_IN_FLIGHT: usize = 8;
/// This many paths in a row that meet an outage make the rest wait in the stream.
const OUTAGE_PATHS: usize = 20;
/// How often an overtaken look is made again before it goes to the back of the stream.
const SECOND_LOOKS: usize = 2;

/// Builds the worker.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    Ok(Box::new(Worker::new(settings, backends)?))
}

pub(crate) struct Worker {
    pub fedora: Fedora,
    pub index: Index,
    pub registry: Registry,
    pub statuses: Statuses,
    pub queue: Queue,
    gauge: Gauge,
    pub parking: Parking,
    acknowledger: Acknowledger,
    pub in_flight: usize,
}

/// Some paths on their way through together. Usually it is the whole batch.
struct Round<'a> {
    worker: &'a Worker,
    invocation: &'a Invocation,
    models: &'a Models,
    visit: Visit<'a>,
    lineage: Lineage,
    /// Whether an ancestor that is on record as forbidden still is.
    forbidden: Memo<Result<bool, Fault>>,
    /// By model: whether its source answers for other paths.
    witnesses: Memo<bool>,
    /// It is for an operator, so Fedora and the gateway each speak for themselves.
    is_survey: bool,
}

/// How far a round got.
struct Reached {
    /// How many of its notices were looked at.
    done: usize,
    /// Those of them that are not settled, because another look came between.
    overtaken: Vec<Notice>,
    /// What ended it early.
    outage: Option<Fault>,
}

#[async_trait]
impl Function for Worker {
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let messages = consume::messages(event, invocation)?;
        let (batch, shard) = (Batch::read(&messages), shard(event));
        let oldest = batch.oldest.unwrap_or_else(|| invocation.now());
        self.gauge
            .note_batch(invocation, &shard, oldest, false)
            .await?;
        let outcome = self.work(invocation, &messages, batch).await;
        if outcome.is_ok() {
            self.gauge
                .note_batch(invocation, &shard, oldest, true)
                .await?;
        }
        self.acknowledger.reply(invocation, &messages, outcome)
    }
}

impl Worker {
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self {
            fedora: Fedora::new(settings, backends)?,
            index: Index::new(settings, backends)?,
            registry: Registry::new(settings, backends)?,
            statuses: Statuses::new(settings, backends)?,
            queue: Queue::new(settings, backends)?,
            gauge: Gauge::new(settings, backends)?,
            parking: Parking::new(PIPELINE, settings, backends)?,
            acknowledger: Acknowledger::new(settings)?,
            in_flight: settings.number("CALLS_IN_FLIGHT", 16, 1..=64)?,
        })
    }

    async fn work(
        &self,
        invocation: &Invocation,
        messages: &[Message],
        batch: Batch,
    ) -> Result<(), Stopped> {
        let from_start = |fault| Stopped { settled: 0, fault };
        if batch.has_probe {
            self.gauge.note_probe_arrived().await.map_err(from_start)?;
        }
        for (place, fault) in &batch.unreadable {
            let Message { sequence, data } = &messages[*place];
            let parcel = ParkRequest {
                stage: "worker".into(),
                id: sequence.clone(),
                payload: data.clone(),
            };
            self.parking
                .park(invocation, parcel, fault)
                .await
                .map_err(from_start)?;
        }
        let first_look = batch.looks.first().map_or(usize::MAX, |(place, _)| *place);
        let sweeps: Vec<_> = batch
            .sweeps
            .iter()
            .map(|(_, sweep)| self.sweep(invocation, sweep))
            .collect();
        let mut sweeps = stream::iter(sweeps).buffered(self.in_flight.min(SWEEPS_IN_FLIGHT));
        for (place, _) in &batch.sweeps {
            sweeps.try_next().await.map_err(|fault| Stopped {
                settled: first_look.min(*place),
                fault,
            })?;
        }
        if batch.looks.is_empty() {
            return Ok(());
        }
        let models = self.registry.current().await.map_err(|fault| Stopped {
            settled: first_look,
            fault,
        })?;
        let (mut waiting, reserve) = (&batch.looks[..], invocation.time_left() / 3);
        while let Some((place, _)) = waiting.first() {
            let stop = |settled, fault| Stopped { settled, fault };
            if invocation.time_left() <= reserve {
                return Err(stop(*place, Fault::out_of_time()));
            }
            let notices: Vec<&Notice> = waiting.iter().map(|(_, notice)| notice).collect();
            let Reached {
                done,
                overtaken,
                outage,
            } = self
                .round(invocation, &models, &notices)
                .await
                .map_err(|fault| stop(*place, fault))?;
            self.look_again(invocation, &models, overtaken, reserve)
                .await
                .map_err(|fault| stop(*place, fault))?;
            waiting = &waiting[done..];
            if let (Some(fault), Some((place, _))) = (outage, waiting.first()) {
                return Err(stop(*place, fault));
            }
        }
        Ok(())
    }

    async fn look_again(
        &self,
        invocation: &Invocation,
        models: &Models,
        mut notices: Vec<Notice>,
        reserve: Duration,
    ) -> Result<(), Fault> {
        for delay in backoff::delays(SECOND_LOOKS) {
            if notices.is_empty() || invocation.time_left() <= reserve + delay {
                break;
            }
            tokio::time::sleep(delay).await;
            let Reached {
                done, overtaken, ..
            } = self
                .round(invocation, models, &Vec::from_iter(&notices))
                .await?;
            notices.drain(..done);
            notices.extend(overtaken);
        }
        self.queue
            .send(invocation, notices.into_iter().map(Work::Look).collect())
            .await
    }

    /// Also gives each path's rows. All are read before anything that a look goes by, since looks share answers.
    async fn begin<'a>(
        &'a self,
        invocation: &'a Invocation,
        models: &'a Models,
        paths: &[&Path],
    ) -> Result<(Round<'a>, Vec<Vec<Entry>>), Fault> {
        let rows: Vec<_> = paths
            .iter()
            .map(|path| self.statuses.of_path(path))
            .collect();
        let rows = stream::iter(rows)
            .buffered(self.in_flight)
            .try_collect()
            .await?;
        let round = Round {
            worker: self,
            invocation,
            models,
            visit: self.fedora.visit(invocation),
            lineage: Lineage::load(&self.statuses, models, paths).await?,
            forbidden: Memo::default(),
            witnesses: Memo::default(),
            is_survey: false,
        };
        Ok((round, rows))
    }

    /// Looks at the first of `waiting` at least.
    async fn round(
        &self,
        invocation: &Invocation,
        models: &Models,
        waiting: &[&Notice],
    ) -> Result<Reached, Fault> {
        let paths: Vec<_> = waiting.iter().map(|notice| &notice.path).collect();
        let (round, rows) = self.begin(invocation, models, &paths).await?;
        // A third of the time to start looks, a third for the last of them to end, and a third to write.
        let third = invocation.time_left() / 3;
        let pending: Vec<_> = waiting
            .iter()
            .zip(rows)
            .map(|(notice, rows)| round.look(notice, rows, third))
            .collect();
        let mut pending = stream::iter(pending).buffered(self.in_flight);
        let (mut looks, mut bytes, mut in_a_row, mut outage) = (Vec::<Look>::new(), 0, 0, None);
        while let Some(look) = pending.next().await {
            bytes += look.bytes;
            in_a_row = if look.outage().is_some() {
                in_a_row + 1
            } else {
                0
            };
            outage = look.outage().filter(|_| in_a_row >= OUTAGE_PATHS).cloned();
            looks.push(look);
            if outage.is_some() || bytes > ROUND_BYTES || invocation.time_left() < third * 2 {
                break;
            }
        }
        drop(pending);
        Ok(Reached {
            done: looks.len(),
            overtaken: round.settle(&looks).await?,
            outage,
        })
    }
}

/// The shard that a batch comes from.
fn shard(event: &str) -> String {
    #[derive(Deserialize)]
    struct Event {
        #[serde(rename = "Records")]
        records: Vec<Record>,
    }
    #[derive(Deserialize)]
    struct Record {
        #[serde(rename = "eventID")]
        id: Option<String>,
    }
    let id = json::event::<Event>(event)
        .ok()
        .and_then(|event| event.records.into_iter().next()?.id);
    id.unwrap_or_default()
        .chars()
        .take_while(|c| *c != ':')
        .take(100)
        .collect()
}
