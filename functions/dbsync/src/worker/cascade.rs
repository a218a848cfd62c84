//! The cascade. A sweep changes nothing itself: it queues events, so each path is still written by one worker at a
//! time, and is checked against the repository before it is removed.

use std::collections::BTreeSet;

use shelfstream_delivery::{Fault, Invocation};

use super::Worker;
use crate::queue::{Cause, PathEvent, Sweep, Work};
use crate::status::{Entry, Standing};

impl Worker {
    /// Does one page, and queues the next.
    pub(super) async fn sweep(&self, invocation: &Invocation, sweep: &Sweep) -> Result<(), Fault> {
        invocation.proceed()?;
        let Sweep { path, cause, after } = sweep;
        let (rows, next) = self.statuses.under(path, after.as_deref()).await?;
        let mut entries = self.statuses.open(rows).await?;
        // Roles belong to a document, so one of its paths is enough. The ACL's own resource has its event already.
        let mut covered = BTreeSet::new();
        match cause {
            Cause::Acl => {
                let own = self.statuses.of_path(path).await?;
                covered.extend(
                    own.iter()
                        .filter(|entry| entry.record.roles_from.is_some())
                        .flat_map(documents),
                );
            }
            Cause::Dropped { .. } if after.is_none() => {
                entries.extend(self.statuses.of_path(path).await?)
            }
            _ => {}
        }
        let description = path.description();
        let mut affected = |entry: &Entry| {
            let record = &entry.record;
            match cause {
                Cause::Closed => record.holds,
                // A binary that is created again sends no event for its description.
                Cause::Reopened => {
                    matches!(record.standing, Standing::Forbidden | Standing::Hidden)
                        || record.unsettled
                        || record.path == description
                }
                Cause::Acl => {
                    // A row that is unsettled or names no ACL may be being written now, with the roles from before.
                    record.path == description
                        || record.holds && (record.unsettled || record.roles_from.is_none())
                        || record.roles_from.as_ref() == Some(path)
                            && documents(entry)
                                .into_iter()
                                .any(|document| covered.insert(document))
                }
                Cause::Dropped { model, names } => entry
                    .holdings
                    .get(path.as_str())
                    .filter(|_| record.model == *model)
                    .is_some_and(|held| {
                        names
                            .iter()
                            .any(|name| held.nodes.contains(name) || held.keys.contains(name))
                    }),
            }
        };
        let paths: BTreeSet<_> = entries
            .iter()
            .filter(|entry| affected(entry))
            .map(|entry| &entry.record.path)
            .collect();
        let event = |path| {
            Work::Check(PathEvent {
                swept: true,
                ..PathEvent::reindex(invocation, path, Vec::new())
            })
        };
        let mut work: Vec<Work> = paths.into_iter().cloned().map(event).collect();
        work.extend(next.map(|after| {
            Work::Sweep(Sweep {
                after: Some(after),
                ..sweep.clone()
            })
        }));
        self.queue.send(invocation, work).await
    }
}

/// Each as model and id.
fn documents(entry: &Entry) -> Vec<(String, String)> {
    entry
        .holdings
        .keys()
        .map(|id| (entry.record.model.clone(), id.clone()))
        .collect()
}
