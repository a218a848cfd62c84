//! Requests to send a package, or everything, again. PushKB calls them temporary push tasks.
//!
//! A task's requests share one row, so that the duplicate check and the cap hold under concurrency. The task's own
//! worker serves them between its other chunks, so a replay can never overtake a newer version.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use shelfstream_delivery::cursor::Cursor;
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Fault, random_id};
use uuid::Uuid;

use crate::config::derive;

/// FOLIO asks once for each package that is switched on, and never again, so the cap is as high as a row allows.
pub const MAX_PENDING: usize = 1_000;
/// A uuid has 36.
pub const MAX_PACKAGE_BYTES: usize = 100;

/// A pending request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// The package's uuid, or nothing for all records.
    pub package: Option<String>,
    /// Replaced whenever the request is made again.
    pub ticket: Uuid,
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
    derive(&format!("temporary_push_task:{task}:{}", package.unwrap_or_default()))
}

/// Asks for a replay. A full queue is a rejection.
pub async fn ask(table: Arc<dyn Table>, task: Uuid, package: Option<String>) -> Result<Asked, Fault> {
    let (if_new, if_pending) = (random_id(), random_id());
    let cursor = queue(table, task);
    let changed = cursor.overrule(|pending| {
        match pending.iter().position(|request| request.package == package) {
            Some(place) => pending[place].ticket = if_pending,
            None if pending.len() < MAX_PENDING => pending.push(Request { package: package.clone(), ticket: if_new }),
            None => return Err(Fault::rejected(format_args!("The task has {MAX_PENDING} temporary tasks pending."))),
        }
        Ok(())
    });
    let pending = changed.await?;
    Ok(if pending.iter().any(|request| request.ticket == if_new) { Asked::Queued } else { Asked::Pending })
}

/// Takes a served request off the queue. If it was made again meanwhile, it goes to the back.
pub(super) async fn finish(table: Arc<dyn Table>, task: Uuid, served: &Request) -> Result<(), Fault> {
    let cursor = queue(table, task);
    let changed = cursor.overrule(|pending| {
        pending.retain(|request| request != served);
        pending.sort_by_key(|request| request.package == served.package);
        Ok(())
    });
    changed.await.map(drop)
}
