//! One pipeline's state at a glance, as `shelfstream status` and the status page show it.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use serde::Serialize;
use shelfstream_delivery::heartbeat::Heartbeat;
use shelfstream_delivery::operations::{Count, Status, Watch};
use shelfstream_delivery::parking::{ParkedRow, Parking};
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};

use crate::pipelines::{Pipeline, Stage, Trigger};

/// Parked rows hold their payloads, so counting them is not free.
const MAX_PARKED_COUNTED: usize = 1_000;
const PARKED_SHOWN: usize = 10;
/// Longer than any sensible schedule and its longest invocation together.
const SILENT: Duration = Duration::from_secs(2 * 3_600);
/// A consumer that has had no batch for this long has none waiting, however old its last one was.
const LAG_LIFE: Duration = Duration::from_secs(10 * 60);

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// It has not run yet.
    Unused,
    /// Its last run went well.
    Ok,
    /// Work has been waiting for longer than the pipeline should take.
    Behind,
    /// A scheduled function has not finished a run for two hours.
    Silent,
    /// Its last run failed.
    Failing,
}

impl Health {
    /// One word.
    pub fn word(self) -> &'static str {
        match self {
            Self::Unused => "unused",
            Self::Ok => "ok",
            Self::Behind => "behind",
            Self::Silent => "silent",
            Self::Failing => "failing",
        }
    }
}

/// One function's part in an overview.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct StageView {
    /// Its name after the stack's.
    pub function: &'static str,
    /// How it is doing.
    pub health: Health,
    /// How far behind it was in its last run, if that was lately.
    pub lag_seconds: Option<u64>,
    /// When it last ended well.
    pub last_success: Option<Timestamp>,
    /// When it last failed, and why.
    pub last_error: Option<Failure>,
}

/// A fault and its time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Failure {
    /// When.
    pub at: Timestamp,
    /// Why.
    pub reason: String,
}

/// A parked record, without its payload or anyone's words but ours.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ParkedView {
    /// What the `parked` commands know it by.
    pub handle: String,
    /// The stage that parked it.
    pub stage: String,
    /// The record's id.
    pub id: String,
    /// Why.
    pub reason: String,
    /// When.
    pub parked_at: Timestamp,
}

impl From<&ParkedRow> for ParkedView {
    fn from(row: &ParkedRow) -> Self {
        let parked = row.parked.clone();
        Self {
            handle: row.handle(),
            stage: parked.stage,
            id: parked.id,
            reason: parked.reason,
            parked_at: parked.parked_at,
        }
    }
}

/// A pipeline's state.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Overview {
    /// The pipeline.
    pub pipeline: &'static str,
    /// The worst of its parts.
    pub health: Health,
    /// The latest of its functions' successes.
    pub last_success: Option<Timestamp>,
    /// The latest of their errors.
    pub last_error: Option<Failure>,
    /// Its functions.
    pub stages: Vec<StageView>,
    /// How many records are parked.
    pub parked: Count,
    /// The latest of those that were counted.
    pub latest_parked: Vec<ParkedView>,
    /// The rest. Its lag is the greatest of the pipeline's and its functions'.
    #[serde(flatten)]
    pub status: Status,
}

/// Reads one pipeline's table.
pub struct Observer {
    /// The pipeline.
    pub pipeline: &'static Pipeline,
    table: Arc<dyn Table>,
    parking: Parking,
    watch: Box<dyn Watch>,
}

impl Observer {
    /// From the settings `TABLE` and `BUCKET`.
    pub fn new(
        pipeline: &'static Pipeline,
        settings: &Settings,
        backends: &dyn Backends,
    ) -> Result<Self, SettingError> {
        Ok(Self {
            pipeline,
            table: backends.table(settings.text("TABLE")?),
            parking: Parking::new(pipeline.name, settings, backends)?,
            watch: (pipeline.watch)(settings, backends)?,
        })
    }

    /// The state now. A table that cannot be read makes this pipeline fail, and hides no other.
    pub async fn overview(&self, invocation: &Invocation) -> Overview {
        let parked = self
            .parking
            .rows()
            .take(MAX_PARKED_COUNTED + 1)
            .map_ok(|row| ParkedView::from(&row))
            .try_collect();
        match futures::try_join!(
            Heartbeat::all(&*self.table),
            parked,
            self.watch.status(invocation)
        ) {
            Ok((heartbeats, parked, status)) => {
                summarize(self.pipeline, invocation.now(), &heartbeats, parked, status)
            }
            Err(Fault { reason, .. }) => Overview {
                health: Health::Failing,
                last_error: Some(Failure {
                    at: invocation.now(),
                    reason: format!("its state cannot be read: {reason}"),
                }),
                ..summarize(
                    self.pipeline,
                    invocation.now(),
                    &[],
                    Vec::new(),
                    Status::default(),
                )
            },
        }
    }
}

