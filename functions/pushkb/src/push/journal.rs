//! The record of sessions and chunks, under the ids that FOLIO logs them by.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::table::{Key, Query, Row, Table, sortable};
use shelfstream_delivery::{Fault, Invocation};
use uuid::Uuid;

use crate::cache::Cached;
use crate::position::Position;

const LIFE: Duration = Duration::from_secs(30 * 86_400);
/// Keeps a chunk's row to a few write units.
const MAX_RUNS: usize = 100;
/// How many sessions are searched for a record, at each end.
const SEARCHED: usize = 40;
/// No invocation lasts longer.
const LONGEST_SESSION: Duration = Duration::from_secs(900);

/// One invocation's work on one task.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Session {
    /// The `sessionId`.
    pub id: Uuid,
    /// When it began.
    pub started: Timestamp,
    /// When it ended. A session that was killed has no end.
    pub ended: Option<Timestamp>,
    /// The requests made, those that isolate a bad record included.
    pub requests: usize,
    /// The records delivered or parked.
    pub settled: usize,
    /// Of those, how many FOLIO dropped behind a 200. Each is parked.
    pub dropped: usize,
    /// Titles discarded because their package is paused in FOLIO.
    pub paused: usize,
    /// Titles that FOLIO counted and says no more of: either unchanged, or failed while being saved.
    pub unaccounted: usize,
    /// Records not sent, because the transform, a takeover or a range leaves them out, or FOLIO has had their removal.
    pub skipped: usize,
    /// The fault that ended it.
    pub error: Option<String>,
}

/// One request.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ChunkEntry {
    /// The `chunkId`.
    pub id: Uuid,
    /// When it was sent.
    pub sent: Timestamp,
    /// How many records it held.
    pub records: usize,
    /// The positions of its first and last record, as instants.
    pub span: (Timestamp, Timestamp),
    /// All its positions, as first and last of each unbroken run. Empty if those were too many.
    #[serde(default)]
    pub held: Vec<(Position, Position)>,
    /// How many records FOLIO left out of its count.
    pub uncounted: usize,
    /// See [`Session::unaccounted`].
    pub unaccounted: usize,
    /// Why it failed.
    pub error: Option<String>,
}

pub(super) fn runs(mut positions: Vec<Position>) -> Vec<(Position, Position)> {
    positions.sort();
    let runs: Vec<_> = positions
        .chunk_by(|one, next| one.0 + 1 == next.0)
        .map(|run| (run[0], run[run.len() - 1]))
        .collect();
    if runs.len() <= MAX_RUNS {
        runs
    } else {
        Vec::new()
    }
}

impl ChunkEntry {
    fn holds(&self, position: Position) -> bool {
        let one = Position::at(self.span.0);
        let other = Position::at(self.span.1);
        let span = [(one.min(other), one.max(other))];
        let runs = if self.held.is_empty() {
            &span[..]
        } else {
            &self.held[..]
        };
        runs.iter()
            .any(|(first, last)| (*first..=*last).contains(&position))
    }
}

impl Session {
    pub(super) async fn save(
        &self,
        invocation: &Invocation,
        table: &(dyn Table + 'static),
        task: Uuid,
    ) -> Result<(), Fault> {
        let key = Key::new(
            format!("sessions#{task}"),
            format!("{}#{}", sortable(self.started), self.id),
        );
        table
            .put(Row::of(key, self)?.expiring(invocation.now(), LIFE))
            .await
    }
}

/// A session under way.
pub(super) struct SessionLog {
    pub session: Session,
    /// The latest request's row. It is written beside whatever comes next, so that FOLIO does not wait for it.
    unwritten: Option<Row>,
    /// The records of the current chunk that FOLIO has dropped. A search for a bad record can send one several times.
    dropped: BTreeSet<Position>,
}

impl SessionLog {
    pub fn new(session: Session) -> Self {
        Self {
            session,
            unwritten: None,
            dropped: BTreeSet::new(),
        }
    }

    pub fn note_request(
        &mut self,
        invocation: &Invocation,
        chunk: &ChunkEntry,
    ) -> Result<(), Fault> {
        self.session.requests += 1;
        let key = Key::new(
            format!("chunks#{}", self.session.id),
            format!("{:09}", self.session.requests),
        );
        self.unwritten = Some(Row::of(key, chunk)?.expiring(invocation.now(), LIFE));
        Ok(())
    }

    /// The row that is still to be given to [`write()`].
    pub fn take_row(&mut self) -> Option<Row> {
        self.unwritten.take()
    }

    pub fn note_dropped(&mut self, position: Position) {
        self.dropped.insert(position);
    }

    /// Ends a chunk, of which these records are delivered or parked.
    pub fn count_settled(&mut self, settled: &[Cached]) {
        let dropped = std::mem::take(&mut self.dropped);
        let was_dropped = |record: &&Cached| dropped.contains(&record.position);
        self.session.dropped += settled.iter().filter(was_dropped).count();
        self.session.settled += settled.len();
    }
}

/// Stores a request's row. A gap in the journal is no reason to send again what FOLIO has taken.
pub(super) async fn write(
    invocation: &Invocation,
    table: &(dyn Table + 'static),
    row: Option<Row>,
) {
    if let Some(row) = row
        && let Err(fault) = table.put(row).await
    {
        invocation.report("journal", &fault);
    }
}

/// A task's latest sessions, newest first.
pub async fn sessions(
    table: &(dyn Table + 'static),
    task: Uuid,
    limit: usize,
) -> Result<Vec<Session>, Fault> {
    let query = Query {
        descending: true,
        page_size: Some(limit),
        ..Query::partition(format!("sessions#{task}"))
    };
    table
        .rows(query)
        .take(limit)
        .try_collect::<Vec<_>>()
        .await?
        .iter()
        .map(Row::document)
        .collect()
}

/// A session's requests, in order.
pub async fn chunks(
    table: &(dyn Table + 'static),
    session: Uuid,
) -> Result<Vec<ChunkEntry>, Fault> {
    table
        .documents(Query::partition(format!("chunks#{session}")))
        .await
}

/// The last request that held a position, among a task's latest sessions and those that followed the change.
pub(crate) async fn last_answer(
    table: &(dyn Table + 'static),
    task: Uuid,
    position: Position,
) -> Result<Option<(Uuid, ChunkEntry)>, Fault> {
    let from = Some(sortable(position.instant() - LONGEST_SESSION));
    let mut searched: Vec<Session> = Vec::new();
    for descending in [true, false] {
        let query = Query {
            from: from.clone(),
            descending,
            page_size: Some(SEARCHED),
            ..Query::partition(format!("sessions#{task}"))
        };
        let rows: Vec<Row> = table.rows(query).take(SEARCHED).try_collect().await?;
        for row in rows {
            searched.push(row.document()?);
        }
    }
    searched.sort_by_key(|session| std::cmp::Reverse((session.started, session.id)));
    searched.dedup_by_key(|session| session.id);
    for session in searched {
        if let Some(chunk) = chunks(table, session.id)
            .await?
            .into_iter()
            .rfind(|chunk| chunk.holds(position))
        {
            return Ok(Some((session.id, chunk)));
        }
    }
    Ok(None)
}
