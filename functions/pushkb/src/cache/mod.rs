//! The record cache: the latest version of every GOKb record, and the order in which they changed.
//!
//! Ingest is a source's only writer. It writes the feed, then the records, then publishes a watermark. Push reads only
//! up to the watermark, and skips a feed entry whose record has moved on, since that record has a later entry.

mod audit;
mod body;
mod by_package;
mod feed;
mod read;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::stream::BoxStream;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::payload::Payloads;
use shelfstream_delivery::table::{Key, Row, Table};
use shelfstream_delivery::{Backends, Fault, SettingError, Settings};
use uuid::Uuid;

pub(crate) use self::audit::{Flaw, Inspected};
pub use self::body::Body;
use self::feed::Feed;
pub use self::write::Purged;
use crate::position::{Position, Stretch};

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
    pub body: Body,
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
        self.cleared = self.watermark;
        self.records = 0;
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
        Stretch {
            above: self.extent.cleared,
            through: self.extent.watermark,
            descending: false,
        }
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
    row.key
        .partition
        .split_once('#')
        .map_or("", |(_, uuid)| uuid)
        .to_owned()
}

impl Cache {
    /// The cache in the function's `TABLE` and `BUCKET`.
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        let payloads = Payloads::new(backends.bucket(settings.text("BUCKET")?), "pushkb/records");
        Ok(Self {
            table: backends.table(settings.text("TABLE")?),
            payloads,
        })
    }

    fn feed(&self, source: Uuid) -> Feed<'_> {
        Feed {
            table: &*self.table,
            source,
        }
    }

    async fn rows<'a>(
        &self,
        source: Uuid,
        uuids: impl Iterator<Item = &'a str>,
    ) -> Result<BTreeMap<String, (Facts, Row)>, Fault> {
        let keys: BTreeSet<Key> = uuids.map(|uuid| record_key(source, uuid)).collect();
        let rows = self.table.get_many(&Vec::from_iter(keys)).await?;
        rows.into_iter()
            .map(|row| Ok((record_uuid(&row), (row.document()?, row))))
            .collect()
    }
}
