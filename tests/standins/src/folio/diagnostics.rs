//! The read-only routes: sessions, chunks, their logs, and a package's ingress fields.

use std::collections::BTreeSet;

use axum::extract::{Path, State};
use axum::routing::get;
use axum::{Extension, Json, Router};
use serde_json::{Value, json};
use uuid::Uuid;

use super::Folio;
use super::auth::{Refusal, admit};
use super::tenant::Tenant;
use crate::Seen;

type View = fn(&Tenant, &Seen, &str) -> Option<Value>;

pub(super) fn routes() -> Router<Folio> {
    let views: [(&str, View); 8] = [
        ("/erm/pushKB/sessions", |tenant, request, _| {
            filtered(sessions(tenant), request)
        }),
        ("/erm/pushKB/sessions/{id}", |tenant, _, id| {
            sessions(tenant).into_iter().find(|row| row["id"] == id)
        }),
        ("/erm/pushKB/chunks", |tenant, request, _| {
            filtered(chunks(tenant), request)
        }),
        ("/erm/pushKB/chunks/{id}", |tenant, _, id| {
            chunks(tenant).into_iter().find(|row| row["id"] == id)
        }),
        ("/erm/pushKB/chunks/{id}/errorLog", |tenant, _, id| {
            error_log(tenant, id)
        }),
        ("/erm/pushKB/chunks/{id}/fullLog", |tenant, _, id| {
            error_log(tenant, id)
        }),
        ("/erm/pushKB/chunks/{id}/infoLog", |tenant, _, id| {
            error_log(tenant, id).map(|_| json!([]))
        }),
        ("/erm/packages/{id}/metadata", |tenant, _, id| {
            metadata(tenant, id)
        }),
    ];
    views
        .into_iter()
        .fold(Router::new(), |router, (path, view)| {
            let handler = async move |folio: State<Folio>,
                                      id: Option<Path<String>>,
                                      request: Extension<Seen>| {
                let id = id.map(|Path(id)| id).unwrap_or_default();
                let found = folio.with(admit(&folio, &request)?, |tenant| {
                    view(tenant, &request, &id)
                });
                found.map(Json).ok_or(Refusal::Text(404, "Not Found"))
            };
            router.route(path, get(handler))
        })
}

fn sessions(tenant: &Tenant) -> Vec<Value> {
    let names: BTreeSet<_> = tenant
        .chunks
        .iter()
        .filter_map(|chunk| chunk.session_id.as_ref())
        .collect();
    names
        .into_iter()
        .map(|name| json!({"id": row_id(name), "sessionId": name}))
        .collect()
}

fn chunks(tenant: &Tenant) -> Vec<Value> {
    let rows = tenant.chunks.iter().enumerate().map(|(row, chunk)| {
        let errors = chunk.errors.len();
        json!({
            "id": row_id(row), "chunkId": chunk.chunk_id,
            "errorLogCount": errors, "infoLogCount": 0, "fullLogCount": errors,
        })
    });
    rows.collect()
}

fn error_log(tenant: &Tenant, id: &str) -> Option<Value> {
    let (_, chunk) = tenant
        .chunks
        .iter()
        .enumerate()
        .find(|(row, _)| row_id(row) == id)?;
    Some(
        chunk
            .errors
            .iter()
            .map(|message| json!({"type": "error", "message": message}))
            .collect(),
    )
}

fn metadata(tenant: &Tenant, id: &str) -> Option<Value> {
    let package = tenant
        .packages
        .by_key
        .values()
        .find(|package| package.id == id)?;
    Some(json!({
        "ingressType": "PUSHKB", "ingressId": package.ingress_id, "ingressUrl": package.ingress_url,
        "contentIngressId": package.content_ingress_id, "contentIngressUrl": package.content_ingress_url,
    }))
}

/// Applies `filters=field==value`, the only form understood.
fn filtered(mut rows: Vec<Value>, request: &Seen) -> Option<Value> {
    if let Some(filter) = request.param("filters") {
        let (field, value) = filter.split_once("==")?;
        rows.retain(|row| row[field] == value);
    }
    Some(rows.into())
}

fn row_id(key: impl ToString) -> String {
    Uuid::new_v5(&Uuid::NAMESPACE_OID, key.to_string().as_bytes()).to_string()
}
