//! The part of DynamoDB that shelfstream uses, small enough to have an in-memory twin.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Fault, json, random_id};

/// The newest format version that this release reads. A row carries the lowest one whose readers understand it.
pub const FORMAT: i64 = 2;
/// The one attribute that indexes carry besides keys.
pub const MARK: &str = "mark";
const VERSION: &str = "v";
const DOCUMENT: &str = "doc";
const EXPIRES: &str = "expires";
const TOKEN: &str = "token";

/// A row's primary key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    /// The attribute `pk`.
    pub partition: String,
    /// The attribute `sk`, compared as UTF-8 bytes.
    pub sort: String,
}

impl Key {
    /// A key from its two parts, neither of them empty.
    pub fn new(partition: impl Into<String>, sort: impl Into<String>) -> Self {
        Self {
            partition: partition.into(),
            sort: sort.into(),
        }
    }
}

/// An attribute's value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attribute {
    /// A string.
    Text(String),
    /// A whole number.
    Number(i64),
    /// Binary data.
    Binary(Bytes),
}

/// A stored item.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// Where it is stored.
    pub key: Key,
    /// Everything but the key.
    pub attributes: BTreeMap<String, Attribute>,
}

impl Row {
    /// A row that holds only the format version.
    pub fn new(key: Key) -> Self {
        Self {
            key,
            attributes: BTreeMap::new(),
        }
        .in_format(1)
    }

    /// Marks a row that releases before this format version cannot read.
    pub fn in_format(self, version: i64) -> Self {
        self.with(VERSION, Attribute::Number(version))
    }

    /// A row that holds `document` as JSON.
    pub fn of(key: Key, document: &impl Serialize) -> Result<Self, Fault> {
        Ok(Self::new(key).with_text(DOCUMENT, json::text(document)?))
    }

    /// Sets an attribute.
    pub fn with(mut self, name: &str, value: Attribute) -> Self {
        self.attributes.insert(name.into(), value);
        self
    }

    /// Sets a string attribute.
    pub fn with_text(self, name: &str, value: impl Into<String>) -> Self {
        self.with(name, Attribute::Text(value.into()))
    }

    /// Lets DynamoDB delete the row some time after `now + life`. Until it does, the row is still read.
    pub fn expiring(self, now: Timestamp, life: Duration) -> Self {
        self.with(EXPIRES, Attribute::Number((now + life).as_second()))
    }

    /// Enters the row in a secondary index.
    pub fn indexed(
        self,
        index: Index,
        partition: impl Into<String>,
        sort: impl Into<String>,
    ) -> Self {
        self.with_text(&index.partition_attribute(), partition)
            .with_text(&index.sort_attribute(), sort)
    }

    /// A string attribute.
    pub fn text(&self, name: &str) -> Option<&str> {
        match self.attributes.get(name) {
            Some(Attribute::Text(text)) => Some(text),
            _ => None,
        }
    }

    /// A number attribute.
    pub fn number(&self, name: &str) -> Option<i64> {
        match self.attributes.get(name) {
            Some(Attribute::Number(number)) => Some(*number),
            _ => None,
        }
    }

    /// What [`Table::swap`](trait.Table.html#method.swap) must be given to replace this row.
    pub fn token(&self) -> Option<String> {
        self.text(TOKEN).map(str::to_owned)
    }

    /// The document that [`Row::of`] stored.
    pub fn document<T: DeserializeOwned>(&self) -> Result<T, Fault> {
        self.check_format()?;
        let text = self
            .text(DOCUMENT)
            .ok_or_else(|| self.damaged("it has no document"))?;
        self.parse(text.as_bytes())
    }

    /// Parses JSON that this row holds, or points to.
    pub fn parse<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, Fault> {
        json::read(bytes).map_err(|error| self.damaged(&error.summary).with_detail(error.detail))
    }

    /// Refuses a row from a later release, which an earlier one could misread and then overwrite.
    pub fn check_format(&self) -> Result<(), Fault> {
        match self.number(VERSION) {
            Some(1..=FORMAT) => Ok(()),
            Some(other) => Err(self.damaged(&format!(
                "it has format {other}, and this release reads up to {FORMAT}"
            ))),
            None => Err(self.damaged("it has no format version")),
        }
    }

    /// The fault for a row that is not as we wrote it. `why` is logged, so it must not quote the row.
    pub fn damaged(&self, why: &str) -> Fault {
        Fault::misconfigured(format_args!(
            "the row {} / {} cannot be read: {why}",
            self.key.partition, self.key.sort
        ))
    }
}

/// A global secondary index, by name. It is eventually consistent, and holds keys and [`MARK`] only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Index(pub &'static str);

impl Index {
    /// The attribute that holds the index's partition key.
    pub fn partition_attribute(self) -> String {
        format!("{}Pk", self.0)
    }

    /// The attribute that holds the index's sort key.
    pub fn sort_attribute(self) -> String {
        format!("{}Sk", self.0)
    }
}

