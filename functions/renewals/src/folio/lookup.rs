//! Bulk reads. Only the fields named here are taken from FOLIO's records.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;
use shelfstream_delivery::http::{Reply, Request};
use shelfstream_delivery::{Fault, FaultKind, Invocation, random_id};
use uuid::Uuid;

use super::{Folio, READ_RETRIES, READ_TIMEOUT, accepting, cql};

/// Far above the one record that a term should match, so a full page means a query that was misread.
const LIMIT: usize = 1_000;
const MAX_REPLY_BYTES: usize = 8 << 20;

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Loan {
    pub id: Uuid,
    pub item_id: Uuid,
    /// Absent once a closed loan is anonymised.
    pub user_id: Option<Uuid>,
    pub due_date: Option<String>,
    renewal_count: Option<u32>,
    status: Option<Value>,
    action: Option<String>,
    metadata: Option<Metadata>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Metadata {
    updated_by_user_id: Option<String>,
}

impl Loan {
    pub fn count(&self) -> u32 {
        self.renewal_count.unwrap_or(0)
    }

    /// `Open` or `Closed`.
    pub fn status(&self) -> Option<&str> {
        self.status.as_ref()?["name"].as_str()
    }
}

#[derive(Deserialize)]
pub(crate) struct Item {
    pub id: Uuid,
    pub barcode: Option<String>,
}

#[derive(Deserialize)]
pub(crate) struct User {
    pub id: Uuid,
    pub barcode: Option<String>,
}

/// The records that match some terms.
pub(crate) struct Lookup<T> {
    pub found: Vec<T>,
    /// Terms that FOLIO fails on while it answers others.
    pub failed: BTreeSet<String>,
}

struct Search {
    path: &'static [&'static str],
    key: &'static str,
    field: &'static str,
    also: &'static str,
}

const LOANS: Search = Search {
    path: &["loan-storage", "loans"],
    key: "loans",
    field: "id",
    also: "",
};
const OPEN_LOANS: Search = Search {
    field: "itemId",
    also: r#" and status.name=="Open""#,
    ..LOANS
};
const ITEMS: Search = Search {
    path: &["item-storage", "items"],
    key: "items",
    field: "barcode",
    also: "",
};
const USERS: Search = Search {
    path: &["users"],
    key: "users",
    field: "id",
    also: "",
};
const HISTORY: Search = Search {
    path: &["loan-storage", "loan-history"],
    key: "loansHistory",
    field: "loan.id",
    also: "",
};

/// What the service account reads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Collection {
    Loans,
    Items,
    Users,
    History,
}

impl Folio {
    /// Asks for a record that cannot exist, in the way that real ones are asked for.
    pub async fn try_reading(
        &self,
        invocation: &Invocation,
        collection: Collection,
    ) -> Result<(), Fault> {
        let search = match collection {
            Collection::Loans => &OPEN_LOANS,
            Collection::Items => &ITEMS,
            Collection::Users => &USERS,
            Collection::History => &HISTORY,
        };
        self.search::<Value>(invocation, search, &[random_id().to_string()])
            .await
            .map(drop)
    }

    pub async fn items(
        &self,
        invocation: &Invocation,
        barcodes: BTreeSet<String>,
    ) -> Result<Lookup<Item>, Fault> {
        self.look_up(invocation, &ITEMS, barcodes.into_iter().collect())
            .await
    }

    pub async fn open_loans(
        &self,
        invocation: &Invocation,
        items: &BTreeSet<Uuid>,
    ) -> Result<Lookup<Loan>, Fault> {
        self.look_up(invocation, &OPEN_LOANS, terms(items)).await
    }

    pub async fn loans(
        &self,
        invocation: &Invocation,
        ids: &BTreeSet<Uuid>,
    ) -> Result<Lookup<Loan>, Fault> {
        self.look_up(invocation, &LOANS, terms(ids)).await
    }

    pub async fn users(
        &self,
        invocation: &Invocation,
        ids: &BTreeSet<Uuid>,
    ) -> Result<Lookup<User>, Fault> {
        self.look_up(invocation, &USERS, terms(ids)).await
    }

    /// Who made the renewal that followed `baseline`. No outcome depends on it, so a fault only leaves it out.
    pub async fn renewer(
        &self,
        invocation: &Invocation,
        loan: Uuid,
        baseline: u32,
    ) -> Option<Uuid> {
        #[derive(Deserialize)]
        struct Change {
            loan: Loan,
        }

        let history: Vec<Change> = self
            .search(invocation, &HISTORY, &[loan.to_string()])
            .await
            .ok()?;
        // Newest first, and later edits can carry the same action and count.
        let renewal = history
            .into_iter()
            .rev()
            .map(|change| change.loan)
            .find(|loan| {
                loan.count() > baseline
                    && loan
                        .action
                        .as_deref()
                        .is_some_and(|action| action.starts_with("renewed"))
            });
        renewal?.metadata?.updated_by_user_id?.parse().ok()
    }

    /// Halves a refused query until the term at fault is alone.
    async fn look_up<T: DeserializeOwned>(
        &self,
        invocation: &Invocation,
        search: &Search,
        terms: Vec<String>,
    ) -> Result<Lookup<T>, Fault> {
        let mut lookup = Lookup {
            found: Vec::new(),
            failed: BTreeSet::new(),
        };
        let mut runs = cql::runs(&terms);
        while let Some(terms) = runs.pop() {
            match self.search(invocation, search, terms).await {
                Ok(found) => lookup.found.extend(found),
                Err(fault) if fault.kind == FaultKind::SuspectInput => {
                    // If a term that matches nothing fails too, this is an outage and no entry's fault.
                    self.search::<T>(invocation, search, &[random_id().to_string()])
                        .await?;
                    match terms {
                        [term] => drop(lookup.failed.insert(term.clone())),
                        _ => runs.extend(terms.chunks(terms.len().div_ceil(2))),
                    }
                }
                Err(fault) => return Err(fault),
            }
        }
        Ok(lookup)
    }

    async fn search<T: DeserializeOwned>(
        &self,
        invocation: &Invocation,
        search: &Search,
        terms: &[String],
    ) -> Result<Vec<T>, Fault> {
        let mut request = Request {
            timeout: READ_TIMEOUT,
            retries: READ_RETRIES,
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
    members
        .remove(key)
        .ok_or_else(|| Fault::outage(format_args!("the reply has no {key}")))
}

fn terms(ids: &BTreeSet<Uuid>) -> Vec<String> {
    ids.iter().map(Uuid::to_string).collect()
}
