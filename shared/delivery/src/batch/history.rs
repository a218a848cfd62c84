//! What one delivery leaves for the next, in the partition `doubted`. As a rule there is nothing.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::TryStreamExt;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::server::Server;
use super::{Bisection, PATIENCE};
use crate::parking::DOUBTED;
use crate::table::{Key, Query, Row, Table, Write};
use crate::{Fault, Invocation, json};

const LIFE: Duration = Duration::from_secs(7 * 86_400);
/// A failure that has not been seen again for this long is over. It is far longer than between two deliveries.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(12 * 3_600);
/// The attribute beside a doubt's document, which is the time of the first failure alone.
const SEARCH: &str = "search";

/// An unfinished search, kept under the first record that it has not cleared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Doubt {
    pub(super) bisection: Bisection,
    /// When a request with these records first failed.
    pub(super) since: Option<Timestamp>,
    /// When one last did.
    pub(super) last: Timestamp,
    /// How long that one took.
    pub(super) failed_after: Duration,
    /// Whether that one held this record only.
    pub(super) failed_alone: bool,
    /// The search is over, and the record is parked. The rest of its batch is not through yet.
    pub(super) parked: bool,
    /// If so, a hash of that batch's last record. A batch that comes again in part still ends with it.
    pub(super) batch: Option<u64>,
}

impl Doubt {
    /// Nothing is held against the next record.
    pub(super) fn none(bisection: Bisection) -> Self {
        Self {
            bisection,
            ..Self::default()
        }
    }

    pub(super) fn parked(now: Timestamp) -> Self {
        Self {
            last: now,
            parked: true,
            ..Self::default()
        }
    }

    pub(super) fn note_failure(
        &mut self,
        records: usize,
        fault: &Fault,
        took: Duration,
        now: Timestamp,
    ) {
        self.bisection.failed(records, fault);
        self.since.get_or_insert(now);
        self.last = now;
        self.failed_after = took;
        self.failed_alone = records == 1;
    }

    fn read(row: &Row) -> Result<Self, Fault> {
        let since = row.document()?;
        let mut doubt = Self::default();
        match row.text(SEARCH) {
            Some(text) => doubt = row.parse(text.as_bytes())?,
            // Without the attribute, the row stands for a lone record that was refused.
            None => doubt.note_failure(1, &Fault::suspect_input(""), Duration::ZERO, since),
        }
        doubt.since = Some(since);
        Ok(doubt)
    }

    fn is_current(&self, invocation: &Invocation) -> bool {
        invocation.since(self.last)
            < if self.parked {
                PATIENCE
            } else {
                FORGOTTEN_AFTER
            }
    }
}

/// One stage's rows.
#[derive(Clone, Default)]
pub(super) struct History {
    pub server: Server,
    /// By the key under which the record would be parked.
    pub doubts: BTreeMap<String, Doubt>,
}

fn rows_of(stage: &str) -> Query {
    // `$` is the character after `#`.
    Query::partition(DOUBTED).between(format!("{stage}#"), format!("{stage}$"))
}

// A record's key ends in a hash, so it cannot be one of these.
fn size_key(stage: &str) -> Key {
    Key::new(DOUBTED, format!("{stage}#size"))
}

fn busy_key(stage: &str) -> Key {
    Key::new(DOUBTED, format!("{stage}#busy"))
}

impl History {
    pub async fn load(
        invocation: &Invocation,
        table: &(dyn Table + 'static),
        stage: &str,
    ) -> Result<Self, Fault> {
        let mut rows = table.rows(rows_of(stage));
        let mut history = Self::default();
        while let Some(row) = rows.try_next().await? {
            if row.key == size_key(stage) {
                history.server.size = row.document()?;
            } else if row.key == busy_key(stage) {
                history.server.busy_until = row.document()?;
            } else {
                history
                    .doubts
                    .insert(row.key.sort.clone(), Doubt::read(&row)?);
            }
        }
        history
            .doubts
            .retain(|_, doubt| doubt.is_current(invocation));
        Ok(history)
    }

    /// The writes that turn `stored` into this. Each row is written only if it has changed, so that the shards of a
    /// stream do not undo each other's.
    pub fn changes(&self, stored: &Self, stage: &str, now: Timestamp) -> Result<Vec<Write>, Fault> {
        let put = |row: Row| Write::Put(row.expiring(now, LIFE));
        let mut writes = Vec::new();
        if self.server.size != stored.server.size {
            writes.push(if self.server.size == Default::default() {
                Write::Delete(size_key(stage))
            } else {
                put(Row::of(size_key(stage), &self.server.size)?)
            });
        }
        if self.server.busy_until != stored.server.busy_until {
            writes.push(put(Row::of(busy_key(stage), &self.server.busy_until)?));
        }
        for (key, doubt) in &self.doubts {
            if stored.doubts.get(key) != Some(doubt) {
                let row = Row::of(Key::new(DOUBTED, key), &doubt.since.unwrap_or(doubt.last))?;
                writes.push(put(row.with_text(SEARCH, json::text(doubt)?)));
            }
        }
        let gone = stored
            .doubts
            .keys()
            .filter(|key| !self.doubts.contains_key(*key));
        writes.extend(gone.map(|key| Write::Delete(Key::new(DOUBTED, key))));
        Ok(writes)
    }
}

/// Forgets a stage's size limit and doubts, as after an operator's reset. An unanswered write is still waited for.
pub async fn forget(table: &(dyn Table + 'static), stage: &str) -> Result<(), Fault> {
    let rows: Vec<Row> = table.rows(rows_of(stage)).try_collect().await?;
    let keys = rows
        .into_iter()
        .map(|row| row.key)
        .filter(|key| *key != busy_key(stage));
    table.write_many(keys.map(Write::Delete).collect()).await
}
