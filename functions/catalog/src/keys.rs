//! The table's keys and indexes. Every look-up the API offers reads a key or a range of one.
//!
//! | Row or index | Partition | Sort |
//! |---|---|---|
//! | record | `bib#ID` | source |
//! | link, for each standard number or bib id | `link#bib#VALUE` | id and source |
//! | source | `sources#bib` | source |
//! | `byCode`, for a control number or barcode | `bib#VALUE` | id |
//! | `byId`, `byUpdated`, `byCreated` | `bib#SOURCE#SHARD` | id, or time and id |

use std::collections::BTreeSet;

use shelfstream_delivery::payload::{fingerprint, shard};
use shelfstream_delivery::table::{Index, Key, MARK, Row, sortable};
use shelfstream_records::{Record, Resource, either, parse_instant};

use crate::normalize::{MAX_KEY_BYTES, links};

pub const BY_ID: Index = Index("byId");
pub const BY_UPDATED: Index = Index("byUpdated");
pub const BY_CREATED: Index = Index("byCreated");
pub const BY_CODE: Index = Index("byCode");
/// Times only rise, so each shard of a time index takes its writes at one end, up to 1,000 a second.
pub const SHARDS: u8 = 8;
/// Stands for a missing time, and sorts before every real one.
pub const NO_TIME: &str = "-";
/// Cannot occur in an id, and sorts before everything that can.
pub const SEPARATOR: char = '\u{1f}';
pub const TOMBSTONE: &str = "deleted";

/// The id is the partition, so that it can be looked up without its source.
pub fn record(resource: Resource, source: &str, id: &str) -> Key {
    Key::new(format!("{}#{id}", resource.singular()), source)
}

pub fn sources(resource: Resource) -> String {
    format!("sources#{}", resource.singular())
}

pub fn ordered_partition(resource: Resource, source: &str, shard: u8) -> String {
    format!("{}#{source}#{shard}", resource.singular())
}

pub fn code_partition(resource: Resource, code: &str) -> String {
    format!("{}#{}", resource.singular(), keyable(code))
}

pub fn link_partition(resource: Resource, value: &str) -> String {
    format!("link#{}", code_partition(resource, value))
}

fn keyable(value: &str) -> String {
    if value.len() <= MAX_KEY_BYTES { value.into() } else { fingerprint(value.as_bytes()) }
}

/// A bib's control number or an item's barcode.
pub fn code(record: &Record) -> Option<&str> {
    match record {
        Record::Bib(bib) => bib.control_number.as_deref(),
        Record::Item(item) => item.barcode.as_deref(),
    }
}

/// The record's row with its index entries, still without a body.
pub fn row(of: &Record) -> Row {
    let (resource, source, id) = (of.resource(), of.source(), of.id());
    let partition = ordered_partition(resource, source, shard(id, SHARDS));
    let timed = |time: &Option<String>| {
        format!("{}{SEPARATOR}{id}", time.as_deref().and_then(parse_instant).map_or(NO_TIME.into(), sortable))
    };
    let mut row = Row::new(record(resource, source, id))
        .indexed(BY_ID, &partition, id)
        .indexed(BY_UPDATED, &partition, either!(of, r => timed(&r.updated_date)))
        .indexed(BY_CREATED, &partition, either!(of, r => timed(&r.created_date)));
    if let Some(code) = code(of).filter(|code| !code.is_empty()) {
        row = row.indexed(BY_CODE, code_partition(resource, code), id);
    }
    if of.is_deleted() { row.with_text(MARK, TOMBSTONE) } else { row }
}

/// The link rows that should exist for a record. A tombstone has none, whatever it still lists.
pub fn link_keys(of: &Record) -> BTreeSet<Key> {
    let sort = format!("{}{SEPARATOR}{}", of.id(), of.source());
    let values = links(of).1.iter().filter(|_| !of.is_deleted());
    values.map(|value| Key::new(link_partition(of.resource(), value), &sort)).collect()
}
