//! What each pipeline offers its operator. The `shelfstream` command and the status page are written against this.

use std::collections::BTreeMap;

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::consume::Message;
use crate::parking::Parked;
use crate::{Backends, Fault, Invocation, SettingError, Settings};

/// Builds a pipeline's [`Watch`] from the settings `TABLE` and `BUCKET` alone.
pub type StartWatch = fn(&Settings, &dyn Backends) -> Result<Box<dyn Watch>, SettingError>;
/// Builds a pipeline's [`Operations`].
pub type StartOperations =
    fn(&Installation, &dyn Backends) -> Result<Box<dyn Operations>, SettingError>;

/// The settings of a pipeline's deployed functions, by name without the stack's.
#[derive(Clone, Default)]
pub struct Installation(pub BTreeMap<String, Settings>);

impl Installation {
    /// The settings of a function that must be there.
    pub fn of(&self, function: &'static str) -> Result<&Settings, SettingError> {
        self.0.get(function).ok_or_else(|| SettingError {
            name: function,
            problem: "is not deployed".into(),
        })
    }
}

/// "Is it keeping up?"
#[async_trait]
pub trait Watch: Send + Sync {
    /// Reads the pipeline's table and nothing else, in a time that does not grow with it. Shows no patron data.
    async fn status(&self, invocation: &Invocation) -> Result<Status, Fault>;
}

/// What only the pipeline knows of its state. Each function's last run and the parked records are added to it.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// The age of the oldest work that is known to be waiting.
    pub lag_seconds: Option<u64>,
    /// Labels and values, such as how far each cursor has come.
    pub facts: Vec<(String, String)>,
    /// Push tasks.
    pub tasks: Vec<Timeline>,
    /// The latest files or jobs, newest first.
    pub recent: Vec<Recent>,
}

/// A push task's pointers.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Timeline {
    /// The task's id.
    pub id: String,
    /// Its source and destination.
    pub name: String,
    /// The oldest change in the source's cache.
    pub oldest: Timestamp,
    /// Everything up to here is sent.
    pub foot: Timestamp,
    /// So is everything from here to the head.
    pub last_sent: Timestamp,
    /// The newest change sent.
    pub head: Timestamp,
    /// The newest change in the source's cache.
    pub newest: Timestamp,
    /// How many records are unsent.
    pub remaining: Count,
    /// Whether an operator has paused it.
    pub paused: bool,
    /// Why its latest session failed, if it did.
    pub error: Option<String>,
}

/// A number that may have been cut off, so that counting stays quick.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Count {
    /// How many were counted.
    pub count: u64,
    /// Whether there are more.
    pub or_more: bool,
}

impl std::fmt::Display for Count {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.count, if self.or_more { "+" } else { "" })
    }
}

/// A file or a job.
#[derive(Clone, Debug, Serialize)]
pub struct Recent {
    /// When it arrived.
    pub at: Timestamp,
    /// What `trace` knows it by.
    pub name: String,
    /// One word, such as `published`.
    pub state: String,
    /// Its totals, or why it stopped.
    pub note: String,
}

/// What one place says of a record.
#[derive(Clone, Debug, Serialize)]
pub struct TraceEntry {
    /// The source, our store or a destination.
    pub place: String,
    /// One line.
    pub says: String,
    /// The particulars, without patron data.
    pub data: Value,
}

impl TraceEntry {
    /// What a look-up found. One that failed is an entry too, so that a trace still shows the other places.
    pub fn of(place: impl Into<String>, found: Result<(String, Value), Fault>) -> Self {
        let (says, data) =
            found.unwrap_or_else(|fault| (format!("cannot be asked: {fault}"), Value::Null));
        Self {
            place: place.into(),
            says,
            data,
        }
    }
}

/// How a destination differs from its source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mismatch {
    /// The source has it, and the destination does not.
    Missing,
    /// The destination has another version.
    Stale,
    /// The destination has it, and the source does not.
    Orphaned,
}

/// One difference.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    /// What kind.
    pub damage: Mismatch,
    /// The record, as `trace` takes it.
    pub id: String,
    /// Where and how it differs, and why it cannot be repaired if it cannot. It quotes no patron data.
    pub note: String,
    /// Whether a repair has been set going.
    pub repaired: bool,
}

/// One page of a comparison.
#[derive(Debug, Default)]
pub struct Compared {
    /// How many records were looked at.
    pub checked: usize,
    /// Those that differ.
    pub findings: Vec<Finding>,
    /// Where to go on from, or nothing at the end. It is stored, so a later release must still read it.
    pub next: Option<Value>,
}

/// A cursor that an operator can set.
#[derive(Clone, Debug, Serialize)]
pub struct CursorInfo {
    /// What `cursor set` knows it by.
    pub name: String,
    /// Everything up to here is done.
    pub at: Option<Timestamp>,
    /// What it is, and any work under way.
    pub note: String,
}

