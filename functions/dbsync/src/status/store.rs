//! Status rows in the table. Beside its status, a row names what the path has put in the index.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::payload::Payloads;
use shelfstream_delivery::table::{Index, Key, MARK, Query, Row, Swap, Table, Write, sortable};
use shelfstream_delivery::{Edges, Fault, Run, SettingError, Settings, json};

use super::{Action, Status};
use crate::graph::{Holdings, add_holdings};
use crate::path::Path;

/// One partition, so that everything under a path is one range of sort keys.
pub(super) const PARTITION: &str = "status";
/// Its mark is when an error is due for another attempt.
pub(super) const BY_ACTION: Index = Index("byAction");
const DELETED_LIFE: Duration = Duration::from_secs(7 * 86_400);
const MAX_RACES: usize = 20;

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
}

/// A row, with its body.
#[derive(Clone, Debug)]
pub struct Entry {
    pub record: Record,
    pub holdings: Holdings,
    token: Option<String>,
}

impl Entry {
    pub fn new(path: Path, model: &str) -> Self {
        let (model, standing) = (model.into(), Standing::Present);
        let record =
            Record { path, model, status: None, standing, holds: false, roles_from: None, failing_since: None };
        Self { record, holdings: Holdings::new(), token: None }
    }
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
    pub fn new(settings: &Settings, edges: &dyn Edges) -> Result<Self, SettingError> {
        let payloads = Payloads::new(edges.bucket(settings.text("BUCKET")?), "dbsync/holdings");
        Ok(Self { table: edges.table(settings.text("TABLE")?), payloads })
    }

    pub(crate) async fn of_path(&self, path: &Path) -> Result<Vec<Entry>, Fault> {
        let query = range(Query::partition(PARTITION), &key(path, "").sort, None);
        self.open(self.table.rows(query).try_collect().await?).await
    }

    /// Those of the rows that exist. The pairs must be distinct.
    pub(crate) async fn of_pairs(&self, pairs: &[(Path, &str)]) -> Result<Vec<Entry>, Fault> {
        let keys: Vec<Key> = pairs.iter().map(|(path, model)| key(path, model)).collect();
        self.open(self.table.get_many(&keys).await?).await
    }

    pub(crate) async fn open(&self, rows: Vec<Row>) -> Result<Vec<Entry>, Fault> {
        let mut entries = Vec::with_capacity(rows.len());
        for row in rows {
            let (record, mut holdings) = (row.document::<Record>()?, Holdings::new());
            if record.holds {
                let body = self.payloads.load(&row).await?.inflate()?;
                holdings = json::parse(&body).map_err(|error| row.damaged(&error))?;
            }
            entries.push(Entry { record, holdings, token: row.token() });
        }
        Ok(entries)
    }

    /// Stores `entry`, counting `status` as one more write if there is one. If another writer came between, its count
    /// and its holdings are kept: naming too much is harmless, and naming too little would leave an orphan.
    pub(crate) async fn save(&self, run: &Run, entry: &mut Entry, status: Option<Status>) -> Result<(), Fault> {
        let mut earlier = entry.record.status.take();
        for _ in 0..MAX_RACES {
            entry.record.holds = !entry.holdings.is_empty();
            entry.record.status = match (status.clone(), earlier) {
                (Some(status), Some(Status { update_status_id, created, update_count, .. })) => {
                    Some(Status { update_status_id, created, update_count: update_count + 1, ..status })
                }
                (status, earlier) => status.or(earlier),
            };
            let winner = match self.table.swap(self.row(run, entry).await?, entry.token.clone()).await? {
                Swap::Won(token) => {
                    entry.token = Some(token);
                    return Ok(());
                }
                Swap::Lost(winner) => winner,
            };
            (earlier, entry.token) = match self.open(Vec::from_iter(winner)).await?.pop() {
                Some(winner) => {
                    add_holdings(&mut entry.holdings, winner.holdings);
                    (winner.record.status, winner.token)
                }
                None => (None, None),
            };
        }
        Err(Fault::outage(format_args!("the status of {} keeps changing", entry.record.path)))
    }

    pub(crate) async fn remove(&self, entry: &Entry) -> Result<(), Fault> {
        self.table.write_many(vec![Write::Delete(key(&entry.record.path, &entry.record.model))]).await
    }

    async fn row(&self, run: &Run, Entry { record, holdings, .. }: &Entry) -> Result<Row, Fault> {
        let key = key(&record.path, &record.model);
        let mut row = Row::of(key.clone(), record)?;
        if let Some(status) = &record.status {
            row = row.indexed(BY_ACTION, status.action.to_string(), key.sort);
            if let Some(due) = status.retry_at {
                row = row.with_text(MARK, sortable(due));
            }
            if matches!(record.standing, Standing::Gone(_)) && status.action != Action::Error && !record.holds {
                row = row.expiring(run.now(), DELETED_LIFE);
            }
        }
        if record.holds { self.payloads.attach(row, json::text(holdings)?.as_bytes()).await } else { Ok(row) }
    }
}
