//! The poller's cursors, as an operator reads and moves them.

use std::sync::Arc;

use async_trait::async_trait;
use futures::future::try_join_all;
use jiff::Timestamp;
use shelfstream_delivery::operations::{BackfillRange, CursorInfo, Status, Watch};
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Fault, Invocation, random_id};

use crate::poller::{Backfill, Feed, Progress, QueuedBackfill};

pub struct Feeds(pub Arc<dyn Table>);

struct Position {
    feed: Feed,
    done_to: Option<Timestamp>,
    /// A cursor can be set before the poller is turned on.
    has_run: bool,
    under_way: Vec<String>,
}

impl Feeds {
    async fn positions(&self, invocation: &Invocation) -> Result<Vec<Position>, Fault> {
        try_join_all(Feed::all().map(|feed| self.position(invocation, feed))).await
    }

    async fn position(&self, invocation: &Invocation, feed: Feed) -> Result<Position, Fault> {
        let live = feed.cursor(self.0.clone()).read().await?;
        let backfills = feed.backfills(self.0.clone()).read().await?.state;
        let window = live
            .state
            .open
            .map(|(walk, _)| format!("reading {}, at record {}", walk.selection, walk.next_id));
        let backfill = backfills.first().map(|QueuedBackfill { walk, .. }| {
            format!(
                "backfills waiting: {}, the first for {}, at record {}",
                backfills.len(),
                walk.selection,
                walk.next_id
            )
        });
        let behind = if backfills.is_empty() {
            None
        } else {
            feed.held_up_by(&self.0, invocation).await?
        };
        let paused = behind.map(|behind| format!("the backfill is paused, because {behind}"));
        Ok(Position {
            feed,
            done_to: live.state.done_to,
            has_run: live.lease.is_some()
                || live.last_success.is_some()
                || live.last_error.is_some(),
            under_way: window.into_iter().chain(backfill).chain(paused).collect(),
        })
    }

    pub async fn cursors(&self, invocation: &Invocation) -> Result<Vec<CursorInfo>, Fault> {
        let info = |position: Position| CursorInfo {
            name: position.feed.name(),
            at: position.done_to,
            note: [vec!["on Sierra's clock".to_owned()], position.under_way]
                .concat()
                .join("; "),
        };
        let positions = self.positions(invocation).await?;
        Ok(positions.into_iter().map(info).collect())
    }

    pub async fn set(&self, name: &str, at: Timestamp) -> Result<(), Fault> {
        let moved = Progress {
            done_to: Some(at),
            memory: random_id(),
            ..Progress::default()
        };
        let replace = |progress: &mut Progress| {
            *progress = moved.clone();
            Ok(())
        };
        named(name)?
            .cursor(self.0.clone())
            .force_update(replace)
            .await
            .map(drop)
    }

    pub async fn backfill(&self, range: &BackfillRange) -> Result<String, Fault> {
        let feeds = match &range.only {
            Some(name) => vec![named(name)?],
            None => Feed::all().collect(),
        };
        let walks = Backfill::spanning(range.from, range.to)?
            .queue(&self.0, &feeds)
            .await?;
        let walks: Vec<_> = walks
            .iter()
            .map(|(feed, selection)| format!("{}: {selection}", feed.name()))
            .collect();
        Ok(format!("Queued for {}.", walks.join("; ")))
    }
}

fn named(name: &str) -> Result<Feed, Fault> {
    Feed::all().find(|feed| feed.name() == name).ok_or_else(|| {
        let names: Vec<_> = Feed::all().map(Feed::name).collect();
        Fault::bad_input(format_args!(
            "there is no feed {name:?}; the feeds are {}",
            names.join(", ")
        ))
    })
}

#[async_trait]
impl Watch for Feeds {
    async fn status(&self, invocation: &Invocation) -> Result<Status, Fault> {
        let mut status = Status::default();
        for Position {
            feed,
            done_to,
            has_run,
            under_way,
        } in self.positions(invocation).await?
        {
            let position = match done_to {
                Some(at) if has_run => {
                    let lag = invocation.since(at).as_secs();
                    status.lag_seconds = status.lag_seconds.max(Some(lag));
                    format!("published up to {at:.0}, {lag} s behind")
                }
                Some(at) => format!("not started; set to {at:.0}"),
                None => "not started".into(),
            };
            status
                .facts
                .push((feed.name(), [vec![position], under_way].concat().join("; ")));
        }
        Ok(status)
    }
}
