//! The status of every path, for each model that it binds.

mod conflict_guard;
mod search;
mod store;

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

pub(crate) use self::conflict_guard::ConflictGuard;
pub use self::search::{Filter, Found, MAX_LIMIT};
pub use self::store::Statuses;
pub(crate) use self::store::{Address, Entry, FailedWrite, Record, Saved, Standing};
use crate::path::Path;

/// What was last done with a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", try_from = "String")]
pub enum Action {
    /// It is in the index.
    Updated,
    /// It is gone from the repository, and so from the index.
    Deleted,
    /// It is not for the index.
    Ignored,
    /// It is waiting for another attempt, or parked.
    Error,
}

impl FromStr for Action {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "updated" => Ok(Self::Updated),
            // The second is what fin's code writes.
            "deleted" | "delete" => Ok(Self::Deleted),
            "ignored" => Ok(Self::Ignored),
            "error" => Ok(Self::Error),
            _ => Err("the action must be updated, deleted, ignored or error"),
        }
    }
}

impl TryFrom<String> for Action {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        text.parse()
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One row, with the column names of fin's `update_status`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// Fixed at the first write.
    pub update_status_id: Uuid,
    /// The first write.
    pub created: Timestamp,
    /// The last write.
    pub updated: Timestamp,
    /// The resource.
    pub path: Path,
    /// Empty if no model binds, or the failure came before binding.
    pub model: String,
    /// The newest of the events that led to the last check.
    pub event_id: String,
    /// That event's time.
    pub event_timestamp: Timestamp,
    /// That event's types.
    pub update_types: Vec<String>,
    /// The resource's types.
    pub container_types: Vec<String>,
    /// Its completed workflows, if a model needed to know.
    pub workflow_types: Option<Vec<String>>,
    /// What was done.
    pub action: Action,
    /// Why, unless it was updated.
    pub message: Option<String>,
    /// What was fetched.
    pub transform_service: Option<String>,
    /// The search server's result.
    pub db_response: Option<Value>,
    /// The document's id.
    pub db_id: Option<String>,
    /// Always empty, since a model has no code to validate with.
    pub validate_response_id: Option<String>,
    /// Where the resource was imported from, if it says.
    pub source: Option<Value>,
    /// How often the row was written.
    pub update_count: u64,
    /// When an error is tried again. A parked one is not.
    pub retry_at: Option<Timestamp>,
}
