//! NYPL's existing Bib and Item services, as a poster sees them.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use axum::body::Bytes;
use axum::response::Response;
use axum::routing::post;
use axum::{Extension, Router};
use serde_json::{Value, json};

pub use crate::sierra::Kind;
use crate::tokens::{Tokens, Validity};
use crate::{Clock, Seen, Wire, lock, reply};

/// The OAuth client id.
pub const KEY: &str = "platform-key";
/// The OAuth client secret.
pub const SECRET: &str = "platform-secret";

const DEFAULT_SOURCE: &str = "sierra-nypl";
const TOKEN_LIFETIME: Duration = Duration::from_secs(3600);
/// The service broadcasts a post in one Kinesis call, which takes no more than this.
const MAX_RECORDS: usize = 500;
const COLUMN_WIDTHS: [(&str, usize); 8] = [
    ("id", 255),
    ("nyplSource", 255),
    ("nyplType", 255),
    ("controlNumber", 255),
    ("title", 2000),
    ("author", 2000),
    ("normTitle", 2000),
    ("normAuthor", 2000),
];

/// One authorised post.
#[derive(Clone, Debug)]
pub struct Post {
    /// Which of the two routes it went to.
    pub kind: Kind,
    /// The body, byte for byte.
    pub body: Bytes,
    /// The status it was answered with.
    pub status: u16,
}

impl Post {
    /// The records in the body; none if that is not a JSON array.
    pub fn records(&self) -> Vec<Value> {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

/// The OAuth server and both services.
#[derive(Clone)]
pub struct Platform {
    clock: Clock,
    wire: Wire,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// JSON text by kind and source, then by id.
    rows: BTreeMap<(Kind, String), BTreeMap<String, String>>,
    posts: Vec<Post>,
    refused: BTreeSet<String>,
    body_limit: Option<usize>,
    tokens: Tokens,
}

impl Platform {
    /// A platform with no records.
    pub fn new(clock: Clock) -> Self {
        Self {
            wire: Wire::new(clock.clone()),
            clock,
            state: Arc::default(),
        }
    }

    /// `POST /oauth/token`, `POST /api/v0.1/bibs` and `POST /api/v0.1/items`.
    pub fn router(&self) -> Router {
        let route = |handle: fn(&Self, &Seen) -> Response| {
            let platform = self.clone();
            post(async move |request: Extension<Seen>| handle(&platform, &request))
        };
        let routes = Router::new()
            .route("/oauth/token", route(Self::token))
            .route(
                "/api/v0.1/bibs",
                route(|platform, request| platform.post(Kind::Bib, request)),
            )
            .route(
                "/api/v0.1/items",
                route(|platform, request| platform.post(Kind::Item, request)),
            );
        self.wire.wrap(routes)
    }

    /// The request log, latency and faults.
    pub fn wire(&self) -> Wire {
        self.wire.clone()
    }

    /// Expires every token issued so far.
    pub fn expire_tokens(&self) {
        self.state().tokens.expire_all();
    }

    /// Makes a post fail with 500 when it reaches the bib or item with this id.
    pub fn refuse(&self, id: impl ToString) {
        self.state().refused.insert(id.to_string());
    }

    /// Undoes [`Platform::refuse`].
    pub fn accept(&self, id: impl ToString) {
        self.state().refused.remove(&id.to_string());
    }

    /// Answers 413 to a longer body. By default there is no limit.
    pub fn set_body_limit(&self, bytes: usize) {
        self.state().body_limit = Some(bytes);
    }

    /// The stored records of source `sierra-nypl` by id: as last posted, with `nyplSource` and `nyplType` filled in.
    pub fn records(&self, kind: Kind) -> BTreeMap<String, Value> {
        self.records_from(kind, DEFAULT_SOURCE)
    }

    /// The stored records of any source.
    pub fn records_from(&self, kind: Kind, source: &str) -> BTreeMap<String, Value> {
        let state = self.state();
        let rows = state
            .rows
            .get(&(kind, source.to_owned()))
            .into_iter()
            .flatten();
        rows.map(|(id, row)| {
            (
                id.clone(),
                serde_json::from_str(row).expect("a stored row is JSON"),
            )
        })
        .collect()
    }

    /// Every authorised post, in order.
    pub fn posts(&self) -> Vec<Post> {
        self.state().posts.clone()
    }

    /// How many tokens have been issued.
    pub fn tokens_issued(&self) -> usize {
        self.state().tokens.issued()
    }

    fn token(&self, request: &Seen) -> Response {
        let gives = |name, value| request.form(name).as_deref() == Some(value);
        if !gives("grant_type", "client_credentials") {
            return reply::json(400, &json!({"error": "unsupported_grant_type"}));
        }
        if !gives("client_id", KEY) || !gives("client_secret", SECRET) {
            return reply::json(401, &json!({"error": "invalid_client"}));
        }
        let token = self.state().tokens.issue(self.clock.now(), TOKEN_LIFETIME);
        reply::json(
            200,
            &json!({"access_token": token, "token_type": "Bearer", "expires_in": TOKEN_LIFETIME.as_secs()}),
        )
    }

    fn post(&self, kind: Kind, request: &Seen) -> Response {
        let now = self.clock.now();
        let mut state = self.state();
        if request
            .credentials("bearer")
            .is_none_or(|token| state.tokens.check(token, now) != Validity::Valid)
        {
            return reply::json(401, &json!({"message": "Unauthorized"}));
        }
        let response = state.upsert_all(kind, request);
        state.posts.push(Post {
            kind,
            body: request.body.clone(),
            status: response.status().as_u16(),
        });
        response
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

impl State {
    fn upsert_all(&mut self, kind: Kind, request: &Seen) -> Response {
        if self
            .body_limit
            .is_some_and(|limit| request.body_len > limit)
        {
            return reply::json(413, &json!({"message": "Request Too Long"}));
        }
        let mut records: Vec<Value> = serde_json::from_slice(&request.body).unwrap_or_default();
        if records.is_empty() || !request.has_type("application/json") {
            return error(400, "No records provided for create operation.");
        }
        // There is no transaction, and the reply does not say which record failed.
        if records
            .iter_mut()
            .any(|record| self.upsert(kind, record).is_none())
        {
            return error(500, "Unable to save a record");
        }
        if records.len() > MAX_RECORDS {
            return error(500, "Unable to publish messages: too many records");
        }
        let count = records.len();
        reply::json(
            200,
            &json!({"data": records, "count": count, "errors": [], "statusCode": 200, "debugInfo": []}),
        )
    }

    fn upsert(&mut self, kind: Kind, record: &mut Value) -> Option<()> {
        let id = record["id"].as_str()?.to_owned();
        let overflows = |(key, width): &(&str, usize)| {
            record[key]
                .as_str()
                .is_some_and(|s| s.chars().count() > *width)
        };
        if self.refused.contains(&id) || COLUMN_WIDTHS.iter().any(overflows) {
            return None;
        }
        for (key, default) in [
            ("nyplSource", DEFAULT_SOURCE),
            ("nyplType", kind.resource().trim_end_matches('s')),
        ] {
            if record[key].is_null() {
                record[key] = default.into();
            }
        }
        let source = record["nyplSource"].as_str()?.to_owned();
        self.rows
            .entry((kind, source))
            .or_default()
            .insert(id, record.to_string());
        Some(())
    }
}

fn error(status: u16, message: &str) -> Response {
    let body = json!({"statusCode": status, "type": "exception", "message": message, "error": [], "debugInfo": []});
    reply::json(status, &body)
}
