//! The worker: checks each path of a batch, writes each document once, and records what it did.
//!
//! A path that fails does not hold up its shard. Its `error` row is the promise that it will be tried again, and the
//! stream waits only when that row cannot be written, time runs out, or nothing at all is getting through.

mod ancestor_rows;
mod apply;
mod canary;
mod cascade;
mod check_path;
mod failure;
mod model_update;
mod preview;
mod retry;
mod stream_batch;
mod untracked_nodes;
mod write_status;

use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::Value;
use shelfstream_delivery::batch::{Probe, Stopped};
use shelfstream_delivery::consume::{self, Acknowledger, Message};
use shelfstream_delivery::memo::Memo;
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::{
    Backends, Fault, Function, Invocation, SettingError, Settings, backoff, json,
};

use self::ancestor_rows::AncestorRows;
use self::check_path::PathCheck;
pub(crate) use self::preview::Preview;
use self::stream_batch::StreamBatch;
use crate::PIPELINE;
use crate::fedora::{Fedora, FedoraReader};
use crate::index::{Index, still_busy};
use crate::models::{Models, Registry};
use crate::path::Path;
use crate::queue::{Gauge, PathEvent, Queue, Work};
use crate::status::{Entry, Statuses};

/// A batch ends early once its answers weigh this much.
const MAX_BATCH_BYTES: usize = 32 << 20;
/// Each holds a page of rows.
const SWEEPS_IN_FLIGHT: usize = 8;
/// This many paths in a row that fail at an address which is down make the rest wait in the stream.
const OUTAGE_PATHS: usize = 20;
/// How often an overtaken check is made again before it goes to the back of the stream.
const RECHECKS: usize = 2;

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

/// Some paths on their way through together. Usually they are all those of the stream's batch.
struct PathBatch<'a> {
    worker: &'a Worker,
    invocation: &'a Invocation,
    models: &'a Models,
    reader: FedoraReader<'a>,
    ancestor_rows: AncestorRows,
    /// Whether an ancestor that is on record as forbidden still is.
    forbidden: Memo<Result<bool, Fault>>,
    /// By address: whether it serves other paths.
    probes: Memo<Probe>,
    /// It is for an operator, so Fedora and the gateway each speak for themselves.
    is_preview: bool,
}

/// How far a batch got.
struct BatchEnd {
    /// How many of its events were checked.
    done: usize,
    /// Those of them that are not settled, because another check came between.
    overtaken: Vec<PathEvent>,
    /// What ended it early.
    outage: Option<Fault>,
}

