//! The cache with a task's pointers.

use std::time::Duration;

use shelfstream_delivery::Fault;
use shelfstream_delivery::operations::Mismatch;

use super::{Comparison, OVERDUE, Stage};
use crate::config::Task;
use crate::position::{Position, Stretch};
use crate::push::backlog::Backlog;
use crate::push::{Lane, Pointers};

/// The API lets pointers be set to the present, by a clock that may be ahead of the operator's.
const SKEW: Duration = Duration::from_secs(60);

impl Comparison<'_> {
    pub(super) async fn task(
        &mut self,
        task: &Task,
        above: Option<Position>,
    ) -> Result<Option<Stage>, Fault> {
        let operator = self.operator;
        let invocation = self.invocation;
        let name = self.name;
        let backlog = Backlog::of(&operator.store.table, task).await?;
        let lane = backlog.stored.state.lane;
        let watermark = backlog.all.extent.watermark;
        if !lane
            .pointers
            .are_possible(watermark.max(Position::at(invocation.now() + SKEW)))
        {
            if self.repair {
                // Nothing says any longer what was sent.
                let reset = Lane {
                    takeover: lane.takeover,
                    ..Lane::set(Pointers::default(), invocation.now())
                };
                operator.set_lane(task.id(), reset).await?;
            }
            self.found(
                Mismatch::Stale,
                name,
                "its pointers are impossible, so it may skip records",
                self.repair,
            );
            return Ok(None);
        }
        if lane.set_at.is_some_and(|at| invocation.since(at) < OVERDUE) {
            return Ok(None);
        }
        let overdue = lane
            .pointers
            .unsent(watermark.min(Position::at(invocation.now() - OVERDUE)));
        let above = above.unwrap_or_default();
        let Some(stretch) = overdue.into_iter().find(|stretch| above < stretch.through) else {
            return Ok(None);
        };
        let stretch = Stretch {
            above: stretch.above.max(above),
            ..stretch
        };
        let chunk = operator
            .store
            .cache
            .chunk(invocation, backlog.all, stretch, operator.reader.page_size)
            .await?;
        let why = match self.config.ends(task).err().or(backlog.error()) {
            _ if backlog.stored.state.paused => "the task is paused".into(),
            Some(error) => format!("the task fails: {error}"),
            None => "the task is behind, or push does not run".into(),
        };
        for record in chunk
            .records
            .iter()
            .filter(|record| lane.scope().includes(record))
        {
            let note = format!(
                "queued since {:.0} and still unsent; {why}",
                record.position.instant()
            );
            self.found(Mismatch::Missing, &record.uuid, &note, false);
        }
        self.page.checked = chunk.records.len();
        let reached = chunk
            .records
            .last()
            .filter(|_| !chunk.last)
            .map_or(stretch.through, |record| record.position);
        Ok(Some(Stage::Task {
            above: Some(reached),
        }))
    }
}
