//! One feed's work in one invocation: list, publish, checkpoint.

use std::sync::Arc;

use jiff::Timestamp;
use shelfstream_delivery::Fault;
use shelfstream_delivery::cursor::{Lease, Worked};
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::publish::Stream;
use shelfstream_delivery::table::Table;
use shelfstream_records::encode_id;

use super::event::Feed;
use super::published::PublishedLog;
use super::window::{Progress, QueuedBackfill, Timing};
use crate::api::Listed;
use crate::ids;
use crate::listing::{Lister, Paging, Step, Walk};

pub(super) struct FeedReader<'a> {
    pub lister: Lister<'a>,
    pub feed: Feed,
    pub table: &'a Arc<dyn Table>,
    pub id_stream: &'a dyn Stream,
    pub parking: &'a Parking,
    pub timing: Timing,
    /// How many ids it has published.
    pub published: usize,
    /// The fault of the last page, while the search for its cause goes on.
    pub failure: Option<Fault>,
}

impl FeedReader<'_> {
    /// Brings the live cursor up to date.
    pub async fn follow(&mut self) -> Result<Worked, Fault> {
        let invocation = self.lister.invocation;
        let Some(mut lease) = self
            .feed
            .cursor(self.table.clone())
            .lease(invocation)
            .await?
        else {
            return Ok(Worked::Busy);
        };
        let outcome = self.catch_up(&mut lease).await;
        if let Some(done_to) = lease.state().done_to {
            invocation.metrics.longest("Lag", invocation.since(done_to));
        }
        lease
            .finish(invocation, outcome)
            .await
            .map(|()| Worked::Done)
    }

    async fn catch_up(&mut self, lease: &mut Lease<Progress>) -> Result<(), Fault> {
        let invocation = self.lister.invocation;
        if lease.state().done_to.is_none() {
            // Stored before Sierra is asked anything, so that changes made during an outage on the first day, or
            // while the credentials are still wrong, are not skipped.
            lease
                .checkpoint(Progress {
                    done_to: Some(invocation.now()),
                    ..lease.state().clone()
                })
                .await?;
        }
        if let Some((walk, to)) = lease.state().open {
            self.read_window(lease, walk, to).await?;
        }
        let now = self.lister.sierra.clock(invocation).await?;
        let (walk, to) = self
            .timing
            .next(self.feed.change, lease.state().done_to, now);
        self.read_window(lease, walk, to).await
    }

    async fn read_window(
        &mut self,
        lease: &mut Lease<Progress>,
        mut walk: Walk,
        to: Timestamp,
    ) -> Result<(), Fault> {
        let mut progress = lease.state().clone();
        let done_to = progress.done_to.unwrap_or(to);
        let log = PublishedLog {
            table: self.table.clone(),
            name: format!("{}#{}", self.feed.name(), progress.memory),
            earlier: self.timing.selection(self.feed.change, done_to, done_to),
            later: self.timing.selection(self.feed.change, to, to),
        };
        while let Some(page) = self.next_page(&mut walk, &mut progress.paging).await? {
            let fresh = log.unpublished(&page).await?;
            self.publish(&fresh).await?;
            log.remember(self.lister.invocation, &fresh).await?;
            progress.open = Some((walk, to));
            lease.checkpoint(progress.clone()).await?;
        }
        progress.done_to = Some(to);
        progress.open = None;
        lease.checkpoint(progress).await
    }

    /// Works through the waiting backfills.
    pub async fn backfill(&mut self) -> Result<Worked, Fault> {
        let invocation = self.lister.invocation;
        let Some(mut lease) = self
            .feed
            .backfills(self.table.clone())
            .lease(invocation)
            .await?
        else {
            return Ok(Worked::Busy);
        };
        let outcome = self.drain(&mut lease).await;
        lease
            .finish(invocation, outcome)
            .await
            .map(|()| Worked::Done)
    }

    async fn drain(&mut self, lease: &mut Lease<Vec<QueuedBackfill>>) -> Result<(), Fault> {
        let mut queue = lease.state().clone();
        while let Some(QueuedBackfill { walk, paging }) = queue.first_mut() {
            if let Some(behind) = self
                .feed
                .held_up_by(self.table, self.lister.invocation)
                .await?
            {
                return Err(Fault::waiting(behind));
            }
            match self.next_page(walk, paging).await? {
                Some(page) => self.publish(&page).await?,
                None => drop(queue.remove(0)),
            }
            lease.checkpoint(queue.clone()).await?;
        }
        Ok(())
    }

    /// The records of the walk's next request, which are none while a failure is looked into. Nothing at the end.
    async fn next_page(
        &mut self,
        walk: &mut Walk,
        paging: &mut Paging,
    ) -> Result<Option<Vec<Listed>>, Fault> {
        let step = self.lister.step(walk, paging).await;
        match step.map_err(|fault| fault.or_cause(self.failure.take()))? {
            Step::End => return Ok(None),
            Step::Records(records) if !records.is_empty() => {
                self.failure = None;
                return Ok(Some(records));
            }
            Step::Records(_) => {}
            Step::Searching(fault) => self.failure = Some(fault),
            Step::Unlistable(id, fault) => {
                self.failure = None;
                self.park(id, &fault).await?;
            }
        }
        Ok(Some(Vec::new()))
    }

    async fn park(&self, id: u64, why: &Fault) -> Result<(), Fault> {
        let id = id.to_string();
        let request = ParkRequest {
            stage: format!("poller/{}", self.feed.resource),
            payload: encode_id(&id)?.into(),
            id,
        };
        self.parking
            .park(self.lister.invocation, request, why)
            .await
    }

    async fn publish(&mut self, records: &[Listed]) -> Result<(), Fault> {
        let invocation = self.lister.invocation;
        ids::request(
            invocation,
            self.id_stream,
            records.iter().map(|record| record.id).collect(),
        )
        .await?;
        invocation.metrics.count("Delivered", records.len());
        self.published += records.len();
        Ok(())
    }
}
