//! Asking a collection for many barcodes or ids, so that one which FOLIO fails on fails alone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use shelfstream_delivery::batch::{self, Access, BatchSink, Canary, SizeLimit};
use shelfstream_delivery::http::{Reply, Request, Retry};
use shelfstream_delivery::{Fault, Invocation, Origin, random_id};
use uuid::Uuid;

use super::{Folio, MAX_TERMS, READ_RETRIES, accepting, cql};

/// Far above the one record that a term should match, so a full page means a query that was misread.
const LIMIT: usize = 1_000;
const MAX_REPLY_BYTES: usize = 8 << 20;

/// One way of asking a collection.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Search {
    pub path: &'static [&'static str],
    /// The member of the reply that holds the records.
    pub key: &'static str,
    /// The field that the terms are matched with.
    pub field: &'static str,
    /// More CQL, after the terms.
    pub also: &'static str,
}

/// What a look-up finds.
pub(super) trait Record: DeserializeOwned + Send {
    fn id(&self) -> Uuid;
}

/// The records that match some terms.
pub(crate) struct Lookup<T> {
    pub found: Vec<T>,
    /// Terms that FOLIO fails on while it answers others.
    pub failed: BTreeSet<String>,
}

impl<T> Default for Lookup<T> {
    fn default() -> Self {
        Self {
            found: Vec::new(),
            failed: BTreeSet::new(),
        }
    }
}

/// A look-up that FOLIO, or the deadline, stopped.
pub(crate) struct Unfinished {
    pub fault: Fault,
    /// The terms that had been found at fault by then. One that hangs takes minutes to find, so their entries should
    /// end now, or a group with several would never get through.
    pub failed: BTreeSet<String>,
}

impl From<Unfinished> for Fault {
    fn from(unfinished: Unfinished) -> Self {
        unfinished.fault
    }
}

/// How many terms each kind of query may have, for as long as this instance lives.
#[derive(Default)]
pub(super) struct QuerySizes(Mutex<BTreeMap<Search, SizeLimit>>);

impl QuerySizes {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<Search, SizeLimit>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Folio {
    /// Asks for all of `terms`, in as few queries as FOLIO copes with.
    pub(super) async fn look_up<T: Record>(
        &self,
        invocation: &Invocation,
        search: Search,
        terms: Vec<String>,
    ) -> Result<Lookup<T>, Unfinished> {
        let mut sink = Queries::<T> {
            folio: self,
            invocation,
            search,
            found: BTreeMap::new(),
        };
        let mut failed = BTreeSet::new();
        for chunk in cql::chunks(&terms) {
            let mut size = *self.query_sizes.lock().entry(search).or_default();
            let sent =
                batch::send_all_within(invocation, &mut sink, chunk, MAX_TERMS, &mut size).await;
            self.query_sizes.lock().insert(search, size);
            failed.extend(sent.at_fault.iter().map(|(at, _)| chunk[*at].clone()));
            if let Some(stopped) = sent.stopped {
                let fault = stopped.fault;
                return Err(Unfinished { fault, failed });
            }
        }
        let found = sink.found.into_values().collect();
        Ok(Lookup { found, failed })
    }

    /// One query.
    pub(super) async fn query<T: DeserializeOwned>(
        &self,
        invocation: &Invocation,
        search: Search,
        terms: &[String],
        retry: Retry,
    ) -> Result<Vec<T>, Fault> {
        let mut request = Request {
            timeout: self.read_timeout,
            retries: READ_RETRIES,
            retry,
            max_reply_bytes: MAX_REPLY_BYTES,
            ..accepting(self.gateway.get(search.path))
        };
        let query = cql::any_of(search.field, terms) + search.also;
        request.url.query_pairs_mut().extend_pairs([
            ("query", query.as_str()),
            ("limit", &LIMIT.to_string()),
            ("totalRecords", "none"),
        ]);
        let list = self
            .service
            .call(invocation, &request, |reply| list(reply, search.key))
            .await?;
        match serde_json::from_str::<Vec<T>>(list.get()) {
            Ok(records) if records.len() < LIMIT => Ok(records),
            _ => Err(Fault::suspect_input(format_args!(
                "{}: the records cannot be used",
                request.describe()
            ))),
        }
    }
}

fn list(reply: &Reply, key: &str) -> Result<Box<RawValue>, Fault> {
    let mut members: BTreeMap<String, Box<RawValue>> = reply.json()?;
    members.remove(key).ok_or_else(|| {
        Fault::outage(format_args!("the reply has no {key}")).caused_by(Origin::Request)
    })
}

/// The queries of one look-up.
struct Queries<'a, T> {
    folio: &'a Folio,
    invocation: &'a Invocation,
    search: Search,
    /// By id: a term that went through is asked again as a canary, and its item must not then count as two.
    found: BTreeMap<Uuid, T>,
}

#[async_trait]
impl<T: Record> BatchSink for Queries<'_, T> {
    type Item = String;

    fn access(&self) -> Access {
        Access::Read
    }

    async fn send(&mut self, terms: &[String], retry: Retry) -> Result<(), Fault> {
        let query = self
            .folio
            .query::<T>(self.invocation, self.search, terms, retry);
        for record in query.await? {
            self.found.insert(record.id(), record);
        }
        Ok(())
    }

    /// A term that matches nothing.
    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        self.send(&[random_id().to_string()], Retry::WhenBusy)
            .await?;
        Ok(Canary::Accepted)
    }
}
