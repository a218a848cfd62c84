//! Paging through a selection, although Sierra may fail on a large page or on any page with one certain record.
//!
//! A page that fails is halved. When even a page of one record fails, the record's number is still unknown, so it is
//! found by asking for ranges of numbers. With the cursor at 100 and record 105 at fault:
//!
//! | Asked for | Reply |
//! |---|---|
//! | `[100,]`, one record | fails |
//! | `[100,100]`, then `[101,102]` | nothing |
//! | `[103,106]` | fails |
//! | `[103,104]` | nothing |
//! | `[105,106]`, then `[105,105]` twice, with a canary between | fails |
//!
//! Paging then goes on from 106. Every request is one step, so that the caller can store the search as it goes.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use shelfstream_delivery::batch::{Bisection, Decision, Evidence, Probe, SizeLimit, decide};
use shelfstream_delivery::http::Retry;
use shelfstream_delivery::{Fault, Invocation};
use shelfstream_records::Resource;

use crate::api::{Listed, Page, RequestKind, Selection, Sierra};

/// Above every record number, and within the 32 bits that Sierra reads one into.
const HIGHEST_ID: u64 = 999_999_999;
const MAX_REMEMBERED_IDS: usize = 100;

/// A walk through one selection, by record number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Walk {
    /// Fixed for the whole walk.
    pub selection: Selection,
    /// Everything below this number has been published or parked.
    pub next_id: u64,
}

/// What failed pages have shown. As a rule it is the default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Paging {
    size: SizeLimit,
    /// The search among a page's records.
    records: Bisection,
    /// The search among record numbers, once a page of one has failed.
    numbers: Option<Bisection>,
    /// How long the last failed page took.
    failed_after: Duration,
    /// The number whose range of one has just failed.
    suspect: Option<u64>,
    /// Numbers that could not be listed. Windows overlap, so each is met again, and need not be searched for again.
    unlistable: Vec<u64>,
}

/// What one request came to.
pub(crate) enum Step {
    /// Records, which the walk has moved past. There are none if it has only moved past a range of numbers.
    Records(Vec<Listed>),
    /// A record that Sierra cannot list while it lists others. The walk has moved past it.
    Unlistable(u64, Fault),
    /// The page failed, and the next is narrower.
    Searching(Fault),
    /// The selection holds no more.
    End,
}

impl Paging {
    /// Whether there is nothing to store.
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    fn next_page(&self, from_id: u64, max_records: usize) -> Page {
        if self.is_suspect(from_id) {
            return Page {
                from_id,
                to_id: Some(from_id),
                limit: 1,
            };
        }
        let before_unlistable = self
            .unlistable
            .iter()
            .filter(|id| **id > from_id)
            .min()
            .map(|id| id - 1);
        let searched_to = self.numbers.map(|numbers| {
            let span = numbers.size(usize::MAX) as u64;
            from_id.saturating_add(span - 1).min(HIGHEST_ID)
        });
        Page {
            from_id,
            to_id: before_unlistable.into_iter().chain(searched_to).min(),
            limit: match self.numbers {
                Some(_) => 1,
                None => self.records.size(self.size.get(max_records)),
            },
        }
    }

    fn is_suspect(&self, id: u64) -> bool {
        self.suspect == Some(id) || self.unlistable.contains(&id)
    }

    fn is_searching(&self) -> bool {
        self.records.is_searching() || self.numbers.is_some()
    }

    fn end_search(&mut self) {
        *self = Self {
            size: self.size,
            unlistable: std::mem::take(&mut self.unlistable),
            ..Self::default()
        };
    }

    fn note_records(&mut self, count: usize, took: Duration, max_records: usize) {
        if self.numbers.is_some() {
            // The record that failed has been listed after all.
            return self.end_search();
        }
        let was_searching = self.records.is_searching();
        match self.records.passed(count) {
            Some(working_size) => self.size.lower(working_size, self.failed_after),
            None if was_searching => {}
            None => self.size.passed(count, took, max_records),
        }
    }

    fn note_empty_range(&mut self, from_id: u64, to_id: u64) {
        if to_id >= HIGHEST_ID {
            self.numbers = None;
        } else if let Some(numbers) = &mut self.numbers {
            numbers.passed(span(from_id, to_id));
            if *numbers == Bisection::default() {
                *numbers = Bisection::from_one();
            }
        }
    }

    fn narrow(&mut self, page: Page, fault: &Fault, took: Duration) {
        self.failed_after = took;
        match (&mut self.numbers, page.to_id) {
            (Some(numbers), Some(to_id)) => numbers.failed(span(page.from_id, to_id), fault),
            _ if page.limit > 1 => self.records.failed(page.limit, fault),
            _ => self.numbers = Some(Bisection::from_one()),
        }
    }

