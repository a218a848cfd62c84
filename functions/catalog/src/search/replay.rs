//! Which records a replay sends, and where the next one goes on.
//!
//! A page never ends between two records that the caller's cursor cannot tell apart, even if that makes it longer
//! than its limit.

use std::collections::BTreeSet;

use shelfstream_delivery::{Fault, Invocation};
use shelfstream_records::Resource;

use super::filter::KeyRange;
use super::merge::{IndexEntry, Merge, index_queries};
use super::possible_entries;
use crate::keys::{self, Column};
use crate::store::Store;

/// The most records on a page that is stretched to the end of one instant.
const MAX_STRETCHED: usize = 10_000;

/// What to replay, in comparable values.
pub enum Selector {
    Ids(BTreeSet<String>),
    AfterId(String),
    AfterTime(String),
    /// After this id among the records of this time, and then all later ones.
    AfterTimeAndId(String, String),
}

impl Selector {
    pub fn is_by_time(&self) -> bool {
        matches!(self, Self::AfterTime(_) | Self::AfterTimeAndId(..))
    }

    fn confuses(&self, one: &IndexEntry, other: &IndexEntry) -> bool {
        let time =
            |entry: &IndexEntry| keys::split_entry(&entry.sort).map(|(time, _)| time.to_owned());
        // Sources can share an id, and the cursor names no source.
        if let Self::AfterTime(_) = self {
            time(one) == time(other)
        } else {
            one.sort == other.sort
        }
    }

    /// The page's entries, in order.
    pub async fn page(
        &self,
        store: &Store,
        invocation: &Invocation,
        resource: Resource,
        source: Option<&str>,
        limit: usize,
    ) -> Result<Vec<IndexEntry>, Fault> {
        let mut sources = store.sources(resource).await?;
        sources.retain(|known| source.is_none_or(|source| source == known));
        let (column, from) = match self {
            Self::Ids(ids) => return Ok(possible_entries(resource, ids, &sources)),
            Self::AfterId(id) => (Column::Id, keys::after(Some(id))),
            Self::AfterTime(time) => (Column::Updated, keys::after(Some(time))),
            Self::AfterTimeAndId(time, id) => (Column::Updated, keys::after_entry(time, id)),
        };
        let queries = index_queries(
            resource,
            column,
            &sources,
            &KeyRange {
                value: None,
                from,
                to: None,
            },
        );
        let mut entries = Merge::open(&*store.table, resource, queries, limit + 1).await?;
        let mut page: Vec<IndexEntry> = Vec::new();
        while let Some(entry) = entries.next(invocation).await? {
            if page.len() >= limit && page.last().is_some_and(|last| !self.confuses(last, &entry)) {
                break;
            }
            if page.len() == MAX_STRETCHED {
                return Err(Fault::bad_input(
                    "Too many records share one updatedDate to page by it alone. Send lastId too; it may be empty.",
                ));
            }
            page.push(entry);
        }
        Ok(page)
    }
}
