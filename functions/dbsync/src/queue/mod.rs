//! The stream between everything that sees a change and the worker.

mod lag;

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::publish::{Entry, Stream, publish};
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings, json, random_id};

pub use self::lag::{Backlog, Gauge};
use crate::path::Path;
use crate::status::Status;

const FORMAT: u32 = 1;
const MAX_KEY_BYTES: usize = 256;

/// "Check this path again", with the event that gave cause to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PathEvent {
    /// The resource.
    pub path: Path,
    /// The event's id.
    pub event_id: String,
    /// The event's time.
    pub event_timestamp: Timestamp,
    /// Such as `Create` or `Reindex`.
    pub update_types: Vec<String>,
    /// The resource's types as the event gave them. They count only when the repository no longer tells.
    pub container_types: Vec<String>,
    /// It comes from a sweep, which covers its descendants too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub swept: bool,
    /// It was queued because an `error` row was due, and is dropped if none is when it arrives.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub retry: bool,
}

impl PathEvent {
    /// An event of our own making.
    pub fn reindex(invocation: &Invocation, path: Path, container_types: Vec<String>) -> Self {
        Self {
            path,
            event_id: format!("reindex:{}", random_id()),
            event_timestamp: invocation.now(),
            update_types: vec!["Reindex".into()],
            container_types,
            swept: false,
            retry: false,
        }
    }

    /// The event of an `error` row, as it first came.
    pub(crate) fn retry_of(status: Status) -> Self {
        Self {
            path: status.path,
            event_id: status.event_id,
            event_timestamp: status.event_timestamp,
            update_types: status.update_types,
            container_types: status.container_types,
            swept: false,
            retry: true,
        }
    }

    /// The same event, to be acted on whatever the path's rows say.
    pub(crate) fn unconditional(&self) -> Self {
        Self {
            retry: false,
            ..self.clone()
        }
    }

    pub(crate) fn tells_of_removal(&self) -> bool {
        self.update_types
            .iter()
            .any(|kind| kind == "Delete" || kind == "Purge")
    }

    /// Whether it belongs to one of fin's health checks, which are neither indexed nor recorded.
    pub(crate) fn is_health_check(&self) -> bool {
        self.path.as_str().split('/').nth(1) == Some("activemq")
            || self
                .container_types
                .iter()
                .any(|kind| kind == "http://digital.ucdavis.edu/schema#IntegrationTest")
    }
}

/// "Check the known paths under this one that its change affects."
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sweep {
    /// The path that changed.
    pub path: Path,
    /// How it changed.
    pub cause: Cause,
    /// The status key that an earlier page ended at.
    pub after: Option<String>,
}

/// Why descendants need another check.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Cause {
    /// The path is gone or forbidden.
    Closed,
    /// It was, and is back.
    Reopened,
    /// Its ACL changed.
    Acl,
    /// Its document lost nodes or top-level keys, which another path may give too.
    Dropped {
        /// Whose index the document is in.
        model: String,
        /// The nodes' ids, and the keys.
        names: Vec<String>,
    },
}

/// What the worker is asked to do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "camelCase")]
pub enum Work {
    /// See [`PathEvent`].
    #[serde(rename = "look")]
    Check(PathEvent),
    /// See [`Sweep`].
    Sweep(Sweep),
    /// Nothing. Its arrival shows that the stream is being read.
    Probe,
}

impl Work {
    pub(crate) fn sweep(path: Path, cause: Cause) -> Self {
        Self::Sweep(Sweep {
            path,
            cause,
            after: None,
        })
    }

    /// A resource shares its key with its description and its ACL, so one worker at a time has all three.
    fn partition_key(&self) -> String {
        let (Self::Check(PathEvent { path, .. }) | Self::Sweep(Sweep { path, .. })) = self else {
            return "probe".into();
        };
        let key = path.base().to_string();
        if key.len() > MAX_KEY_BYTES {
            fingerprint(key.as_bytes())
        } else {
            key
        }
    }
}

/// A record on the stream.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Queued {
    v: u32,
    /// When it was written.
    pub queued_at: Timestamp,
    /// What it asks for.
    #[serde(flatten)]
    pub work: Work,
}

impl Queued {
    /// A record's bytes.
    pub fn write(work: Work, queued_at: Timestamp) -> Result<String, Fault> {
        json::text(&Self {
            v: FORMAT,
            queued_at,
            work,
        })
    }

    /// Reads a record's bytes.
    pub fn read(data: &[u8]) -> Result<Self, Fault> {
        match json::parse::<Self>(data) {
            Ok(queued) if queued.v == FORMAT => Ok(queued),
            Ok(Self { v, .. }) => Err(Fault::bad_input(format_args!(
                "the record has format {v}, not {FORMAT}"
            ))),
            Err(error) => {
                Err(Fault::bad_input("the record is not a DbSync notice").with_detail(error))
            }
        }
    }
}

/// The way onto the stream.
#[derive(Clone)]
pub struct Queue(Arc<dyn Stream>);

impl Queue {
    /// The function's `PATH_STREAM`.
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self(backends.stream(settings.text("PATH_STREAM")?)))
    }

    /// Returns once all of it is on the stream.
    pub async fn send(&self, invocation: &Invocation, work: Vec<Work>) -> Result<(), Fault> {
        let entry =
            |work: Work| Entry::new(work.partition_key(), Queued::write(work, invocation.now())?);
        let entries: Vec<Entry> = work.into_iter().map(entry).collect::<Result<_, _>>()?;
        publish(invocation, &*self.0, &entries).await
    }
}