    fn note_unlistable(&mut self, id: u64) {
        self.end_search();
        self.unlistable.retain(|other| *other != id);
        self.unlistable.insert(0, id);
        self.unlistable.truncate(MAX_REMEMBERED_IDS);
    }
}

fn span(from_id: u64, to_id: u64) -> usize {
    usize::try_from(to_id - from_id + 1).unwrap_or(usize::MAX)
}

/// Lists one resource.
pub(crate) struct Lister<'a> {
    pub invocation: &'a Invocation,
    pub sierra: &'a Sierra,
    pub resource: Resource,
    pub max_records: usize,
}

impl Lister<'_> {
    /// Asks for one page, and moves `walk` and `paging` on in memory.
    pub async fn step(&self, walk: &mut Walk, paging: &mut Paging) -> Result<Step, Fault> {
        let page = paging.next_page(walk.next_id, self.max_records);
        let mut evidence = Evidence {
            // However small its limit, a page can fail for any number in its range.
            records: page
                .to_id
                .map_or(usize::MAX, |to_id| span(page.from_id, to_id)),
            failed_alone_before: paging.is_suspect(page.from_id),
            ..Evidence::default()
        };
        // One that is parked already needs less proof, and must cost little: every tick can meet it.
        let new_suspect = paging.suspect.filter(|id| *id == page.from_id);
        if evidence.failed_alone_before {
            self.probe(walk.selection, new_suspect).await?;
            evidence.probe = Probe::Passed;
        }
        let is_part = paging.is_searching() || evidence.failed_alone_before;
        let retry = if is_part && new_suspect.is_none() {
            Retry::WhenBusy
        } else {
            Retry::Always
        };
        let started = self.invocation.now();
        let listed = self.list(walk.selection, page, retry).await;
        let took = self.invocation.since(started);
        let fault = match listed {
            Ok(records) => return Ok(self.advance(walk, paging, page, records, took)),
            Err(fault) => fault,
        };
        if decide(&fault, evidence) == Decision::Probe {
            let probed = self.probe(walk.selection, None).await;
            probed.map_err(|other| {
                if other.may_depend_on_request() {
                    fault.clone()
                } else {
                    other.or_cause(Some(fault.clone()))
                }
            })?;
            evidence.probe = Probe::Passed;
        }
        match decide(&fault, evidence) {
            Decision::Split if page.from_id <= HIGHEST_ID || page.limit > 1 => {
                paging.narrow(page, &fault, took)
            }
            Decision::Confirm => paging.suspect = Some(page.from_id),
            Decision::Park => {
                paging.note_unlistable(page.from_id);
                walk.next_id += 1;
                return Ok(Step::Unlistable(page.from_id, fault));
            }
            _ => return Err(fault),
        }
        Ok(Step::Searching(fault))
    }

    fn advance(
        &self,
        walk: &mut Walk,
        paging: &mut Paging,
        page: Page,
        records: Vec<Listed>,
        took: Duration,
    ) -> Step {
        paging.suspect = None;
        paging.unlistable.retain(|id| *id != page.from_id);
        match (records.last(), page.to_id) {
            (Some(last), _) => {
                walk.next_id = last.id + 1;
                paging.note_records(records.len(), took, self.max_records);
            }
            (None, Some(to_id)) => {
                walk.next_id = to_id + 1;
                paging.note_empty_range(page.from_id, to_id);
            }
            (None, None) => {
                paging.end_search();
                return Step::End;
            }
        }
        Step::Records(records)
    }

    /// Fails unless Sierra answers this very selection for a range that holds nothing. Before a record is blamed, it
    /// must also list another, if it has one.
    async fn probe(&self, selection: Selection, suspect: Option<u64>) -> Result<(), Fault> {
        let no_record = Page {
            from_id: 0,
            to_id: Some(0),
            limit: 1,
        };
        self.list(selection, no_record, Retry::WhenBusy).await?;
        if let Some(id) = suspect {
            self.sierra
                .canary(
                    self.invocation,
                    self.resource,
                    RequestKind::Listing(selection),
                    id,
                )
                .await?;
        }
        Ok(())
    }

    async fn list(
        &self,
        selection: Selection,
        page: Page,
        retry: Retry,
    ) -> Result<Vec<Listed>, Fault> {
        self.sierra
            .list_page(self.invocation, self.resource, selection, page, retry)
            .await
    }
}