/// What must hold of the stored row for a write to happen.
#[derive(Clone, Debug)]
pub enum Condition {
    /// There is no row.
    Absent,
    /// The string attribute has this value.
    Equals(&'static str, String),
    /// The string attribute sorts at or before this value.
    AtMost(&'static str, String),
    /// At least one of these holds.
    Any(Vec<Condition>),
}

/// How a conditional write ended.
#[derive(Debug, PartialEq, Eq)]
pub enum Put {
    /// It happened, replacing this row.
    Written(Option<Row>),
    /// The condition did not hold of this row.
    Declined(Option<Row>),
}

/// How a swap ended.
#[derive(Debug, PartialEq, Eq)]
pub enum Swap {
    /// It happened, and the row has this token.
    Won(String),
    /// Another write came between, and left this row.
    Lost(Option<Row>),
}

/// One unconditional write.
#[derive(Clone, Debug)]
pub enum Write {
    /// Stores a row.
    Put(Row),
    /// Removes a row, if it is there.
    Delete(Key),
}

/// A walk through one partition.
#[derive(Clone, Debug, Default)]
pub struct Query {
    /// The index to read, or the table itself, which is read consistently.
    pub index: Option<Index>,
    /// The partition key.
    pub partition: String,
    /// The lowest sort key, inclusive.
    pub from: Option<String>,
    /// The highest sort key, inclusive. It must not be below `from`.
    pub to: Option<String>,
    /// Highest first.
    pub descending: bool,
    /// The most rows on a page. A page also ends at 1 MB.
    pub page_size: Option<usize>,
}

impl Query {
    /// The whole of a partition, in ascending order.
    pub fn partition(partition: impl Into<String>) -> Self {
        Self {
            partition: partition.into(),
            ..Self::default()
        }
    }

    /// Only sort keys from `from` to `to`, both inclusive.
    pub fn between(self, from: impl Into<String>, to: impl Into<String>) -> Self {
        Self {
            from: Some(from.into()),
            to: Some(to.into()),
            ..self
        }
    }
}

/// Some of a query's rows.
#[derive(Debug)]
pub struct Page {
    /// The rows, in the query's order.
    pub rows: Vec<Row>,
    /// Where to go on from. Only its absence ends the walk.
    pub next: Option<Row>,
}

/// A table with string keys. Reads are consistent, and any write that fails may still have happened.
#[async_trait]
pub trait Table: Send + Sync {
    /// One row.
    async fn get(&self, key: &Key) -> Result<Option<Row>, Fault>;
    /// Those of the rows that exist, in any order. Keys may be many, and must be distinct.
    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Row>, Fault>;
    /// Stores a row if the condition holds.
    async fn put_if(&self, row: Row, condition: Condition) -> Result<Put, Fault>;
    /// Carries out every write, in any order and not atomically. Keys may be many, and must be distinct.
    async fn write_many(&self, writes: Vec<Write>) -> Result<(), Fault>;
    /// The page that follows `after`, which is the `next` of the page before.
    async fn page(&self, query: &Query, after: Option<Row>) -> Result<Page, Fault>;
}

impl dyn Table {
    /// Stores a row, whatever is there.
    pub async fn put(&self, row: Row) -> Result<(), Fault> {
        self.write_many(vec![Write::Put(row)]).await
    }

    /// Stores a row under a new token, provided that the stored one has the token `seen`, or is absent if that is none.
    pub async fn swap(&self, row: Row, seen: Option<String>) -> Result<Swap, Fault> {
        let token = random_id().to_string();
        let unchanged = seen.map_or(Condition::Absent, |seen| Condition::Equals(TOKEN, seen));
        // The SDK repeats a write whose reply was lost, and the repeat must not lose to the first attempt.
        let condition = Condition::Any(vec![unchanged, Condition::Equals(TOKEN, token.clone())]);
        Ok(
            match self.put_if(row.with_text(TOKEN, &token), condition).await? {
                Put::Written(_) => Swap::Won(token),
                Put::Declined(winner) => Swap::Lost(winner),
            },
        )
    }

    /// A query's rows, holding one page at a time.
    pub fn rows(&self, query: Query) -> impl Stream<Item = Result<Row, Fault>> + Send + Unpin + '_ {
        let pages = stream::try_unfold(Some((query, None)), move |position| async move {
            let Some((query, after)) = position else {
                return Ok::<_, Fault>(None);
            };
            let page = self.page(&query, after).await?;
            let rows = stream::iter(page.rows.into_iter().map(Ok));
            Ok(Some((rows, page.next.map(|next| (query, Some(next))))))
        });
        Box::pin(pages.try_flatten())
    }

    /// The documents of a query that is known to be small.
    pub async fn documents<T: DeserializeOwned>(&self, query: Query) -> Result<Vec<T>, Fault> {
        self.rows(query)
            .try_collect::<Vec<_>>()
            .await?
            .iter()
            .map(Row::document)
            .collect()
    }
}

/// A fixed-width spelling of an instant from the year 0 on, so that keys sort by time.
pub fn sortable(instant: Timestamp) -> String {
    format!("{instant:.6}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_from_a_later_release_is_refused() {
        let row = Row::of(Key::new("cursor#a", "-"), &7).unwrap();
        assert_eq!(row.document::<u8>(), Ok(7));
        assert_eq!(row.clone().in_format(FORMAT).document::<u8>(), Ok(7));
        let later = row.in_format(FORMAT + 1);
        assert!(
            later
                .document::<u8>()
                .unwrap_err()
                .reason
                .contains("cursor#a / - cannot be read: it has format 3")
        );
    }

    #[test]
    fn instants_sort_as_text() {
        let keys = [
            "0999-01-01T00:00:00Z",
            "2020-01-01T00:00:00Z",
            "2020-01-01T00:00:00.5Z",
            "2020-01-01T00:00:01Z",
        ];
        assert!(keys.map(|text| sortable(text.parse().unwrap())).is_sorted());
    }
}
