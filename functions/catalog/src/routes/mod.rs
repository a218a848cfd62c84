//! The HTTP API.

mod document;
mod envelope;
mod list;
mod read;
mod replay;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, Query, Request};
use axum::middleware::{Next, from_fn};
use axum::response::{Html, IntoResponse, Response};
use axum::{Extension, Router};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    CACHE_CONTROL,
};
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use serde::Deserialize;
use shelfstream_delivery::{Fault, Invocation};
use shelfstream_records::Resource;
use utoipa::{IntoParams, OpenApi};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::envelope::Problem;
use crate::Catalog;
use crate::normalize::is_key;

/// Routes are added only together with their description, so the OpenAPI document lists them all.
pub fn router(catalog: Arc<Catalog>) -> Router {
    let bibs = OpenApiRouter::default()
        .routes(routes!(list::list_bibs, write::post_bibs))
        .routes(routes!(read::get_bib))
        .routes(routes!(replay::replay_bibs));
    let items = OpenApiRouter::default()
        .routes(routes!(list::list_items, write::post_items))
        .routes(routes!(list::list_items_temp))
        .routes(routes!(list::list_items_of_bib, write::post_item_of_bib))
        .routes(routes!(read::get_item))
        .routes(routes!(read::catalog_redirect))
        .routes(routes!(replay::replay_items));
    let api = OpenApiRouter::default()
        .merge(bibs.layer(Extension(Resource::Bibs)))
        .merge(items.layer(Extension(Resource::Items)))
        .routes(routes!(read::current_schema));
    let (router, outline) = OpenApiRouter::with_openapi(document::Outline::openapi())
        .nest("/api/v0.1", api)
        .routes(routes!(document::get_document))
        .routes(routes!(document::get_bib_document))
        .routes(routes!(document::get_item_document))
        .split_for_parts();
    router
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "Method not allowed")
        })
        .fallback(async || (StatusCode::NOT_FOUND, Html("Page not found")))
        .layer(Extension(document::completed(outline)))
        .layer(from_fn(any_origin))
        .with_state(catalog)
}

/// An admitted request. It is a handler's only way to the store, so no route can forget the bearer check.
pub struct Call {
    catalog: Arc<Catalog>,
    invocation: Invocation,
    resource: Resource,
}

impl FromRequestParts<Arc<Catalog>> for Call {
    type Rejection = Problem;

    async fn from_request_parts(
        parts: &mut Parts,
        catalog: &Arc<Catalog>,
    ) -> Result<Self, Problem> {
        let (Some(invocation), Some(&resource)) = (
            parts.extensions.get::<Invocation>(),
            parts.extensions.get::<Resource>(),
        ) else {
            return Err(Fault::misconfigured("a route has no run or no resource").into());
        };
        let access = if parts.method.is_safe() {
            "read"
        } else {
            "write"
        };
        catalog
            .guard
            .admit(
                invocation,
                &parts.headers,
                Some(&format!("{access}:{}", resource.singular())),
            )
            .await?;
        Ok(Self {
            catalog: catalog.clone(),
            invocation: invocation.clone(),
            resource,
        })
    }
}

/// The record that a path names. One that could not be stored is not found.
#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Path)]
pub struct Address {
    /// The catalogue that the record comes from.
    #[param(example = "sierra-nypl")]
    nypl_source: String,
    /// The record number, without prefix or check digit.
    id: String,
}

impl<S: Send + Sync> FromRequestParts<S> for Address {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        match Path::<Self>::from_request_parts(parts, state).await {
            Ok(Path(address)) if is_key(&address.nypl_source) && is_key(&address.id) => Ok(address),
            _ => Err(Problem::not_found()),
        }
    }
}

/// The query. Of a repeated parameter, the last counts.
pub struct Parameters(BTreeMap<String, String>);

impl<S: Send + Sync> FromRequestParts<S> for Parameters {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let Query(query) = Query::try_from_uri(&parts.uri)
            .map_err(|error| Problem::bad_request(error.body_text()))?;
        Ok(Self(query))
    }
}

/// Any page may call the API: what lets it in is a bearer, which a browser never sends unasked.
async fn any_origin(request: Request, next: Next) -> Response {
    let mut response = if request.method() == Method::OPTIONS {
        [
            (CACHE_CONTROL, "public, max-age=600"),
            (ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, OPTIONS"),
            (
                ACCESS_CONTROL_ALLOW_HEADERS,
                "Authorization, Content-Type, Prefer",
            ),
        ]
        .into_response()
    } else {
        next.run(request).await
    };
    response
        .headers_mut()
        .insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response
}
