//! A task's cursor, and whose turn it is.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::pace::Stall;
use super::pointers::{Front, Pointers};
use super::replay::{self, Request, Window};
use crate::cache::{Cached, Chunk, Extent};
use crate::position::{Position, Stretch};

/// A task's cursor.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Progress {
    /// The task's own way through the cache.
    pub lane: Lane,
    /// The replays under way: at most one of a package, and one of everything.
    pub replays: Vec<Replay>,
    /// Counts chunks, so that lanes take turns across invocations too.
    pub turn: usize,
    /// Nothing is sent, replays included.
    pub paused: bool,
    /// A version of a record that FOLIO has accepted, to tell a bad record from an outage by.
    pub witness: Option<(String, Position)>,
    /// Which notes of removals count. A transform that cannot remove brings titles back, and so ends the series.
    pub removals: Option<Uuid>,
}

/// One way through the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Lane {
    /// What has been sent.
    pub pointers: Pointers,
    /// Whether the next chunk comes from the head rather than the gap.
    pub heads_turn: bool,
    /// The latest request without an answer, while it still limits chunks.
    pub stall: Option<Stall>,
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
        self.pointers.next(watermark, self.heads_turn)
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
pub(super) struct Plan {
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

impl Plan {
    /// The id of the temporary task that it is for.
    pub fn temporary(&self, task: Uuid) -> Option<Uuid> {
        self.replay
            .map(|_| replay::id(task, self.package.as_deref()))
    }
}

impl Progress {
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
    pub(super) fn plan(&self, extent: Extent, chunk_size: usize) -> Option<Plan> {
        let plan = |replay: Option<(usize, &Replay)>| {
            let (lane, through) = replay.map_or((self.lane, extent.watermark), |(_, it)| {
                (it.lane, it.through)
            });
            let (front, stretch) = lane.next(through)?;
            Some(Plan {
                replay: replay.map(|(place, _)| place),
                package: replay.and_then(|(_, it)| it.request.package.clone()),
                front,
                stretch,
                limit: lane
                    .stall
                    .map_or(chunk_size, |stall| stall.limit.min(chunk_size)),
                scope: replay.map_or(lane.scope(), |(_, it)| Scope {
                    takeover: None,
                    window: it.request.window,
                }),
                removals: self.removals,
                cleared: extent.cleared,
            })
        };
        let lanes = std::iter::once(None).chain(self.replays.iter().enumerate().map(Some));
        let mut due: Vec<Plan> = lanes.filter_map(plan).collect();
        let place = self.turn.checked_rem(due.len())?;
        Some(due.swap_remove(place))
    }

    /// The progress once the first `settled` records of the plan's chunk are delivered or parked.
    pub(super) fn after(
        mut self,
        plan: &Plan,
        chunk: &Chunk,
        settled: usize,
        stalled: bool,
    ) -> Self {
        let reached = chunk.records[..settled]
            .last()
            .map(|record| record.position);
        let lane = self.lane_of(plan.replay);
        let whole = chunk.last && settled == chunk.records.len();
        lane.pointers = lane
            .pointers
            .after(plan.front, plan.stretch, reached, whole);
        // After a stall the same end goes on. Two records that hang in turn would each erase the other's history.
        lane.heads_turn = (plan.front == Front::Head) == stalled;
        self.turn = self.turn.wrapping_add(1);
        self
    }

    pub(super) fn lane_of(&mut self, replay: Option<usize>) -> &mut Lane {
        match replay {
            Some(place) => &mut self.replays[place].lane,
            None => &mut self.lane,
        }
    }
}
