//! One chunk, as batches: one of its ordinary records, and one for the removals from each package.

use std::collections::BTreeMap;

use shelfstream_delivery::batch::{Batcher, Stopped};
use tokio::sync::oneshot;

use super::body::Role;
use super::read_ahead::{Draft, TaskContext};
use super::sink::{BatchKind, FolioSink, ReadyBody, SessionState};
use crate::cache::Cached;

/// One task's way to FOLIO, for one session.
pub(super) struct Sender<'a> {
    pub task: TaskContext<'a>,
    pub batcher: Batcher<'a>,
    pub state: SessionState,
}

/// Records that may share a request.
#[derive(Debug, PartialEq, Eq)]
struct Batch {
    kind: BatchKind,
    /// Their places in the chunk, ascending. There is at least one.
    places: Vec<usize>,
}

impl Sender<'_> {
    /// Delivers or parks a chunk. `on_last_request` is told when what should be its last request leaves, unless that
    /// is of removals: a chunk that was read before their notes were written would send them again.
    pub async fn deliver(
        &mut self,
        records: &[Cached],
        mut draft: Draft,
        mut on_last_request: Option<oneshot::Sender<()>>,
    ) -> Result<(), Stopped> {
        let at =
            |places: &[usize]| Vec::from_iter(places.iter().map(|place| records[*place].clone()));
        let is_live_again =
            |place: &usize| draft.roles[*place] == Role::Ordinary && draft.removed[*place];
        let live_again = at(&Vec::from_iter((0..records.len()).filter(is_live_again)));
        let notes = self.task.removal_notes(draft.context);
        notes
            .forget(&live_again)
            .await
            .map_err(|fault| Stopped { settled: 0, fault })?;

        let batches = batches(&draft.roles, &draft.removed);
        let to_send: usize = batches.iter().map(|batch| batch.places.len()).sum();
        self.state.log.session.skipped += records.len() - to_send;
        for (number, batch) in batches.iter().enumerate() {
            let items = at(&batch.places);
            let next_batch = batches.get(number + 1);
            let is_ordinary = batch.kind == BatchKind::Ordinary;
            let body = draft.body.take_if(|_| is_ordinary);
            let mut sink = FolioSink {
                task: self.task,
                chunk: draft.context,
                state: &mut self.state,
                kind: batch.kind,
                first: items[0].position,
                ready: body.map(|body| ReadyBody {
                    body,
                    batch_size: items.len(),
                    read_at: draft.read_at,
                }),
                on_send: on_last_request.take_if(|_| is_ordinary && next_batch.is_none()),
            };
            if let Err(Stopped { settled, fault }) = self.batcher.deliver(&mut sink, &items).await {
                let unsent = next_batch.map_or(records.len(), |next| next.places[0]);
                let stopped_at = batch.places.get(settled).copied().unwrap_or(unsent);
                return Err(Stopped {
                    settled: stopped_at.min(unsent),
                    fault,
                });
            }
        }
        Ok(())
    }
}

/// The batches in the order of their first records, so that each one that goes through moves the pointers. A chunk
/// with removals from 500 packages may take longer than an invocation has, and must not start again from the top.
fn batches(roles: &[Role], removed: &[bool]) -> Vec<Batch> {
    let mut ordinary = Vec::new();
    let mut by_package = BTreeMap::<&str, Vec<usize>>::new();
    let mut flawed = Vec::new();
    for (place, role) in roles.iter().enumerate() {
        match role {
            Role::LeftOut => {}
            Role::Ordinary => ordinary.push(place),
            Role::Removal { .. } if removed[place] => {}
            // One that FOLIO is expected to drop goes alone, or it would cast doubt on the others.
            Role::Removal { flawed: true, .. } => flawed.push(vec![place]),
            Role::Removal { package, .. } => by_package.entry(package).or_default().push(place),
        }
    }
    let removals = by_package.into_values().chain(flawed);
    let mut batches = Vec::from_iter(removals.map(|places| Batch {
        kind: BatchKind::Removals,
        places,
    }));
    if !ordinary.is_empty() {
        batches.push(Batch {
            kind: BatchKind::Ordinary,
            places: ordinary,
        });
    }
    batches.sort_by_key(|batch| batch.places[0]);
    batches
}
