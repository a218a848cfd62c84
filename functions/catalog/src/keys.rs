//! The table's keys and indexes. Every look-up the API offers reads a key or a range of one.
//!
//! | Row or index | Partition | Sort |
//! |---|---|---|
//! | record | `bib#ID` | source |
//! | link, for each standard number or bib id | `link#bib#VALUE` | id and source |
//! | source | `sources#bib` | source |
//! | `byCode`, for a control number or barcode | `bib#SHARD` | value and id |
//! | `byId`, `byUpdated`, `byCreated` | `bib#SOURCE#SHARD` | value and id |

use std::collections::BTreeSet;

use shelfstream_delivery::payload::{fingerprint, shard};
use shelfstream_delivery::table::{Index, Key, MARK, Row, sortable};
use shelfstream_records::{Record, Resource, either, parse_instant};

use crate::normalize::{MAX_KEY_BYTES, links};

/// Times only rise, so each shard of a time index takes its writes at one end, up to 1,000 a second.
const SHARDS: u8 = 8;
/// Cannot occur in an id or a value, and sorts before everything that can.
const SEPARATOR: char = '\u{1f}';
const TOMBSTONE: &str = "deleted";

/// A field that has an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Id,
    /// A bib's control number or an item's barcode.
    Code,
    Updated,
    Created,
}

impl Column {
    const ALL: [Self; 4] = [Self::Id, Self::Code, Self::Updated, Self::Created];

    pub fn index(self) -> Index {
        Index(match self {
            Self::Id => "byId",
            Self::Code => "byCode",
            Self::Updated => "byUpdated",
            Self::Created => "byCreated",
        })
    }

    /// A value as it is compared and indexed, or nothing if it should be a time and is not.
    pub fn comparable(self, text: &str) -> Option<String> {
        match self {
            Self::Id | Self::Code => Some(keyable(text)),
            Self::Updated | Self::Created => parse_instant(text).map(sortable),
        }
    }

    /// A record's comparable value.
    pub fn of(self, record: &Record) -> Option<String> {
        let text = match (self, record) {
            (Self::Id, _) => Some(record.id()),
            (Self::Code, Record::Bib(bib)) => bib.control_number.as_deref(),
            (Self::Code, Record::Item(item)) => item.barcode.as_deref(),
            (Self::Updated, _) => either!(record, r => r.updated_date.as_deref()),
            (Self::Created, _) => either!(record, r => r.created_date.as_deref()),
        };
        self.comparable(text?)
    }

    /// The partitions of the index that can hold these sources' records, or those of them that have `value`.
    pub fn partitions(
        self,
        resource: Resource,
        sources: &[String],
        value: Option<&str>,
    ) -> BTreeSet<String> {
        let shards = self
            .shard_of(value)
            .map_or(0..SHARDS, |shard| shard..shard + 1);
        shards
            .flat_map(|shard| {
                sources
                    .iter()
                    .map(move |source| self.partition(resource, source, shard))
            })
            .collect()
    }

    fn partition(self, resource: Resource, source: &str, shard: u8) -> String {
        match self {
            Self::Code => format!("{}#{shard}", resource.singular()),
            _ => format!("{}#{source}#{shard}", resource.singular()),
        }
    }

    /// A code picks its shard, so that looking it up is one query. Records without one are many, and go by id.
    fn shard_of(self, value: Option<&str>) -> Option<u8> {
        value
            .filter(|value| self == Self::Code && !value.is_empty())
            .map(|value| shard(value, SHARDS))
    }
}

/// Sorts just before the index entries that have this value. Null comes before every value.
pub fn before(value: Option<&str>) -> String {
    value.map_or("0".into(), |value| format!("1{value}"))
}

/// Sorts just after the index entries that have this value.
pub fn after(value: Option<&str>) -> String {
    before(value) + " "
}

/// An index entry's sort key.
pub fn entry(value: Option<&str>, id: &str) -> String {
    format!("{}{SEPARATOR}{id}", before(value))
}

