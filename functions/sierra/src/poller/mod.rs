//! The poller: publishes the ids of records that Sierra shows as changed.
//!
//! It pages by id range within a fixed window. A record that leaves the window while we page moves no other record,
//! as it would with offsets, and a later window or the sweep of deletions has it.

mod event;
mod memory;
mod window;

use std::sync::Arc;

use async_trait::async_trait;
use futures::future::join_all;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value, json};
use shelfstream_delivery::backpressure::Behind;
use shelfstream_delivery::cursor::{Cursor, Ending, Lease};
use shelfstream_delivery::heartbeat::Heartbeat;
use shelfstream_delivery::publish::Stream;
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{
    Backends, Fault, FaultKind, Function, Invocation, SettingError, Settings,
};

pub(crate) use self::event::Backfill;
pub use self::event::Feed;
use self::event::Order;
use self::memory::Memory;
use self::window::Timing;
pub use self::window::{Change, Progress, Walk};
use crate::api::{Listed, MAX_PAGE, Selection, Sierra};
use crate::ids;

const MAX_WAITING_BACKFILLS: usize = 100;

/// Builds the poller.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    Ok(Box::new(Poller {
        sierra: Sierra::new(settings, backends)?,
        table: backends.table(settings.text("TABLE")?),
        id_streams: [
            backends.stream(settings.text("BIB_ID_STREAM")?),
            backends.stream(settings.text("ITEM_ID_STREAM")?),
        ],
        page_size: settings.number("PAGE_SIZE", MAX_PAGE, 1..=MAX_PAGE)?,
        timing: Timing {
            lag: settings.seconds("LAG_SECONDS", 30, 1..=3_600)?,
            overlap: settings.seconds("OVERLAP_SECONDS", 600, 0..=86_400)?,
        },
    }))
}

impl Feed {
    /// The live cursor.
    pub fn cursor(self, table: Arc<dyn Table>) -> Cursor<Progress> {
        Cursor::new(table, &self.name())
    }

    /// The backfills that are waiting, the first of them under way.
    pub fn backfills(self, table: Arc<dyn Table>) -> Cursor<Vec<Walk>> {
        Cursor::new(table, &format!("{}-backfill", self.name()))
    }

    /// The stage that its backfills wait for, if one is behind.
    pub(crate) async fn held_up_by(
        self,
        table: &Arc<dyn Table>,
        invocation: &Invocation,
    ) -> Result<Option<Behind>, Fault> {
        let stages = ["retriever", "poster"]
            .map(|stage| format!("sierra-{}-{stage}", self.resource.singular()));
        Ok(Behind::among(
            &stages,
            &Heartbeat::all(&**table).await?,
            invocation.now(),
        ))
    }
}

struct Poller {
    sierra: Sierra,
    table: Arc<dyn Table>,
    /// By resource.
    id_streams: [Arc<dyn Stream>; 2],
    page_size: usize,
    timing: Timing,
}

#[derive(Serialize)]
struct Report {
    feed: String,
    published: usize,
    #[serde(flatten)]
    ending: Ending,
    /// Why a backfill was paused, unless it was for lack of time.
    #[serde(skip_serializing_if = "Option::is_none")]
    waiting: Option<String>,
}

#[async_trait]
impl Function for Poller {
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let order = Order::parse(event)?;
        if let Some(backfill) = order.backfill {
            backfill.queue(&self.table, &order.feeds).await?;
        }
        // Live feeds go first, and have their own leases: while a backfill uses up this invocation, later ticks
        // keep them moving.
        let live = order.feeds.iter().filter(|_| order.backfill.is_none());
        let mut reports = join_all(live.map(|feed| self.follow(invocation, *feed))).await;
        reports.extend(
            join_all(
                order
                    .feeds
                    .iter()
                    .map(|feed| self.backfill(invocation, *feed)),
            )
            .await
            .into_iter()
            .flatten(),
        );
        Ending::raise(
            reports
                .iter()
                .map(|report| (report.feed.as_str(), &report.ending)),
        )?;
        Ok(json!({"feeds": reports}))
    }
}

impl Backfill {
    /// Leaves it for the next ticks, and gives what each feed is to read.
    pub async fn queue(
        self,
        table: &Arc<dyn Table>,
        feeds: &[Feed],
    ) -> Result<Vec<(Feed, Selection)>, Fault> {
        let walks: Vec<_> = feeds
            .iter()
            .filter_map(|feed| Some((*feed, self.selection(*feed, feeds)?)))
            .collect();
        for (feed, selection) in &walks {
            feed.backfills(table.clone())
                .force_update(|walks| enqueue(walks, *selection))
                .await?;
        }
        Ok(walks)
    }
}

fn enqueue(walks: &mut Vec<Walk>, selection: Selection) -> Result<(), Fault> {
    // Lambda can deliver one event twice.
    if !walks.iter().any(|walk| walk.selection == selection) {
        walks.push(Walk {
            selection,
            next_id: 0,
        });
    }
    if walks.len() > MAX_WAITING_BACKFILLS {
        return Err(Fault::bad_input(format_args!(
            "{MAX_WAITING_BACKFILLS} backfills are waiting already"
        )));
    }
    Ok(())
}

