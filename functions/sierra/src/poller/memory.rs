//! What a live feed has published lately, so that overlapping windows do not publish it again.
//!
//! It only ever saves work: an entry is written after the publication, and a missing one costs a repeat. Entries are
//! grouped by the record's own date, so that a page is checked with a few range reads over ids and none over history.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use shelfstream_delivery::table::{Key, Query, Row, Table, Write};
use shelfstream_delivery::{Fault, Run};

use crate::api::{Listed, Selection};

/// Longer than a tombstone stays in the sweep.
const LIFE: Duration = Duration::from_secs(5 * 86_400);
const GROUP_SECONDS: i64 = 600;

pub(super) struct Memory {
    pub table: Arc<dyn Table>,
    /// The feed's name and its cursor's `memory`.
    pub name: String,
    /// What earlier windows can have listed.
    pub earlier: Selection,
    /// What later windows will list again.
    pub later: Selection,
}

impl Memory {
    /// Those of a page's records that have not been published in this version.
    pub async fn unpublished(&self, page: &[Listed]) -> Result<Vec<Listed>, Fault> {
        let mut groups: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
        for key in page.iter().filter_map(|record| self.key(record, self.earlier)) {
            groups.entry(key.partition).or_default().insert(key.sort);
        }
        let mut known = BTreeSet::new();
        for (partition, wanted) in groups {
            let (Some(first), Some(last)) = (wanted.first(), wanted.last()) else { continue };
            let mut rows = self.table.rows(Query::partition(partition).between(first, last));
            while let Some(row) = rows.try_next().await? {
                if wanted.contains(&row.key.sort) {
                    known.insert(row.key);
                }
            }
        }
        let unknown = |record: &&Listed| self.key(record, self.earlier).is_none_or(|key| !known.contains(&key));
        Ok(page.iter().filter(unknown).copied().collect())
    }

    pub async fn remember(&self, run: &Run, published: &[Listed]) -> Result<(), Fault> {
        let keys = published.iter().filter_map(|record| self.key(record, self.later));
        self.table.write_many(keys.map(|key| Write::Put(Row::new(key).expiring(run.now(), LIFE))).collect()).await
    }

    /// The record's entry, unless its date shows that it lies outside `within`.
    fn key(&self, record: &Listed, within: Selection) -> Option<Key> {
        let (group, version) = match (record.deleted, record.updated, within) {
            (Some(day), _, Selection::Deleted(from, to)) if !(from..=to).contains(&day) => return None,
            (Some(day), _, _) => (day.to_string(), 0),
            (None, Some(at), Selection::Updated(from, to)) if !(from..=to).contains(&at) => return None,
            (None, Some(at), _) => ((at.as_second() / GROUP_SECONDS).to_string(), at.as_second()),
            // Nothing tells one version of it from the next.
            (None, None, _) => return None,
        };
        Some(Key::new(format!("published#{}#{group}", self.name), format!("{:018}#{version}", record.id)))
    }
}
