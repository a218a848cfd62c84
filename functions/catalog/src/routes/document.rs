//! The parts of the OpenAPI document that no one route owns.

use std::sync::Arc;

use axum::{Extension, Json};
use shelfstream_records::{Bib, Item, Resource};
use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{self, Content, Object, Ref, Required, ResponseBuilder, Type};
use utoipa::{IntoParams, OpenApi};

use super::envelope::Failure;
use crate::keys::Column;
use crate::search::filter::{Field, filters};

#[derive(OpenApi)]
#[openapi(
    info(title = "shelfstream Bib/Item service"),
    components(schemas(Bib, Item, Failure))
)]
pub struct Outline;

/// Adds what holds for every route.
pub fn completed(mut document: openapi::OpenApi) -> Arc<openapi::OpenApi> {
    document.info.license = None;
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document
        .components
        .get_or_insert_default()
        .add_security_scheme("bearer", bearer);
    let failure = ResponseBuilder::new()
        .description(
            "An error, with its cause. A list with no records is a 404. A 503 is safe to repeat.",
        )
        .content(
            "application/json",
            Content::new(Some(Ref::from_schema_name("Failure"))),
        )
        .build();
    for operation in document
        .paths
        .paths
        .values_mut()
        .flat_map(|path| path.get.iter_mut().chain(&mut path.post))
    {
        operation
            .responses
            .responses
            .insert("default".into(), failure.clone().into());
    }
    Arc::new(document)
}

type Document = Extension<Arc<openapi::OpenApi>>;

/// Get this document
#[utoipa::path(get, path = "/openapi.json", security(()), responses((status = 200, description = "The document")))]
pub async fn get_document(Extension(document): Document) -> Json<openapi::OpenApi> {
    Json(Arc::unwrap_or_clone(document))
}

/// Get this document, where clients of the Bib service look for it
#[utoipa::path(get, path = "/docs/bib", security(()), responses((status = 200, description = "The document")))]
pub async fn get_bib_document(document: Document) -> Json<openapi::OpenApi> {
    get_document(document).await
}

/// Get this document, where clients of the Item service look for it
#[utoipa::path(get, path = "/docs/item", security(()), responses((status = 200, description = "The document")))]
pub async fn get_item_document(document: Document) -> Json<openapi::OpenApi> {
    get_document(document).await
}

fn parameter(name: &str, kind: Type, description: &str) -> Parameter {
    let named = ParameterBuilder::new()
        .name(name)
        .parameter_in(ParameterIn::Query)
        .required(Required::False);
    named
        .description(Some(description))
        .schema(Some(Object::with_type(kind)))
        .build()
}

fn filter_parameters(resource: Resource) -> Vec<Parameter> {
    let description = |field| match field {
        Field::Column(Column::Updated | Column::Created) => {
            "ISO 8601 times: `a`, `a,b`, `null`, `[a,b]`, `[a,]` or `[,b]`"
        }
        Field::Column(_) | Field::Source => "`a`, `a,b`, `null`, `[a,b]`, `[a,]` or `[,b]`",
        Field::Deleted => "`true` or `false`",
        Field::Link => "A comma list, of which any may match",
        Field::Absent => "Matches no bib",
    };
    filters(resource)
        .into_iter()
        .map(|(name, field)| parameter(name, Type::String, description(field)))
        .collect()
}

pub struct BibFilters;

impl IntoParams for BibFilters {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        filter_parameters(Resource::Bibs)
    }
}

pub struct ItemFilters;

impl IntoParams for ItemFilters {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        filter_parameters(Resource::Items)
    }
}

pub struct Paging;

impl IntoParams for Paging {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        vec![
            parameter(
                "limit",
                Type::Integer,
                "25 by default. 0 is all, if they fit in one reply",
            ),
            parameter("offset", Type::Integer, "How many records to pass over"),
            parameter("includeTotalCount", Type::Boolean, "Fills in `totalCount`"),
        ]
    }
}