fn summarize(
    pipeline: &Pipeline,
    now: Timestamp,
    heartbeats: &[Heartbeat],
    mut parked: Vec<ParkedView>,
    mut status: Status,
) -> Overview {
    let stages: Vec<StageView> = pipeline
        .stages
        .iter()
        .map(|stage| view(stage, pipeline.patience, now, heartbeats))
        .collect();
    status.lag_seconds = stages
        .iter()
        .map(|stage| stage.lag_seconds)
        .fold(status.lag_seconds, Option::max);
    // A tenant that rests after a fault leaves no trace in the runs that pass it by.
    let failing_task = status
        .tasks
        .iter()
        .any(|task| task.error.is_some() && !task.paused)
        .then_some(Health::Failing);
    let behind = status
        .lag_seconds
        .is_some_and(|lag| lag > pipeline.patience.as_secs())
        .then_some(Health::Behind);
    let count = Count {
        count: parked.len().min(MAX_PARKED_COUNTED) as u64,
        or_more: parked.len() > MAX_PARKED_COUNTED,
    };
    parked.sort_by_key(|parked| std::cmp::Reverse(parked.parked_at));
    parked.truncate(PARKED_SHOWN);
    Overview {
        pipeline: pipeline.name,
        health: stages
            .iter()
            .map(|stage| stage.health)
            .chain(failing_task)
            .chain(behind)
            .max()
            .unwrap_or(Health::Unused),
        last_success: stages.iter().filter_map(|stage| stage.last_success).max(),
        last_error: stages
            .iter()
            .filter_map(|stage| stage.last_error.clone())
            .max(),
        stages,
        parked: count,
        latest_parked: parked,
        status,
    }
}

fn view(stage: &Stage, patience: Duration, now: Timestamp, heartbeats: &[Heartbeat]) -> StageView {
    let own = || {
        heartbeats
            .iter()
            .filter(|heartbeat| heartbeat.function == stage.function)
    };
    let latest = own().max_by_key(|heartbeat| (heartbeat.at, heartbeat.error.is_some()));
    let lag_seconds = latest
        .filter(|heartbeat| heartbeat.at + LAG_LIFE > now)
        .map(|heartbeat| heartbeat.lag_seconds);
    let health = match latest {
        None => Health::Unused,
        Some(heartbeat) if heartbeat.error.is_some() => Health::Failing,
        Some(heartbeat) if stage.trigger == Trigger::Schedule && heartbeat.at + SILENT < now => {
            Health::Silent
        }
        Some(_) if lag_seconds.is_some_and(|lag| lag > patience.as_secs()) => Health::Behind,
        Some(_) => Health::Ok,
    };
    StageView {
        function: stage.function,
        health,
        lag_seconds,
        last_success: own()
            .find(|heartbeat| heartbeat.error.is_none())
            .map(|heartbeat| heartbeat.at),
        last_error: own().find_map(|heartbeat| {
            Some(Failure {
                at: heartbeat.at,
                reason: heartbeat.error.clone()?,
            })
        }),
    }
}

/// A duration in its largest sensible unit, such as `45 s` or `3 h`.
pub fn span(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7_200 => format!("{} min", seconds / 60),
        7_200..172_800 => format!("{} h", seconds / 3_600),
        _ => format!("{} d", seconds / 86_400),
    }
}

/// How long ago something was, or `never`.
pub fn ago(now: Timestamp, at: Option<Timestamp>) -> String {
    at.map_or("never".into(), |at| {
        format!(
            "{} ago",
            span(now.duration_since(at).as_secs().max(0).unsigned_abs())
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn health_follows_the_last_run() {
        let now = Timestamp::from_second(100_000).unwrap();
        let health = |trigger, runs: &[(u64, u64, bool)]| {
            let heartbeat = |&(age, lag_seconds, failed): &(u64, u64, bool)| Heartbeat {
                function: "f".into(),
                at: now - Duration::from_secs(age),
                lag_seconds,
                error: failed.then(|| "no".into()),
            };
            view(
                &Stage {
                    function: "f",
                    start: crate::start,
                    trigger,
                    beside: false,
                },
                Duration::from_mins(30),
                now,
                &runs.iter().map(heartbeat).collect::<Vec<_>>(),
            )
            .health
        };
        assert_eq!(health(Trigger::Schedule, &[]), Health::Unused);
        assert_eq!(
            health(Trigger::Schedule, &[(10, 0, false), (20, 0, true)]),
            Health::Ok
        );
        assert_eq!(
            health(Trigger::Schedule, &[(20, 0, false), (10, 0, true)]),
            Health::Failing
        );
        assert_eq!(
            [Trigger::Schedule, Trigger::Messages]
                .map(|trigger| health(trigger, &[(9_000, 0, false)])),
            [Health::Silent, Health::Ok]
        );
        assert_eq!(
            [10, 900].map(|age| health(Trigger::Messages, &[(age, 5_000, false)])),
            [Health::Behind, Health::Ok]
        );
    }
}
