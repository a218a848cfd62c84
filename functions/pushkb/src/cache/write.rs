//! Changing the cache, which takes the source's lease.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt};
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::table::{Row, Write};
use shelfstream_delivery::{Fault, Invocation};
use uuid::Uuid;

use super::feed::{Change, next_free};
use super::{Cache, Extent, Facts, Incoming, RECORDS_PER_READ, body, by_package, record_key};
use crate::position::{Position, Stretch};

/// A record that is about to be stored.
pub(super) struct Version<'a> {
    pub record: &'a Incoming,
    pub replaces: Option<Position>,
    pub revised: bool,
}

/// How many of the cleared records are deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purged {
    /// None is left.
    All,
    /// There may be more.
    Part,
}

impl Cache {
    /// Stores those of the records that are news, and gives the extent to publish and how many they were.
    /// Their uuids must be distinct.
    pub async fn store(
        &self,
        invocation: &Invocation,
        source: Uuid,
        extent: Extent,
        records: &[Incoming],
    ) -> Result<(Extent, usize), Fault> {
        let held = self
            .rows(source, records.iter().map(|record| record.uuid.as_str()))
            .await?;
        let mut news = Vec::new();
        for record in records {
            let old = held
                .get(&record.uuid)
                .map(|(facts, _)| facts)
                .filter(|old| old.position > extent.cleared);
            if old.is_none_or(|old| {
                old.updated <= record.updated && old.hash != fingerprint(record.json.as_bytes())
            }) {
                news.push(Version {
                    record,
                    replaces: old.map(|old| old.position),
                    revised: old.is_some(),
                });
            }
        }
        Ok((
            self.write(invocation, source, extent, &news).await?,
            news.len(),
        ))
    }

    /// Gives each version the next position, and gives the extent to publish.
    pub(super) async fn write(
        &self,
        invocation: &Invocation,
        source: Uuid,
        extent: Extent,
        versions: &[Version<'_>],
    ) -> Result<Extent, Fault> {
        let mut position = next_free(extent.watermark, Position::at(invocation.now()));
        let mut changes = Vec::new();
        let mut writes = Vec::new();
        for &Version {
            record,
            replaces,
            revised,
        } in versions
        {
            let hash = fingerprint(record.json.as_bytes());
            let facts = Facts {
                position,
                updated: record.updated,
                hash,
                bytes: record.json.len(),
                revised,
            };
            let mut row = Row::of(record_key(source, &record.uuid), &facts)?;
            if let Some(package) = &record.package {
                row = by_package::enter(row, source, package, position);
            }
            writes.push(Write::Put(
                body::attach(&self.payloads, row, record.json.as_bytes()).await?,
            ));
            let tag = record.package.as_deref().map(by_package::tag);
            changes.push(Change {
                position,
                uuid: record.uuid.clone(),
                replaces,
                tag,
            });
            position.0 += 1;
        }
        // Feed first: a record stored without its entry would look unchanged next time, and never be pushed.
        self.feed(source).append(&changes).await?;
        self.table.write_many(writes).await?;
        self.settle(source, extent, &changes, |_| true).await
    }

    /// Finishes what an interrupted [`Cache::store`] left above the watermark, and gives the extent to publish.
    pub async fn recover(&self, source: Uuid, extent: Extent) -> Result<Extent, Fault> {
        let unpublished = Stretch {
            above: extent.watermark,
            through: Position(i64::MAX),
            descending: false,
        };
        let changes: Vec<Change> = self.feed(source).changes(unpublished).try_collect().await?;
        let held = self
            .rows(source, changes.iter().map(|change| change.uuid.as_str()))
            .await?;
        let landed = |change: &Change| {
            held.get(&change.uuid)
                .is_some_and(|(facts, _)| facts.position == change.position)
        };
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
        let void = changes.iter().filter_map(|change| {
            if landed(change) {
                change.replaces
            } else {
                Some(change.position)
            }
        });
        let void: BTreeSet<Position> = void.collect();
        let is_new = |change: &Change| change.replaces.is_none_or(|old| old <= extent.cleared);
        let added = changes
            .iter()
            .filter(|change| is_new(change) && landed(change))
            .count();
        self.feed(source).remove(&void).await?;
        let watermark = changes
            .last()
            .map_or(extent.watermark, |change| change.position);
        Ok(Extent {
            watermark,
            records: extent.records + added as u64,
            ..extent
        })
    }

    /// Deletes some of the records that were cleared. Only ingest may call it.
    pub async fn purge(&self, source: Uuid, extent: Extent) -> Result<Purged, Fault> {
        if extent.cleared == Position::default() {
            return Ok(Purged::All);
        }
        let cleared = Stretch {
            above: Position::default(),
            through: extent.cleared,
            descending: false,
        };
        let changes: Vec<Change> = self
            .feed(source)
            .changes(cleared)
            .take(RECORDS_PER_READ)
            .try_collect()
            .await?;
        let held = self
            .rows(source, changes.iter().map(|change| change.uuid.as_str()))
            .await?;
        let gone = held
            .into_values()
            .filter(|(facts, _)| facts.position <= extent.cleared);
        let deletes: Vec<Write> = gone.map(|(_, row)| Write::Delete(row.key)).collect();
        self.table.write_many(deletes).await?;
        let positions: BTreeSet<Position> = changes.iter().map(|change| change.position).collect();
        self.feed(source).remove(&positions).await?;
        Ok(if changes.len() == RECORDS_PER_READ {
            Purged::Part
        } else {
            Purged::All
        })
    }
}
