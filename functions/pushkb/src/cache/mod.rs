//! The record cache: the latest version of every GOKb record, and the order in which they changed.
//!
//! Ingest is a source's only writer. It writes the feed, then the records, then publishes a watermark. Push reads only
//! up to the watermark, and skips a feed entry whose record has moved on, since that record has a later entry.

mod audit;
mod by_package;
mod feed;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::payload::{Compressed, Payloads, fingerprint};
use shelfstream_delivery::table::{Key, Row, Table, Write};
use shelfstream_delivery::{Edges, Fault, Run, SettingError, Settings};
use uuid::Uuid;

pub(crate) use self::audit::{Flaw, Inspected};
use self::feed::{Change, Feed, next_free};
use crate::position::{Position, Stretch};

/// A chunk ends here even if it has fewer records than it may. A thousand usual ones weigh 3 MB.
const MAX_CHUNK_BYTES: usize = 16 << 20;
const RECORDS_PER_READ: usize = 400;

/// A record as GOKb gave it.
#[derive(Clone)]
pub struct Incoming {
    /// Its identity.
    pub uuid: String,
    /// GOKb's `lastUpdatedDisplay`.
    pub updated: Timestamp,
    /// The uuid of a title's package.
    pub package: Option<String>,
    /// The JSON, with keys in order, so that equal content is equal text.
    pub json: String,
}

/// A record as the cache holds it.
#[derive(Clone)]
pub struct Cached {
    /// Its identity.
    pub uuid: String,
    /// Its latest change.
    pub position: Position,
    /// When GOKb made that change.
    pub updated: Timestamp,
    /// Whether it replaced another version, or is a repair.
    pub revised: bool,
    /// The uuid of a title's package.
    pub package: Option<String>,
    /// The JSON.
    pub body: Compressed,
}

/// What is stored beside a record's body.
#[derive(Serialize, Deserialize)]
struct Facts {
    position: Position,
    updated: Timestamp,
    hash: String,
    bytes: usize,
    #[serde(default)]
    revised: bool,
}

/// A record that is about to be stored.
struct Version<'a> {
    record: &'a Incoming,
    replaces: Option<Position>,
    revised: bool,
}

/// How much of a source's cache is committed. It is stored in the source's cursor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// Every change up to here is in the feed and in the records. Nothing will ever appear below it.
    pub watermark: Position,
    /// How many records there are.
    pub records: u64,
    /// Records up to here were cleared. They count as gone at once, and ingest deletes them when it has time.
    pub cleared: Position,
}

impl Extent {
    /// Empties the cache.
    pub fn clear(&mut self) {
        (self.cleared, self.records) = (self.watermark, 0);
    }
}

/// The records that a reader wants.
#[derive(Clone, Copy)]
pub struct Selection<'a> {
    /// Their source.
    pub source: Uuid,
    /// That source's extent.
    pub extent: Extent,
    /// Only the titles of this package.
    pub package: Option<&'a str>,
}

impl Selection<'_> {
    /// All of it, oldest first.
    pub fn whole(self) -> Stretch {
        Stretch { above: self.extent.cleared, through: self.extent.watermark, descending: false }
    }
}

/// Positions with the uuid that was put there. The record may have moved on since.
pub(crate) type Entries<'a> = BoxStream<'a, Result<(Position, String), Fault>>;

/// Records in the order of a stretch.
pub struct Chunk {
    /// The records.
    pub records: Vec<Cached>,
    /// Whether the stretch holds no more.
    pub last: bool,
}

/// The caches of all sources.
#[derive(Clone)]
pub struct Cache {
    table: Arc<dyn Table>,
    payloads: Payloads,
}

fn record_key(source: Uuid, uuid: &str) -> Key {
    Key::new(format!("record#{uuid}"), source.to_string())
}

fn record_uuid(row: &Row) -> String {
    row.key.partition.split_once('#').map_or("", |(_, uuid)| uuid).to_owned()
}

impl Cache {
    /// The cache in the function's `TABLE` and `BUCKET`.
    pub fn new(settings: &Settings, edges: &dyn Edges) -> Result<Self, SettingError> {
        let payloads = Payloads::new(edges.bucket(settings.text("BUCKET")?), "pushkb/records");
        Ok(Self { table: edges.table(settings.text("TABLE")?), payloads })
    }

