//! A batch that was accepted, and how far it has come.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::{Fault, Invocation};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::outcome::{List, Outcome};

/// Where batches are sent, and the start of every job's address.
pub const PATH: &str = "/circulation/renew-by-id-batch";
/// The most unfinished jobs that a tenant may have.
pub(crate) const MAX_QUEUED_JOBS: usize = 100;
/// The longest that jobs can be set to be kept.
pub(crate) const MAX_JOB_DAYS: usize = 90;
/// How long a job outlasts faults that let nothing through.
const PATIENCE: Duration = Duration::from_secs(3_600);
/// Nobody expects a renewal from a request older than this.
const MAX_AGE: Duration = Duration::from_secs(86_400);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Job {
    pub id: Uuid,
    pub entries: usize,
    pub submitted_at: Timestamp,
    pub expires_at: Timestamp,
    pub finished_at: Option<Timestamp>,
    /// The jobs that were unfinished when this one came.
    pub rivals: Vec<Uuid>,
    /// The first entry that has not been taken up.
    pub next: usize,
    /// Entries that were taken up and are not counted yet. Only these can have a call in doubt.
    pub open: BTreeSet<usize>,
    pub success: usize,
    pub failure: usize,
    pub error: usize,
    /// Since when faults have let nothing through, and the latest of them.
    pub stalled: Option<(Timestamp, String)>,
    /// Why no more calls are made.
    pub halted: Option<String>,
}

impl Job {
    pub fn new(
        id: Uuid,
        entries: usize,
        now: Timestamp,
        life: Duration,
        rivals: Vec<Uuid>,
    ) -> Self {
        Self {
            id,
            entries,
            submitted_at: now,
            expires_at: now + life,
            finished_at: (entries == 0).then_some(now),
            rivals,
            next: 0,
            open: BTreeSet::new(),
            success: 0,
            failure: 0,
            error: 0,
            stalled: None,
            halted: None,
        }
    }

    /// Opens up to `count` more entries, and gives how many.
    pub fn take_up(&mut self, count: usize) -> usize {
        let taken = count.min(self.entries.saturating_sub(self.next));
        self.open.extend(self.next..self.next + taken);
        self.next += taken;
        taken
    }

    /// Counts an open entry that has ended.
    pub fn close(&mut self, index: usize, list: List, now: Timestamp) {
        self.open.remove(&index);
        *match list {
            List::Success => &mut self.success,
            List::Failure => &mut self.failure,
            List::Error => &mut self.error,
        } += 1;
        self.stalled = None;
        if self.pending() == 0 {
            self.finished_at = Some(now);
        }
    }

    pub fn stall(&mut self, now: Timestamp, fault: &Fault) {
        let since = self.stalled.as_ref().map_or(now, |(since, _)| *since);
        self.stalled = Some((since, fault.reason.clone()));
    }

    /// Halts a job that has waited too long.
    pub fn halt_if_overdue(&mut self, invocation: &Invocation) {
        let reason = match &self.stalled {
            Some((since, reason)) if invocation.since(*since) >= PATIENCE => {
                format!("Nothing got through for an hour: {reason}")
            }
            _ if invocation.since(self.submitted_at) >= MAX_AGE => {
                "The job was not finished within a day".into()
            }
            _ => return,
        };
        self.halted.get_or_insert(reason);
    }

    pub fn pending(&self) -> usize {
        self.entries
            .saturating_sub(self.success + self.failure + self.error)
    }

    pub fn progress(&self) -> JobProgress {
        JobProgress {
            job_id: self.id,
            status: if self.finished_at.is_some() {
                Status::Done
            } else {
                Status::Running
            },
            url: format!("{PATH}/{}", self.id),
            results_url: format!("{PATH}/{}/results", self.id),
            submitted_at: self.submitted_at,
            finished_at: self.finished_at,
            expires_at: self.expires_at,
            total_entries: self.entries,
            total_pending: self.pending(),
            total_success: self.success,
            total_failure: self.failure,
            total_error: self.error,
            last_error: self
                .halted
                .clone()
                .or_else(|| self.stalled.clone().map(|(_, reason)| reason)),
        }
    }
}

/// Whether every entry has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub enum Status {
    /// Some have not.
    Running,
    /// All have.
    Done,
}

/// A job as its caller sees it.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Progress)]
pub struct JobProgress {
    /// The job's id.
    pub job_id: Uuid,
    /// Whether every entry has ended.
    pub status: Status,
    /// The path of this document.
    pub url: String,
    /// The path of the results.
    pub results_url: String,
    /// When the batch was accepted.
    #[schema(value_type = String, format = DateTime)]
    pub submitted_at: Timestamp,
    /// When its last entry ended.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub finished_at: Option<Timestamp>,
    /// When the job and its idempotency key are forgotten.
    #[schema(value_type = String, format = DateTime)]
    pub expires_at: Timestamp,
    /// Entries in the batch.
    pub total_entries: usize,
    /// Entries that have not ended.
    pub total_pending: usize,
    /// Loans renewed.
    pub total_success: usize,
    /// Renewals refused.
    pub total_failure: usize,
    /// Entries that met a technical fault.
    pub total_error: usize,
    /// What is holding the job up, or what stopped it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_error: Option<String>,
}

/// The entries that have ended within a range of indexes. The totals are those of the whole job.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Results {
    /// The job.
    #[serde(flatten)]
    pub job: JobProgress,
    /// Renewed.
    pub success: Vec<Outcome>,
    /// Refused.
    pub failure: Vec<Outcome>,
    /// Not attempted, not saved, or unknown.
    pub error: Vec<Outcome>,
    /// The `offset` of the next page, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_offset: Option<usize>,
}
