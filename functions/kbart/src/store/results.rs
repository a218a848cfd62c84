//! Each line with its outcome. A line has one row, written once, so it counts once however often it arrives.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use shelfstream_delivery::table::{Attribute, Condition, Key, Put, Query, Row};
use shelfstream_delivery::{Fault, Invocation};

use super::{Store, days};
use crate::choose::Outcome;
use crate::line::{Column, Line};

/// Lines in a partition. It spreads the writes of a large file.
const BLOCK: usize = 1_000;
const PAGE: usize = 250;
/// A query reads about this many rows for the price of getting one, even one that is absent.
const ROWS_PER_READ_UNIT: usize = 4;

pub(crate) struct Scored {
    pub index: usize,
    pub line: Line,
    pub outcome: Outcome,
}

/// The cells are attributes beside it, since JSON's escapes could take a long line past the size of a row.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Document {
    index: usize,
    file_line: usize,
    date_padding: [u8; 4],
    outcome: Outcome,
    /// A Kafka message's timestamp.
    produced: Option<i64>,
}

const SUPPLIED_PPN: &str = "ppn";

fn key(run: &str, index: usize) -> Key {
    Key::new(
        format!("lines#{run}#{}", index / BLOCK),
        format!("{index:07}"),
    )
}

fn rest_of_block(run: &str, index: usize, page_size: usize) -> Query {
    let first = key(run, index);
    Query {
        from: Some(first.sort),
        page_size: Some(page_size),
        ..Query::partition(first.partition)
    }
}

fn cell_name(column: Column) -> &'static str {
    static NAMES: LazyLock<[String; Column::ALL.len()]> =
        LazyLock::new(|| Column::ALL.map(|column| format!("c{}", column as usize + 1)));
    &NAMES[column as usize]
}

fn scored(row: &Row) -> Result<Scored, Fault> {
    let document: Document = row.document()?;
    // An empty cell is left out, and a null one is a number.
    let cell = |name: &str| match row.attributes.get(name) {
        Some(Attribute::Number(_)) => None,
        Some(Attribute::Text(text)) => Some(text.clone()),
        _ => Some(String::new()),
    };
    let line = Line {
        cells: Column::ALL.map(cell_name).map(cell),
        ppn: row.text(SUPPLIED_PPN).map(Into::into),
        number: document.file_line,
        padding: document.date_padding,
    };
    Ok(Scored {
        index: document.index,
        line,
        outcome: document.outcome,
    })
}

impl Store {
    /// Stores an outcome unless the line has one. The first stands, since it may have been counted.
    pub(crate) async fn record(
        &self,
        invocation: &Invocation,
        id: &str,
        scored: Scored,
        produced: Option<i64>,
    ) -> Result<(), Fault> {
        let Scored {
            index,
            line,
            outcome,
        } = scored;
        let document = Document {
            index,
            file_line: line.number,
            date_padding: line.padding,
            outcome,
            produced,
        };
        let mut row = Row::of(key(id, index), &document)?.expiring(invocation.now(), days(30));
        for (column, cell) in Column::ALL
            .into_iter()
            .zip(line.cells)
            .filter(|(_, cell)| cell.as_deref() != Some(""))
        {
            row = row.with(
                cell_name(column),
                cell.map_or(Attribute::Number(0), Attribute::Text),
            );
        }
        if let Some(ppn) = line.ppn {
            row = row.with_text(SUPPLIED_PPN, ppn);
        }
        if let Put::Written(_) = self.table.put_if(row, Condition::Absent).await? {
            invocation.metrics.count("Matched", 1);
        }
        Ok(())
    }

    /// Which of these lines have an outcome, each with its Kafka timestamp.
    pub(crate) async fn recorded(
        &self,
        id: &str,
        mut indexes: Vec<usize>,
    ) -> Result<BTreeMap<usize, Option<i64>>, Fault> {
        indexes.sort_unstable();
        indexes.dedup();
        let mut documents = Vec::<Document>::new();
        let mut scattered = Vec::new();
        for block in indexes.chunk_by(|one, next| one / BLOCK == next / BLOCK) {
            let window = block[block.len() - 1] - block[0] + 1;
            if window > ROWS_PER_READ_UNIT * block.len() {
                scattered.extend(block.iter().map(|&index| key(id, index)));
                continue;
            }
            let mut rows = self
                .table
                .rows(rest_of_block(id, block[0], window))
                .take(window);
            while let Some(row) = rows.try_next().await? {
                documents.push(row.document()?);
            }
        }
        for row in self.table.get_many(&scattered).await? {
            documents.push(row.document()?);
        }
        let wanted = documents
            .into_iter()
            .filter(|found| indexes.binary_search(&found.index).is_ok());
        Ok(wanted.map(|found| (found.index, found.produced)).collect())
    }

    /// The lines in `range` that have an outcome, in order, a page at a time.
    pub(crate) fn lines<'a>(
        &'a self,
        id: &'a str,
        range: Range<usize>,
    ) -> BoxStream<'a, Result<Scored, Fault>> {
        let block = move |block: usize| {
            self.table
                .rows(rest_of_block(id, range.start.max(block * BLOCK), PAGE))
        };
        let rows = stream::iter(range.start / BLOCK..range.end.div_ceil(BLOCK)).flat_map(block);
        rows.and_then(|row| std::future::ready(scored(&row)))
            .boxed()
    }

    /// The outcome for line `number` of the file. Blank lines and cells of several lines shift the rows, but keep
    /// their order, so this is a binary search.
    pub(crate) async fn line_at(
        &self,
        id: &str,
        number: usize,
        total: usize,
    ) -> Result<Option<Scored>, Fault> {
        let mut low = 0;
        let mut high = total.min(number);
        while low < high {
            let middle = low.midpoint(high);
            match self.lines(id, middle..high).try_next().await? {
                Some(scored) if scored.line.number == number => return Ok(Some(scored)),
                Some(scored) if scored.line.number < number => low = scored.index + 1,
                _ => high = middle,
            }
        }
        Ok(None)
    }

    /// Notes that the message at `place` belongs to the run and cannot be read.
    pub(crate) async fn spoil(
        &self,
        invocation: &Invocation,
        id: &str,
        place: &str,
    ) -> Result<(), Fault> {
        self.table
            .put(
                Row::new(Key::new(format!("unreadable#{id}"), place))
                    .expiring(invocation.now(), days(30)),
            )
            .await
    }

    /// How many such messages the run has.
    pub(crate) async fn spoiled(&self, id: &str) -> Result<usize, Fault> {
        let rows = self
            .table
            .rows(Query::partition(format!("unreadable#{id}")));
        rows.try_fold(0, |count, _| std::future::ready(Ok(count + 1)))
            .await
    }
}