#[async_trait]
impl Function for Worker {
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let messages = consume::messages(event, invocation)?;
        let batch = StreamBatch::read(&messages);
        let shard = shard(event);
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
        batch: StreamBatch,
    ) -> Result<(), Stopped> {
        let from_start = |fault| Stopped { settled: 0, fault };
        if batch.has_probe {
            self.gauge.note_probe_arrived().await.map_err(from_start)?;
        }
        for (position, fault) in &batch.unreadable {
            let Message { sequence, data } = &messages[*position];
            let request = ParkRequest {
                stage: "worker".into(),
                id: sequence.clone(),
                payload: data.clone(),
            };
            self.parking
                .park(invocation, request, fault)
                .await
                .map_err(from_start)?;
        }
        let first_check = batch
            .checks
            .first()
            .map_or(usize::MAX, |(position, _)| *position);
        let sweeps: Vec<_> = batch
            .sweeps
            .iter()
            .map(|(_, sweep)| self.sweep(invocation, sweep))
            .collect();
        let mut sweeps = stream::iter(sweeps).buffered(self.in_flight.min(SWEEPS_IN_FLIGHT));
        for (position, _) in &batch.sweeps {
            sweeps.try_next().await.map_err(|fault| Stopped {
                settled: first_check.min(*position),
                fault,
            })?;
        }
        if batch.checks.is_empty() {
            return Ok(());
        }
        let models = self.registry.current().await.map_err(|fault| Stopped {
            settled: first_check,
            fault,
        })?;
        let mut waiting = &batch.checks[..];
        let reserve = invocation.time_left() / 3;
        while let Some((position, _)) = waiting.first() {
            let stop = |settled, fault| Stopped { settled, fault };
            if invocation.time_left() <= reserve {
                return Err(stop(*position, Fault::out_of_time()));
            }
            self.wait_for_index(invocation, reserve)
                .await
                .map_err(|fault| stop(*position, fault))?;
            let events: Vec<&PathEvent> = waiting.iter().map(|(_, event)| event).collect();
            let BatchEnd {
                done,
                overtaken,
                outage,
            } = self
                .run_batch(invocation, &models, &events, reserve)
                .await
                .map_err(|fault| stop(*position, fault))?;
            self.check_again(invocation, &models, overtaken, reserve)
                .await
                .map_err(|fault| stop(*position, fault))?;
            waiting = &waiting[done..];
            if let (Some(fault), Some((position, _))) = (outage, waiting.first()) {
                return Err(stop(*position, fault));
            }
        }
        Ok(())
    }

    /// While an unanswered write may be running, paths are better off in the stream than in `error` rows.
    async fn wait_for_index(
        &self,
        invocation: &Invocation,
        reserve: Duration,
    ) -> Result<(), Fault> {
        let wait = self.index.limits.busy_for(invocation).await?;
        if wait.is_zero() {
            return Ok(());
        }
        if invocation.time_left() <= reserve + wait {
            return Err(still_busy());
        }
        tokio::time::sleep(wait).await;
        Ok(())
    }

    async fn check_again(
        &self,
        invocation: &Invocation,
        models: &Models,
        mut events: Vec<PathEvent>,
        reserve: Duration,
    ) -> Result<(), Fault> {
        for delay in backoff::delays(RECHECKS) {
            if events.is_empty() || invocation.time_left() <= reserve + delay {
                break;
            }
            tokio::time::sleep(delay).await;
            let BatchEnd {
                done, overtaken, ..
            } = self
                .run_batch(invocation, models, &Vec::from_iter(&events), reserve)
                .await?;
            events.drain(..done);
            events.extend(overtaken);
        }
        self.queue
            .send(invocation, events.into_iter().map(Work::Check).collect())
            .await
    }

    /// Also gives each path's rows. All are read before anything that a check goes by, since checks share answers.
    async fn begin<'a>(
        &'a self,
        invocation: &'a Invocation,
        models: &'a Models,
        paths: &[&Path],
    ) -> Result<(PathBatch<'a>, Vec<Vec<Entry>>), Fault> {
        let rows: Vec<_> = paths
            .iter()
            .map(|path| self.statuses.of_path(path))
            .collect();
        let rows = stream::iter(rows)
            .buffered(self.in_flight)
            .try_collect()
            .await?;
        let batch = PathBatch {
            worker: self,
            invocation,
            models,
            reader: self.fedora.reader(invocation),
            ancestor_rows: AncestorRows::load(&self.statuses, models, paths).await?,
            forbidden: Memo::default(),
            probes: Memo::default(),
            is_preview: false,
        };
        Ok((batch, rows))
    }

    /// Checks the first of `waiting` at least.
    async fn run_batch(
        &self,
        invocation: &Invocation,
        models: &Models,
        waiting: &[&PathEvent],
        reserve: Duration,
    ) -> Result<BatchEnd, Fault> {
        let paths: Vec<_> = waiting.iter().map(|event| &event.path).collect();
        let (batch, rows) = self.begin(invocation, models, &paths).await?;
        // Of 285 s, checks are started for 95. The last of them has 95 to end, and 95 are left to write. With less
        // time it is mostly the first share that shrinks, so that a path which hangs can still be told as such.
        let time_limit = reserve.min(invocation.time_left() * 2 / 5);
        let now = invocation.now();
        let wanted = waiting
            .iter()
            .zip(&rows)
            .map(|(event, rows)| retry::wanted(event, rows, now));
        let wanted: Vec<Option<PathEvent>> = wanted.collect();
        let mut positions = Vec::new();
        let mut pending = Vec::new();
        for (position, (event, rows)) in wanted.iter().zip(rows).enumerate() {
            if let Some(event) = event {
                positions.push(position);
                pending.push(batch.check_path(event, rows, time_limit));
            }
        }
        let mut pending = stream::iter(pending).buffered(self.in_flight);
        let mut checks = Vec::<PathCheck>::new();
        let mut bytes = 0;
        let mut in_a_row = 0;
        let mut outage = None;
        while let Some(mut check) = pending.next().await {
            retry::skip_models_not_due(&mut check, now);
            bytes += check.bytes;
            let has_failed = check.failures().next().is_some();
            in_a_row = if has_failed { in_a_row + 1 } else { 0 };
            checks.push(check);
            if in_a_row >= OUTAGE_PATHS {
                outage = batch.outage(&checks).await;
            }
            if outage.is_some()
                || bytes > MAX_BATCH_BYTES
                || invocation.time_left() < time_limit * 2
            {
                break;
            }
        }
        drop(pending);
        Ok(BatchEnd {
            done: positions
                .get(checks.len())
                .copied()
                .unwrap_or(waiting.len()),
            overtaken: batch.apply(&checks).await?,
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
