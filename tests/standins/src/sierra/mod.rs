//! The Sierra REST API: tokens, bibs and items.

mod api;
mod fields;
mod generate;
mod query;
mod record;
mod recorded;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use axum::Router;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::clock::stamp;
use crate::tokens::Tokens;
use crate::{Clock, Seen, Wire, lock};
use record::Record;
pub use recorded::recorded;

/// The path under which the API is served.
pub const BASE_PATH: &str = "/iii/sierra-api/v6/";
/// The client key.
pub const KEY: &str = "sierra-key";
/// The client secret, until [`Sierra::set_secret`] changes it.
pub const SECRET: &str = "sierra-secret";

/// A kind of record. Bib and item numbers overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// A bibliographic record.
    Bib,
    /// A copy on a shelf.
    Item,
}

impl Kind {
    /// The name of the resource in a path: `bibs` or `items`.
    pub fn resource(self) -> &'static str {
        match self {
            Self::Bib => "bibs",
            Self::Item => "items",
        }
    }
}

/// How a list says that nothing matched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nothing {
    /// An empty page for `deletedDate` queries and 404 for all others. This is the default.
    Mixed,
    /// Always 404 with code 107.
    NotFound,
    /// Always 200 with no entries and no `total`.
    EmptyPage,
}

/// A Sierra server.
#[derive(Clone)]
pub struct Sierra {
    clock: Clock,
    wire: Wire,
    state: Arc<Mutex<State>>,
}

struct State {
    records: [BTreeMap<u64, Record>; 2],
    broken: BTreeSet<(Kind, u64)>,
    touches: u64,
    secret: String,
    tokens: Tokens,
    token_lifetime: Duration,
    page_cap: usize,
    url_limit: usize,
    nothing: Nothing,
    utc_offset: SignedDuration,
}

impl Sierra {
    /// A server with no records.
    pub fn new(clock: Clock) -> Self {
        let state = State {
            records: Default::default(),
            broken: BTreeSet::new(),
            touches: 0,
            secret: SECRET.to_owned(),
            tokens: Tokens::default(),
            token_lifetime: Duration::from_secs(3600),
            page_cap: usize::MAX,
            url_limit: 8192,
            nothing: Nothing::Mixed,
            utc_offset: SignedDuration::ZERO,
        };
        Self {
            wire: Wire::new(clock.clone()),
            clock,
            state: Arc::new(Mutex::new(state)),
        }
    }

    /// The API, under [`BASE_PATH`].
    pub fn router(&self) -> Router {
        self.wire.wrap(api::routes(self))
    }

    /// The request log, latency and faults.
    pub fn wire(&self) -> Wire {
        self.wire.clone()
    }

    /// Stores a record as given. A tombstone keeps the hidden edit time of the record it replaces.
    /// Panics unless the record is an object whose `id` is a string of digits.
    pub fn put(&self, kind: Kind, record: Value) {
        let id = record["id"]
            .as_str()
            .and_then(|id| id.parse().ok())
            .expect("a record's id is a string of digits");
        let records = &mut self.state().records[kind as usize];
        records.insert(id, Record::new(&record, records.get(&id)));
    }

    /// Stores a generated record, created and updated now.
    pub fn create(&self, kind: Kind, id: u64) {
        self.put(kind, generate::record(kind, id, &stamp(self.clock.now())));
    }

    /// Changes a record and stamps it now. False if it is unknown or deleted, since deletion is final.
    /// `change` runs under the stand-in's lock, so it must not call the stand-in.
    pub fn edit(&self, kind: Kind, id: u64, change: impl FnOnce(&mut Value)) -> bool {
        self.edit_at(kind, id, self.clock.now(), change)
    }

    /// Like [`Sierra::edit`] but stamped `at`: a write that commits later than the time it carries.
    pub fn edit_at(
        &self,
        kind: Kind,
        id: u64,
        at: Timestamp,
        change: impl FnOnce(&mut Value),
    ) -> bool {
        self.rewrite(kind, id, |record| {
            change(record);
            record["updatedDate"] = stamp(at).into();
            if let Some(copy) = record.pointer_mut("/fixedFields/84/value") {
                *copy = stamp(at).into();
            }
        })
    }

