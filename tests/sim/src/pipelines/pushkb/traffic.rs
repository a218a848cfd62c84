//! The requests that reached the stand-ins, and which faults had struck by then.
//!
//! Two rules hold only as far as the client could know what happened. This tells the judge when it could not.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;
use shelfstream_harness::fixtures::pushkb::is_push;
use shelfstream_standins::Seen;
use tokio::sync::Notify;

use crate::injected::InjectedFault::{
    self, Crash, DroppedRequest, FalseFailure, Hang, LateWrite, LostReply, PartialBatch,
    RemoteError, ShortDeadline, SlowReply, Throttle,
};
use crate::injector::FaultInjector;
use crate::lock;

/// These look just like a record that FOLIO fails or hangs on.
const LIKE_A_BAD_RECORD: [InjectedFault; 5] =
    [RemoteError, DroppedRequest, LostReply, SlowReply, Hang];
/// After these, a client may not know that FOLIO carried a request out.
const FORGETTING: [InjectedFault; 8] = [
    LostReply,
    SlowReply,
    Crash,
    ShortDeadline,
    Throttle,
    FalseFailure,
    LateWrite,
    PartialBatch,
];

#[derive(Clone)]
pub struct Traffic {
    injector: FaultInjector,
    arrivals: Arc<Mutex<Vec<Arrival>>>,
    /// For requests that are not pushes, and for those that are.
    arrived: Arc<[Notify; 2]>,
}

struct Arrival {
    push: Option<Push>,
    like_a_bad_record: u64,
    forgetting: u64,
}

struct Push {
    tenant: String,
    chunk_id: String,
    /// Its record's id, if it has just one.
    alone: Option<String>,
}

impl Traffic {
    pub fn new(injector: &FaultInjector) -> Self {
        Self {
            injector: injector.clone(),
            arrivals: Arc::default(),
            arrived: Arc::default(),
        }
    }

    /// Call it for every request to a stand-in, before its own fault is drawn.
    pub fn note(&self, request: &Seen) {
        let push = is_push(request).then(|| {
            let body: Value = serde_json::from_slice(&request.body).expect("a push is JSON");
            let alone = match body["records"].as_array().map(Vec::as_slice) {
                Some([only]) => only["sourceIdentifier"]
                    .as_str()
                    .or(only["header"]["packageSlug"].as_str()),
                _ => None,
            };
            Push {
                tenant: request.header("x-okapi-tenant").unwrap_or_default().into(),
                chunk_id: body["chunkId"].as_str().unwrap_or_default().into(),
                alone: alone.map(str::to_owned),
            }
        });
        self.arrived[usize::from(push.is_some())].notify_waiters();
        lock(&self.arrivals).push(self.arrival(push));
    }

    /// Waits for the next push, or the next other request, but no longer than `limit`.
    pub async fn next(&self, push: bool, limit: Duration) {
        tokio::time::timeout(limit, self.arrived[usize::from(push)].notified())
            .await
            .ok();
    }

    fn arrival(&self, push: Option<Push>) -> Arrival {
        let faults = self.injector.log().faults;
        let count =
            |kinds: &[InjectedFault]| kinds.iter().filter_map(|kind| faults.get(kind)).sum();
        Arrival {
            push,
            like_a_bad_record: count(&LIKE_A_BAD_RECORD),
            forgetting: count(&FORGETTING),
        }
    }

    /// How often a request with only this record met a fault that looks like the record's.
    pub fn times_framed(&self, tenant: &str, id: &str) -> usize {
        let (arrivals, now) = (lock(&self.arrivals), self.arrival(None));
        let is_ours = |push: &Push| push.tenant == tenant && push.alone.as_deref() == Some(id);
        let pairs = arrivals.iter().zip(arrivals.iter().skip(1).chain([&now]));
        pairs
            .filter(|(one, next)| {
                one.push.as_ref().is_some_and(is_ours)
                    && one.like_a_bad_record < next.like_a_bad_record
            })
            .count()
    }

    /// Whether something struck between this chunk and the tenant's next that could hide its success.
    pub fn may_be_forgotten(&self, tenant: &str, chunk_id: &str) -> bool {
        let arrivals = lock(&self.arrivals);
        let pushes = arrivals
            .iter()
            .filter_map(|arrival| Some((arrival.push.as_ref()?, arrival.forgetting)));
        let mut pushes = pushes.filter(|(push, _)| push.tenant == tenant);
        let before = pushes
            .find(|(push, _)| push.chunk_id == chunk_id)
            .map(|(_, count)| count);
        before
            < pushes
                .find(|(push, _)| push.chunk_id != chunk_id)
                .map(|(_, count)| count)
    }
}
