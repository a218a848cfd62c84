//! Bulk reads. Only the fields named here are taken from FOLIO's records.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::Value;
use shelfstream_delivery::http::Retry;
use shelfstream_delivery::{Fault, Invocation, random_id};
use uuid::Uuid;

use super::Folio;
use super::search::{Lookup, Record, Search, Unfinished};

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

impl Record for Loan {
    fn id(&self) -> Uuid {
        self.id
    }
}

impl Record for Item {
    fn id(&self) -> Uuid {
        self.id
    }
}

impl Record for User {
    fn id(&self) -> Uuid {
        self.id
    }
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
            Collection::Loans => OPEN_LOANS,
            Collection::Items => ITEMS,
            Collection::Users => USERS,
            Collection::History => HISTORY,
        };
        self.query::<Value>(
            invocation,
            search,
            &[random_id().to_string()],
            Retry::Always,
        )
        .await
        .map(drop)
    }

    pub async fn items(
        &self,
        invocation: &Invocation,
        barcodes: BTreeSet<String>,
    ) -> Result<Lookup<Item>, Unfinished> {
        self.look_up(invocation, ITEMS, barcodes.into_iter().collect())
            .await
    }

    pub async fn open_loans(
        &self,
        invocation: &Invocation,
        items: &BTreeSet<Uuid>,
    ) -> Result<Lookup<Loan>, Unfinished> {
        self.look_up(invocation, OPEN_LOANS, terms(items)).await
    }

    pub async fn loans(
        &self,
        invocation: &Invocation,
        ids: &BTreeSet<Uuid>,
    ) -> Result<Lookup<Loan>, Unfinished> {
        self.look_up(invocation, LOANS, terms(ids)).await
    }

    pub async fn users(
        &self,
        invocation: &Invocation,
        ids: &BTreeSet<Uuid>,
    ) -> Result<Lookup<User>, Unfinished> {
        self.look_up(invocation, USERS, terms(ids)).await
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
            .query(invocation, HISTORY, &[loan.to_string()], Retry::Always)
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
}

fn terms(ids: &BTreeSet<Uuid>) -> Vec<String> {
    ids.iter().map(Uuid::to_string).collect()
}
