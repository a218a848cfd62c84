//! The requests that reached the stand-ins, and which faults had struck by then.
//!
//! A removal may be sent again only if the client could not know that FOLIO carried it out. This tells the judge when.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;
use shelfstream_harness::fixtures::pushkb::is_push;
use shelfstream_standins::{Fault, Seen};
use tokio::sync::Notify;

use crate::injected::InjectedFault::{
    self, Crash, FalseFailure, GatewayTimeout, LateWrite, LostReply, PartialBatch, ShortDeadline,
    SlowReply, Throttle,
};
use crate::injector::FaultInjector;
use crate::lock;

/// After these, a client may not know that FOLIO carried a request out.
const HIDING_SUCCESS: [InjectedFault; 9] = [
    LostReply,
    SlowReply,
    GatewayTimeout,
    Crash,
    ShortDeadline,
    Throttle,
    FalseFailure,
    LateWrite,
    PartialBatch,
];

/// One version of a record, as a request shows it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    pub id: String,
    pub name: String,
}

impl Version {
    /// Of a record as GOKb has it.
    pub fn of(record: &Value) -> Self {
        Self::from_fields(&record["uuid"], &record["name"])
    }

    fn from_fields(id: &Value, name: &Value) -> Self {
        Self {
            id: id.as_str().unwrap_or_default().into(),
            name: name.as_str().unwrap_or_default().into(),
        }
    }
}

/// A request to one of FOLIO's two push routes.
pub struct Push {
    pub tenant: String,
    pub chunk_id: String,
    pub records: Vec<Version>,
}

impl Push {
    pub fn of(request: &Seen) -> Option<Self> {
        if !is_push(request) {
            return None;
        }
        let body: Value = serde_json::from_slice(&request.body).expect("a push is JSON");
        let version = |record: &Value| match record.get("header") {
            Some(header) => Version::from_fields(&header["packageSlug"], &header["packageName"]),
            None => Version::from_fields(&record["sourceIdentifier"], &record["title"]),
        };
        let records = body["records"].as_array().into_iter().flatten();
        Some(Self {
            tenant: request.header("x-okapi-tenant").unwrap_or_default().into(),
            chunk_id: body["chunkId"].as_str().unwrap_or_default().into(),
            records: records.map(version).collect(),
        })
    }
}

/// Which requests to wait for.
#[derive(Clone, Copy)]
pub enum Awaited {
    Push,
    OtherRequest,
}

#[derive(Clone)]
pub struct Traffic {
    injector: FaultInjector,
    arrivals: Arc<Mutex<Vec<Arrival>>>,
    push_arrived: Arc<Notify>,
    other_arrived: Arc<Notify>,
}

struct Arrival {
    push: Push,
    /// How many of [`HIDING_SUCCESS`] had struck before it.
    faults_before: u64,
    /// Its records or its size make FOLIO handle it after the client has given up.
    handled_late: bool,
}

impl Traffic {
    pub fn new(injector: &FaultInjector) -> Self {
        Self {
            injector: injector.clone(),
            arrivals: Arc::default(),
            push_arrived: Arc::default(),
            other_arrived: Arc::default(),
        }
    }

    /// Call it for every push, with the fault that its records or its size draw, before any other is drawn.
    pub fn note_push(&self, push: Push, fault: Option<&Fault>) {
        let struck = self.injector.log().faults;
        let counts = HIDING_SUCCESS.iter().filter_map(|kind| struck.get(kind));
        lock(&self.arrivals).push(Arrival {
            push,
            faults_before: counts.sum(),
            handled_late: matches!(fault, Some(Fault::Delay(_) | Fault::GatewayTimeout { .. })),
        });
        self.push_arrived.notify_waiters();
    }

    pub fn note_other_request(&self) {
        self.other_arrived.notify_waiters();
    }

    /// Waits for the next such request, but no longer than `limit`.
    pub async fn wait_for(&self, awaited: Awaited, limit: Duration) {
        let arrived = match awaited {
            Awaited::Push => &self.push_arrived,
            Awaited::OtherRequest => &self.other_arrived,
        };
        tokio::time::timeout(limit, arrived.notified()).await.ok();
    }

    /// Whether something struck between this chunk and the tenant's next that could hide its success.
    pub fn success_may_be_hidden(&self, tenant: &str, chunk_id: &str) -> bool {
        let arrivals = lock(&self.arrivals);
        let mut pushes = arrivals.iter().filter(|one| one.push.tenant == tenant);
        let Some(first) = pushes.find(|one| one.push.chunk_id == chunk_id) else {
            return false;
        };
        let next = pushes.find(|one| one.push.chunk_id != chunk_id);
        first.handled_late || next.is_some_and(|next| first.faults_before < next.faults_before)
    }
}
