//! The OpenAPI document, made from the same routes that are served.

use axum::Json;
use serde_json::{Value, json};
use shelfstream_delivery::json;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::call::{ErrorReply, Reply};
use super::is_public;

pub(super) fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(openapi))
        .routes(routes!(swagger))
        .routes(routes!(swagger_file))
}

/// This document
#[utoipa::path(get, path = "/openapi.json", responses(
    (status = 200, description = "OpenAPI", body = Object),
    (status = "default", description = "An error", body = ErrorReply),
))]
async fn openapi() -> Reply {
    let mut document = json::value(&super::routes().into_openapi())?;
    document["info"] = json!({"title": "shelfstream PushKB", "version": env!("CARGO_PKG_VERSION")});
    document["components"]["securitySchemes"] =
        json!({"bearer": {"type": "http", "scheme": "bearer"}});
    let error = document["paths"]["/openapi.json"]["get"]["responses"]["default"].clone();
    for (path, item) in document["paths"].as_object_mut().into_iter().flatten() {
        let words: Vec<&str> = path
            .split(['/', '{', '}', '.'])
            .filter(|word| !word.is_empty())
            .collect();
        for (method, operation) in item
            .as_object_mut()
            .into_iter()
            .flatten()
            .filter(|(_, value)| value.is_object())
        {
            operation["operationId"] = format!("{method}_{}", words.join("_")).into();
            operation["tags"] = Value::from_iter(words.first().copied());
            operation["security"] = if is_public(path) {
                json!([])
            } else {
                json!([{"bearer": []}])
            };
            operation["responses"]["default"] = error.clone();
        }
    }
    Ok(Json(document))
}

/// This document
#[utoipa::path(get, path = "/swagger", responses((status = 200, description = "OpenAPI", body = Object)))]
async fn swagger() -> Reply {
    openapi().await
}

/// This document, under any name. JSON is also YAML
#[utoipa::path(get, path = "/swagger/{file}", params(("file" = String, Path)),
    responses((status = 200, description = "OpenAPI", body = Object)))]
async fn swagger_file() -> Reply {
    openapi().await
}
