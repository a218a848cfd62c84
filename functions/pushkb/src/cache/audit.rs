//! Checking and mending the cache, trusting nothing that a row says of itself. Writes need the source's lease.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use futures::TryStreamExt;
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::table::{Key, Query, Row, Write};
use shelfstream_delivery::{Fault, FaultKind, Invocation};
use uuid::Uuid;

use super::feed::{row_end, row_start};
use super::write::Version;
use super::{Cache, Extent, Facts, Incoming, Selection, body, by_package, record_key, record_uuid};
use crate::position::Position;

const MARK_LIFE: Duration = Duration::from_secs(7 * 86_400);

/// How the cache falls short of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    Absent,
    Unreadable,
    Differs,
    /// Ingest would take GOKb's next versions for older ones.
    Postdated,
    /// No feed entry leads to it.
    Unlisted,
}

/// What the cache has of one of GOKb's records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Inspected {
    /// Where the row says it is.
    pub position: Option<Position>,
    /// Whether the feed agrees.
    listed: bool,
    pub flaw: Option<Flaw>,
}

impl Cache {
    /// The rows, each with its facts if those can be read. A later release's row is an error, not damage.
    async fn raw(
        &self,
        source: Uuid,
        uuids: Vec<&str>,
    ) -> Result<HashMap<String, (Option<Facts>, Row)>, Fault> {
        let keys: BTreeSet<Key> = uuids
            .into_iter()
            .map(|uuid| record_key(source, uuid))
            .collect();
        let open = |row: Row| {
            if row.number("v").is_some() {
                row.check_format()?;
            }
            Ok((record_uuid(&row), (row.document().ok(), row)))
        };
        self.table
            .get_many(&Vec::from_iter(keys))
            .await?
            .into_iter()
            .map(open)
            .collect()
    }

    /// Compares records with the cache, in their order.
    pub(crate) async fn inspect(
        &self,
        source: Uuid,
        extent: Extent,
        records: &[Incoming],
    ) -> Result<Vec<Inspected>, Fault> {
        let held = self
            .raw(
                source,
                records.iter().map(|record| record.uuid.as_str()).collect(),
            )
            .await?;
        let positions: Vec<Position> = held
            .values()
            .filter_map(|(facts, _)| Some(facts.as_ref()?.position))
            .collect();
        let feed = self.feed(source).around(&positions).await?;
        let mut all = Vec::new();
        for record in records {
            let found = held.get(&record.uuid);
            let position = found.and_then(|(facts, _)| Some(facts.as_ref()?.position));
            let listed = position.is_some_and(|position| feed.get(&position) == Some(&record.uuid));
            let flaw = match found {
                None => Some(Flaw::Absent),
                Some((None, _)) => Some(Flaw::Unreadable),
                Some((Some(facts), _)) if facts.position <= extent.cleared => Some(Flaw::Absent),
                Some((Some(facts), row)) => self
                    .compare(record, facts, row)
                    .await?
                    .or((!listed).then_some(Flaw::Unlisted)),
            };
            all.push(Inspected {
                position,
                listed,
                flaw,
            });
        }
        Ok(all)
    }

    async fn compare(
        &self,
        record: &Incoming,
        facts: &Facts,
        row: &Row,
    ) -> Result<Option<Flaw>, Fault> {
        let body = match body::load(&self.payloads, row)
            .await
            .and_then(|body| body.inflate())
        {
            Ok(body) => body,
            Err(fault) if fault.kind == FaultKind::Misconfigured => {
                return Ok(Some(Flaw::Unreadable));
            }
            Err(fault) => return Err(fault),
        };
        let same = body == record.json.as_bytes()
            && facts.hash == fingerprint(&body)
            && by_package::package(row) == record.package.as_deref();
        Ok(if facts.updated > record.updated {
            Some(Flaw::Postdated)
        } else {
            (!same).then_some(Flaw::Differs)
        })
    }

