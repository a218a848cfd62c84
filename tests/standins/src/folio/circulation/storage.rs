//! The collections. Each gives ten records unless asked for more.

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use serde_json::{Value, json};

use super::cql::{self, Query};
use super::{
    Circulation, LAST_NAME, Library, Loan, Refusal, item_id, loan_id, number, user_barcode, user_id,
};
use crate::{Seen, lock, reply};

type Served = Result<Response, Refusal>;

pub(super) fn record(n: usize, loan: &Loan) -> Value {
    let mut record = json!({
        "id": loan_id(n), "itemId": item_id(n), "userId": user_id(loan.borrower), "dueDate": loan.due(),
        "status": {"name": if loan.open { "Open" } else { "Closed" }}, "action": "checkedout",
    });
    // A loan that was never renewed has no count.
    if loan.renewal_count > 0 {
        record["renewalCount"] = loan.renewal_count.into();
        record["action"] = "renewed".into();
    }
    record
}

pub(super) async fn loans(folio: State<Circulation>, request: Extension<Seen>) -> Served {
    serve(
        &folio,
        &request,
        "circulation-storage.loans.collection.get",
        "loans",
        |library, query| {
            let id_of = match query.field.as_str() {
                "id" => loan_id,
                "itemId" => item_id,
                _ => return None,
            };
            let loans = numbers(id_of, query).filter_map(|n| library.loans.get_key_value(&n));
            Some(
                loans
                    .filter(|(_, loan)| loan.open || !query.only_open)
                    .map(|(n, loan)| record(*n, loan))
                    .collect(),
            )
        },
    )
}

pub(super) async fn history(folio: State<Circulation>, request: Extension<Seen>) -> Served {
    serve(
        &folio,
        &request,
        "circulation-storage.loans-history.collection.get",
        "loansHistory",
        |library, query| {
            let loans = numbers(loan_id, query).filter_map(|n| library.loans.get_key_value(&n));
            let changes = loans.flat_map(|(n, loan)| {
                loan.saves.iter().enumerate().rev().map(|(earlier, staff)| {
                    let mut saved = record(
                        *n,
                        &Loan {
                            renewal_count: earlier as u32 + 1,
                            ..loan.clone()
                        },
                    );
                    saved["metadata"] = json!({"updatedByUserId": staff});
                    json!({"operation": "U", "loan": saved})
                })
            });
            (query.field == "loan.id").then(|| changes.collect())
        },
    )
}

pub(super) async fn items(folio: State<Circulation>, request: Extension<Seen>) -> Served {
    serve(
        &folio,
        &request,
        "inventory-storage.items.collection.get",
        "items",
        |library, query| {
            let matches = query.terms.iter().flat_map(|term| {
                let fits = |barcode: &str| {
                    if term.truncated {
                        barcode.starts_with(&term.text)
                    } else {
                        barcode == term.text
                    }
                };
                library
                    .barcodes
                    .range(term.text.clone()..)
                    .take_while(move |(barcode, _)| fits(barcode))
            });
            let items = matches
                .map(|(_, n)| json!({"id": item_id(*n), "barcode": library.loans[n].barcode}));
            (query.field == "barcode").then(|| items.collect())
        },
    )
}

pub(super) async fn users(folio: State<Circulation>, request: Extension<Seen>) -> Served {
    serve(
        &folio,
        &request,
        "users.collection.get",
        "users",
        |_, query| {
            let user = |n| json!({"id": user_id(n), "barcode": user_barcode(n), "personal": {"lastName": LAST_NAME}});
            (query.field == "id").then(|| numbers(user_id, query).map(user).collect())
        },
    )
}

fn numbers(id_of: fn(usize) -> String, query: &Query) -> impl Iterator<Item = usize> {
    query
        .terms
        .iter()
        .filter_map(move |term| number(id_of, &term.text))
}

fn serve(
    folio: &Circulation,
    request: &Seen,
    permission: &str,
    key: &str,
    find: impl FnOnce(&Library, &Query) -> Option<Vec<Value>>,
) -> Served {
    folio.admit(request, permission)?;
    let found = request
        .param("query")
        .and_then(cql::parse)
        .and_then(|query| find(&lock(&folio.library), &query));
    let mut records = found.ok_or(Refusal::Text(400, "The CQL query cannot be parsed"))?;
    records.truncate(
        request
            .param("limit")
            .and_then(|limit| limit.parse().ok())
            .unwrap_or(10),
    );
    Ok(reply::json(200, &json!({key: records})))
}