/// One thing that `doctor` has tried.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Check {
    /// What was tried.
    pub what: String,
    /// What is wrong and what to do about it, if anything is.
    pub problem: Option<String>,
}

impl Check {
    /// A check from its outcome. `advice` is given only if it failed.
    pub fn of<T>(what: impl Into<String>, outcome: Result<T, Fault>, advice: &str) -> Self {
        Self {
            what: what.into(),
            problem: outcome.err().map(|fault| format!("{fault}. {advice}")),
        }
    }
}

/// A parked record as an operator may see it.
#[derive(Debug, Serialize)]
pub struct Shown {
    /// The words of whoever refused it.
    pub detail: Option<String>,
    /// The payload, made readable.
    pub payload: Value,
}

impl Shown {
    /// The payload as JSON if it is that, or else as text, or else in base64.
    pub fn plain(parked: &Parked, payload: &[u8]) -> Self {
        let payload =
            serde_json::from_slice(payload).unwrap_or_else(|_| match str::from_utf8(payload) {
                Ok(text) => text.into(),
                Err(_) => serde_json::json!({"base64": BASE64_STANDARD.encode(payload)}),
            });
        Self {
            detail: parked.detail.clone(),
            payload,
        }
    }
}

/// What a backfill is to read again. With nothing set, it is everything.
#[derive(Clone, Debug, Default)]
pub struct BackfillRange {
    /// Changes from this instant on.
    pub from: Option<Timestamp>,
    /// Changes up to and including this instant.
    pub to: Option<Timestamp>,
    /// One cursor, or one path.
    pub only: Option<String>,
}

fn lacks<T>(what: &str) -> Result<T, Fault> {
    Err(Fault::bad_input(format_args!(
        "this pipeline has no {what}"
    )))
}

/// "Where is this record?", "is anything missing?", and what to do about it. These run with the operator's credentials.
#[async_trait]
pub trait Operations: Send + Sync {
    /// What the source, our store and each destination say of one record.
    async fn trace(&self, invocation: &Invocation, id: &str) -> Result<Vec<TraceEntry>, Fault>;

    /// Tries each remote system that is configured, with its credentials, and changes nothing there.
    async fn doctor(&self, invocation: &Invocation) -> Vec<Check>;

    /// Whether a parked record is the one that `trace` was asked about.
    fn concerns(&self, parked: &Parked, id: &str) -> bool {
        parked.id == id
    }

    /// A parked payload, readable and without patron data.
    fn show(&self, parked: &Parked, payload: &[u8]) -> Shown {
        Shown::plain(parked, payload)
    }

    /// Hands a parked record to the normal path, durably, in a way that cannot overwrite a newer version.
    async fn retry(
        &self,
        _invocation: &Invocation,
        _parked: &Parked,
        _payload: &[u8],
    ) -> Result<(), Fault> {
        lacks("records to retry")
    }

    /// The same for the messages of a batch that the mapping of `function` gave up on.
    async fn retry_batch(
        &self,
        _invocation: &Invocation,
        _function: &str,
        _messages: &[Message],
    ) -> Result<(), Fault> {
        lacks("batches to retry")
    }

    /// Compares the page after `place`. With `repair`, what differs is sent through the pipeline again.
    async fn verify(
        &self,
        _invocation: &Invocation,
        _place: Option<Value>,
        _repair: bool,
    ) -> Result<Compared, Fault> {
        lacks("destination to compare")
    }

    /// Queues a re-reading for the scheduled functions to carry out, and says what was queued.
    async fn backfill(
        &self,
        _invocation: &Invocation,
        _range: &BackfillRange,
    ) -> Result<String, Fault> {
        lacks("source to read again")
    }

    /// The cursors that can be set.
    async fn cursors(&self, _invocation: &Invocation) -> Result<Vec<CursorInfo>, Fault> {
        Ok(Vec::new())
    }

    /// Takes everything up to `at` as done, and nothing after it. `name` is one that [`Operations::cursors`] gave.
    async fn set_cursor(
        &self,
        _invocation: &Invocation,
        _name: &str,
        _at: Timestamp,
    ) -> Result<(), Fault> {
        lacks("cursors")
    }
}

/// The earlier name of [`TraceEntry`].
#[deprecated = "renamed to `TraceEntry`"]
pub type Sighting = TraceEntry;

/// The earlier name of [`Mismatch`].
#[deprecated = "renamed to `Mismatch`"]
pub type Damage = Mismatch;

/// The earlier name of [`CursorInfo`].
#[deprecated = "renamed to `CursorInfo`"]
pub type Place = CursorInfo;

/// The earlier name of [`BackfillRange`].
#[deprecated = "renamed to `BackfillRange`"]
pub type Span = BackfillRange;
