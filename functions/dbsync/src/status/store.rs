//! Status rows in the table. Beside its status, a row names what the path has put in the index.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::batch::Doubt;
use shelfstream_delivery::payload::Payloads;
use shelfstream_delivery::table::{Index, Key, MARK, Query, Row, Swap, Table, sortable};
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings, json};

use super::{Action, Status};
use crate::graph::Holdings;
use crate::path::Path;

/// One partition, so that everything under a path is one range of sort keys.
pub(super) const PARTITION: &str = "status";
/// Its mark is when an error is due for another attempt. It leaves out `updated`, which is most rows: an entry costs a
/// write, and the table itself lists those as quickly.
pub(super) const BY_ACTION: Index = Index("byAction");
const DELETED_LIFE: Duration = Duration::from_secs(7 * 86_400);

/// How the repository last answered for a path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Standing {
    #[default]
    Present,
    Gone(u16),
    Forbidden,
    /// An ancestor is forbidden.
    Hidden,
}

/// Where the repository is asked about a path. One of them can be down while the others work.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Address {
    /// Fedora, for the headers.
    Fedora,
    /// The gateway, for the headers.
    Gateway,
    /// The gateway, for what this model indexes.
    Model(String),
}

/// A request to the search server that held a path and failed, for a cause that has yet to be found.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FailedWrite {
    /// The path's document in that request.
    pub document: String,
    /// The path only brought that document's roles up to date, and its own nodes were not sent.
    pub roles_only: bool,
    /// How many paths the request was for.
    pub paths: usize,
    /// The same for all of them.
    pub search: Doubt,
}

/// A row's document.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub path: Path,
    pub model: String,
    /// Absent while the first write to the index is under way.
    pub status: Option<Status>,
    pub standing: Standing,
    /// Whether the row's body names anything.
    pub holds: bool,
    pub roles_from: Option<Path>,
    pub failing_since: Option<Timestamp>,
    /// A write to the index has begun and is not recorded, so the rest of the row may be about to change.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unsettled: bool,
    /// Until then, a request to create one of its documents may still take effect.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub in_doubt_until: Option<Timestamp>,
    /// This address failed the path on the last attempt, and then served a canary.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_read: Option<Address>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_write: Option<FailedWrite>,
}

impl Record {
    /// Whether it stands for no row. A model that stops binding leaves this, since a delete cannot be made conditional.
    pub fn is_blank(&self) -> bool {
        self.status.is_none() && !self.holds
    }
}

/// A row, with its body.
#[derive(Clone, Debug)]
pub struct Entry {
    pub record: Record,
    pub holdings: Holdings,
    /// Changes with every write of the row.
    pub token: Option<String>,
}

impl Entry {
    pub fn new(path: Path, model: &str) -> Self {
        let record = Record {
            path,
            model: model.into(),
            status: None,
            standing: Standing::Present,
            holds: false,
            roles_from: None,
            failing_since: None,
            unsettled: false,
            in_doubt_until: None,
            failed_read: None,
            failed_write: None,
        };
        Self {
            record,
            holdings: Holdings::new(),
            token: None,
        }
    }
}

/// How a conditional write of a row ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Saved {
    Stored,
    /// Another check of the path has come between.
    Overtaken,
}

/// No path holds a `#`.
fn key(path: &Path, model: &str) -> Key {
    Key::new(PARTITION, format!("{path}#{model}"))
}

/// The rows whose keys start with `prefix` and come at or after `from`.
pub(super) fn range(query: Query, prefix: &str, from: Option<&str>) -> Query {
    let end = format!("{prefix}{}", char::MAX);
    let from = from.unwrap_or(prefix).clamp(prefix, &end).to_owned();
    query.between(from, end)
}

/// The status table.
pub struct Statuses {
    pub(super) table: Arc<dyn Table>,
    payloads: Payloads,
}

impl Statuses {
    /// The rows in the function's `TABLE`.
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        let payloads = Payloads::new(backends.bucket(settings.text("BUCKET")?), "dbsync/holdings");
        Ok(Self {
            table: backends.table(settings.text("TABLE")?),
            payloads,
        })
    }

    pub(crate) async fn of_path(&self, path: &Path) -> Result<Vec<Entry>, Fault> {
        self.open(self.rows_of(path).await?).await
    }

    /// The tokens of a path's rows, by model.
    pub(super) async fn tokens(
        &self,
        path: &Path,
    ) -> Result<BTreeMap<String, Option<String>>, Fault> {
        let model = |row: &Row| {
            row.key
                .sort
                .split_once('#')
                .map_or("", |(_, model)| model)
                .to_owned()
        };
        Ok(self
            .rows_of(path)
            .await?
            .iter()
            .map(|row| (model(row), row.token()))
            .collect())
    }

    async fn rows_of(&self, path: &Path) -> Result<Vec<Row>, Fault> {
        self.table
            .rows(range(
                Query::partition(PARTITION),
                &key(path, "").sort,
                None,
            ))
            .try_collect()
            .await
    }

    /// Those of the rows that exist. The pairs must be distinct.
    pub(crate) async fn of_pairs(&self, pairs: &[(Path, &str)]) -> Result<Vec<Entry>, Fault> {
        let keys: Vec<Key> = pairs.iter().map(|(path, model)| key(path, model)).collect();
        self.open(self.table.get_many(&keys).await?).await
    }

    pub(crate) async fn open(&self, rows: Vec<Row>) -> Result<Vec<Entry>, Fault> {
        let mut entries = Vec::with_capacity(rows.len());
        for row in rows {
            let record = row.document::<Record>()?;
            let mut holdings = Holdings::new();
            if record.holds {
                let body = self.payloads.load(&row).await?.inflate()?;
                holdings = row.parse(&body)?;
            }
            entries.push(Entry {
                record,
                holdings,
                token: row.token(),
            });
        }
        Ok(entries)
    }

    /// Stores `entry`, unless its row has changed since it was read.
    pub(crate) async fn save(
        &self,
        invocation: &Invocation,
        entry: &mut Entry,
    ) -> Result<Saved, Fault> {
        entry.record.holds = !entry.holdings.is_empty();
        let Swap::Won(token) = self
            .table
            .swap(self.row(invocation, entry).await?, entry.token.clone())
            .await?
        else {
            return Ok(Saved::Overtaken);
        };
        entry.token = Some(token);
        Ok(Saved::Stored)
    }

    async fn row(
        &self,
        invocation: &Invocation,
        Entry {
            record, holdings, ..
        }: &Entry,
    ) -> Result<Row, Fault> {
        let key = key(&record.path, &record.model);
        let mut row = Row::of(key.clone(), record)?;
        let mut expires = record.is_blank();
        if let Some(status) = &record.status {
            if status.action != Action::Updated {
                row = row.indexed(BY_ACTION, status.action.to_string(), key.sort);
            }
            if let Some(due) = status.retry_at {
                row = row.with_text(MARK, sortable(due));
            }
            expires = matches!(record.standing, Standing::Gone(_))
                && status.action != Action::Error
                && !record.holds;
        }
        if expires {
            row = row.expiring(invocation.now(), DELETED_LIFE);
        }
        if record.holds {
            self.payloads
                .attach(row, json::text(holdings)?.as_bytes())
                .await
        } else {
            Ok(row)
        }
    }
}
