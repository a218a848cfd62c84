//! Lists of records.

use std::collections::BTreeSet;

use axum::response::Response;
use http::StatusCode;
use serde_json::value::to_raw_value;
use shelfstream_delivery::Fault;
use shelfstream_records::{Bib, Item};
use shelfstream_service::{MAX_REPLY_BYTES, escaped_len};

use super::document::{BibFilters, ItemFilters, Paging};
use super::envelope::{Found, Problem, ok};
use super::{Address, Call, Parameters};
use crate::search::Matches;
use crate::search::filter::{Filter, Search};

/// Find bibs
#[utoipa::path(get, path = "/bibs", params(BibFilters, Paging), security(("bearer" = ["read:bib"])),
    responses((status = 200, description = "A page of bibs", body = Found<Vec<Bib>>)))]
pub async fn list_bibs(call: Call, query: Parameters) -> Result<Response, Problem> {
    filtered(call, query).await
}

/// Find items
#[utoipa::path(get, path = "/items", params(ItemFilters, Paging), security(("bearer" = ["read:item"])),
    responses((status = 200, description = "A page of items", body = Found<Vec<Item>>)))]
pub async fn list_items(call: Call, query: Parameters) -> Result<Response, Problem> {
    filtered(call, query).await
}

/// Find items, under an older name
#[utoipa::path(get, path = "/items-temp", params(ItemFilters, Paging), security(("bearer" = ["read:item"])),
    responses((status = 200, description = "A page of items", body = Found<Vec<Item>>)))]
pub async fn list_items_temp(call: Call, query: Parameters) -> Result<Response, Problem> {
    filtered(call, query).await
}

/// List a bib's items
#[utoipa::path(get, path = "/bibs/{nyplSource}/{id}/items", params(Address, Paging),
    security(("bearer" = ["read:item"])),
    responses((status = 200, description = "A page of items", body = Found<Vec<Item>>)))]
pub async fn list_items_of_bib(
    call: Call,
    bib: Address,
    Parameters(query): Parameters,
) -> Result<Response, Problem> {
    let search = Search {
        source: Some(Filter::AnyOf(BTreeSet::from([bib.nypl_source]))),
        links: Some(BTreeSet::from([bib.id])),
        ..Search::paged(call.resource, &query).map_err(Problem::bad_request)?
    };
    page(&call, &search).await
}

async fn filtered(call: Call, Parameters(query): Parameters) -> Result<Response, Problem> {
    page(
        &call,
        &Search::parse(call.resource, &query).map_err(Problem::bad_request)?,
    )
    .await
}

async fn page(call: &Call, search: &Search) -> Result<Response, Problem> {
    let mut matches = Matches::open(&call.catalog.store, &call.invocation, search).await?;
    let skipped = matches.skip(search.offset).await?;
    let mut records = Vec::new();
    let mut bytes = 0;
    while records.len() < search.limit
        && let Some(record) = matches.next(search.limit - records.len()).await?
    {
        let text = to_raw_value(&record).map_err(Fault::misconfigured)?;
        bytes += escaped_len(text.get()) + 1;
        if bytes > MAX_REPLY_BYTES {
            return Err(too_large(records.len()));
        }
        records.push(text);
    }
    let count = records.len();
    if count == 0 {
        return Err(Problem::none_found());
    }
    let total = if search.with_total {
        skipped + count + matches.skip(usize::MAX).await?
    } else {
        0
    };
    ok(&Found::new(records, count, total), || too_large(count - 1))
}

fn too_large(fitting: usize) -> Problem {
    let advice = format!("Page with limit and offset; the first {fitting} records fit.");
    Problem::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format!("The reply would be over {MAX_REPLY_BYTES} bytes. {advice}"),
    )
}
