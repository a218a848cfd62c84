//! What a live feed has published lately, so that overlapping windows do not publish it again.
//!
//! It only ever saves work: an entry is written after the publication, and a missing one costs a repeat. Entries are
//! grouped by the record's own date, so that a page is checked with a few range reads over ids and none over history.
//!
//! Entries that were published together share a row. The highest is its sort key, and it lists the others.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use shelfstream_delivery::table::{Key, Query, Row, Table, Write};
use shelfstream_delivery::{Fault, Invocation};

use crate::api::{Listed, Selection};

/// Longer than a tombstone stays in the sweep.
const LIFE: Duration = Duration::from_secs(5 * 86_400);
const GROUP_SECONDS: i64 = 600;
const OTHERS: &str = "others";
/// About what one write unit pays for.
const ENTRIES_PER_ROW: usize = 40;
/// How many rows are read past a page's last id. A row is keyed by its highest id, so if one tick published 7 and 900,
/// the entry for 7 is in the row 900, past a page that ends at 50. Each tick may have written one such row.
const ROWS_PAST_A_PAGE: usize = 100;

pub(super) struct PublishedLog {
    pub table: Arc<dyn Table>,
    /// The feed's name and its cursor's `memory`.
    pub name: String,
    /// What earlier windows can have listed.
    pub earlier: Selection,
    /// What later windows will list again.
    pub later: Selection,
}

impl PublishedLog {
    /// Those of a page's records that have not been published in this version.
    pub async fn unpublished(&self, page: &[Listed]) -> Result<Vec<Listed>, Fault> {
        let mut known = BTreeSet::new();
        for (partition, mut wanted) in self.groups(page, self.earlier) {
            let (Some(first), Some(last)) = (wanted.first().cloned(), wanted.last().cloned())
            else {
                continue;
            };
            let query = Query {
                from: Some(first),
                page_size: Some(ROWS_PAST_A_PAGE),
                ..Query::partition(&partition)
            };
            let mut rows = self.table.rows(query);
            let mut past = 0;
            while !wanted.is_empty()
                && past < ROWS_PAST_A_PAGE
                && let Some(row) = rows.try_next().await?
            {
                past += usize::from(row.key.sort > last);
                let found = entries(&row).filter(|entry| wanted.remove(entry));
                known.extend(found.map(|entry| Key::new(&partition, entry)));
            }
        }
        let unknown = |record: &&Listed| {
            self.key(record, self.earlier)
                .is_none_or(|key| !known.contains(&key))
        };
        Ok(page.iter().filter(unknown).copied().collect())
    }

    pub async fn remember(
        &self,
        invocation: &Invocation,
        published: &[Listed],
    ) -> Result<(), Fault> {
        let mut rows = Vec::new();
        for (partition, entries) in self.groups(published, self.later) {
            let entries = Vec::from_iter(entries);
            for (last, others) in entries
                .chunks(ENTRIES_PER_ROW)
                .filter_map(<[_]>::split_last)
            {
                let others: Vec<&str> = others
                    .iter()
                    .map(|entry| entry.trim_start_matches('0'))
                    .collect();
                let row = Row::new(Key::new(&partition, last)).with_text(OTHERS, others.join(" "));
                rows.push(Write::Put(row.expiring(invocation.now(), LIFE)));
            }
        }
        self.table.write_many(rows).await
    }

    /// The records' entries, by partition.
    fn groups(&self, records: &[Listed], within: Selection) -> BTreeMap<String, BTreeSet<String>> {
        let mut groups: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
        for key in records.iter().filter_map(|record| self.key(record, within)) {
            groups.entry(key.partition).or_default().insert(key.sort);
        }
        groups
    }

    /// The record's entry, unless its date shows that it lies outside `within`.
    fn key(&self, record: &Listed, within: Selection) -> Option<Key> {
        let (group, version) = match (record.deleted, record.updated, within) {
            (Some(day), _, Selection::Deleted(from, to)) if !(from..=to).contains(&day) => {
                return None;
            }
            (Some(day), _, _) => (day.to_string(), 0),
            (None, Some(at), Selection::Updated(from, to)) if !(from..=to).contains(&at) => {
                return None;
            }
            (None, Some(at), _) => ((at.as_second() / GROUP_SECONDS).to_string(), at.as_second()),
            // Nothing tells one version of it from the next.
            (None, None, _) => return None,
        };
        Some(Key::new(
            format!("published#{}#{group}", self.name),
            format!("{:018}#{version}", record.id),
        ))
    }
}

fn entries(row: &Row) -> impl Iterator<Item = String> {
    let others = row
        .text(OTHERS)
        .unwrap_or_default()
        .split(' ')
        .filter_map(|entry| entry.split_once('#'));
    others
        .map(|(id, version)| format!("{id:0>18}#{version}"))
        .chain([row.key.sort.clone()])
}
