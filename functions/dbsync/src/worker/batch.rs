//! Reading a batch: one look for each path, however many notices it has.

use jiff::Timestamp;
use shelfstream_delivery::Fault;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::newest::Newest;

use crate::path::Path;
use crate::queue::{Notice, Queued, Sweep, Work};

/// Each `usize` is the place in the batch from which it must come again if that piece of work is not done.
#[derive(Default)]
pub struct Batch {
    /// In order of first arrival.
    pub looks: Vec<(usize, Notice)>,
    pub sweeps: Vec<(usize, Sweep)>,
    pub unreadable: Vec<(usize, Fault)>,
    pub has_probe: bool,
    pub oldest: Option<Timestamp>,
}

impl Batch {
    pub fn read(messages: &[Message]) -> Self {
        let (mut batch, mut looks) = (Self::default(), Newest::<Path, (usize, Notice)>::default());
        for (place, message) in messages.iter().enumerate() {
            let read = Queued::read(&message.data);
            batch.oldest = batch
                .oldest
                .into_iter()
                .chain(read.as_ref().map(|queued| queued.queued_at))
                .min();
            match read.map(|queued| queued.work) {
                Err(fault) => batch.unreadable.push((place, fault)),
                Ok(Work::Probe) => batch.has_probe = true,
                Ok(Work::Sweep(sweep)) if batch.sweeps.iter().any(|(_, known)| *known == sweep) => {
                }
                Ok(Work::Sweep(sweep)) => batch.sweeps.push((place, sweep)),
                Ok(Work::Look(notice)) => {
                    let first = looks.get(&notice.path).map_or(place, |(first, _)| *first);
                    looks.offer(notice.path.clone(), (first, notice), |(_, notice)| {
                        rank(notice)
                    });
                }
            }
        }
        Self {
            looks: looks.into_vec(),
            ..batch
        }
    }
}

/// The newest event is the one on record, whichever came first. A sweep's notice gives way to a real event.
fn rank(notice: &Notice) -> impl Ord + use<> {
    (
        !notice.swept,
        notice.event_timestamp,
        notice.event_id.clone(),
    )
}