impl Poller {
    async fn follow(&self, invocation: &Invocation, feed: Feed) -> Report {
        let mut published = 0;
        let worked = async {
            let Some(mut lease) = feed.cursor(self.table.clone()).lease(invocation).await? else {
                return Ok(false);
            };
            let outcome = self
                .catch_up(invocation, feed, &mut lease, &mut published)
                .await;
            if let Some(done_to) = lease.state().done_to {
                invocation.metrics.longest("Lag", invocation.since(done_to));
            }
            lease.finish(invocation, outcome).await.map(|()| true)
        };
        let ending = Ending::of(invocation, &feed.name(), worked.await);
        Report {
            feed: feed.name(),
            published,
            ending,
            waiting: None,
        }
    }

    async fn catch_up(
        &self,
        invocation: &Invocation,
        feed: Feed,
        lease: &mut Lease<Progress>,
        published: &mut usize,
    ) -> Result<(), Fault> {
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
            self.read_window(invocation, feed, lease, walk, to, published)
                .await?;
        }
        let (walk, to) = self.timing.next(
            feed.change,
            lease.state().done_to,
            self.sierra.clock(invocation).await?,
        );
        self.read_window(invocation, feed, lease, walk, to, published)
            .await
    }

    async fn read_window(
        &self,
        invocation: &Invocation,
        feed: Feed,
        lease: &mut Lease<Progress>,
        mut walk: Walk,
        to: Timestamp,
        published: &mut usize,
    ) -> Result<(), Fault> {
        let progress = lease.state().clone();
        let done_to = progress.done_to.unwrap_or(to);
        let memory = Memory {
            table: self.table.clone(),
            name: format!("{}#{}", feed.name(), progress.memory),
            earlier: self.timing.selection(feed.change, done_to, done_to),
            later: self.timing.selection(feed.change, to, to),
        };
        while let Some(page) = self.page(invocation, feed, &mut walk).await? {
            let fresh = memory.unpublished(&page).await?;
            *published += self.publish(invocation, feed, &fresh).await?;
            memory.remember(invocation, &fresh).await?;
            lease
                .checkpoint(Progress {
                    open: Some((walk, to)),
                    ..progress
                })
                .await?;
        }
        lease
            .checkpoint(Progress {
                done_to: Some(to),
                open: None,
                ..progress
            })
            .await
    }

    /// Works on the feed's backfills, if it has any.
    async fn backfill(&self, invocation: &Invocation, feed: Feed) -> Option<Report> {
        let (cursor, name) = (
            feed.backfills(self.table.clone()),
            format!("{}-backfill", feed.name()),
        );
        let queued = cursor.read().await;
        if queued.as_ref().is_ok_and(|stored| stored.state.is_empty()) {
            return None;
        }
        let mut published = 0;
        let worked = async {
            queued?;
            let Some(mut lease) = cursor.lease(invocation).await? else {
                return Ok(false);
            };
            let outcome = self
                .drain(invocation, feed, &mut lease, &mut published)
                .await;
            lease.finish(invocation, outcome).await.map(|()| true)
        };
        let worked = worked.await;
        let waiting = worked
            .as_ref()
            .err()
            .filter(|fault| fault.kind == FaultKind::Waiting)
            .map(Fault::to_string);
        let ending = Ending::of(invocation, &name, worked);
        Some(Report {
            feed: name,
            published,
            ending,
            waiting,
        })
    }

    async fn drain(
        &self,
        invocation: &Invocation,
        feed: Feed,
        lease: &mut Lease<Vec<Walk>>,
        published: &mut usize,
    ) -> Result<(), Fault> {
        let mut walks = lease.state().clone();
        while let Some(walk) = walks.first_mut() {
            if let Some(behind) = feed.held_up_by(&self.table, invocation).await? {
                return Err(Fault::waiting(behind));
            }
            match self.page(invocation, feed, walk).await? {
                Some(page) => *published += self.publish(invocation, feed, &page).await?,
                None => drop(walks.remove(0)),
            }
            lease.checkpoint(walks.clone()).await?;
        }
        Ok(())
    }

    /// The walk's next page, with `walk` moved past it in memory only.
    async fn page(
        &self,
        invocation: &Invocation,
        feed: Feed,
        walk: &mut Walk,
    ) -> Result<Option<Vec<Listed>>, Fault> {
        let page = self
            .sierra
            .list(
                invocation,
                feed.resource,
                walk.selection,
                walk.next_id,
                self.page_size,
            )
            .await?;
        let Some(last) = page.last() else {
            return Ok(None);
        };
        walk.next_id = last.id + 1;
        Ok(Some(page))
    }

    async fn publish(
        &self,
        invocation: &Invocation,
        feed: Feed,
        records: &[Listed],
    ) -> Result<usize, Fault> {
        let stream = &*self.id_streams[feed.resource as usize];
        ids::request(
            invocation,
            stream,
            records.iter().map(|record| record.id).collect(),
        )
        .await?;
        invocation.metrics.count("Delivered", records.len());
        Ok(records.len())
    }
}
