//! Reading the cache, in order of position or by uuid.

use std::collections::{BTreeSet, HashMap};

use futures::{StreamExt, TryStreamExt};
use shelfstream_delivery::table::Row;
use shelfstream_delivery::{Fault, Invocation};
use uuid::Uuid;

use super::{
    Cache, Cached, Chunk, Entries, Facts, RECORDS_PER_READ, Selection, body, by_package,
    record_uuid,
};
use crate::position::{Position, Stretch};

/// A chunk ends here even if it has fewer records than it may. A thousand usual ones weigh 3 MB.
const MAX_CHUNK_BYTES: usize = 16 << 20;

impl Cache {
    pub(crate) fn entries<'a>(
        &'a self,
        invocation: &Invocation,
        selection: Selection<'_>,
        stretch: Stretch,
    ) -> Entries<'a> {
        let stretch = Stretch {
            above: stretch.above.max(selection.extent.cleared),
            ..stretch
        };
        let feed = self.feed(selection.source);
        match selection.package {
            Some(package) => by_package::entries(&feed, package, stretch, invocation.now()),
            None => feed
                .changes(stretch)
                .map_ok(|change| (change.position, change.uuid))
                .boxed(),
        }
    }

    /// How many records a selection holds. A package is counted without reading its records, so a title that has
    /// only just left it may be included.
    pub async fn count(
        &self,
        invocation: &Invocation,
        selection: Selection<'_>,
    ) -> Result<u64, Fault> {
        if selection.package.is_none() {
            return Ok(selection.extent.records);
        }
        let mut entries = self.entries(invocation, selection, selection.whole());
        let mut uuids = BTreeSet::new();
        while let Some((_, uuid)) = entries.try_next().await? {
            uuids.insert(uuid);
        }
        Ok(uuids.len() as u64)
    }

    /// The first records of a stretch, which must lie at or below the watermark.
    pub async fn chunk(
        &self,
        invocation: &Invocation,
        selection: Selection<'_>,
        stretch: Stretch,
        limit: usize,
    ) -> Result<Chunk, Fault> {
        let mut entries = self.entries(invocation, selection, stretch);
        let mut records = Vec::new();
        let mut bytes = 0;
        while records.len() < limit {
            let wanted = (limit - records.len()).min(RECORDS_PER_READ);
            let some: Vec<(Position, String)> = entries.by_ref().take(wanted).try_collect().await?;
            let uuids: Vec<&str> = some.iter().map(|(_, uuid)| uuid.as_str()).collect();
            let held = self.rows(selection.source, uuids.into_iter()).await?;
            for (position, uuid) in &some {
                let Some((facts, row)) = held
                    .get(uuid)
                    .filter(|(facts, _)| facts.position == *position)
                else {
                    continue;
                };
                if selection.package.is_some() && by_package::package(row) != selection.package {
                    continue;
                }
                bytes += facts.bytes;
                if bytes > MAX_CHUNK_BYTES && !records.is_empty() {
                    return Ok(Chunk {
                        records,
                        last: false,
                    });
                }
                records.push(self.open(facts, row).await?);
            }
            if some.len() < wanted {
                return Ok(Chunk {
                    records,
                    last: true,
                });
            }
        }
        Ok(Chunk {
            records,
            last: entries.try_next().await?.is_none(),
        })
    }

    /// One record.
    pub async fn get(&self, source: Uuid, uuid: &str) -> Result<Option<Cached>, Fault> {
        Ok(self.get_many(source, vec![uuid]).await?.remove(uuid))
    }

    /// Those of the records that exist, by uuid.
    pub async fn get_many(
        &self,
        source: Uuid,
        uuids: Vec<&str>,
    ) -> Result<HashMap<String, Cached>, Fault> {
        let mut records = HashMap::new();
        for (uuid, (facts, row)) in self.rows(source, uuids.into_iter()).await? {
            records.insert(uuid, self.open(&facts, &row).await?);
        }
        Ok(records)
    }

    async fn open(&self, facts: &Facts, row: &Row) -> Result<Cached, Fault> {
        let package = by_package::package(row).map(str::to_owned);
        let Facts {
            position,
            updated,
            revised,
            ..
        } = *facts;
        Ok(Cached {
            uuid: record_uuid(row),
            position,
            updated,
            revised,
            package,
            body: body::load(&self.payloads, row).await?,
        })
    }
}
