//! Ingest: copies what has changed in GOKb into the cache.

pub(crate) mod gokb;
mod page_size;
mod pass;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::join_all;
use serde::Serialize;
use serde_json::{Value, json};
use shelfstream_delivery::batch::Decision;
use shelfstream_delivery::cursor::{Cursor, Ending, Lease, Worked};
use shelfstream_delivery::newest::Newest;
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{
    Backends, Fault, Function, Invocation, SettingError, Settings, backoff,
};
use uuid::Uuid;

use self::gokb::{Page, Reader, Scroller, Unusable};
pub use self::page_size::PageSize;
use self::page_size::PageStart;
pub(crate) use self::pass::Scroll;
pub use self::pass::{Pass, SourceProgress};
use crate::PIPELINE;
use crate::cache::{Cache, Incoming, Purged};
use crate::config::{self, Config, Source};

/// How often one invocation starts a scroll again after losing it.
const RESTARTS: usize = 3;
/// After a failed write, how long the next writer is kept out, in case that write is still on its way.
pub(crate) const SETTLING_TIME: Duration = Duration::from_secs(5);
/// The id of a parked record that has none.
pub(crate) const NO_UUID: &str = "no uuid";

/// Builds the ingest function.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let full_read_days = settings.number("FULL_READ_DAYS", 7, 0..=3_650)? as u64;
    Ok(Box::new(Ingest {
        table: backends.table(settings.text("TABLE")?),
        cache: Cache::new(settings, backends)?,
        parking: Parking::new(PIPELINE, settings, backends)?,
        reader: Reader::new(settings, backends)?,
        full_read_every: (full_read_days > 0).then(|| Duration::from_secs(full_read_days * 86_400)),
    }))
}

/// A source's cursor.
pub fn cursor(table: Arc<dyn Table>, source: Uuid) -> Cursor<SourceProgress> {
    Cursor::new(table, &format!("source#{source}"))
}

struct Ingest {
    table: Arc<dyn Table>,
    cache: Cache,
    parking: Parking,
    reader: Reader,
    full_read_every: Option<Duration>,
}

#[derive(Serialize)]
struct Report<'a> {
    source: &'a str,
    id: Uuid,
    changed: usize,
    #[serde(flatten)]
    ending: Ending,
}

#[async_trait]
impl Function for Ingest {
    async fn invoke(&self, _: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let config = config::load(&*self.table).await?;
        let reports = join_all(
            config
                .sources
                .values()
                .map(|source| self.ingest(invocation, &config, source)),
        )
        .await;
        Ending::raise(reports.iter().map(|report| (report.source, &report.ending)))?;
        Ok(json!({"sources": reports}))
    }
}

impl Ingest {
    async fn ingest<'a>(
        &self,
        invocation: &Invocation,
        config: &Config,
        source: &'a Source,
    ) -> Report<'a> {
        let mut changed = 0;
        let worked = async {
            let scroller = self.reader.of(config, source)?;
            let Some(lease) = cursor(self.table.clone(), source.id())
                .lease(invocation)
                .await?
            else {
                return Ok(Worked::Busy);
            };
            let mut reading = Reading {
                ingest: self,
                invocation,
                source: source.id(),
                scroller,
                lease,
                changed: 0,
                writing: false,
            };
            let outcome = reading.read().await;
            changed = reading.changed;
            let rest = if reading.writing {
                SETTLING_TIME
            } else {
                Duration::ZERO
            };
            reading
                .lease
                .finish_after(invocation, outcome, rest)
                .await?;
            Ok(Worked::Done)
        };
        let ending = Ending::report(invocation, &source.name, worked.await);
        match cursor(self.table.clone(), source.id()).read().await {
            Ok(stored) => invocation
                .metrics
                .longest("Lag", stored.state.lag(invocation)),
            Err(fault) => tracing::warn!(source = source.name, reason = %fault, "lag not measured"),
        }
        Report {
            source: &source.name,
            id: source.id(),
            changed,
            ending,
        }
    }
}

/// What came of asking for a page, when no fault stopped the reading.
enum Fetched {
    Page(Page),
    /// A new scroll is worth opening.
    Lost(Fault),
    /// A new scroll is worth opening, and will have smaller pages.
    TooLarge(Fault),
}

/// One invocation's work on one source.
struct Reading<'a> {
    ingest: &'a Ingest,
    invocation: &'a Invocation,
    source: Uuid,
    scroller: Scroller,
    lease: Lease<SourceProgress>,
    changed: usize,
    /// A write to the cache has begun and is not confirmed.
    writing: bool,
}

