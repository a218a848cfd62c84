//! As much of OpenSearch as DbSync uses, for tests on a paused clock. The tests hold it and `osmem-server` to the same
//! checks. Unlike that server, it checks credentials, and its searches lag a second behind writes.

mod auth;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::response::Response;
use axum::{Extension, Router};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::{Clock, Seen, Wire, lock, reply};
pub use auth::{PASSWORD, USERNAME};

/// A search server.
#[derive(Clone)]
pub struct Search {
    clock: Clock,
    wire: Wire,
    state: Arc<Mutex<State>>,
}

/// A write that took effect.
#[derive(Clone, Debug)]
pub struct Applied {
    /// When it did, which can be long after it arrived.
    pub at: Timestamp,
    /// The index or alias that it was sent to.
    pub target: String,
    /// The document's id.
    pub id: String,
    /// The document, unless it was deleted.
    pub source: Option<Value>,
}

#[derive(Default)]
struct State {
    indexes: BTreeMap<String, Index>,
    aliases: BTreeMap<String, String>,
    ledger: Option<Vec<Applied>>,
}

#[derive(Default)]
struct Index {
    mappings: Value,
    documents: BTreeMap<String, (u64, Value)>,
    writes: u64,
    /// What searches see, and since when.
    searchable: (Timestamp, BTreeMap<String, (u64, Value)>),
}

fn error(status: u16, kind: &str) -> Value {
    json!({"status": status, "error": {"type": kind, "reason": kind}})
}

impl Search {
    /// A server with no indexes.
    pub fn new(clock: Clock) -> Self {
        Self {
            wire: Wire::new(clock.clone()),
            clock,
            state: Arc::default(),
        }
    }

    /// Index creation, `_alias`, `_mget`, `_bulk` and `_search`.
    pub fn router(&self) -> Router {
        let state = self.state.clone();
        let clock = self.clock.clone();
        self.wire.wrap(
            Router::new().fallback(async move |seen: Extension<Seen>| {
                lock(&state).answer(&seen, clock.now())
            }),
        )
    }

    /// The request log, latency and faults.
    pub fn wire(&self) -> Wire {
        self.wire.clone()
    }

    /// Starts to note every write that takes effect.
    pub fn keep_ledger(&self) {
        lock(&self.state).ledger.get_or_insert_default();
    }

    /// The writes noted so far, in order.
    pub fn ledger(&self) -> Vec<Applied> {
        lock(&self.state)
            .ledger
            .clone()
            .expect("the ledger is kept")
    }
}

impl State {
    fn answer(&mut self, seen: &Seen, now: Timestamp) -> Response {
        if !auth::admits(seen) {
            return reply::text(401, "Unauthorized");
        }
        let body: Value = serde_json::from_slice(&seen.body).unwrap_or_default();
        let answer = match (
            seen.method.as_str(),
            &seen.path.split('/').skip(1).collect::<Vec<_>>()[..],
        ) {
            ("GET", ["_alias", alias]) => match self.aliases.get(*alias) {
                Some(index) => json!({index: {"aliases": {*alias: {}}}}),
                None => error(404, "aliases_not_found_exception"),
            },
            ("PUT", [name]) if self.indexes.contains_key(*name) => {
                error(400, "resource_already_exists_exception")
            }
            ("PUT", [name]) => {
                let aliases = body["aliases"].as_object().into_iter().flatten();
                self.aliases
                    .extend(aliases.map(|(alias, _)| (alias.clone(), (*name).into())));
                self.indexes.insert(
                    (*name).into(),
                    Index {
                        mappings: body["mappings"].clone(),
                        ..Index::default()
                    },
                );
                json!({"acknowledged": true})
            }
            ("POST", [alias, "_mget"]) => self.get_many(alias, &body),
            ("POST", [alias, "_bulk"]) => self.bulk(alias, seen, now),
            ("POST", [alias, "_search"]) => match self.index(alias, seen.at) {
                Some(index) => index.search(&body),
                None => error(404, "index_not_found_exception"),
            },
            _ => error(400, "illegal_argument_exception"),
        };
        reply::json(answer["status"].as_u64().unwrap_or(200) as u16, &answer)
    }

    fn index(&mut self, name: &str, now: Timestamp) -> Option<&mut Index> {
        let index = self
            .indexes
            .get_mut(self.aliases.get(name).map_or(name, String::as_str))?;
        if now.duration_since(index.searchable.0) >= SignedDuration::from_secs(1) {
            index.searchable = (now, index.documents.clone());
        }
        Some(index)
    }

    fn get_many(&self, alias: &str, body: &Value) -> Value {
        let index = self
            .indexes
            .get(self.aliases.get(alias).map_or(alias, String::as_str));
        let document = |id: &Value| match index
            .map(|index| index.documents.get(id.as_str().unwrap_or_default()))
        {
            None => json!({"_id": id, "error": {"type": "index_not_found_exception"}}),
            Some(None) => json!({"_id": id, "found": false}),
            Some(Some((seq_no, source))) => {
                json!({"_id": id, "found": true, "_seq_no": seq_no, "_primary_term": 1, "_source": source})
            }
        };
        json!({"docs": body["ids"].as_array().into_iter().flatten().map(document).collect::<Vec<_>>()})
    }

