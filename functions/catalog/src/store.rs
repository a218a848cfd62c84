//! Reading and writing records.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use shelfstream_delivery::payload::Payloads;
use shelfstream_delivery::table::{Condition, Key, Put, Query, Row, Table, Write};
use shelfstream_delivery::{Fault, Invocation, json};
use shelfstream_records::{Record, Resource, Version, either};
use tokio::sync::Mutex;

use crate::keys;

/// How many rows to ask [`Store::rows`] for at once.
pub const READ_BATCH: usize = 100;
const WRITES_IN_FLIGHT: usize = 32;
/// The links of this many records are written together, since a call takes 25 and a record has one or two.
const LINKED_TOGETHER: usize = 250;
const VERSION: &str = "version";
/// A list that names no source reads the indexes of every source.
const MAX_SOURCES: usize = 50;

pub struct Store {
    pub table: Arc<dyn Table>,
    payloads: Payloads,
    /// Sources known to be registered. They are never removed.
    registered: Mutex<BTreeSet<(Resource, String)>>,
}

/// What the table holds after an upsert.
pub struct Upserted {
    pub record: Record,
    /// Whether that is an earlier arrival, which was newer.
    pub stale: bool,
    /// The links of what the table held before.
    earlier_links: BTreeSet<Key>,
}

impl Store {
    pub fn new(table: Arc<dyn Table>, payloads: Payloads) -> Self {
        Self {
            table,
            payloads,
            registered: Mutex::default(),
        }
    }

    pub async fn get(
        &self,
        resource: Resource,
        source: &str,
        id: &str,
    ) -> Result<Option<Record>, Fault> {
        match self.table.get(&keys::record(resource, source, id)).await? {
            Some(row) => self.open(resource, &row).await.map(Some),
            None => Ok(None),
        }
    }

    /// Those of the rows that exist, each once, in the order of their keys.
    pub async fn rows(&self, keys: &[Key]) -> Result<Vec<Row>, Fault> {
        let distinct = Vec::from_iter(BTreeSet::from_iter(keys.iter().cloned()));
        let rows = self.table.get_many(&distinct).await?;
        let mut rows: HashMap<Key, Row> =
            rows.into_iter().map(|row| (row.key.clone(), row)).collect();
        Ok(keys.iter().filter_map(|key| rows.remove(key)).collect())
    }

    pub async fn open(&self, resource: Resource, row: &Row) -> Result<Record, Fault> {
        let body = self.payloads.load(row).await?.inflate()?;
        Record::from_json(resource, &body).map_err(|fault| row.damaged(&fault.reason))
    }

    pub async fn sources(&self, resource: Resource) -> Result<Vec<String>, Fault> {
        self.table
            .rows(Query::partition(keys::sources(resource)))
            .map_ok(|row| row.key.sort)
            .try_collect()
            .await
    }

    /// Notes sources before any of their records is stored, so that lists know which index partitions to read.
    pub async fn register(&self, resource: Resource, sources: BTreeSet<&str>) -> Result<(), Fault> {
        let mut registered = self.registered.lock().await;
        if sources
            .iter()
            .all(|source| registered.contains(&(resource, (*source).into())))
        {
            return Ok(());
        }
        let known = self.sources(resource).await?;
        let new: Vec<&str> = sources
            .into_iter()
            .filter(|source| !known.iter().any(|known| known == source))
            .collect();
        if !new.is_empty() && known.len() + new.len() > MAX_SOURCES {
            return Err(Fault::bad_input(format_args!(
                "The service holds at most {MAX_SOURCES} values of nyplSource."
            )));
        }
        let rows = new
            .iter()
            .map(|source| Write::Put(Row::new(Key::new(keys::sources(resource), *source))));
        self.table.write_many(rows.collect()).await?;
        registered.extend(
            known
                .into_iter()
                .chain(new.into_iter().map(Into::into))
                .map(|source| (resource, source)),
        );
        Ok(())
    }

    /// Stores distinct records with their links, each unless a newer one is there. An equal one is replaced, since two
    /// edits can share a second. With `force`, so is a newer one.
    pub async fn upsert_all(
        &self,
        invocation: &Invocation,
        records: Vec<Record>,
        force: bool,
    ) -> Result<Vec<Upserted>, Fault> {
        let mut all = Vec::new();
        let mut groups = stream::iter(records).chunks(LINKED_TOGETHER);
        while let Some(group) = groups.next().await {
            let upserts = stream::iter(group).map(|record| self.upsert(invocation, record, force));
            let group: Vec<Upserted> = upserts.buffered(WRITES_IN_FLIGHT).try_collect().await?;
            self.relink(&group).await?;
            all.extend(group);
        }
        Ok(all)
    }

