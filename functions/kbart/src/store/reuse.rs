//! The PPNs that a package's next version may reuse.
//!
//! They are offered a batch to a row, which costs little. Only a matcher that reuses them gives each a row of its own,
//! to be found by its line's hash.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::table::{Key, Query, Row, Write};
use shelfstream_delivery::{Fault, Invocation};

use super::packages::package;
use super::{Scored, Store, days};
use crate::line::{Column, Line};
use crate::name::Name;

const KEPT_DAYS: u64 = 800;
/// A PPN has nine. What a file supplies in place of one can be anything, and a batch must fit in a row.
const MAX_PPN_BYTES: usize = 64;
const OFFERS_PER_PAGE: usize = 10;

/// A published batch. The next version's takes its place.
#[derive(Serialize, Deserialize)]
struct Offer {
    run: String,
    /// The data row after its last.
    end: usize,
    /// By the line's hash.
    ppns: BTreeMap<String, String>,
}

#[derive(Serialize, Deserialize)]
struct Reusable {
    run: String,
    ppn: String,
}

/// Lines are the same title if they agree on these columns, and on their dates as days.
fn hash(line: &Line) -> String {
    use Column::*;
    let cells = [
        Title, PrintId, OnlineId, Url, Author, TitleId, Publisher, Type, Editor,
    ]
    .map(|column| &line[column]);
    let dates =
        [PrintDate, OnlineDate].map(|column| line[column].get(..10).unwrap_or(&line[column]));
    fingerprint([&cells[..], &dates[..]].concat().join("\0").as_bytes())
}

fn offer_key(name: &Name, index: usize) -> Key {
    Key::new(format!("offers#{}", package(name)), format!("{index:07}"))
}

fn reuse_key(name: &Name, hash: String) -> Key {
    Key::new(
        format!(
            "reuse#{}#{}",
            package(name),
            hash.get(..1).unwrap_or_default()
        ),
        hash,
    )
}

impl Store {
    /// Keeps the PPNs of a batch of consecutive lines for the package's next version.
    pub(crate) async fn offer(
        &self,
        invocation: &Invocation,
        id: &str,
        name: &Name,
        batch: &[Scored],
    ) -> Result<(), Fault> {
        let entry = |scored: &Scored| {
            let ppn = scored
                .outcome
                .best_ppn()
                .filter(|ppn| (1..=MAX_PPN_BYTES).contains(&ppn.len()))?;
            Some((hash(&scored.line), ppn.to_owned()))
        };
        let ppns: BTreeMap<String, String> = batch.iter().filter_map(entry).collect();
        let Some(first) = batch.first().filter(|_| !ppns.is_empty()) else {
            return Ok(());
        };
        let offer = Offer {
            run: id.into(),
            end: first.index + batch.len(),
            ppns,
        };
        self.table
            .put(
                Row::of(offer_key(name, first.index), &offer)?
                    .expiring(invocation.now(), days(KEPT_DAYS)),
            )
            .await
    }

    /// For each line, the PPN that it had in the run `previous`.
    pub(crate) async fn reusable(
        &self,
        invocation: &Invocation,
        previous: &str,
        name: &Name,
        lines: &[&Line],
    ) -> Result<Vec<Option<String>>, Fault> {
        self.unpack(invocation, previous, name).await?;
        let keys: Vec<Key> = lines
            .iter()
            .map(|line| reuse_key(name, hash(line)))
            .collect();
        let mut ppns: BTreeMap<Key, Option<String>> =
            keys.iter().map(|key| (key.clone(), None)).collect();
        let distinct: Vec<Key> = ppns.keys().cloned().collect();
        for row in self.table.get_many(&distinct).await? {
            let found: Reusable = row.document()?;
            ppns.insert(row.key, (found.run == previous).then_some(found.ppn));
        }
        Ok(keys.iter().map(|key| ppns[key].clone()).collect())
    }

    /// Gives each PPN that the run `id` has offered its own row, from where an earlier call stopped.
    async fn unpack(&self, invocation: &Invocation, id: &str, name: &Name) -> Result<(), Fault> {
        let mark = Key::new(format!("unpacked#{id}"), "-");
        let published = self.progress(id).await?.published.lines;
        let unpacked: usize = self
            .table
            .get(&mark)
            .await?
            .map_or(Ok(0), |row| row.document())?;
        if unpacked >= published {
            return Ok(());
        }
        let reached = |end: usize| {
            Row::of(mark.clone(), &end).map(|row| row.expiring(invocation.now(), days(30)))
        };
        let first = offer_key(name, unpacked);
        let last = offer_key(name, published - 1);
        let query = Query::partition(first.partition).between(first.sort, last.sort);
        let mut rows = self.table.rows(Query {
            page_size: Some(OFFERS_PER_PAGE),
            ..query
        });
        while let Some(row) = rows.try_next().await? {
            invocation.proceed()?;
            let offer: Offer = row.document()?;
            if offer.run != id {
                continue;
            }
            let mut writes = Vec::new();
            for (hash, ppn) in offer.ppns {
                let row = Row::of(
                    reuse_key(name, hash),
                    &Reusable {
                        run: id.into(),
                        ppn,
                    },
                )?;
                writes.push(Write::Put(row.expiring(invocation.now(), days(KEPT_DAYS))));
            }
            self.table.write_many(writes).await?;
            self.table.put(reached(offer.end)?).await?;
        }
        self.table.put(reached(published)?).await
    }
}
