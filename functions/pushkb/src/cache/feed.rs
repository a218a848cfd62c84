//! The feed: which record is at which position.
//!
//! Reading in order needs one partition for each source, and a partition takes 1,000 writes a second. So the feed holds
//! only ids, many to a row, and the records themselves are spread over the table by their own ids.

use std::collections::{BTreeMap, BTreeSet};

use futures::{Stream, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use shelfstream_delivery::Fault;
use shelfstream_delivery::table::{Key, Query, Row, Table, Write};
use uuid::Uuid;

use crate::position::{Position, Stretch};

/// A row covers this many consecutive positions, which keeps it near one write unit.
const ROW_SPAN: i64 = 16;
const ROWS_PER_READ: usize = 80;

/// One change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Change {
    pub position: Position,
    pub uuid: String,
    /// Where the record was before.
    pub replaces: Option<Position>,
    /// A short hash of a title's package.
    pub tag: Option<u32>,
}

/// A change as a row holds it: its offset in the row, the record's uuid, the position it replaces, and its tag.
#[derive(Serialize, Deserialize)]
struct Slot(i64, String, Option<Position>, Option<u32>);

pub(super) struct Feed<'a> {
    pub table: &'a (dyn Table + 'static),
    pub source: Uuid,
}

pub(super) fn row_start(position: Position) -> Position {
    Position(position.0 - position.0 % ROW_SPAN)
}

pub(super) fn row_end(position: Position) -> Position {
    Position(row_start(position).0 + ROW_SPAN - 1)
}

/// The first free position that is above `watermark` and not before `now`. It starts a row, so no row is added to.
pub(super) fn next_free(watermark: Position, now: Position) -> Position {
    Position(row_start(watermark.max(now)).0 + ROW_SPAN)
}

impl<'a> Feed<'a> {
    fn partition(&self) -> String {
        format!("feed#{}", self.source)
    }

    fn key(&self, position: Position) -> Key {
        Key::new(self.partition(), row_start(position).key())
    }

    pub async fn append(&self, changes: &[Change]) -> Result<(), Fault> {
        let mut rows: BTreeMap<Key, Vec<Slot>> = BTreeMap::new();
        for Change {
            position,
            uuid,
            replaces,
            tag,
        } in changes
        {
            rows.entry(self.key(*position)).or_default().push(Slot(
                position.0 % ROW_SPAN,
                uuid.clone(),
                *replaces,
                *tag,
            ));
        }
        let writes = rows
            .into_iter()
            .map(|(key, slots)| Row::of(key, &slots).map(Write::Put));
        self.table
            .write_many(writes.collect::<Result<_, _>>()?)
            .await
    }

    /// Forgets positions that no record holds any more, so that the feed stays the size of the cache.
    pub async fn remove(&self, positions: &BTreeSet<Position>) -> Result<(), Fault> {
        let keys: BTreeSet<Key> = positions
            .iter()
            .map(|position| self.key(*position))
            .collect();
        let mut writes = Vec::new();
        for row in self.table.get_many(&Vec::from_iter(keys)).await? {
            let (start, mut slots) = open(&row)?;
            slots.retain(|slot| !positions.contains(&Position(start + slot.0)));
            writes.push(if slots.is_empty() {
                Write::Delete(row.key)
            } else {
                Write::Put(Row::of(row.key, &slots)?)
            });
        }
        self.table.write_many(writes).await
    }

    /// The uuids at these positions, and at their neighbours.
    pub async fn around(
        &self,
        positions: &[Position],
    ) -> Result<BTreeMap<Position, String>, Fault> {
        let keys: BTreeSet<Key> = positions
            .iter()
            .map(|position| self.key(*position))
            .collect();
        let mut found = BTreeMap::new();
        for row in self.table.get_many(&Vec::from_iter(keys)).await? {
            let (start, slots) = open(&row)?;
            found.extend(
                slots
                    .into_iter()
                    .map(|slot| (Position(start + slot.0), slot.1)),
            );
        }
        Ok(found)
    }

    /// The changes in a stretch, in its direction.
    pub fn changes(
        &self,
        stretch: Stretch,
    ) -> impl Stream<Item = Result<Change, Fault>> + Send + Unpin + use<'a> {
        let query = Query {
            descending: stretch.descending,
            page_size: Some(ROWS_PER_READ),
            ..Query::partition(self.partition())
        };
        let query = query.between(
            row_start(stretch.above).key(),
            stretch.through.max(stretch.above).key(),
        );
        let rows = self.table.rows(query).and_then(move |row| {
            std::future::ready(open(&row).map(|(start, mut slots)| {
                if stretch.descending {
                    slots.reverse();
                }
                let change = move |Slot(offset, uuid, replaces, tag)| Change {
                    position: Position(start + offset),
                    uuid,
                    replaces,
                    tag,
                };
                stream::iter(
                    slots
                        .into_iter()
                        .map(change)
                        .filter(move |change| stretch.holds(change.position))
                        .map(Ok),
                )
            }))
        });
        rows.try_flatten()
    }
}

fn open(row: &Row) -> Result<(i64, Vec<Slot>), Fault> {
    Ok((
        row.key
            .sort
            .parse()
            .map_err(|_| row.damaged("its key is not a position"))?,
        row.document()?,
    ))
}
