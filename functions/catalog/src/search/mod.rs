//! Finding records. One filter picks the keys or the index to read, and each record is then held to all of them.

pub mod filter;
pub mod merge;
pub mod replay;

use std::collections::{BTreeSet, HashSet, VecDeque};

use shelfstream_delivery::table::{Key, Query, Row};
use shelfstream_delivery::{Fault, Invocation};
use shelfstream_records::{Record, Resource};

use self::filter::{Filter, Search};
use self::merge::{IndexEntry, Merge, index_queries};
use crate::keys::{self, Column};
use crate::store::{READ_BATCH, Store};

const MAX_READS: usize = 50_000;
/// The least that is read at once when some of it may not match.
const MIN_BLIND_BATCH: usize = 25;

fn too_wide(limit: usize, what: &str) -> Fault {
    Fault::bad_input(format_args!(
        "The request would read over {limit} {what}. Narrow it, or page with id=%5BLAST,%5D or updatedDate=%5BLAST,%5D."
    ))
}

/// What to read.
enum Plan<'a> {
    Ids(&'a BTreeSet<String>),
    Links(&'a BTreeSet<String>),
    Index(Column, &'a Filter),
}

impl<'a> Plan<'a> {
    /// The filter that leaves the fewest records, as far as that can be told from its form.
    fn of(search: &'a Search) -> Self {
        static ANY: Filter = Filter::AtLeast(String::new());
        let indexed = search
            .columns
            .iter()
            .map(|(column, filter)| match (column, filter) {
                (Column::Id, Filter::AnyOf(ids)) => (0, Self::Ids(ids)),
                (Column::Code, Filter::AnyOf(_)) => (1, Self::Index(*column, filter)),
                (_, Filter::AnyOf(_)) => (3, Self::Index(*column, filter)),
                (_, Filter::Null) => (5, Self::Index(*column, filter)),
                _ => (4, Self::Index(*column, filter)),
            });
        let plans = indexed.chain(search.links.iter().map(|values| (2, Self::Links(values))));
        plans
            .min_by_key(|(rank, _)| *rank)
            .map_or(Self::Index(Column::Id, &ANY), |(_, plan)| plan)
    }
}

/// Every entry that records with these ids could have.
fn possible_entries<'a>(
    resource: Resource,
    ids: impl IntoIterator<Item = &'a String>,
    sources: &[String],
) -> Vec<IndexEntry> {
    let entry = |id: &String, source: &String| IndexEntry {
        sort: keys::entry(Some(id), id),
        key: keys::record(resource, source, id),
        deleted: None,
    };
    ids.into_iter()
        .flat_map(|id| sources.iter().map(move |source| entry(id, source)))
        .collect()
}

/// A search's records, in order, one batch in memory at a time.
pub struct Matches<'a> {
    store: &'a Store,
    invocation: &'a Invocation,
    search: &'a Search,
    entries: Merge<'a>,
    /// Whether the index answers every filter, so that records can be skipped and counted unread.
    covered: bool,
    /// A record has a link for each value, and can move in an index while that is read.
    seen: HashSet<Key>,
    rows: VecDeque<Row>,
    reads: usize,
}

impl<'a> Matches<'a> {
    pub async fn open(
        store: &'a Store,
        invocation: &'a Invocation,
        search: &'a Search,
    ) -> Result<Self, Fault> {
        let table = &*store.table;
        let resource = search.resource;
        let plan = Plan::of(search);
        let mut sources = store.sources(resource).await?;
        sources.retain(|source| search.admits_source(source));
        let wanted = if search.with_total {
            usize::MAX
        } else {
            search.offset.saturating_add(search.limit)
        };
        let entries = match plan {
            Plan::Ids(ids) => Merge::of(table, resource, possible_entries(resource, ids, &sources)),
            Plan::Links(values) => {
                let queries = values
                    .iter()
                    .map(|value| Query::partition(keys::link_partition(resource, value)));
                Merge::open(table, resource, queries.collect(), wanted).await?
            }
            Plan::Index(column, filter) => {
                let queries = filter
                    .ranges()
                    .iter()
                    .flat_map(|range| index_queries(resource, column, &sources, range))
                    .collect();
                Merge::open(table, resource, queries, wanted).await?
            }
        };
        let covered =
            matches!(plan, Plan::Index(..)) && search.columns.len() <= 1 && search.links.is_none();
        let mut matches = Self {
            store,
            invocation,
            search,
            entries,
            covered,
            seen: HashSet::new(),
            rows: VecDeque::new(),
            reads: 0,
        };
        let order = search
            .columns
            .iter()
            .find(|(_, filter)| filter.is_range())
            .map(|(column, _)| *column);
        if let Some(order) =
            order.filter(|order| !matches!(plan, Plan::Index(column, _) if column == *order))
        {
            matches.sort_by(order).await?;
        }
        Ok(matches)
    }

    /// For a look-up that also has a range. It holds the keys only, and the records are read again.
    async fn sort_by(&mut self, column: Column) -> Result<(), Fault> {
        let resource = self.search.resource;
        let mut entries = Vec::new();
        while let Some(record) = self.next(READ_BATCH).await? {
            let sort = keys::entry(column.of(&record).as_deref(), record.id());
            entries.push(IndexEntry {
                sort,
                key: keys::record(resource, record.source(), record.id()),
                deleted: None,
            });
        }
        self.entries = Merge::of(&*self.store.table, resource, entries);
        self.seen.clear();
        Ok(())
    }

    /// The next record. `wanted` is how many more the caller will ask for, this one included.
    pub async fn next(&mut self, wanted: usize) -> Result<Option<Record>, Fault> {
        loop {
            while let Some(row) = self.rows.pop_front() {
                let record = self.store.open(self.search.resource, &row).await?;
                if self.search.admits(&record) {
                    return Ok(Some(record));
                }
            }
            let size = wanted.clamp(if self.covered { 1 } else { MIN_BLIND_BATCH }, READ_BATCH);
            let mut batch = Vec::new();
            while batch.len() < size
                && let Some(key) = self.next_key().await?
            {
                batch.push(key);
            }
            if batch.is_empty() {
                return Ok(None);
            }
            self.reads += batch.len();
            if self.reads > MAX_READS {
                return Err(too_wide(MAX_READS, "records"));
            }
            self.invocation.proceed()?;
            self.rows = self.store.rows(&batch).await?.into();
        }
    }

    /// Passes over up to `count` records, and gives how many there were.
    pub async fn skip(&mut self, count: usize) -> Result<usize, Fault> {
        for skipped in 0..count {
            let found = if self.covered {
                self.rows.pop_front().is_some() || self.next_key().await?.is_some()
            } else {
                self.next(count - skipped).await?.is_some()
            };
            if !found {
                return Ok(skipped);
            }
        }
        Ok(count)
    }

    async fn next_key(&mut self) -> Result<Option<Key>, Fault> {
        while let Some(IndexEntry { key, deleted, .. }) = self.entries.next(self.invocation).await?
        {
            if self.search.admits_source(&key.sort)
                && deleted.is_none_or(|deleted| self.search.admits_deleted(deleted))
                && self.seen.insert(key.clone())
            {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }
}
