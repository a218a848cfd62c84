//! Choosing a canary: a record that FOLIO is expected to accept, and that does no harm if it is sent again.
//!
//! So it is never a removal. Nor is it above the watermark that the chunk in hand was read under. Say that the chunk
//! holds version 1 of a package, and ingest then stores version 2. If that were the canary, the next try of the chunk
//! would overwrite it with version 1.

use shelfstream_delivery::Fault;

use super::body::ordinary;
use super::progress::{RecordVersion, Scope};
use super::read_ahead::{ChunkContext, TaskContext};
use crate::cache::Cached;
use crate::position::Position;

const CANDIDATES: usize = 50;

/// The record that was `last_accepted`, or else one of the newest: whatever FOLIO accepts shows that it is up.
/// Nothing speaks for the record at `under_test`, so that one is not drawn.
pub(super) async fn choose(
    task: TaskContext<'_>,
    chunk: ChunkContext,
    last_accepted: Option<&RecordVersion>,
    under_test: Position,
) -> Result<Option<Cached>, Fault> {
    let cache = &task.composer.push.store.cache;
    let committed = chunk.committed;
    if let Some(RecordVersion(uuid, position)) = last_accepted {
        let current = cache.get(committed.source, uuid).await?;
        let unchanged = Vec::from_iter(current.filter(|record| record.position == *position));
        if let Some(canary) = any_ordinary(task, &unchanged).await? {
            return Ok(Some(canary));
        }
    }
    let mut newest = cache
        .chunk(task.invocation, committed, committed.whole(), CANDIDATES)
        .await?;
    newest
        .records
        .retain(|record| record.position != under_test);
    any_ordinary(task, &newest.records).await
}

/// Drawn at random, so that a bad one is not drawn every time.
async fn any_ordinary(task: TaskContext<'_>, records: &[Cached]) -> Result<Option<Cached>, Fault> {
    let (roles, _) = task.composer.classify(records, Scope::default()).await?;
    Ok(fastrand::choice(ordinary(records, &roles)))
}
