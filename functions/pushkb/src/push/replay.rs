//! Requests to send a package, or everything, again. PushKB calls them temporary push tasks.
//!
//! A task's requests share one row, so that the duplicate check and the cap hold under concurrency. The task's own
//! worker serves them between its other chunks, so a replay can never overtake a newer version.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::cursor::Cursor;
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Fault, random_id};
use uuid::Uuid;

use crate::config::derive;
use crate::position::Position;

/// FOLIO asks once for each package that is switched on, and never again, so the cap is as high as a row allows.
pub const MAX_PENDING: usize = 1_000;
/// A uuid has 36.
pub const MAX_PACKAGE_BYTES: usize = 100;

/// Far more than GOKb's clock can be ahead of ours.
const SKEW: Duration = Duration::from_secs(86_400);

/// A range of GOKb's times, both ends included. By default it is all of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    /// The earliest.
    pub from: Option<Timestamp>,
    /// The latest.
    pub to: Option<Timestamp>,
}

impl Window {
    pub(super) fn holds(self, updated: Timestamp) -> bool {
        self.from.is_none_or(|from| from <= updated) && self.to.is_none_or(|to| updated <= to)
    }

    /// Nothing in the window is this low in the cache, since a change is ingested after it is made.
    pub(super) fn floor(self) -> Position {
        self.from
            .and_then(|from| from.checked_sub(SKEW).ok())
            .map(Position::at)
            .unwrap_or_default()
    }

    fn widened(self, other: Self) -> Self {
        Self {
            from: self.from.min(other.from),
            to: self.to.zip(other.to).map(|(one, other)| one.max(other)),
        }
    }

    fn is_whole(&self) -> bool {
        *self == Self::default()
    }
}

/// A pending request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// The package's uuid, or nothing for all records.
    pub package: Option<String>,
    /// Replaced whenever the request is made again.
    pub ticket: Uuid,
    /// Only what GOKb last changed in this range.
    #[serde(default, skip_serializing_if = "Window::is_whole")]
    pub window: Window,
}

/// What came of asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asked {
    /// The request is new.
    Queued,
    /// It was pending. If its replay has begun, another follows: the package may have been paused again meanwhile.
    Pending,
}

/// A task's pending requests, oldest first.
pub fn queue(table: Arc<dyn Table>, task: Uuid) -> Cursor<Vec<Request>> {
    Cursor::new(table, &format!("replays#{task}"))
}

/// The id of a temporary task. It does not depend on the parent's pointers.
pub fn id(task: Uuid, package: Option<&str>) -> Uuid {
    derive(&format!(
        "temporary_push_task:{task}:{}",
        package.unwrap_or_default()
    ))
}

/// Asks for a replay. A full queue is a rejection. A pending request is widened to take in `window`.
pub async fn ask(
    table: Arc<dyn Table>,
    task: Uuid,
    package: Option<String>,
    window: Window,
) -> Result<Asked, Fault> {
    let if_new = random_id();
    let if_pending = random_id();
    let cursor = queue(table, task);
    let changed = cursor.force_update(|pending| {
        match pending
            .iter()
            .position(|request| request.package == package)
        {
            Some(place) => {
                (pending[place].ticket, pending[place].window) =
                    (if_pending, pending[place].window.widened(window))
            }
            None if pending.len() < MAX_PENDING => pending.push(Request {
                package: package.clone(),
                ticket: if_new,
                window,
            }),
            None => {
                return Err(Fault::bad_input(format_args!(
                    "The task has {MAX_PENDING} temporary tasks pending."
                )));
            }
        }
        Ok(())
    });
    let pending = changed.await?;
    Ok(if pending.iter().any(|request| request.ticket == if_new) {
        Asked::Queued
    } else {
        Asked::Pending
    })
}

/// Takes a served request off the queue. If it was made again meanwhile, it goes to the back.
pub(super) async fn finish(
    table: Arc<dyn Table>,
    task: Uuid,
    served: &Request,
) -> Result<(), Fault> {
    let cursor = queue(table, task);
    let changed = cursor.force_update(|pending| {
        pending.retain(|request| request != served);
        pending.sort_by_key(|request| request.package == served.package);
        Ok(())
    });
    changed.await.map(drop)
}
