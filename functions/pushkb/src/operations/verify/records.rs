//! GOKb with the cache.

use std::collections::{BTreeMap, BTreeSet};
use std::slice;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::Fault;
use shelfstream_delivery::operations::Mismatch;

use super::{Comparison, OVERDUE, SourceCheck, Stage};
use crate::cache::{Flaw, Incoming, Inspected};
use crate::config::Source;
use crate::ingest::gokb::{self, Lookup, Page, Scroller};
use crate::ingest::{Pass, Scroll};
use crate::position::Position;

/// How often a scroll is opened again at the same place.
const MAX_RESTARTS: usize = 5;
/// Keeps the stored place small.
const MAX_REMEMBERED: usize = 1_000;
/// Covers the skew between the operator's clock and Lambda's.
const SKEW: Duration = Duration::from_secs(300);

/// The way through GOKb's records.
#[derive(Serialize, Deserialize)]
pub(super) struct Reading {
    #[serde(rename = "survey")]
    check: SourceCheck,
    pass: Pass,
    /// When the scroll was opened, by our clock.
    opened: Timestamp,
    restarts: usize,
    /// Findings, so that a scroll that is opened again does not repeat them.
    reported: BTreeSet<String>,
}

impl Reading {
    pub fn new(check: SourceCheck) -> Self {
        Self {
            check,
            pass: Pass::default(),
            opened: Timestamp::UNIX_EPOCH,
            restarts: 0,
            reported: BTreeSet::new(),
        }
    }
}

fn describe(flaw: Flaw) -> (Mismatch, &'static str) {
    match flaw {
        Flaw::Absent => (Mismatch::Missing, "it is not in the cache"),
        Flaw::Unlisted => (
            Mismatch::Missing,
            "no feed entry leads to it, so no task can send it",
        ),
        Flaw::Unreadable => (Mismatch::Stale, "the cached copy cannot be read"),
        Flaw::Differs => (Mismatch::Stale, "the cached copy differs from GOKb's"),
        Flaw::Postdated => (
            Mismatch::Stale,
            "the cached copy claims a later time than GOKb's",
        ),
    }
}

impl Comparison<'_> {
    pub(super) async fn records(
        &mut self,
        source: &Source,
        mut reading: Reading,
    ) -> Result<Stage, Fault> {
        let operator = self.operator;
        let invocation = self.invocation;
        let id = source.id();
        let mut scroller = operator.reader.of(self.config, source)?;
        // Pages that are too large for ingest are too large here.
        let learnt = operator.store.ingested(id).await?.page_size;
        scroller.page_size = learnt.get(scroller.page_size);
        let page = self.next_page(&scroller, &mut reading).await?;
        let mut records = BTreeMap::new();
        for raw in &page.records {
            // What cannot be cached is parked by ingest, and so accounted for.
            let read = gokb::read(raw, source.kind);
            reading.pass.saw(
                read.as_ref()
                    .map_or_else(|unusable| unusable.updated, |record| Some(record.updated)),
            );
            records.extend(read.ok().map(|record| (record.uuid.clone(), record)));
        }
        let records: Vec<Incoming> = records.into_values().collect();
        self.page.checked = page.records.len();

        let progress = operator.store.ingested(id).await?;
        let inspected = operator
            .store
            .cache
            .inspect(id, progress.extent, &records)
            .await?;
        let positions: Vec<Position> = inspected.iter().filter_map(|seen| seen.position).collect();
        operator
            .store
            .cache
            .mark(invocation, reading.check.id, positions)
            .await?;
        let mut damaged = Vec::<Incoming>::new();
        let mut seen_as = Vec::<Inspected>::new();
        for (mut record, mut seen) in records.into_iter().zip(inspected) {
            if seen.flaw.is_none() {
                continue;
            }
            // The scroll is a snapshot, and ingest may have stored a newer version since.
            if seen
                .position
                .is_some_and(|position| position >= Position::at(reading.opened - SKEW))
            {
                let Lookup::Found(current) = scroller.find(invocation, &record.uuid).await? else {
                    continue;
                };
                record = current;
                let again = operator
                    .store
                    .cache
                    .inspect(id, progress.extent, slice::from_ref(&record))
                    .await?[0];
                // What ingest has stored since may be newer even than that.
                if again.position != seen.position {
                    continue;
                }
                seen = again;
            } else {
                record.updated = reading.pass.plausible(record.updated);
            }
            let Some(flaw) = seen.flaw else { continue };
            let is_new = Some(record.updated) > progress.pointer
                && invocation.since(record.updated) < OVERDUE;
            if is_new && matches!(flaw, Flaw::Absent | Flaw::Differs) {
                continue;
            }
            if !reading.reported.contains(&record.uuid) {
                let (damage, note) = describe(flaw);
                self.found(damage, &record.uuid, note, self.repair);
            }
            if reading.reported.len() < MAX_REMEMBERED {
                reading.reported.insert(record.uuid.clone());
            }
            damaged.push(record);
            seen_as.push(seen);
        }
        if self.repair && !damaged.is_empty() {
            operator
                .write(invocation, id, |extent| {
                    operator
                        .store
                        .cache
                        .mend(invocation, id, extent, &damaged, &seen_as)
                })
                .await?;
            reading.check.mended = true;
        }

        if reading.pass.tally.read >= page.total {
            return Ok(Stage::Orphans {
                check: reading.check,
                above: Position::default(),
            });
        }
        let id = page
            .scroll_id
            .ok_or_else(|| Fault::outage("GOKb has more records, and gave no scrollId"))?;
        reading.pass.scroll = Some(Scroll {
            id,
            total: page.total,
        });
        Ok(Stage::Records(Box::new(reading)))
    }

    /// The next page. A call that failed after reading one has skipped it; the scroll then ends early, and is read again.
    async fn next_page(&self, scroller: &Scroller, reading: &mut Reading) -> Result<Page, Fault> {
        if let Some(scroll) = reading.pass.scroll.take() {
            match scroller
                .advance(self.invocation, &mut reading.pass, &scroll)
                .await
            {
                Ok(page) => return Ok(page),
                Err(fault) if reading.restarts >= MAX_RESTARTS => {
                    return Err(Fault::outage(format_args!(
                        "GOKb keeps losing the scroll ({fault}); use --restart"
                    )));
                }
                Err(_) => reading.restarts += 1,
            }
        }
        let from = reading.pass.from;
        reading.opened = self.invocation.now();
        let page = scroller.begin(self.invocation, &mut reading.pass).await?;
        if reading.pass.from != from {
            reading.restarts = 0;
        }
        Ok(page)
    }
}
