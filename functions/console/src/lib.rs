//! The operator's view of all [`pipelines`]: an [`overview`] of each, and the status page that shows them.
//!
//! The page reads their tables and writes nothing. [`redrive`] is here because it too serves every pipeline.
//! The tests of both are in `tests/harness/tests/core`.

pub mod link;
pub mod overview;
mod page;
pub mod pipelines;
pub mod redrive;
pub mod verify;

use std::sync::Arc;

use axum::extract::State;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use futures::future::join_all;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, Uri};
use shelfstream_delivery::secret::{CACHE_LIFE, Secret};
use shelfstream_delivery::{Backends, Function, Invocation, SettingError, Settings};
use shelfstream_service::{Guard, Service};

use crate::overview::Observer;
use crate::pipelines::PIPELINES;

/// Nothing may run or load, even if some record's text did get through as markup.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

struct Console {
    stack: String,
    observers: Vec<Observer>,
    guard: Guard,
    token: Secret,
}

/// Builds the status page, for the pipelines whose tables are set.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let mut observers = Vec::new();
    for pipeline in PIPELINES {
        if let Some(table) = settings.optional(pipeline.table_setting) {
            let settings = [("TABLE", table), ("BUCKET", settings.text("BUCKET")?)]
                .into_iter()
                .collect();
            observers.push(Observer::new(pipeline, &settings, backends)?);
        }
    }
    let console = Console {
        stack: settings.text("STACK")?.into(),
        observers,
        guard: Guard::new(settings, backends)?,
        token: Secret::new(backends.vault(), settings.text("API_TOKEN_SECRET")?),
    };
    Ok(Box::new(Service::new(
        Router::new()
            .route("/", get(show))
            .with_state(Arc::new(console)),
    )))
}

async fn show(
    State(console): State<Arc<Console>>,
    Extension(invocation): Extension<Invocation>,
    uri: Uri,
    headers: HeaderMap,
) -> Response {
    let token = console
        .token
        .text(&invocation, CACHE_LIFE)
        .await
        .inspect_err(|fault| invocation.report("link check", fault));
    let linked = token
        .is_ok_and(|token| link::admits(&token, invocation.now(), uri.query().unwrap_or_default()));
    let admitted = if linked {
        Ok(())
    } else {
        console
            .guard
            .admit(&invocation, &headers, Some("read:status"))
            .await
    };
    let page = match admitted {
        Ok(()) => {
            let overviews =
                join_all(console.observers.iter().map(async |observer| {
                    (observer.pipeline, observer.overview(&invocation).await)
                }));
            Html(page::render(
                &console.stack,
                invocation.now(),
                &overviews.await,
            ))
            .into_response()
        }
        Err(refusal) => (refusal.status, Html(page::refused())).into_response(),
    };
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (CACHE_CONTROL, "no-store"),
        (REFERRER_POLICY, "no-referrer"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, page).into_response()
}
