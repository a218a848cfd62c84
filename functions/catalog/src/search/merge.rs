//! Several sorted partitions, read as one.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use futures::{StreamExt, TryStreamExt, stream};
use shelfstream_delivery::table::{Key, Query, Row, Table};
use shelfstream_delivery::{Fault, Invocation};
use shelfstream_records::Resource;

use super::filter::KeyRange;
use crate::keys::{self, Column};

const QUERIES_IN_FLIGHT: usize = 32;
const MAX_PARTITIONS: usize = 2_000;
const MAX_PAGE: usize = 500;
const MAX_ENTRIES: usize = 250_000;

/// Where an index or a link says that a record is. Both can be out of date.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IndexEntry {
    pub sort: String,
    pub key: Key,
    /// Only an index knows.
    pub deleted: Option<bool>,
}

/// The queries for a range of an index.
pub fn index_queries(
    resource: Resource,
    column: Column,
    sources: &[String],
    range: &KeyRange<'_>,
) -> Vec<Query> {
    let query = |partition| Query {
        index: Some(column.index()),
        from: Some(range.from.clone()),
        to: range.to.clone(),
        ..Query::partition(partition)
    };
    column
        .partitions(resource, sources, range.value)
        .into_iter()
        .map(query)
        .collect()
}

#[derive(Default)]
struct PartitionReader {
    query: Query,
    entries: VecDeque<IndexEntry>,
    next: Option<Row>,
}

impl PartitionReader {
    async fn read(
        table: &dyn Table,
        resource: Resource,
        mut query: Query,
        after: Option<Row>,
    ) -> Result<Self, Fault> {
        let page = table.page(&query, after).await?;
        let entry = |row: &Row| match query.index {
            Some(index) => {
                let sort = row.text(&index.sort_attribute())?.into();
                Some(IndexEntry {
                    sort,
                    key: row.key.clone(),
                    deleted: Some(keys::is_tombstone(row)),
                })
            }
            None => Some(IndexEntry {
                sort: row.key.sort.clone(),
                key: keys::link_target(resource, row)?,
                deleted: None,
            }),
        };
        let entries = page
            .rows
            .iter()
            .map(|row| entry(row).ok_or_else(|| row.damaged("it leads to no record")));
        let entries = entries.collect::<Result<_, _>>()?;
        // A walk that needs a second page is likely to be long.
        query.page_size = query.page_size.map(|size| (size * 4).min(MAX_PAGE));
        Ok(Self {
            query,
            entries,
            next: page.next,
        })
    }
}

/// Entries in ascending order, with one page of each partition in memory.
pub struct Merge<'a> {
    table: &'a dyn Table,
    resource: Resource,
    readers: Vec<PartitionReader>,
    heads: BinaryHeap<Reverse<(IndexEntry, usize)>>,
    /// Readers that have no entry among the heads. They move on only when another entry is asked for.
    behind: Vec<usize>,
    given: usize,
}

impl<'a> Merge<'a> {
    /// Reads the first page of each query. `wanted` is how many entries the caller expects to need.
    pub async fn open(
        table: &'a dyn Table,
        resource: Resource,
        queries: Vec<Query>,
        wanted: usize,
    ) -> Result<Self, Fault> {
        if queries.len() > MAX_PARTITIONS {
            return Err(Fault::bad_input(
                "The request has too many values. Send fewer, or name one nyplSource.",
            ));
        }
        let page_size = Some(wanted.clamp(1, MAX_PAGE));
        let reads: Vec<_> = queries
            .into_iter()
            .map(|query| PartitionReader::read(table, resource, Query { page_size, ..query }, None))
            .collect();
        Ok(Self::new(
            table,
            resource,
            stream::iter(reads)
                .buffered(QUERIES_IN_FLIGHT)
                .try_collect()
                .await?,
        ))
    }

    /// Entries that are known already.
    pub fn of(table: &'a dyn Table, resource: Resource, mut entries: Vec<IndexEntry>) -> Self {
        entries.sort_unstable();
        Self::new(
            table,
            resource,
            vec![PartitionReader {
                entries: entries.into(),
                ..PartitionReader::default()
            }],
        )
    }

    fn new(table: &'a dyn Table, resource: Resource, readers: Vec<PartitionReader>) -> Self {
        Self {
            table,
            resource,
            behind: (0..readers.len()).collect(),
            readers,
            heads: BinaryHeap::new(),
            given: 0,
        }
    }

    pub async fn next(&mut self, invocation: &Invocation) -> Result<Option<IndexEntry>, Fault> {
        while let Some(number) = self.behind.pop() {
            let reader = &mut self.readers[number];
            while reader.entries.is_empty() && reader.next.is_some() {
                invocation.proceed()?;
                *reader = PartitionReader::read(
                    self.table,
                    self.resource,
                    reader.query.clone(),
                    reader.next.take(),
                )
                .await?;
            }
            self.heads.extend(
                reader
                    .entries
                    .pop_front()
                    .map(|entry| Reverse((entry, number))),
            );
        }
        let Some(Reverse((entry, number))) = self.heads.pop() else {
            return Ok(None);
        };
        self.behind.push(number);
        self.given += 1;
        if self.given > MAX_ENTRIES {
            return Err(super::too_wide(MAX_ENTRIES, "index entries"));
        }
        Ok(Some(entry))
    }
}
