//! Playing back exchanges recorded from a live server.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Extension, Router};
use serde_json::Value;

use super::api::{Error, authorize, with_resources};
use super::query::Query;
use super::{Kind, Sierra};
use crate::{Clock, Seen, reply};

struct Exchange {
    kind: Kind,
    query: Query,
    status: u16,
    body: Value,
}

/// Serves `{url, status, body}` recordings of list requests, with tokens as usual and on the wall clock.
///
/// A request matches on its resource, `updatedDate` and `id`, where no `id` equals `[0,]`. `fields`, `limit` and
/// `deleted` are ignored. Any other request is a 400. Panics if a recording is malformed.
pub fn recorded(exchanges: Vec<Value>) -> Router {
    let exchanges: Arc<[Exchange]> = exchanges.into_iter().map(Exchange::new).collect();
    let sierra = Sierra::new(Clock::system());
    let lists = |kind| {
        let exchanges = exchanges.clone();
        get(
            async move |State(sierra): State<Sierra>, Extension(request): Extension<Seen>| {
                authorize(&sierra, &request)?;
                let query = significant(kind, request.query)?;
                let found = exchanges.iter().find(|known| {
                    known.kind == kind
                        && known.query.ids == query.ids
                        && known.query.updated == query.updated
                });
                found
                    .map(|known| reply::json(known.status, &known.body))
                    .ok_or_else(unrecorded)
            },
        )
    };
    sierra.wire.wrap(with_resources(&sierra, lists, |_| {
        get(async || unrecorded())
    }))
}

impl Exchange {
    fn new(mut recording: Value) -> Self {
        let url = recording["url"].as_str().expect("a recording has a url");
        let (path, query) = url.split_once('?').unwrap_or((url, ""));
        let kind = [Kind::Bib, Kind::Item]
            .into_iter()
            .find(|kind| path.trim_end_matches('/').ends_with(kind.resource()));
        let kind = kind.expect("a recording is of bibs or items");
        let pairs = url::form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect();
        let status = recording["status"]
            .as_u64()
            .and_then(|status| status.try_into().ok());
        Self {
            kind,
            query: significant(kind, pairs).expect("a recording has a valid query"),
            status: status.expect("a recording has a status"),
            body: recording["body"].take(),
        }
    }
}

fn significant(kind: Kind, mut pairs: Vec<(String, String)>) -> Result<Query, Error> {
    pairs.retain(|(name, _)| !["fields", "limit", "deleted"].contains(&name.as_str()));
    if pairs
        .iter()
        .any(|(name, _)| name != "id" && name != "updatedDate")
    {
        return Err(unrecorded());
    }
    Query::parse(kind, &pairs)
}

fn unrecorded() -> Error {
    Error::invalid("request", "not recorded")
}
