//! The one way to send or fetch a batch: every good record arrives, and only one that is at fault is parked.
//!
//! When a request fails, the cause is a record in it, its size, or the server. [`decide`] tells which, from the
//! fault, a canary (a request that is known to be good) and what happened before. Say that a server answers 502 to
//! any request with record 6, and the batch is 1 to 8:
//!
//! | Request | Reply | Decision |
//! |---|---|---|
//! | 1 to 8 | 502 | Probe |
//! | the canary | 200 | Split. Had it failed, the server would be at fault: Retry |
//! | 1 to 4 | 200 | |
//! | 5 to 8, then 5 and 6 | 502 | Split |
//! | 5 | 200 | |
//! | 6 | 502 | Confirm |
//! | the canary | 200 | |
//! | 6, with all its retries | 502 | Park |
//! | 7 and 8 | 200 | |
//!
//! If all the parts of a failed request go through, its size was the cause, and the [`SizeLimit`] is lowered. After a
//! write that got no answer, the search goes on in the next delivery, once that write has had time to end.
//!
//! A stage implements [`BatchSink`] and [`ParkingSink`], and uses a [`Batcher`], which keeps what it has learnt in the
//! pipeline's table. A read that parks nothing calls [`send_all`].

mod batcher;
mod bisect;
mod blame;
mod history;
mod search;
mod server;
mod sink;
mod size;

pub use batcher::Batcher;
pub use bisect::Bisection;
pub use blame::{Decision, Evidence, PATIENCE, Probe, decide};
pub use history::{Doubt, forget};
pub use sink::{Access, BatchSink, Canary, ParkingSink};
pub use size::SizeLimit;

use self::search::Search;
use self::server::Shared;
use crate::{Fault, Invocation};

/// Where delivery stopped.
#[derive(Debug)]
pub struct Stopped {
    /// This many records, from the start, are delivered or parked.
    pub settled: usize,
    /// Why the next one is not.
    pub fault: Fault,
}

/// What became of the records given to [`send_all`].
#[derive(Debug)]
#[must_use]
pub struct Sent {
    /// The records that are themselves at fault, by their place in the batch.
    pub at_fault: Vec<(usize, Fault)>,
    /// Where it stopped, if the server is at fault or time ran out. Records at fault count as settled.
    pub stopped: Option<Stopped>,
}

impl Sent {
    /// The records at fault, if every other one went through.
    pub fn finished(self) -> Result<Vec<(usize, Fault)>, Fault> {
        match self.stopped {
            Some(stopped) => Err(stopped.fault),
            None => Ok(self.at_fault),
        }
    }
}

/// Sends `items` in order, at most `max_records` to a request, and names those at fault. Nothing is stored.
pub async fn send_all<S: BatchSink>(
    invocation: &Invocation,
    sink: &mut S,
    items: &[S::Item],
    max_records: usize,
) -> Sent {
    let mut size = SizeLimit::default();
    send_all_within(invocation, sink, items, max_records, &mut size).await
}

/// The same, for a caller that keeps `size` from one batch to the next.
pub async fn send_all_within<S: BatchSink>(
    invocation: &Invocation,
    sink: &mut S,
    items: &[S::Item],
    max_records: usize,
    size: &mut SizeLimit,
) -> Sent {
    resume(invocation, sink, items, max_records, size, None)
        .await
        .0
}

/// The same, for a caller that also keeps an unfinished search. `doubt` is about the first of `items`, and the one
/// that comes back is about the first that is not settled.
pub async fn resume<S: BatchSink>(
    invocation: &Invocation,
    sink: &mut S,
    items: &[S::Item],
    max_records: usize,
    size: &mut SizeLimit,
    doubt: Option<Doubt>,
) -> (Sent, Option<Doubt>) {
    let shared = Shared::new(max_records, *size, None);
    let earlier = doubt.map(|doubt| (0, doubt)).into_iter().collect();
    let (sent, mut left) = Search::new(invocation, &shared, sink, items)
        .resuming(earlier)
        .run()
        .await;
    *size = shared.server().size;
    let doubt = sent
        .stopped
        .as_ref()
        .and_then(|stopped| left.remove(&stopped.settled));
    (sent, doubt)
}
