//! Sudoc, the French union catalogue: four look-up services under `/services`, and each record at `/{ppn}.xml`.

mod record;
mod services;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use axum::extract::Path;
use axum::routing::{get, post};
use axum::{Extension, Router};

use crate::{Clock, Seen, Wire, lock, reply};
pub use record::{Medium, Record};

/// The catalogue.
#[derive(Clone)]
pub struct Sudoc {
    wire: Wire,
    state: Arc<Mutex<Catalogue>>,
}

#[derive(Default)]
struct Catalogue {
    records: BTreeMap<String, Record>,
    /// PPNs by identifier, DOI and title.
    index: HashMap<String, Vec<String>>,
    /// BACON's display names, by code.
    providers: HashMap<String, String>,
    database_down: bool,
}

impl Sudoc {
    /// A catalogue with no records.
    pub fn new(clock: Clock) -> Self {
        Self {
            wire: Wire::new(clock),
            state: Arc::default(),
        }
    }

    /// All five routes.
    pub fn router(&self) -> Router {
        let [identifiers, dois, titles, records] = [(); 4].map(|()| self.state.clone());
        let by_identifier =
            get(async move |Path(path): Path<Vec<String>>| lock(&identifiers).by_identifier(&path));
        let by_doi = get(async move |request: Extension<Seen>| lock(&dois).by_doi(&request));
        let by_title = post(async move |request: Extension<Seen>| lock(&titles).by_title(&request));
        let record = get(async move |Path(file): Path<String>| {
            let xml = file
                .strip_suffix(".xml")
                .and_then(|ppn| lock(&records).records.get(ppn).map(Record::xml));
            xml.map_or_else(
                || reply::text(404, "Not Found"),
                |xml| reply::text(200, &xml),
            )
        });
        self.wire.wrap(
            Router::new()
                .route(
                    "/services/{service}/{type}/{identifier}",
                    by_identifier.clone(),
                )
                .route(
                    "/services/{service}/{type}/{identifier}/{provider}",
                    by_identifier,
                )
                .route("/services/doi2ppn", by_doi)
                .route("/services/dat2ppn", by_title)
                .route("/{file}", record),
        )
    }

    /// The request log, latency and faults.
    pub fn wire(&self) -> Wire {
        self.wire.clone()
    }

    /// Stores a record, in place of any with its PPN.
    pub fn put(&self, record: Record) {
        let mut catalogue = lock(&self.state);
        for term in record.terms() {
            let ppns = catalogue.index.entry(term).or_default();
            ppns.retain(|ppn| *ppn != record.ppn);
            ppns.push(record.ppn.clone());
        }
        catalogue.records.insert(record.ppn.clone(), record);
    }

    /// The ledger: every record.
    pub fn records(&self) -> Vec<Record> {
        lock(&self.state).records.values().cloned().collect()
    }

    /// Makes a provider known to BACON. Every record counts as naming one that is not.
    pub fn add_provider(&self, code: &str, display_name: &str) {
        lock(&self.state)
            .providers
            .insert(code.into(), display_name.into());
    }

    /// While the database is down the services answer 400, as they do for a malformed identifier.
    pub fn set_database_down(&self, down: bool) {
        lock(&self.state).database_down = down;
    }
}
