//! A task's cursor, and which chunk comes next.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::cursor::Cursor;
use shelfstream_delivery::table::Table;
use uuid::Uuid;

use super::pointers::{Front, Pointers};
use super::replay::{self, Request, Window};
use crate::cache::{Cached, Chunk, Extent};
use crate::position::{Position, Stretch};

/// While other work is due, one chunk in this many is of retries. It is prime, so every lane keeps its share of the rest.
const RETRY_EVERY: usize = 7;

/// A task's cursor.
pub fn cursor(table: Arc<dyn Table>, task: Uuid) -> Cursor<TaskProgress> {
    Cursor::new(table, &format!("task#{task}"))
}

/// A record's uuid, and the position of one version of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordVersion(pub String, pub Position);

/// What a task's cursor holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TaskProgress {
    /// The task's own way through the cache.
    pub lane: Lane,
    /// The replays under way: at most one of a package, and one of everything.
    pub replays: Vec<Replay>,
    /// Counts chunks, so that the lanes stay in rotation across invocations too.
    #[serde(rename = "turn")]
    pub chunk_counter: usize,
    /// Nothing is sent, replays included.
    pub paused: bool,
    /// A version of a record that FOLIO has accepted, to tell a bad record from an outage by.
    #[serde(rename = "witness")]
    pub canary: Option<RecordVersion>,
    /// The id of the current series of removal notes. Notes of another series do not count.
    ///
    /// Say that V2 removes a title and notes that under series A. The task is switched to V1, which sends a deleted
    /// title as a live one and keeps no notes, so this becomes `None`. Back on V2 it becomes B: the note under A is
    /// ignored, and the title can be removed again.
    pub removals: Option<Uuid>,
}

/// One way through the cache: the task's own, or a replay's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Lane {
    /// What has been sent.
    pub pointers: Pointers,
    /// Whether the next chunk comes from the head rather than the gap.
    #[serde(rename = "headsTurn")]
    pub prefer_head: bool,
    /// Another installation has sent what GOKb changed before this.
    pub takeover: Option<Timestamp>,
    /// When an operator last set the pointers. Nothing has been waiting for longer.
    pub set_at: Option<Timestamp>,
}

/// Which of the records in its way a lane sends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Scope {
    takeover: Option<Timestamp>,
    window: Window,
}

impl Scope {
    /// A takeover holds back only first copies: a repair, or an edit under an old date, is news to FOLIO.
    pub fn includes(self, record: &Cached) -> bool {
        self.window.holds(record.updated)
            && (record.revised || self.takeover.is_none_or(|at| at <= record.updated))
    }
}

impl Lane {
    /// With pointers that an operator has just set.
    pub(crate) fn set(pointers: Pointers, now: Timestamp) -> Self {
        Self {
            pointers,
            set_at: Some(now),
            ..Self::default()
        }
    }

    pub(crate) fn scope(self) -> Scope {
        Scope {
            takeover: self.takeover,
            window: Window::default(),
        }
    }

    pub(super) fn next(self, watermark: Position) -> Option<(Front, Stretch)> {
        self.pointers.next(watermark, self.prefer_head)
    }
}

/// A temporary task under way.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replay {
    /// What was asked for.
    pub request: Request,
    /// The watermark when it began. What is above it the task itself sends, after the request was made.
    pub through: Position,
    /// Its own pointers.
    pub lane: Lane,
}

/// All that decides what the next chunk holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ChunkPlan {
    /// Which replay it is for, if any.
    pub replay: Option<usize>,
    pub package: Option<String>,
    pub front: Front,
    pub stretch: Stretch,
    pub limit: usize,
    pub scope: Scope,
    pub removals: Option<Uuid>,
    cleared: Position,
}

impl ChunkPlan {
    /// The id of the temporary task that it is for.
    pub fn temporary(&self, task: Uuid) -> Option<Uuid> {
        self.replay
            .map(|_| replay::id(task, self.package.as_deref()))
    }
}

impl TaskProgress {
    /// Whether the request is one to begin now. A replay of everything can take hours, and packages that were just
    /// switched on should not wait for it.
    pub(super) fn has_room_for(&self, request: &Request) -> bool {
        self.replays
            .iter()
            .all(|replay| replay.request.package.is_some() != request.package.is_some())
    }

    /// Begins the requests that are next. The watermark must have been read after them.
    pub(super) fn begin_replays(&mut self, pending: Vec<Request>, watermark: Position) {
        for request in pending {
            if self.has_room_for(&request) {
                let lane = Lane {
                    pointers: Pointers::at(request.window.floor().min(watermark)),
                    ..Lane::default()
                };
                self.replays.push(Replay {
                    request,
                    through: watermark,
                    lane,
                });
            }
        }
    }

    /// Takes out a replay that has nothing left to send.
    pub(super) fn take_finished(&mut self) -> Option<Request> {
        let place = self
            .replays
            .iter()
            .position(|replay| replay.lane.next(replay.through).is_none())?;
        Some(self.replays.remove(place).request)
    }

    /// The next chunk, if anything is unsent.
    pub(super) fn plan(&self, extent: Extent, chunk_size: usize) -> Option<ChunkPlan> {
        let plan = |replay: Option<(usize, &Replay)>| {
            let (lane, through) = replay.map_or((self.lane, extent.watermark), |(_, it)| {
                (it.lane, it.through)
            });
            let (front, stretch) = lane.next(through)?;
            Some(ChunkPlan {
                replay: replay.map(|(place, _)| place),
                package: replay.and_then(|(_, it)| it.request.package.clone()),
                front,
                stretch,
                limit: chunk_size,
                scope: replay.map_or(lane.scope(), |(_, it)| Scope {
                    takeover: None,
                    window: it.request.window,
                }),
                removals: self.removals,
                cleared: extent.cleared,
            })
        };
        let lanes = std::iter::once(None).chain(self.replays.iter().enumerate().map(Some));
        let mut due: Vec<ChunkPlan> = lanes.filter_map(plan).collect();
        let place = self.chunk_counter.checked_rem(due.len())?;
        Some(due.swap_remove(place))
    }

    /// The progress once the first `settled` records of the plan's chunk are delivered or parked.
    pub(super) fn after(mut self, plan: &ChunkPlan, chunk: &Chunk, settled: usize) -> Self {
        let reached = chunk.records[..settled]
            .last()
            .map(|record| record.position);
        let lane = self.lane_of(plan.replay);
        let whole = chunk.last && settled == chunk.records.len();
        lane.pointers = lane
            .pointers
            .after(plan.front, plan.stretch, reached, whole);
        // The ends alternate, also after a failure. During a first load chunks come from the gap, the head, the gap and
        // so on, so that today's change waits neither for millions of older records nor for one that hangs FOLIO.
        lane.prefer_head = plan.front != Front::Head;
        self.count_chunk();
        self
    }

    pub(super) fn count_chunk(&mut self) {
        self.chunk_counter = self.chunk_counter.wrapping_add(1);
    }

    /// Whether retries go before the next chunk.
    pub(super) fn retries_are_due(&self) -> bool {
        self.chunk_counter % RETRY_EVERY == RETRY_EVERY - 1
    }

    fn lane_of(&mut self, replay: Option<usize>) -> &mut Lane {
        match replay {
            Some(place) => &mut self.replays[place].lane,
            None => &mut self.lane,
        }
    }
}
