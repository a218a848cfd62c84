//! PushKB's HTTP API: FOLIO's call-back, and administration.

mod call;
mod controls;
mod document;
mod entries;
mod page;
mod resources;
mod status;
mod temporary;
mod views;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use shelfstream_delivery::secret::Secret;
use shelfstream_delivery::{Backends, Function, Invocation, SettingError, Settings};
use shelfstream_service::{Guard, Service};
use utoipa_axum::router::OpenApiRouter;

use self::call::{Call, enveloped};
use crate::store::Store;

/// Builds the service.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let api = Api {
        store: Store::new(settings, backends)?,
        guard: Guard::new(settings, backends)?,
        token: Secret::new(backends.vault(), settings.text("API_TOKEN_SECRET")?),
        ingest_interval: settings
            .optional("INGEST_SCHEDULE")
            .and_then(status::interval),
        push_interval: settings
            .optional("PUSH_SCHEDULE")
            .and_then(status::interval),
    };
    // The routes are a router of their own, so that the gate comes before routing.
    let router = Router::new().fallback_service(routes().split_for_parts().0);
    Ok(Box::new(Service::new(
        router.layer(from_fn_with_state(Arc::new(api), gate)),
    )))
}

struct Api {
    store: Store,
    guard: Guard,
    /// Read only to learn whether Secrets Manager answers.
    token: Secret,
    ingest_interval: Option<u64>,
    push_interval: Option<u64>,
}

fn routes() -> OpenApiRouter {
    resources::routes()
        .merge(controls::routes())
        .merge(status::routes())
        .merge(temporary::routes())
        .merge(document::routes())
}

/// Every other path needs a bearer, whether or not it has a route.
fn is_public(path: &str) -> bool {
    [
        "/public/temporarypushtask",
        "/health",
        "/info",
        "/openapi.json",
        "/swagger",
    ]
    .contains(&path)
        || path.starts_with("/swagger/")
}

async fn gate(State(api): State<Arc<Api>>, mut request: Request, next: Next) -> Response {
    let Some(invocation) = request.extensions().get::<Invocation>().cloned() else {
        return StatusCode::INTERNAL_SERVER_ERROR.into_response();
    };
    let method = request.method().clone();
    let uri = request.uri().clone();
    // PushKB's framework takes a path with or without a final slash.
    if let Some(path) = uri.path().strip_suffix('/').filter(|path| !path.is_empty())
        && let Ok(trimmed) = format!("{path}?{}", uri.query().unwrap_or_default()).parse()
    {
        *request.uri_mut() = trimmed;
    }
    let call = Call {
        api,
        invocation: invocation.clone(),
    };
    let headers = request.headers().clone();
    let open = is_public(request.uri().path());
    let admitted = if open {
        Ok(())
    } else {
        call.admit(&headers).await
    };
    let response = match admitted {
        Ok(()) => {
            request.extensions_mut().insert(call);
            next.run(request).await
        }
        Err(problem) => problem.into_response(),
    };
    enveloped(response, &method, &uri, invocation.now()).await
}