    fn bulk(&mut self, alias: &str, seen: &Seen, now: Timestamp) -> Value {
        if !seen.has_type("application/x-ndjson") || !seen.body.ends_with(b"\n") {
            return error(400, "illegal_argument_exception");
        }
        if !self.aliases.contains_key(alias) && seen.param("require_alias") != Some("true") {
            self.indexes.entry(alias.into()).or_default();
        }
        let mut lines = seen
            .body
            .split(|byte| *byte == b'\n')
            .filter_map(|line| serde_json::from_slice::<Value>(line).ok());
        let mut ledger = self.ledger.take();
        let mut index = self.index(alias, seen.at);
        let mut items = Vec::new();
        let mut errors = false;
        while let Some(Value::Object(line)) = lines.next() {
            let Some((action, target)) = line.into_iter().next() else {
                break;
            };
            let source = if action == "delete" {
                None
            } else {
                lines.next()
            };
            let copy = ledger.as_ref().and_then(|_| source.clone());
            let mut result = match &mut index {
                Some(index) => index.write(&action, &target, source),
                None => error(404, "index_not_found_exception"),
            };
            result["_id"] = target["_id"].clone();
            if let (Some(ledger), Some(id), Value::Null) =
                (&mut ledger, target["_id"].as_str(), &result["error"])
            {
                ledger.push(Applied {
                    at: now,
                    target: alias.into(),
                    id: id.into(),
                    source: copy,
                });
            }
            errors |= !result["error"].is_null();
            items.push(json!({action: result}));
        }
        self.ledger = ledger;
        json!({"errors": errors, "items": items})
    }
}

impl Index {
    fn write(&mut self, action: &str, target: &Value, source: Option<Value>) -> Value {
        let id = target["_id"].as_str().unwrap_or_default();
        let stored = self.documents.get(id).map(|(seq_no, _)| *seq_no);
        if source.as_ref().is_some_and(|source| !self.fits(source)) {
            return error(400, "mapper_parsing_exception");
        }
        let stale = target["if_seq_no"]
            .as_u64()
            .is_some_and(|seen| stored != Some(seen) || target["if_primary_term"] != 1);
        if stale || action == "create" && stored.is_some() {
            return error(409, "version_conflict_engine_exception");
        }
        self.writes += 1;
        let (status, result) = match source {
            Some(source) => self
                .documents
                .insert(id.into(), (self.writes, source))
                .map_or((201, "created"), |_| (200, "updated")),
            None => self
                .documents
                .remove(id)
                .map_or((404, "not_found"), |_| (200, "deleted")),
        };
        json!({"status": status, "result": result})
    }

    /// Of all mappings, only a node's integers are enforced.
    fn fits(&self, source: &Value) -> bool {
        let fields = self.mappings["properties"]
            .as_object()
            .into_iter()
            .flatten();
        let mut integers = fields
            .filter(|(_, field)| field["type"] == "integer")
            .filter_map(|(name, _)| name.strip_prefix("@graph."));
        integers
            .all(|name| nodes(source).all(|node| node[name].is_null() || node[name].is_number()))
    }

    /// `match_all`, or `terms` or `prefix` on `@graph.@id`, by lowest node id and then by id.
    fn search(&self, body: &Value) -> Value {
        let query = &body["query"];
        let mapped = !self.mappings["properties"]["@graph.@id"].is_null();
        let wanted = |id: &str| match (
            &query["terms"]["@graph.@id"],
            &query["prefix"]["@graph.@id"],
        ) {
            (Value::Array(terms), _) => mapped && terms.iter().any(|term| term == id),
            (_, Value::String(prefix)) => mapped && id.starts_with(prefix),
            _ => false,
        };
        let after: Option<(String, String)> =
            serde_json::from_value(body["search_after"].clone()).ok();
        let mut hits = BTreeMap::new();
        for (id, (_, source)) in &self.searchable.1 {
            let ids = || nodes(source).filter_map(|node| node["@id"].as_str());
            let place = (ids().min().unwrap_or_default().to_owned(), id.clone());
            if (!query["match_all"].is_null() || ids().any(wanted))
                && after.as_ref().is_none_or(|after| place > *after)
            {
                hits.insert(
                    place.clone(),
                    json!({"_id": id, "_source": source, "sort": place}),
                );
            }
        }
        let hits: Vec<Value> = hits
            .into_values()
            .take(body["size"].as_u64().unwrap_or(10) as usize)
            .collect();
        json!({"timed_out": false, "_shards": {"failed": 0}, "hits": {"hits": hits}})
    }
}

fn nodes(source: &Value) -> impl Iterator<Item = &Value> {
    source["@graph"].as_array().into_iter().flatten()
}