    /// An edit that gives a bib's `title` or an item's `callNumber` a text never used before.
    pub fn touch(&self, kind: Kind, id: u64) -> bool {
        let revision = {
            let mut state = self.state();
            state.touches += 1;
            state.touches
        };
        self.edit(kind, id, |record| match kind {
            Kind::Bib => record["title"] = format!("Title {id}, revision {revision}").into(),
            Kind::Item => record["callNumber"] = format!("CN {id} rev. {revision}").into(),
        })
    }

    /// Replaces a record by its tombstone, dated today at the server's UTC offset. Its hidden edit time does not
    /// move. False if it is unknown or already deleted.
    pub fn delete(&self, kind: Kind, id: u64) -> bool {
        let local = self.clock.skewed(self.state().utc_offset);
        let today = local.now().strftime("%Y-%m-%d").to_string();
        self.rewrite(kind, id, |record| {
            *record = json!({"id": id.to_string(), "deletedDate": today, "deleted": true});
            if kind == Kind::Item {
                record["bibIds"] = json!([]);
            }
        })
    }

    /// Turns every reply that would hold this record into a 500 with code 109, unless only `id`, `deleted` and the
    /// dates were asked for.
    pub fn break_record(&self, kind: Kind, id: u64) {
        self.state().broken.insert((kind, id));
    }

    /// Undoes [`Sierra::break_record`].
    pub fn mend_record(&self, kind: Kind, id: u64) {
        self.state().broken.remove(&(kind, id));
    }

    /// The current truth, tombstones included.
    pub fn records(&self, kind: Kind) -> BTreeMap<u64, Value> {
        self.state().records[kind as usize]
            .iter()
            .map(|(id, record)| (*id, record.value()))
            .collect()
    }

    /// One record or tombstone.
    pub fn record(&self, kind: Kind, id: u64) -> Option<Value> {
        self.state().records[kind as usize]
            .get(&id)
            .map(Record::value)
    }

    /// The records that a list request would be answered with, for a fault hook that depends on them.
    pub fn page_for(&self, request: &Seen) -> Option<(Kind, Vec<u64>)> {
        let path = request.path.trim_end_matches('/');
        let kind = [Kind::Bib, Kind::Item]
            .into_iter()
            .find(|kind| path.ends_with(kind.resource()))?;
        let query = query::Query::parse(kind, &request.query).ok()?;
        let state = self.state();
        let page = query.page(&state.records[kind as usize], state.page_cap);
        Some((kind, page.into_iter().map(|(id, _)| *id).collect()))
    }

    /// How many tokens have been issued.
    pub fn tokens_issued(&self) -> usize {
        self.state().tokens.issued()
    }

    /// Expires every token issued so far.
    pub fn expire_tokens(&self) {
        self.state().tokens.expire_all();
    }

    /// Sets the lifetime of new tokens; an hour by default.
    pub fn set_token_lifetime(&self, lifetime: Duration) {
        self.state().token_lifetime = lifetime;
    }

    /// Rotates the client secret. Tokens already issued stay valid.
    pub fn set_secret(&self, secret: &str) {
        self.state().secret = secret.to_owned();
    }

    /// Silently cuts every page to `cap` entries, whatever its `limit`.
    pub fn set_page_cap(&self, cap: usize) {
        self.state().page_cap = cap;
    }

    /// Answers 414 when the path and query are longer than this; 8192 by default.
    pub fn set_url_limit(&self, bytes: usize) {
        self.state().url_limit = bytes;
    }

    /// Chooses how a list says that nothing matched.
    pub fn set_nothing(&self, shape: Nothing) {
        self.state().nothing = shape;
    }

    /// Sets the offset from UTC at which deletions are dated; zero by default.
    pub fn set_utc_offset(&self, offset: SignedDuration) {
        self.state().utc_offset = offset;
    }

    fn rewrite(&self, kind: Kind, id: u64, change: impl FnOnce(&mut Value)) -> bool {
        let mut state = self.state();
        let Some(record) = state.records[kind as usize]
            .get_mut(&id)
            .filter(|record| !record.deleted)
        else {
            return false;
        };
        let mut value = record.value();
        change(&mut value);
        *record = Record::new(&value, Some(record));
        true
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}
