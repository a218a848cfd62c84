//! Which retries are still wanted.
//!
//! Every tick queues a path whose row is due. While the worker waits two minutes for the search server, that makes
//! three copies, and only the first must be acted on: each could cost another two minutes.

use jiff::Timestamp;

use super::check_path::{Outcome, PathCheck};
use crate::queue::PathEvent;
use crate::status::{Action, Entry, Status};

/// The event to check a path for, given its rows. Nothing for a retry that is no longer due.
pub fn wanted(event: &PathEvent, rows: &[Entry], now: Timestamp) -> Option<PathEvent> {
    if !event.retry {
        return Some(event.clone());
    }
    // While a path fails before any model is bound, the models' rows stay as they were, and so stay due.
    let before_binding = errors(rows).any(|status| status.model.is_empty());
    errors(rows)
        .filter(|status| status.model.is_empty() == before_binding && is_due(status, now))
        .max_by_key(|status| status.event_timestamp)
        .map(|status| PathEvent::retry_of(status.clone()))
}

/// A retry for one model leaves alone another that has failed the same event and is parked or waiting. If the write
/// for `item` hangs, that for `page-search` would otherwise never get its turn.
pub fn skip_models_not_due(check: &mut PathCheck, now: Timestamp) {
    if !check.event.retry {
        return;
    }
    let not_due: Vec<&String> = errors(&check.earlier)
        .filter(|status| status.event_id == check.event.event_id && !is_due(status, now))
        .map(|status| &status.model)
        .collect();
    check.findings.retain(|finding| {
        let may_remove = matches!(finding.outcome, Outcome::Exclude { .. } | Outcome::Unbind);
        may_remove || !not_due.contains(&&finding.model)
    });
}

fn errors(rows: &[Entry]) -> impl Iterator<Item = &Status> {
    let statuses = rows.iter().filter_map(|entry| entry.record.status.as_ref());
    statuses.filter(|status| status.action == Action::Error)
}

fn is_due(status: &Status, now: Timestamp) -> bool {
    status.retry_at.is_some_and(|due| due <= now)
}