/// Sorts just after one entry.
pub fn after_entry(value: &str, id: &str) -> String {
    format!("{}{SEPARATOR}", entry(Some(value), id))
}

/// The value and the id in the sort key of an entry that has a value.
pub fn split_entry(sort: &str) -> Option<(&str, &str)> {
    sort.strip_prefix('1')?.split_once(SEPARATOR)
}

/// Text that is too long for a key, or could be mistaken for a separator, keeps its start and gains a fingerprint.
fn keyable(value: &str) -> String {
    if value.len() <= MAX_KEY_BYTES && !value.contains(char::is_control) {
        return value.into();
    }
    let start: String = value
        .chars()
        .take_while(|letter| !letter.is_control())
        .take(50)
        .collect();
    start + &fingerprint(value.as_bytes())
}

/// The id is the partition, so that it can be looked up without its source.
pub fn record(resource: Resource, source: &str, id: &str) -> Key {
    Key::new(format!("{}#{id}", resource.singular()), source)
}

pub fn sources(resource: Resource) -> String {
    format!("sources#{}", resource.singular())
}

pub fn link_partition(resource: Resource, value: &str) -> String {
    format!("link#{}#{}", resource.singular(), keyable(value))
}

/// The record's row with its index entries, still without a body.
pub fn row(of: &Record) -> Row {
    let resource = of.resource();
    let source = of.source();
    let id = of.id();
    let row =
        Column::ALL
            .into_iter()
            .fold(Row::new(record(resource, source, id)), |row, column| {
                let value = column.of(of);
                let shard = column
                    .shard_of(value.as_deref())
                    .unwrap_or_else(|| shard(id, SHARDS));
                row.indexed(
                    column.index(),
                    column.partition(resource, source, shard),
                    entry(value.as_deref(), id),
                )
            });
    if of.is_deleted() {
        row.with_text(MARK, TOMBSTONE)
    } else {
        row
    }
}

pub fn is_tombstone(row: &Row) -> bool {
    row.text(MARK) == Some(TOMBSTONE)
}

/// The values that a record can be found by. A tombstone has none, whatever it still lists.
pub fn linked_values(of: &Record) -> &[String] {
    if of.is_deleted() { &[] } else { links(of).1 }
}

/// The link rows that should exist for a record.
pub fn link_keys(of: &Record) -> BTreeSet<Key> {
    let sort = format!("{}{SEPARATOR}{}", of.id(), of.source());
    linked_values(of)
        .iter()
        .map(|value| Key::new(link_partition(of.resource(), value), &sort))
        .collect()
}

/// The record that a link row points to.
pub fn link_target(resource: Resource, link: &Row) -> Option<Key> {
    link.key
        .sort
        .split_once(SEPARATOR)
        .map(|(id, source)| record(resource, source, id))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_enclose_exactly_one_values_entries() {
        let values = [
            None,
            Some(""),
            Some("a"),
            Some("a "),
            Some("a b"),
            Some("ab"),
            Some("é"),
        ];
        let keys = values.map(|value| {
            [
                before(value),
                entry(value, "1"),
                entry(value, "é"),
                after(value),
            ]
        });
        assert!(keys.as_flattened().is_sorted());
        assert!(
            [
                entry(Some("a"), "1"),
                after_entry("a", "1"),
                entry(Some("a"), "1 ")
            ]
            .is_sorted_by(|a, b| a < b)
        );
    }

    #[test]
    fn any_text_makes_a_distinct_key() {
        let texts = [
            "a\u{1f}b".to_owned(),
            "a\u{1f}c".into(),
            "𝔸".repeat(300),
            "𝔸".repeat(301),
        ];
        let keys = BTreeSet::from(texts.map(|text| keyable(&text)));
        assert!(keys.len() == 4 && keys.iter().all(|key| crate::normalize::is_key(key)));
    }
}