    fn feed(&self, source: Uuid) -> Feed<'_> {
        Feed { table: &*self.table, source }
    }

    /// Stores those of the records that are news, and gives the extent to publish and how many they were.
    /// Their uuids must be distinct.
    pub async fn store(
        &self,
        run: &Run,
        source: Uuid,
        extent: Extent,
        records: &[Incoming],
    ) -> Result<(Extent, usize), Fault> {
        let held = self.rows(source, records.iter().map(|record| record.uuid.as_str())).await?;
        let mut news = Vec::new();
        for record in records {
            let old = held.get(&record.uuid).map(|(facts, _)| facts).filter(|old| old.position > extent.cleared);
            if old.is_none_or(|old| old.updated <= record.updated && old.hash != fingerprint(record.json.as_bytes())) {
                news.push(Version { record, replaces: old.map(|old| old.position), revised: old.is_some() });
            }
        }
        Ok((self.write(run, source, extent, &news).await?, news.len()))
    }

    /// Gives each version the next position, and gives the extent to publish.
    async fn write(&self, run: &Run, source: Uuid, extent: Extent, versions: &[Version<'_>]) -> Result<Extent, Fault> {
        let mut position = next_free(extent.watermark, Position::at(run.now()));
        let (mut changes, mut writes) = (Vec::new(), Vec::new());
        for &Version { record, replaces, revised } in versions {
            let hash = fingerprint(record.json.as_bytes());
            let facts = Facts { position, updated: record.updated, hash, bytes: record.json.len(), revised };
            let mut row = Row::of(record_key(source, &record.uuid), &facts)?;
            if let Some(package) = &record.package {
                row = by_package::enter(row, source, package, position);
            }
            writes.push(Write::Put(self.payloads.attach(row, record.json.as_bytes()).await?));
            let tag = record.package.as_deref().map(by_package::tag);
            changes.push(Change { position, uuid: record.uuid.clone(), replaces, tag });
            position.0 += 1;
        }
        // Feed first: a record stored without its entry would look unchanged next time, and never be pushed.
        self.feed(source).append(&changes).await?;
        self.table.write_many(writes).await?;
        self.settle(source, extent, &changes, |_| true).await
    }

    /// Finishes what an interrupted [`Cache::store`] left above the watermark, and gives the extent to publish.
    pub async fn recover(&self, source: Uuid, extent: Extent) -> Result<Extent, Fault> {
        let unpublished = Stretch { above: extent.watermark, through: Position(i64::MAX), descending: false };
        let changes: Vec<Change> = self.feed(source).changes(unpublished).try_collect().await?;
        let held = self.rows(source, changes.iter().map(|change| change.uuid.as_str())).await?;
        let landed =
            |change: &Change| held.get(&change.uuid).is_some_and(|(facts, _)| facts.position == change.position);
        self.settle(source, extent, &changes, landed).await
    }

    /// Drops the feed entry that each change has made void: the one it replaced, or its own if it never landed.
    async fn settle(
        &self,
        source: Uuid,
        extent: Extent,
        changes: &[Change],
        landed: impl Fn(&Change) -> bool,
    ) -> Result<Extent, Fault> {
        let void =
            changes.iter().filter_map(|change| if landed(change) { change.replaces } else { Some(change.position) });
        let void: BTreeSet<Position> = void.collect();
        let is_new = |change: &Change| change.replaces.is_none_or(|old| old <= extent.cleared);
        let added = changes.iter().filter(|change| is_new(change) && landed(change)).count();
        self.feed(source).remove(&void).await?;
        let watermark = changes.last().map_or(extent.watermark, |change| change.position);
        Ok(Extent { watermark, records: extent.records + added as u64, ..extent })
    }

    /// Deletes some of the records that were cleared, and gives whether there may be more. Only ingest may call it.
    pub async fn purge(&self, source: Uuid, extent: Extent) -> Result<bool, Fault> {
        if extent.cleared == Position::default() {
            return Ok(false);
        }
        let cleared = Stretch { above: Position::default(), through: extent.cleared, descending: false };
        let changes: Vec<Change> = self.feed(source).changes(cleared).take(RECORDS_PER_READ).try_collect().await?;
        let held = self.rows(source, changes.iter().map(|change| change.uuid.as_str())).await?;
        let gone = held.into_values().filter(|(facts, _)| facts.position <= extent.cleared);
        let deletes: Vec<Write> = gone.map(|(_, row)| Write::Delete(row.key)).collect();
        self.table.write_many(deletes).await?;
        let positions: BTreeSet<Position> = changes.iter().map(|change| change.position).collect();
        self.feed(source).remove(&positions).await?;
        Ok(changes.len() == RECORDS_PER_READ)
    }

    pub(crate) fn entries<'a>(&'a self, run: &Run, selection: Selection<'_>, stretch: Stretch) -> Entries<'a> {
        let stretch = Stretch { above: stretch.above.max(selection.extent.cleared), ..stretch };
        let feed = self.feed(selection.source);
        match selection.package {
            Some(package) => by_package::entries(&feed, package, stretch, run.now()),
            None => feed.changes(stretch).map_ok(|change| (change.position, change.uuid)).boxed(),
        }
    }

    /// How many records a selection holds. A package is counted without reading its records, so a title that has
    /// only just left it may be included.
    pub async fn count(&self, run: &Run, selection: Selection<'_>) -> Result<u64, Fault> {
        if selection.package.is_none() {
            return Ok(selection.extent.records);
        }
        let (mut entries, mut uuids) = (self.entries(run, selection, selection.whole()), BTreeSet::new());
        while let Some((_, uuid)) = entries.try_next().await? {
            uuids.insert(uuid);
        }
        Ok(uuids.len() as u64)
    }

    /// The first records of a stretch, which must lie at or below the watermark.
    pub async fn chunk(
        &self,
        run: &Run,
        selection: Selection<'_>,
        stretch: Stretch,
        limit: usize,
    ) -> Result<Chunk, Fault> {
        let mut entries = self.entries(run, selection, stretch);
        let (mut records, mut bytes) = (Vec::new(), 0);
        while records.len() < limit {
            let wanted = (limit - records.len()).min(RECORDS_PER_READ);
            let some: Vec<(Position, String)> = entries.by_ref().take(wanted).try_collect().await?;
            let uuids: Vec<&str> = some.iter().map(|(_, uuid)| uuid.as_str()).collect();
            let held = self.rows(selection.source, uuids.into_iter()).await?;
            for (position, uuid) in &some {
                let Some((facts, row)) = held.get(uuid).filter(|(facts, _)| facts.position == *position) else {
                    continue;
                };
                if selection.package.is_some() && by_package::package(row) != selection.package {
                    continue;
                }
                bytes += facts.bytes;
                if bytes > MAX_CHUNK_BYTES && !records.is_empty() {
                    return Ok(Chunk { records, last: false });
                }
                records.push(self.open(facts, row).await?);
            }
            if some.len() < wanted {
                return Ok(Chunk { records, last: true });
            }
        }
        Ok(Chunk { records, last: entries.try_next().await?.is_none() })
    }

    /// One record.
    pub async fn get(&self, source: Uuid, uuid: &str) -> Result<Option<Cached>, Fault> {
        Ok(self.get_many(source, vec![uuid]).await?.remove(uuid))
    }

    /// Those of the records that exist, by uuid.
    pub async fn get_many(&self, source: Uuid, uuids: Vec<&str>) -> Result<HashMap<String, Cached>, Fault> {
        let mut records = HashMap::new();
        for (uuid, (facts, row)) in self.rows(source, uuids.into_iter()).await? {
            records.insert(uuid, self.open(&facts, &row).await?);
        }
        Ok(records)
    }

    async fn open(&self, facts: &Facts, row: &Row) -> Result<Cached, Fault> {
        let package = by_package::package(row).map(str::to_owned);
        let Facts { position, updated, revised, .. } = *facts;
        Ok(Cached { uuid: record_uuid(row), position, updated, revised, package, body: self.payloads.load(row).await? })
    }

    async fn rows<'a>(
        &self,
        source: Uuid,
        uuids: impl Iterator<Item = &'a str>,
    ) -> Result<HashMap<String, (Facts, Row)>, Fault> {
        let keys: BTreeSet<Key> = uuids.map(|uuid| record_key(source, uuid)).collect();
        let rows = self.table.get_many(&Vec::from_iter(keys)).await?;
        rows.into_iter().map(|row| Ok((record_uuid(&row), (row.document()?, row)))).collect()
    }
}