    async fn upsert(
        &self,
        invocation: &Invocation,
        posted: Record,
        force: bool,
    ) -> Result<Upserted, Fault> {
        let now = || Some(format!("{:.0}", invocation.now()));
        // Which missing time gets stamped depends on whether this turns out to be an insert or an update.
        if either!(&posted, r => r.created_date.is_none() || r.updated_date.is_none()) {
            let mut inserted = posted.clone();
            either!(&mut inserted, r => r.created_date = r.created_date.take().or_else(now));
            if let Put::Written(_) = self.put(&inserted, None).await? {
                return Ok(Upserted {
                    record: inserted,
                    stale: false,
                    earlier_links: BTreeSet::new(),
                });
            }
        }
        let mut record = posted;
        either!(&mut record, r => r.updated_date = r.updated_date.take().or_else(now));
        let resource = record.resource();
        let newest_replaced = if force {
            Version::Deleted
        } else {
            Version::of(&record)
        };
        match self.put(&record, Some(newest_replaced)).await? {
            Put::Written(replaced) => {
                let earlier_links = match replaced {
                    Some(row) => keys::link_keys(&self.open(resource, &row).await?),
                    None => BTreeSet::new(),
                };
                Ok(Upserted {
                    record,
                    stale: false,
                    earlier_links,
                })
            }
            Put::Declined(Some(newer)) => {
                let newer = self.open(resource, &newer).await?;
                Ok(Upserted {
                    earlier_links: keys::link_keys(&newer),
                    record: newer,
                    stale: true,
                })
            }
            Put::Declined(None) => Err(Fault::outage(
                "a write was declined, and no record was returned",
            )),
        }
    }

    async fn put(&self, record: &Record, newest_replaced: Option<Version>) -> Result<Put, Fault> {
        let row = keys::row(record).with_text(VERSION, Version::of(record).sortable());
        let row = self
            .payloads
            .attach(row, json::text(record)?.as_bytes())
            .await?;
        let up_to = |version: Version| {
            Condition::Any(vec![
                Condition::Absent,
                Condition::AtMost(VERSION, version.sortable()),
            ])
        };
        self.table
            .put_if(row, newest_replaced.map_or(Condition::Absent, up_to))
            .await
    }

    /// Readers check each link against its record, so a spare link is harmless and only a missing one is not.
    /// Every upsert, stale or not, sees to all the links, so repeating a failed request mends whatever it left.
    async fn relink(&self, group: &[Upserted]) -> Result<(), Fault> {
        let put = |key: &Key| Write::Put(Row::new(key.clone()));
        let mut links: BTreeSet<Key> = group
            .iter()
            .flat_map(|one| keys::link_keys(&one.record))
            .collect();
        let earlier: BTreeSet<Key> = group
            .iter()
            .flat_map(|one| one.earlier_links.iter().cloned())
            .collect();
        let dropped: Vec<Key> = earlier.difference(&links).cloned().collect();
        // Most edits keep their links, and a read costs a fifth of a write.
        let kept: Vec<Key> = earlier.intersection(&links).cloned().collect();
        for present in self.table.get_many(&kept).await? {
            links.remove(&present.key);
        }
        self.table
            .write_many(
                links
                    .iter()
                    .map(put)
                    .chain(dropped.iter().cloned().map(Write::Delete))
                    .collect(),
            )
            .await?;
        let Some(resource) = group.first().map(|one| one.record.resource()) else {
            return Ok(());
        };
        // A later writer may have put one of them back just before we deleted it.
        let owners: Vec<Key> = dropped
            .iter()
            .filter_map(|key| keys::link_target(resource, &Row::new(key.clone())))
            .collect();
        let mut wanted = BTreeSet::new();
        for row in self.rows(&owners).await? {
            wanted.extend(keys::link_keys(&self.open(resource, &row).await?));
        }
        self.table
            .write_many(
                dropped
                    .iter()
                    .filter(|key| wanted.contains(key))
                    .map(put)
                    .collect(),
            )
            .await
    }
}
