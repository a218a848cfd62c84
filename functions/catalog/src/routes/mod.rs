//! The HTTP API.

mod envelope;
mod read;
mod write;

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request};
use axum::middleware::{Next, from_fn};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL,
};
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use shelfstream_delivery::{Fault, Run};
use shelfstream_records::Resource;

use self::envelope::Problem;
use crate::Catalog;

pub fn router(catalog: Arc<Catalog>) -> Router {
    let mut api = Router::new();
    for resource in Resource::ALL {
        let routes = Router::new()
            .route(&format!("/{resource}"), post(write::post))
            .route(&format!("/{resource}/{{source}}/{{id}}"), get(read::one));
        api = api.merge(routes.layer(Extension(resource)));
    }
    Router::new()
        .nest("/api/v0.1", api)
        .fallback(async || (StatusCode::NOT_FOUND, Html("Page not found")))
        .layer(from_fn(any_origin))
        .with_state(catalog)
}

/// An admitted request. It is a handler's only way to the store, so no route can forget the bearer check.
pub struct Call {
    catalog: Arc<Catalog>,
    run: Run,
    resource: Resource,
}

impl FromRequestParts<Arc<Catalog>> for Call {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, catalog: &Arc<Catalog>) -> Result<Self, Problem> {
        let (Some(run), Some(&resource)) = (parts.extensions.get::<Run>(), parts.extensions.get::<Resource>()) else {
            return Err(Fault::misconfigured("a route has no run or no resource").into());
        };
        let access = if parts.method.is_safe() { "read" } else { "write" };
        catalog.guard.admit(run, &parts.headers, Some(&format!("{access}:{}", resource.singular()))).await?;
        Ok(Self { catalog: catalog.clone(), run: run.clone(), resource })
    }
}

/// Any page may call the API: what lets it in is a bearer, which a browser never sends unasked.
async fn any_origin(request: Request, next: Next) -> Response {
    let mut response = if request.method() == Method::OPTIONS {
        [
            (CACHE_CONTROL, "public, max-age=600"),
            (ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, OPTIONS"),
            (ACCESS_CONTROL_ALLOW_HEADERS, "Authorization, Content-Type, Prefer"),
        ]
        .into_response()
    } else {
        next.run(request).await
    };
    response.headers_mut().insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response
}
