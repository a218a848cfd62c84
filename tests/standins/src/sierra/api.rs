//! Routes, authentication and error bodies.

use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use axum::{Extension, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use serde_json::json;

use super::fields::Fields;
use super::query::{Query, number};
use super::{BASE_PATH, KEY, Kind, Nothing, Sierra};
use crate::tokens::Validity;
use crate::{Seen, reply};

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Error {
    code: u16,
    specific_code: u16,
    http_status: u16,
    name: &'static str,
    #[serde(skip_serializing_if = "String::is_empty")]
    description: String,
}

impl Error {
    fn new(http_status: u16, code: u16, name: &'static str, description: &str) -> Self {
        Self {
            code,
            specific_code: 0,
            http_status,
            name,
            description: description.to_owned(),
        }
    }

    pub(super) fn invalid(parameter: &str, value: &str) -> Self {
        Self::new(
            400,
            108,
            "Invalid parameter",
            &format!("{parameter}: {value}"),
        )
    }

    pub(super) fn unknown_parameter(parameter: &str) -> Self {
        Self::new(400, 106, "Unknown parameter", parameter)
    }

    fn not_found() -> Self {
        Self::new(404, 107, "Record not found", "")
    }

    fn unauthorized(code: u16, description: &str) -> Self {
        Self::new(401, code, "Unauthorized", description)
    }

    fn internal() -> Self {
        Self::new(500, 109, "Internal server error", "")
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        reply::json(self.http_status, &self)
    }
}

#[derive(Serialize)]
struct Page<T> {
    total: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    start: Option<usize>,
    entries: Vec<T>,
}

pub(super) fn routes(sierra: &Sierra) -> Router {
    let lists = |kind| {
        get(
            async move |sierra: State<Sierra>, request: Extension<Seen>| {
                list(&sierra, kind, &request)
            },
        )
    };
    let singles = |kind| {
        get(
            async move |sierra: State<Sierra>, id: Path<String>, request: Extension<Seen>| {
                one(&sierra, kind, &id, &request)
            },
        )
    };
    with_resources(sierra, lists, singles)
}

/// The token routes, with the given handlers for lists and for single records.
pub(super) fn with_resources(
    sierra: &Sierra,
    lists: impl Fn(Kind) -> MethodRouter<Sierra>,
    singles: impl Fn(Kind) -> MethodRouter<Sierra>,
) -> Router {
    let mut routes = vec![
        ("token".to_owned(), post(token)),
        ("info/token".to_owned(), get(token_info)),
    ];
    for kind in [Kind::Bib, Kind::Item] {
        routes.push((kind.resource().to_owned(), lists(kind)));
        routes.push((format!("{}/{{id}}", kind.resource()), singles(kind)));
    }
    let router = routes
        .into_iter()
        .fold(Router::new(), |router, (path, handler)| {
            router
                .route(&format!("{BASE_PATH}{path}"), handler.clone())
                .route(&format!("{BASE_PATH}{path}/"), handler)
        });
    router.with_state(sierra.clone())
}

async fn token(
    State(sierra): State<Sierra>,
    Extension(request): Extension<Seen>,
) -> Result<Response, Error> {
    let now = sierra.clock.now();
    let mut state = sierra.state();
    let given = request
        .credentials("basic")
        .and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
    let given =
        given.ok_or_else(|| Error::unauthorized(113, "Invalid or missing authorization header"))?;
    if given != format!("{KEY}:{}", state.secret).as_bytes() {
        return Err(Error::unauthorized(127, "invalid_client"));
    }
    if !request.body.is_empty()
        && request.form("grant_type").as_deref() != Some("client_credentials")
    {
        return Err(Error::invalid("grant_type", "must be client_credentials"));
    }
    let lifetime = state.token_lifetime;
    let token = state.tokens.issue(now, lifetime);
    Ok(reply::json(
        200,
        &json!({"access_token": token, "token_type": "bearer", "expires_in": lifetime.as_secs()}),
    ))
}

async fn token_info(
    State(sierra): State<Sierra>,
    Extension(request): Extension<Seen>,
) -> Result<Response, Error> {
    authorize(&sierra, &request)?;
    Ok(reply::json(
        200,
        &json!({"keyId": KEY, "grantType": "client_credentials", "authorizationScheme": "Bearer"}),
    ))
}

pub(super) fn authorize(sierra: &Sierra, request: &Seen) -> Result<(), Error> {
    let token = request.credentials("bearer");
    let token =
        token.ok_or_else(|| Error::unauthorized(113, "Invalid or missing authorization header"))?;
    let now = sierra.clock.now();
    match sierra.state().tokens.check(token, now) {
        Validity::Valid => Ok(()),
        Validity::Expired => Err(Error::unauthorized(123, "invalid_grant")),
        Validity::Unknown => Err(Error::unauthorized(120, "invalid_token")),
    }
}

fn list(sierra: &Sierra, kind: Kind, request: &Seen) -> Result<Response, Error> {
    // The web server in front refuses this, so the body is not one of Sierra's.
    if request.url_len > sierra.state().url_limit {
        return Ok(reply::text(414, "Request-URI Too Long"));
    }
    authorize(sierra, request)?;
    let query = Query::parse(kind, &request.query)?;
    let fields = Fields::parse(kind, request.param("fields"))?;
    if fields.wildcard && query.deleted == Some(true) {
        return Err(Error::internal());
    }
    let state = sierra.state();
    let page = query.page(&state.records[kind as usize], state.page_cap);
    if page.is_empty() {
        return match (state.nothing, &query.deleted_on) {
            (Nothing::NotFound, _) | (Nothing::Mixed, None) => Err(Error::not_found()),
            _ => Ok(reply::json(
                200,
                &json!({"start": query.offset.unwrap_or(0), "entries": []}),
            )),
        };
    }
    if !fields.only_id_and_dates()
        && page
            .iter()
            .any(|(id, _)| state.broken.contains(&(kind, **id)))
    {
        return Err(Error::internal());
    }
    let entries = page
        .iter()
        .map(|(_, record)| fields.project(record))
        .collect();
    Ok(reply::json(
        200,
        &Page {
            total: page.len(),
            start: query.offset,
            entries,
        },
    ))
}

fn one(sierra: &Sierra, kind: Kind, id: &str, request: &Seen) -> Result<Response, Error> {
    authorize(sierra, request)?;
    let id = number(id).ok_or_else(|| Error::new(400, 101, "Invalid number", id))?;
    if let Some((name, _)) = request.query.iter().find(|(name, _)| name != "fields") {
        return Err(Error::unknown_parameter(name));
    }
    let fields = Fields::parse(kind, request.param("fields"))?;
    let state = sierra.state();
    let record = state.records[kind as usize]
        .get(&id)
        .ok_or_else(Error::not_found)?;
    if !fields.only_id_and_dates() && state.broken.contains(&(kind, id)) {
        return Err(Error::internal());
    }
    Ok(reply::json(200, &fields.project(record)))
}