    /// Stores records over whatever is there, unless that has changed since it was inspected. Gives the extent to publish.
    pub(crate) async fn mend(
        &self,
        invocation: &Invocation,
        source: Uuid,
        extent: Extent,
        records: &[Incoming],
        seen: &[Inspected],
    ) -> Result<Extent, Fault> {
        let now = self.inspect(source, extent, records).await?;
        let mut versions = Vec::new();
        for ((record, seen), now) in records.iter().zip(seen).zip(now) {
            if now.position == seen.position {
                // A position that the feed does not confirm may be another record's.
                versions.push(Version {
                    record,
                    replaces: now.position.filter(|_| now.listed),
                    revised: true,
                });
            }
        }
        self.write(invocation, source, extent, &versions).await
    }

    /// Those feed entries whose record is where they say, or cannot say where it is.
    pub(crate) async fn live(
        &self,
        source: Uuid,
        entries: &[(Position, String)],
    ) -> Result<BTreeSet<Position>, Fault> {
        let held = self
            .raw(
                source,
                entries.iter().map(|(_, uuid)| uuid.as_str()).collect(),
            )
            .await?;
        let is_live = |(position, uuid): &&(Position, String)| {
            held.get(uuid).is_some_and(|(facts, _)| {
                facts
                    .as_ref()
                    .is_none_or(|facts| facts.position == *position)
            })
        };
        Ok(entries
            .iter()
            .filter(is_live)
            .map(|(position, _)| *position)
            .collect())
    }

    /// Deletes the `orphans` that have not moved on, and the `void` entries that still lead nowhere.
    pub(crate) async fn evict(
        &self,
        source: Uuid,
        orphans: &[(Position, String)],
        void: &[(Position, String)],
    ) -> Result<(), Fault> {
        let live = self.live(source, &[orphans, void].concat()).await?;
        let rows: BTreeSet<Key> = orphans
            .iter()
            .filter(|(at, _)| live.contains(at))
            .map(|(_, uuid)| record_key(source, uuid))
            .collect();
        self.table
            .write_many(rows.into_iter().map(Write::Delete).collect())
            .await?;
        let entries: BTreeSet<Position> = void
            .iter()
            .filter(|(at, _)| !live.contains(at))
            .chain(orphans)
            .map(|(at, _)| *at)
            .collect();
        self.feed(source).remove(&entries).await
    }

    /// The extent, with its records counted afresh from the feed.
    pub(crate) async fn recount(
        &self,
        invocation: &Invocation,
        source: Uuid,
        extent: Extent,
    ) -> Result<Extent, Fault> {
        let all = Selection {
            source,
            extent,
            package: None,
        };
        let mut entries = self.entries(invocation, all, all.whole());
        let mut records = 0;
        while entries.try_next().await?.is_some() {
            invocation.proceed()?;
            records += 1;
        }
        Ok(Extent { records, ..extent })
    }

    /// Notes for one comparison that GOKb has the records at these positions. A lost mark costs only a look-up.
    pub(crate) async fn mark(
        &self,
        invocation: &Invocation,
        comparison: Uuid,
        positions: Vec<Position>,
    ) -> Result<(), Fault> {
        let mut groups = BTreeMap::<Position, Vec<Position>>::new();
        positions.into_iter().for_each(|position| {
            groups
                .entry(row_start(position))
                .or_default()
                .push(position)
        });
        let mut writes = Vec::new();
        for group in groups.into_values() {
            let row = Row::of(
                Key::new(format!("verified#{comparison}"), group[0].key()),
                &group,
            )?;
            writes.push(Write::Put(row.expiring(invocation.now(), MARK_LIFE)));
        }
        self.table.write_many(writes).await
    }

    /// The marks from `low` to `high`, and perhaps their neighbours.
    pub(crate) async fn marks(
        &self,
        comparison: Uuid,
        low: Position,
        high: Position,
    ) -> Result<BTreeSet<Position>, Fault> {
        let query = Query::partition(format!("verified#{comparison}"))
            .between(row_start(low).key(), row_end(high).key());
        Ok(self
            .table
            .documents::<Vec<Position>>(query)
            .await?
            .into_iter()
            .flatten()
            .collect())
    }
}
