//! Showing and moving cursors, and asking for ranges again.

use jiff::Timestamp;
use shelfstream_delivery::operations::{BackfillRange, CursorInfo};
use shelfstream_delivery::{Fault, Invocation};

use super::names::{self, Subject};
use super::{Operator, status};
use crate::ingest;
use crate::position::Position;
use crate::push::replay::{self, Window};
use crate::push::{self, Lane, Pointers};

/// GOKb's times have no fraction, so a change just after `at` carries an earlier one.
fn whole_second(at: Timestamp) -> Timestamp {
    Timestamp::from_second(at.as_second().max(0)).unwrap_or(at)
}

impl Operator {
    pub(super) async fn places(&self) -> Result<Vec<CursorInfo>, Fault> {
        let config = self.store.registry.load().await?;
        let mut places = Vec::new();
        for (name, subject) in names::all(&config) {
            places.push(match subject {
                Subject::Source(source) => {
                    let progress = self.store.ingested(source.id()).await?;
                    CursorInfo {
                        name,
                        at: progress.pointer,
                        note: format!("source, {}", status::describe(&progress)),
                    }
                }
                Subject::Task(task) => {
                    let progress = push::cursor(self.store.table.clone(), task.id())
                        .read()
                        .await?
                        .state;
                    let Lane {
                        pointers:
                            Pointers {
                                foot,
                                last_sent,
                                head,
                            },
                        takeover,
                        ..
                    } = progress.lane;
                    let mut note = String::from("task");
                    note.extend((foot < head).then(|| {
                        format!(
                            ", also sent {:.0} to {:.0}",
                            last_sent.instant(),
                            head.instant()
                        )
                    }));
                    note.extend(
                        takeover
                            .map(|at| format!(", passes over what GOKb changed before {at:.0}")),
                    );
                    note.extend(progress.paused.then_some(", paused"));
                    CursorInfo {
                        name,
                        at: (foot.0 > 0).then(|| foot.instant()).max(takeover),
                        note,
                    }
                }
            });
        }
        Ok(places)
    }

    pub(super) async fn take_over(
        &self,
        invocation: &Invocation,
        name: &str,
        at: Timestamp,
    ) -> Result<(), Fault> {
        if at > invocation.now() {
            return Err(Fault::bad_input(format_args!(
                "{at} is in the future, and changes until then would be skipped"
            )));
        }
        let config = self.store.registry.load().await?;
        let at = whole_second(at);
        match names::find(&config, name)?.1 {
            Subject::Source(source) => {
                let cursor = ingest::cursor(self.store.table.clone(), source.id());
                let moved = cursor.force_update(|progress| {
                    progress.restart_at(Some(at));
                    // Call-backs and packages' headers need the older records too. It is the tasks that pass over them.
                    if progress.last_ingest_completed.is_none() {
                        progress.reach_back(Timestamp::UNIX_EPOCH);
                    }
                    Ok(())
                });
                moved.await.map(drop)
            }
            Subject::Task(task) => {
                // What was ingested before `at` was changed before it. What was ingested later is told by its own date.
                let foot =
                    Position::at(at).min(self.store.ingested(task.source).await?.extent.watermark);
                let lane = Lane {
                    takeover: Some(at),
                    ..Lane::set(Pointers::at(foot), invocation.now())
                };
                self.set_lane(task.id(), lane).await
            }
        }
    }

    pub(super) async fn set_lane(&self, task: uuid::Uuid, lane: Lane) -> Result<(), Fault> {
        let cursor = push::cursor(self.store.table.clone(), task);
        let set = cursor.force_update(|progress| {
            progress.lane = lane;
            Ok(())
        });
        set.await.map(drop)
    }

    pub(super) async fn queue_backfill(&self, span: &BackfillRange) -> Result<String, Fault> {
        let config = self.store.registry.load().await?;
        let from = span.from.map(whole_second);
        let chosen = match &span.only {
            Some(only) => vec![names::find(&config, only)?],
            None => names::all(&config)
                .into_iter()
                .filter(|(_, subject)| matches!(subject, Subject::Source(_)))
                .collect(),
        };
        if chosen.is_empty() {
            return Err(Fault::bad_input(
                "there is no source; run `shelfstream pushkb apply FILE`",
            ));
        }
        let start = from.map_or("the beginning".into(), |from| from.to_string());
        let mut said = Vec::new();
        for (name, subject) in chosen {
            match subject {
                Subject::Source(source) => {
                    let cursor = ingest::cursor(self.store.table.clone(), source.id());
                    let asked = cursor.force_update(|progress| {
                        progress.reach_back(from.unwrap_or(Timestamp::UNIX_EPOCH));
                        Ok(())
                    });
                    asked.await?;
                    said.push(format!(
                        "{name} will be read from {start} to the present, and what differs sent."
                    ));
                }
                Subject::Task(task) => {
                    replay::ask(
                        self.store.table.clone(),
                        task.id(),
                        None,
                        Window { from, to: span.to },
                    )
                    .await?;
                    let end = span.to.map_or("the present".into(), |to| to.to_string());
                    said.push(format!(
                        "{name} will send again what GOKb last changed from {start} to {end}."
                    ));
                }
            }
        }
        Ok(said.join(" "))
    }
}
