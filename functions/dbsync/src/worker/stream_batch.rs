//! Reading a batch: one check for each path, however many events it has.

use jiff::Timestamp;
use shelfstream_delivery::Fault;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::newest::Newest;

use crate::path::Path;
use crate::queue::{PathEvent, Queued, Sweep, Work};

/// Each `usize` is the position in the batch from which it must come again if that piece of work is not done.
#[derive(Default)]
pub struct StreamBatch {
    /// In order of first arrival.
    pub checks: Vec<(usize, PathEvent)>,
    pub sweeps: Vec<(usize, Sweep)>,
    pub unreadable: Vec<(usize, Fault)>,
    pub has_probe: bool,
    pub oldest: Option<Timestamp>,
}

impl StreamBatch {
    pub fn read(messages: &[Message]) -> Self {
        let mut batch = Self::default();
        let mut checks = Newest::<Path, (usize, PathEvent)>::default();
        for (position, message) in messages.iter().enumerate() {
            let read = Queued::read(&message.data);
            batch.oldest = batch
                .oldest
                .into_iter()
                .chain(read.as_ref().map(|queued| queued.queued_at))
                .min();
            match read.map(|queued| queued.work) {
                Err(fault) => batch.unreadable.push((position, fault)),
                Ok(Work::Probe) => batch.has_probe = true,
                Ok(Work::Sweep(sweep)) if batch.sweeps.iter().any(|(_, known)| *known == sweep) => {
                }
                Ok(Work::Sweep(sweep)) => batch.sweeps.push((position, sweep)),
                Ok(Work::Check(event)) => {
                    let first = checks
                        .get(&event.path)
                        .map_or(position, |(first, _)| *first);
                    checks.offer(event.path.clone(), (first, event), |(_, event)| rank(event));
                }
            }
        }
        Self {
            checks: checks.into_vec(),
            ..batch
        }
    }
}

/// The newest event is the one on record, whichever came first. A sweep's event gives way to a real one, and a
/// retry, which may be dropped, to either.
fn rank(event: &PathEvent) -> impl Ord + use<> {
    (
        !event.retry,
        !event.swept,
        event.event_timestamp,
        event.event_id.clone(),
    )
}