impl Reading<'_> {
    async fn read(&mut self) -> Result<(), Fault> {
        let mut progress = self.lease.state().clone();
        self.writing = true;
        progress.extent = self
            .ingest
            .cache
            .recover(self.source, progress.extent)
            .await?;
        self.writing = false;
        if progress.pass.is_none() {
            progress.begin(
                self.invocation.now(),
                self.ingest.reader.overlap,
                self.ingest.full_read_every,
            );
        }
        // From here on the stored cursor has no scroll, because after a crash nobody knows how far that has moved.
        let mut scroll = progress.pass.as_mut().and_then(|pass| pass.scroll.take());
        self.lease.checkpoint(progress).await?;
        let mut restarts = backoff::delays(RESTARTS);
        let mut slowest_page = Duration::ZERO;
        // Why the latest page failed, if it did. Time that runs out now is no orderly pause.
        let mut failure = None;
        loop {
            let mut progress = self.lease.state().clone();
            let started = self.invocation.now();
            // A page cut off by the deadline would cost the scroll, and with it our place inside a large tie.
            if self.invocation.time_left() <= slowest_page * 2 {
                progress.pass.get_or_insert_default().scroll = scroll;
                self.lease.checkpoint(progress).await?;
                return Err(Fault::out_of_time().or_cause(failure));
            }
            let fetched = self.fetch(&mut progress, scroll.take()).await;
            let page = match fetched.map_err(|fault| fault.or_cause(failure.take()))? {
                Fetched::Page(page) => page,
                Fetched::Lost(fault) => {
                    tracing::warn!(source = %self.source, reason = %fault, "scroll lost");
                    self.lease.checkpoint(progress).await?;
                    failure = Some(fault.clone());
                    let wait = restarts.next().ok_or(fault)?;
                    tokio::time::sleep(wait.min(self.invocation.time_left())).await;
                    continue;
                }
                Fetched::TooLarge(fault) => {
                    tracing::warn!(source = %self.source, reason = %fault, "page size lowered");
                    self.lease.checkpoint(progress).await?;
                    failure = Some(fault);
                    continue;
                }
            };
            failure = None;
            let scroll_id = page.scroll_id.clone();
            let total = page.total;
            let pass = progress.pass.get_or_insert_default();
            let records = self.sift(pass, page).await?;
            let finished = pass.tally.read >= total;
            self.store(&mut progress, &records).await?;
            if finished {
                progress.complete(self.invocation.now());
                self.lease.checkpoint(progress).await?;
                return self.purge().await;
            }
            self.lease.checkpoint(progress).await?;
            let id = scroll_id
                .ok_or_else(|| Fault::outage("GOKb has more records, and gave no scrollId"))?;
            scroll = Some(Scroll { id, total });
            slowest_page = slowest_page.max(self.invocation.since(started));
        }
    }

    /// The next page of `scroll`, or the first of a new one.
    async fn fetch(
        &mut self,
        progress: &mut SourceProgress,
        scroll: Option<Scroll>,
    ) -> Result<Fetched, Fault> {
        let invocation = self.invocation;
        let max = self.ingest.reader.page_size;
        let page_size = &mut progress.page_size;
        let pass = progress.pass.get_or_insert_default();
        self.scroller.page_size = page_size.get(max);
        if scroll.is_none() && page_size.needs_canary() {
            self.scroller.send_canary(invocation).await?;
        }
        let offset = if scroll.is_some() { pass.tally.read } else { 0 };
        let started = invocation.now();
        let fetched = match &scroll {
            Some(scroll) => self.scroller.advance(invocation, pass, scroll).await,
            None => self.scroller.begin(invocation, pass).await,
        };
        let took = invocation.since(started);
        let fault = match fetched {
            Ok(page) => {
                page_size.note_success(page.records.len(), took, max);
                return Ok(Fetched::Page(page));
            }
            Err(fault) if fault.is_pause() => return Err(fault),
            Err(fault) => fault,
        };
        let page = PageStart {
            scroll_from: pass.from,
            offset,
        };
        match page_size.note_failure(page, &fault, took, max) {
            Decision::Split => Ok(Fetched::TooLarge(fault)),
            Decision::Probe => Ok(Fetched::Lost(fault)),
            // The client has retried a first page, but cannot retry a later one.
            _ if scroll.is_some() => Ok(Fetched::Lost(fault)),
            _ => Err(fault),
        }
    }

    async fn purge(&mut self) -> Result<(), Fault> {
        loop {
            self.writing = true;
            let purged = self
                .ingest
                .cache
                .purge(self.source, self.lease.state().extent)
                .await?;
            self.writing = false;
            if purged == Purged::All {
                return Ok(());
            }
            self.invocation.proceed()?;
        }
    }

    /// The newest copy of each record on a page. What cannot be cached is parked.
    async fn sift(&self, pass: &mut Pass, page: Page) -> Result<Vec<Incoming>, Fault> {
        let mut records = Newest::default();
        for raw in page.records {
            match gokb::read(&raw, self.scroller.kind) {
                Ok(mut record) => {
                    record.updated = pass.plausible(record.updated);
                    pass.saw(Some(record.updated));
                    records.offer(record.uuid.clone(), record, |record| record.updated);
                }
                Err(Unusable {
                    uuid,
                    updated,
                    fault,
                }) => {
                    pass.saw(updated);
                    let stage = format!("ingest/{}", self.source);
                    let id = uuid.unwrap_or_else(|| NO_UUID.into());
                    let request = ParkRequest {
                        stage,
                        id,
                        payload: raw.get().to_owned().into(),
                    };
                    self.ingest
                        .parking
                        .park(self.invocation, request, &fault)
                        .await?;
                }
            }
        }
        Ok(records.into_vec())
    }

    async fn store(
        &mut self,
        progress: &mut SourceProgress,
        records: &[Incoming],
    ) -> Result<(), Fault> {
        self.writing = true;
        let (extent, changed) = self
            .ingest
            .cache
            .store(self.invocation, self.source, progress.extent, records)
            .await?;
        self.writing = false;
        progress.extent = extent;
        self.changed += changed;
        self.invocation.metrics.count("Delivered", changed);
        Ok(())
    }
}
