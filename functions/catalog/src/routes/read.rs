//! Single records, and what is made from one.

use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::LOCATION;
use serde::Serialize;
use serde_json::Value;
use shelfstream_delivery::http::join;
use shelfstream_records::{Bib, Item, Record, schema_named};
use utoipa::ToSchema;

use super::envelope::{Found, Problem, ok};
use super::{Address, Call, Parameters};

/// Get a bib
#[utoipa::path(get, path = "/bibs/{nyplSource}/{id}", params(Address), security(("bearer" = ["read:bib"])),
    responses((status = 200, description = "The bib, also if it is deleted or suppressed", body = Found<Bib>)))]
pub async fn get_bib(call: Call, address: Address) -> Result<Response, Problem> {
    one(call, address).await
}

/// Get an item
#[utoipa::path(get, path = "/items/{nyplSource}/{id}", params(Address), security(("bearer" = ["read:item"])),
    responses((status = 200, description = "The item, also if it is deleted", body = Found<Item>)))]
pub async fn get_item(call: Call, address: Address) -> Result<Response, Problem> {
    one(call, address).await
}

async fn one(call: Call, Address { nypl_source, id }: Address) -> Result<Response, Problem> {
    single(
        call.catalog
            .store
            .get(call.resource, &nypl_source, &id)
            .await?
            .ok_or_else(Problem::not_found)?,
    )
}

/// The reply that holds one record.
pub fn single(record: impl Serialize) -> Result<Response, Problem> {
    let too_large = || {
        Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "The record is too large for a reply.",
        )
    };
    ok(&Found::new(record, 1, 0), too_large)
}

/// Redirect to an item's page in the public catalogue
#[utoipa::path(get, path = "/items/{nyplSource}/{id}/catalog-redirect", security(("bearer" = ["read:item"])),
    params(Address, ("fromUrl" = Option<String>, Query, description = "Passed on to the catalogue")),
    responses((status = 302, description = "To PREFIX/b{bibId}-i{id}, with b1 for an unknown item")))]
pub async fn catalog_redirect(
    call: Call,
    item: Address,
    Parameters(query): Parameters,
) -> Result<Response, Problem> {
    let unset = || {
        Problem::new(
            StatusCode::NOT_FOUND,
            "There is no catalogue to redirect to: set CatalogUrlPrefix.",
        )
    };
    let prefix = call.catalog.redirect_prefix.as_ref().ok_or_else(unset)?;
    let bib = match call
        .catalog
        .store
        .get(call.resource, &item.nypl_source, &item.id)
        .await?
    {
        Some(Record::Item(item)) => item.bib_ids.into_iter().flatten().next(),
        _ => None,
    };
    let mut url = join(
        prefix,
        &[&format!("b{}-i{}", bib.as_deref().unwrap_or("1"), item.id)],
    );
    if let Some(from) = query.get("fromUrl") {
        url.query_pairs_mut().append_pair("fromUrl", from);
    }
    Ok((StatusCode::FOUND, [(LOCATION, url.to_string())]).into_response())
}

/// The registry's id for `Bib`. Ours count on from it.
const FIRST_SCHEMA_ID: usize = 253;
const SCHEMAS: [&str; 6] = [
    "Bib",
    "Item",
    "BibPostRequest",
    "ItemPostRequest",
    "SierraBibRetrievalRequest",
    "SierraItemRetrievalRequest",
];

/// A schema as the registry lists it.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct StreamSchema {
    id: usize,
    offset_begin: u8,
    offset_end: u8,
    /// The Avro schema.
    #[schema(value_type = Object)]
    schema_object: Value,
    stream: String,
    /// The same, as JSON text.
    schema: String,
}

/// Get a stream's Avro schema
#[utoipa::path(get, path = "/current-schemas/{name}", security(()), params(("name" = String, Path, example = "Bib")),
    responses((status = 200, description = "The schema", body = Found<StreamSchema>)))]
pub async fn current_schema(
    name: Result<Path<String>, PathRejection>,
) -> Result<Response, Problem> {
    let Path(stream) = name.map_err(|_| Problem::not_found())?;
    let known = SCHEMAS
        .iter()
        .position(|name| *name == stream)
        .zip(schema_named(&stream));
    let (number, schema_object) = known.ok_or_else(Problem::not_found)?;
    let id = FIRST_SCHEMA_ID + number;
    let schema = schema_object.to_string();
    single(StreamSchema {
        id,
        offset_begin: 0,
        offset_end: 0,
        schema_object,
        stream,
        schema,
    })
}
