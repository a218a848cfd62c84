//! The HTTP service.

mod caller;
mod problem;
mod read;
mod submit;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::routing::get;
use http::StatusCode;
use shelfstream_delivery::{Backends, Function, SettingError, Settings};
use shelfstream_service::Service;
use utoipa::OpenApi;
use utoipa::openapi::security::{ApiKey, ApiKeyValue, SecurityScheme};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::problem::Problem;
use crate::job::MAX_JOB_DAYS;
use crate::tenant::{self, Tenant};

struct Renewals {
    tenants: BTreeMap<String, Tenant>,
    /// The largest batch that is answered directly.
    direct_entries: usize,
    job_life: Duration,
}

#[derive(OpenApi)]
#[openapi(
    info(title = "shelfstream batch renewals", description = "Renews up to 10,000 FOLIO loans, none of them twice."),
    security(("folioToken" = []))
)]
struct Document;

/// Builds the service.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let renewals = Renewals {
        tenants: tenant::configured(settings, backends)?,
        direct_entries: settings.number("DIRECT_ENTRIES", 50, 0..=100)?,
        job_life: Duration::from_secs(
            86_400 * settings.number("JOB_DAYS", 7, 2..=MAX_JOB_DAYS)? as u64,
        ),
    };
    let (router, mut document) = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(submit::submit))
        .routes(routes!(read::progress))
        .routes(routes!(read::results))
        .split_for_parts();
    document.info.license = None;
    let token = SecurityScheme::ApiKey(ApiKey::Header(ApiKeyValue::new("X-Okapi-Token")));
    document
        .components
        .get_or_insert_default()
        .add_security_scheme("folioToken", token);
    let router = router
        .route(
            "/openapi.json",
            get(move || std::future::ready(Json(document.clone()))),
        )
        .fallback(async || {
            Problem::new(
                StatusCode::NOT_FOUND,
                "There is no such route; see /openapi.json.",
            )
        })
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "The route does not take this method; see /openapi.json.",
            )
        });
    Ok(Box::new(Service::new(
        router.with_state(Arc::new(renewals)),
    )))
}
