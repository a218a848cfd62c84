//! Several sorted partitions, read as one.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use futures::{StreamExt, TryStreamExt, stream};
use shelfstream_delivery::table::{Key, Query, Row, Table};
use shelfstream_delivery::{Fault, Invocation};
use shelfstream_records::Resource;

use super::filter::Span;
use crate::keys::{self, Column};

const QUERIES_IN_FLIGHT: usize = 32;
const MAX_LANES: usize = 2_000;
const MAX_PAGE: usize = 500;
const MAX_ENTRIES: usize = 250_000;

/// Where an index or a link says that a record is. Both can be out of date.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub sort: String,
    pub key: Key,
    /// Only an index knows.
    pub deleted: Option<bool>,
}

/// The queries for a span of an index.
pub fn index_queries(
    resource: Resource,
    column: Column,
    sources: &[String],
    span: &Span<'_>,
) -> Vec<Query> {
    let query = |partition| Query {
        index: Some(column.index()),
        from: Some(span.from.clone()),
        to: span.to.clone(),
        ..Query::partition(partition)
    };
    column
        .partitions(resource, sources, span.value)
        .into_iter()
        .map(query)
        .collect()
}

#[derive(Default)]
struct Lane {
    query: Query,
    places: VecDeque<Place>,
    next: Option<Row>,
}

impl Lane {
    async fn read(
        table: &dyn Table,
        resource: Resource,
        mut query: Query,
        after: Option<Row>,
    ) -> Result<Self, Fault> {
        let page = table.page(&query, after).await?;
        let place = |row: &Row| match query.index {
            Some(index) => {
                let sort = row.text(&index.sort_attribute())?.into();
                Some(Place {
                    sort,
                    key: row.key.clone(),
                    deleted: Some(keys::is_tombstone(row)),
                })
            }
            None => Some(Place {
                sort: row.key.sort.clone(),
                key: keys::link_target(resource, row)?,
                deleted: None,
            }),
        };
        let places = page
            .rows
            .iter()
            .map(|row| place(row).ok_or_else(|| row.damaged("it leads to no record")));
        let places = places.collect::<Result<_, _>>()?;
        // A walk that needs a second page is likely to be long.
        query.page_size = query.page_size.map(|size| (size * 4).min(MAX_PAGE));
        Ok(Self {
            query,
            places,
            next: page.next,
        })
    }
}

/// Places in ascending order, with one page of each partition in memory.
pub struct Merge<'a> {
    table: &'a dyn Table,
    resource: Resource,
    lanes: Vec<Lane>,
    heads: BinaryHeap<Reverse<(Place, usize)>>,
    /// Lanes that have no place among the heads. They move on only when another place is asked for.
    behind: Vec<usize>,
    given: usize,
}

impl<'a> Merge<'a> {
    /// Reads the first page of each query. `wanted` is how many places the caller expects to need.
    pub async fn open(
        table: &'a dyn Table,
        resource: Resource,
        queries: Vec<Query>,
        wanted: usize,
    ) -> Result<Self, Fault> {
        if queries.len() > MAX_LANES {
            return Err(Fault::bad_input(
                "The request has too many values. Send fewer, or name one nyplSource.",
            ));
        }
        let page_size = Some(wanted.clamp(1, MAX_PAGE));
        let reads: Vec<_> = queries
            .into_iter()
            .map(|query| Lane::read(table, resource, Query { page_size, ..query }, None))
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

    /// Places that are known already.
    pub fn of(table: &'a dyn Table, resource: Resource, mut places: Vec<Place>) -> Self {
        places.sort_unstable();
        Self::new(
            table,
            resource,
            vec![Lane {
                places: places.into(),
                ..Lane::default()
            }],
        )
    }

    fn new(table: &'a dyn Table, resource: Resource, lanes: Vec<Lane>) -> Self {
        Self {
            table,
            resource,
            behind: (0..lanes.len()).collect(),
            lanes,
            heads: BinaryHeap::new(),
            given: 0,
        }
    }

    pub async fn next(&mut self, invocation: &Invocation) -> Result<Option<Place>, Fault> {
        while let Some(number) = self.behind.pop() {
            let lane = &mut self.lanes[number];
            while lane.places.is_empty() && lane.next.is_some() {
                invocation.proceed()?;
                *lane = Lane::read(
                    self.table,
                    self.resource,
                    lane.query.clone(),
                    lane.next.take(),
                )
                .await?;
            }
            self.heads.extend(
                lane.places
                    .pop_front()
                    .map(|place| Reverse((place, number))),
            );
        }
        let Some(Reverse((place, number))) = self.heads.pop() else {
            return Ok(None);
        };
        self.behind.push(number);
        self.given += 1;
        if self.given > MAX_ENTRIES {
            return Err(super::too_wide(MAX_ENTRIES, "index entries"));
        }
        Ok(Some(place))
    }
}
