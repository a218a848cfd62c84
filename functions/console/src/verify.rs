//! Running a pipeline's comparison a page at a time, so that it can be stopped and taken up again.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use shelfstream_delivery::cursor::Cursor;
use shelfstream_delivery::operations::{Finding, Mismatch, Operations};
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Fault, Invocation};

/// What a comparison has found so far, over all the runs it has taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// Records looked at.
    pub checked: usize,
    /// See [`Mismatch::Missing`].
    pub missing: usize,
    /// See [`Mismatch::Stale`].
    pub stale: usize,
    /// See [`Mismatch::Orphaned`].
    pub orphaned: usize,
    /// How many of those were sent through again.
    pub repaired: usize,
}

impl Totals {
    /// How many records differ.
    pub fn damaged(self) -> usize {
        self.missing + self.stale + self.orphaned
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Progress {
    place: Option<Value>,
    totals: Totals,
}

/// What is left to compare after a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remaining {
    /// At least one page.
    MorePages,
    /// That was the last.
    Nothing,
}

/// One comparison of one pipeline.
pub struct Verification<'a> {
    operations: &'a dyn Operations,
    cursor: Cursor<Progress>,
    progress: Progress,
    repair: bool,
}

impl<'a> Verification<'a> {
    /// Takes up an unfinished one, unless told to `restart`. Repairing has a place of its own, since it must not pass
    /// over what a run that only looked has passed.
    pub async fn open(
        operations: &'a dyn Operations,
        table: Arc<dyn Table>,
        repair: bool,
        restart: bool,
    ) -> Result<Self, Fault> {
        let cursor = Cursor::new(table, if repair { "verify-repair" } else { "verify" });
        let progress = if restart {
            Progress::default()
        } else {
            cursor.read().await?.state
        };
        Ok(Self {
            operations,
            cursor,
            progress,
            repair,
        })
    }

    /// The totals so far.
    pub fn totals(&self) -> Totals {
        self.progress.totals
    }

    /// Compares the next page. Findings go to `found` before the place is stored.
    pub async fn step(
        &mut self,
        invocation: &Invocation,
        mut found: impl FnMut(&Finding),
    ) -> Result<Remaining, Fault> {
        let page = self
            .operations
            .verify(invocation, self.progress.place.clone(), self.repair)
            .await?;
        let mut totals = self.progress.totals;
        totals.checked += page.checked;
        for finding in &page.findings {
            found(finding);
            totals.repaired += usize::from(finding.repaired);
            *match finding.damage {
                Mismatch::Missing => &mut totals.missing,
                Mismatch::Stale => &mut totals.stale,
                Mismatch::Orphaned => &mut totals.orphaned,
            } += 1;
        }
        self.progress = Progress {
            place: page.next,
            totals,
        };
        let more = self.progress.place.is_some();
        let store = |stored: &mut Progress| {
            *stored = if more {
                self.progress.clone()
            } else {
                Progress::default()
            };
            Ok(())
        };
        self.cursor.force_update(store).await?;
        Ok(if more {
            Remaining::MorePages
        } else {
            Remaining::Nothing
        })
    }
}
