//! The poller: publishes the ids of records that Sierra shows as changed.
//!
//! It pages by id range within a fixed window. A record that leaves the window while we page moves no other record,
//! as it would with offsets, and a later window or the sweep of deletions has it.

mod event;
mod published;
mod reader;
mod window;

use std::sync::Arc;

use async_trait::async_trait;
use futures::future::join_all;
use serde::Serialize;
use serde_json::{Value, json};
use shelfstream_delivery::backpressure::Behind;
use shelfstream_delivery::cursor::{Cursor, Ending};
use shelfstream_delivery::heartbeat::Heartbeat;
use shelfstream_delivery::parking::Parking;
use shelfstream_delivery::publish::Stream;
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{
    Backends, Fault, FaultKind, Function, Invocation, SettingError, Settings,
};
use shelfstream_records::PerResource;

pub(crate) use self::event::Backfill;
pub use self::event::Feed;
use self::event::Order;
use self::reader::FeedReader;
use self::window::Timing;
pub use self::window::{Change, Progress, QueuedBackfill};
use crate::PIPELINE;
use crate::api::{MAX_PAGE, Selection, Sierra};
use crate::listing::Lister;
pub use crate::listing::{Paging, Walk};

const MAX_WAITING_BACKFILLS: usize = 100;

/// Builds the poller.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    Ok(Box::new(Poller {
        sierra: Sierra::new(settings, backends)?,
        table: backends.table(settings.text("TABLE")?),
        id_streams: PerResource::new(
            backends.stream(settings.text("BIB_ID_STREAM")?),
            backends.stream(settings.text("ITEM_ID_STREAM")?),
        ),
        parking: Parking::new(PIPELINE, settings, backends)?,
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
    pub fn backfills(self, table: Arc<dyn Table>) -> Cursor<Vec<QueuedBackfill>> {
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
    id_streams: PerResource<Arc<dyn Stream>>,
    parking: Parking,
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
                .force_update(|queue| enqueue(queue, *selection))
                .await?;
        }
        Ok(walks)
    }
}

fn enqueue(queue: &mut Vec<QueuedBackfill>, selection: Selection) -> Result<(), Fault> {
    // Lambda can deliver one event twice.
    if !queue
        .iter()
        .any(|queued| queued.walk.selection == selection)
    {
        queue.push(QueuedBackfill {
            walk: Walk {
                selection,
                next_id: 0,
            },
            paging: Paging::default(),
        });
    }
    if queue.len() > MAX_WAITING_BACKFILLS {
        return Err(Fault::bad_input(format_args!(
            "{MAX_WAITING_BACKFILLS} backfills are waiting already"
        )));
    }
    Ok(())
}

impl Poller {
    fn reader<'a>(&'a self, invocation: &'a Invocation, feed: Feed) -> FeedReader<'a> {
        FeedReader {
            lister: Lister {
                invocation,
                sierra: &self.sierra,
                resource: feed.resource,
                max_records: self.page_size,
            },
            feed,
            table: &self.table,
            id_stream: &*self.id_streams[feed.resource],
            parking: &self.parking,
            timing: self.timing,
            published: 0,
            failure: None,
        }
    }

    async fn follow(&self, invocation: &Invocation, feed: Feed) -> Report {
        let mut reader = self.reader(invocation, feed);
        let ending = Ending::report(invocation, &feed.name(), reader.follow().await);
        Report {
            feed: feed.name(),
            published: reader.published,
            ending,
            waiting: None,
        }
    }

    /// Works on the feed's backfills, if it has any.
    async fn backfill(&self, invocation: &Invocation, feed: Feed) -> Option<Report> {
        let mut reader = self.reader(invocation, feed);
        let worked = match feed.backfills(self.table.clone()).read().await {
            Ok(stored) if stored.state.is_empty() => return None,
            Ok(_) => reader.backfill().await,
            Err(fault) => Err(fault),
        };
        let name = format!("{}-backfill", feed.name());
        let waiting = worked
            .as_ref()
            .err()
            .filter(|fault| fault.kind == FaultKind::Waiting)
            .map(Fault::to_string);
        let ending = Ending::report(invocation, &name, worked);
        Some(Report {
            feed: name,
            published: reader.published,
            ending,
            waiting,
        })
    }
}
