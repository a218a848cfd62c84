//! GOKb's scroll API, over packages and TIPPs (one title in one package on one platform).

mod generate;
mod index;
mod scroll;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::routing::get;
use axum::{Extension, Router};
use serde_json::Value;

use crate::clock::stamp;
use crate::{Clock, Seen, Wire, lock};
pub use generate::{package, package_uuid, tipp, tipp_uuid};
use index::Index;
use scroll::Scrolls;

/// The path of the one route.
pub const SCROLL_PATH: &str = "/gokb/api/scroll";

/// A kind of record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// A package of titles.
    Package,
    /// One title in one package on one platform.
    Tipp,
}

/// A GOKb server.
#[derive(Clone)]
pub struct Gokb {
    clock: Clock,
    wire: Wire,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    indexes: [Index; 2],
    scrolls: Scrolls,
    touches: u64,
}

impl Gokb {
    /// A server with no records.
    pub fn new(clock: Clock) -> Self {
        Self {
            wire: Wire::new(clock.clone()),
            clock,
            state: Arc::default(),
        }
    }

    /// `GET /gokb/api/scroll`.
    pub fn router(&self) -> Router {
        let gokb = self.clone();
        let scroll = get(async move |request: Extension<Seen>| {
            let now = gokb.clock.now();
            let state = &mut *gokb.state();
            state.scrolls.answer(&state.indexes, &request, now)
        });
        self.wire.wrap(Router::new().route(SCROLL_PATH, scroll))
    }

    /// The request log, latency and faults.
    pub fn wire(&self) -> Wire {
        self.wire.clone()
    }

    /// Stores a record as given, in place of any with its `uuid`. New scrolls see it whatever its timestamp.
    /// One with no readable `lastUpdatedDisplay` sorts last and matches no date filter.
    pub fn put(&self, kind: Kind, record: Value) {
        self.state().indexes[kind as usize].put(&record);
    }

    /// Changes a record and stamps it now. False if it is unknown.
    /// `change` runs under the stand-in's lock, so it must not call the stand-in.
    pub fn edit(&self, kind: Kind, uuid: &str, change: impl FnOnce(&mut Value)) -> bool {
        let now = stamp(self.clock.now());
        let index = &mut self.state().indexes[kind as usize];
        let Some(mut record) = index.get(uuid) else {
            return false;
        };
        change(&mut record);
        record["lastUpdatedDisplay"] = now.into();
        index.put(&record);
        true
    }

    /// An edit that sets `name` to a text never used before. The copies of a package's name in its TIPPs stay stale.
    pub fn touch(&self, kind: Kind, uuid: &str) -> bool {
        let revision = {
            let mut state = self.state();
            state.touches += 1;
            state.touches
        };
        self.edit(kind, uuid, |record| {
            record["name"] = format!("{kind:?} {uuid}, revision {revision}").into()
        })
    }

    /// Takes a record out of the index without a trace.
    pub fn expunge(&self, kind: Kind, uuid: &str) {
        self.state().indexes[kind as usize].remove(uuid);
    }

    /// Makes every open scroll unknown.
    pub fn expire_scrolls(&self) {
        self.state().scrolls.open.clear();
    }

    /// Serves new scrolls in order of first insertion whatever they ask for, as servers did before September 2024.
    pub fn ignore_sort(&self, ignore: bool) {
        self.state().scrolls.ignore_sort = ignore;
    }

    /// Seeds the order of ties, which also differs from one scroll to the next.
    pub fn set_seed(&self, seed: u64) {
        self.state().scrolls.seed = seed;
    }

    /// The current truth, by uuid.
    pub fn records(&self, kind: Kind) -> BTreeMap<String, Value> {
        self.state().indexes[kind as usize].records()
    }

    /// One record.
    pub fn record(&self, kind: Kind, uuid: &str) -> Option<Value> {
        self.state().indexes[kind as usize].get(uuid)
    }

    /// The records that [`Gokb::records`] cannot list, because they have no uuid.
    pub fn records_without_uuid(&self, kind: Kind) -> Vec<Value> {
        self.state().indexes[kind as usize].without_uuid()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}
