//! The search server's REST calls.

mod write;

use std::collections::BTreeSet;

use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use shelfstream_delivery::http::{Client, Reply, Request, Url, join};
use shelfstream_delivery::secret::Secret;
use shelfstream_delivery::{Backends, Fault, FaultKind, Invocation, SettingError, Settings};
use tokio::sync::Mutex;

pub use self::write::{DOUBT, Writer, Written};
use crate::graph::node_id;
use crate::jsonld::values;
use crate::login::Basic;
use crate::models::{Model, Models};

const MAX_REPLY_BYTES: usize = 64 << 20;
const HITS_PER_PAGE: usize = 100;

pub struct Index {
    base: Url,
    client: Client,
    /// Write aliases that are known to exist.
    ready: Mutex<BTreeSet<String>>,
}

/// One answer of `_mget`.
#[derive(Deserialize)]
pub struct Stored {
    #[serde(rename = "_id")]
    pub id: String,
    found: Option<bool>,
    #[serde(rename = "_seq_no")]
    seq_no: Option<u64>,
    #[serde(rename = "_primary_term")]
    primary_term: Option<u64>,
    #[serde(rename = "_source")]
    pub source: Option<Map<String, Value>>,
    #[serde(default)]
    error: Value,
}

impl Stored {
    /// The target of a write that holds only while the document is as it was read, or nothing if there is none.
    fn version(&self) -> Result<Option<Value>, Fault> {
        match (self.found, self.seq_no, self.primary_term, &self.source) {
            (Some(true), Some(seq_no), Some(term), Some(_)) => Ok(Some(
                json!({"_id": self.id, "if_seq_no": seq_no, "if_primary_term": term}),
            )),
            (Some(false), ..) if self.error.is_null() => Ok(None),
            _ => Err(
                Fault::outage("the search server could not read the document")
                    .with_detail(&self.error),
            ),
        }
    }
}

/// A page of a search.
pub struct Hits {
    /// Each document's id, with the ids of its nodes.
    pub documents: Vec<(String, Vec<String>)>,
    /// For each document, where to go on from after it.
    pub places: Vec<Value>,
    /// Where the next page starts, if there may be one.
    pub next: Option<Value>,
}

impl Index {
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        let client = match settings.text("SEARCH_AUTH")? {
            "basic" => {
                let secret = Secret::new(backends.vault(), settings.text("SEARCH_SECRET")?);
                Client::with_login(backends.transport(), Basic(secret))
            }
            "sigv4" => Client::new(backends.signing_transport("es")),
            "none" => Client::new(backends.transport()),
            other => {
                return Err(SettingError {
                    name: "SEARCH_AUTH",
                    problem: format!("{other:?} is not basic, sigv4 or none"),
                });
            }
        };
        Ok(Self {
            base: settings.url("SEARCH_URL")?,
            client,
            ready: Mutex::default(),
        })
    }

    /// Creates a model's index if it has neither alias. The name comes from when the models were applied, so workers
    /// that race create the same one.
    pub async fn prepare(
        &self,
        invocation: &Invocation,
        models: &Models,
        model: &Model,
    ) -> Result<(), Fault> {
        let (mut ready, alias) = (self.ready.lock().await, model.write_alias());
        if !ready.contains(&alias) && !self.has_alias(invocation, &alias).await? {
            if !self.has_alias(invocation, &model.read_alias()).await? {
                let name = format!("{}-{}", model.name, models.applied_at.as_millisecond());
                let request = self.post(
                    &[&name],
                    "application/json",
                    model.index_definition().to_string(),
                );
                let judge = |reply: &Reply| match reply.json::<Value>() {
                    Err(_)
                        if String::from_utf8_lossy(&reply.body)
                            .contains("resource_already_exists") =>
                    {
                        Ok(())
                    }
                    created => created.map(drop).map_err(|fault| whole_call(reply, fault)),
                };
                self.client
                    .call(
                        invocation,
                        &Request {
                            method: Method::PUT,
                            ..request
                        },
                        judge,
                    )
                    .await?;
            }
            if !self.has_alias(invocation, &alias).await? {
                return Err(Fault::misconfigured(format_args!(
                    "the index exists, and the alias {alias} does not"
                )));
            }
        }
        ready.insert(alias);
        Ok(())
    }

    pub async fn has_alias(&self, invocation: &Invocation, alias: &str) -> Result<bool, Fault> {
        Ok(self.indexes_of(invocation, alias).await?.is_some())
    }

    /// The indexes behind an alias, if it exists.
    pub async fn indexes_of(
        &self,
        invocation: &Invocation,
        alias: &str,
    ) -> Result<Option<Vec<String>>, Fault> {
        let request = Request::get(join(&self.base, &["_alias", alias]));
        let judge = |reply: &Reply| match reply.status {
            StatusCode::NOT_FOUND => Ok(None),
            _ => reply
                .json::<Map<String, Value>>()
                .map(|indexes| Some(indexes.keys().cloned().collect()))
                .map_err(|fault| whole_call(reply, fault)),
        };
        self.client.call(invocation, &request, judge).await
    }

    /// The documents that match `query`. A search lags behind writes, so it is only for what others wrote.
    pub async fn search(
        &self,
        invocation: &Invocation,
        alias: &str,
        query: Value,
        after: Option<Value>,
    ) -> Result<Hits, Fault> {
        // Sorting by `_id` is turned off in Elasticsearch 8, and some of fin's mappings have no `@id`.
        let order = ["@graph.@id", "@id"]
            .map(|field| json!({field: {"order": "asc", "unmapped_type": "keyword"}}));
        let mut body = json!({"size": HITS_PER_PAGE, "_source": ["@graph.@id"], "query": query, "sort": order});
        if let Some(after) = after {
            body["search_after"] = after;
        }
        let request = self.post(&[alias, "_search"], "application/json", body.to_string());
        let judge = |reply: &Reply| {
            let found: Value = reply.json().map_err(|fault| whole_call(reply, fault))?;
            let whole =
                found["timed_out"] != true && found["_shards"]["failed"].as_u64().unwrap_or(0) == 0;
            let hits = found["hits"]["hits"].as_array().filter(|_| whole);
            let hits = hits.ok_or_else(|| Fault::outage("the search was not answered in full"))?;
            let document = |hit: &Value| {
                let nodes = values(&hit["_source"]["@graph"])
                    .iter()
                    .map(|node| node_id(node).to_owned());
                (
                    hit["_id"].as_str().unwrap_or_default().to_owned(),
                    nodes.collect(),
                )
            };
            let next = hits.get(HITS_PER_PAGE - 1).map(|last| last["sort"].clone());
            let places = hits.iter().map(|hit| hit["sort"].clone()).collect();
            Ok(Hits {
                documents: hits.iter().map(document).collect(),
                places,
                next,
            })
        };
        self.client.call(invocation, &request, judge).await
    }

    /// Those of the documents that exist now. Without the alias there are none.
    pub async fn existing(
        &self,
        invocation: &Invocation,
        alias: &str,
        ids: &[&str],
    ) -> Result<Vec<Stored>, Fault> {
        let mut found = Vec::new();
        if ids.is_empty() || !self.has_alias(invocation, alias).await? {
            return Ok(found);
        }
        let mut calls: Vec<&[&str]> = ids.chunks(HITS_PER_PAGE).rev().collect();
        while let Some(ids) = calls.pop() {
            match self.get_many(invocation, alias, ids).await {
                // The answer is too large.
                Err(fault) if fault.kind == FaultKind::SuspectInput && ids.len() > 1 => {
                    calls.extend(ids.chunks(ids.len() / 2).rev());
                }
                answer => {
                    for stored in answer? {
                        found.extend(stored.version()?.map(|_| stored));
                    }
                }
            }
        }
        Ok(found)
    }

    /// Replaces a document, or deletes it, unless it has changed since it was read.
    pub async fn replace(
        &self,
        invocation: &Invocation,
        alias: &str,
        stored: &Stored,
        with: Option<&Value>,
    ) -> Result<(), Fault> {
        let Some(version) = stored.version()? else {
            return Ok(());
        };
        let action = match with {
            Some(document) => format!("{}\n{document}\n", json!({"index": version})),
            None => format!("{}\n", json!({"delete": version})),
        };
        self.bulk(invocation, alias, &[&action], true)
            .await?
            .iter()
            .try_for_each(write::judge)
    }

    /// The documents as they are now, in the order of `ids`.
    async fn get_many(
        &self,
        invocation: &Invocation,
        alias: &str,
        ids: &[&str],
    ) -> Result<Vec<Stored>, Fault> {
        #[derive(Deserialize)]
        struct Found {
            docs: Vec<Stored>,
        }
        let request = self.post(
            &[alias, "_mget"],
            "application/json",
            json!({"ids": ids}).to_string(),
        );
        let judge = |reply: &Reply| {
            let Found { docs } = reply.json().map_err(|fault| whole_call(reply, fault))?;
            let in_order = docs
                .iter()
                .map(|stored| stored.id.as_str())
                .eq(ids.iter().copied());
            if in_order {
                Ok(docs)
            } else {
                Err(Fault::outage("the answer is for other documents"))
            }
        };
        self.client.call(invocation, &request, judge).await
    }

    /// Each action's result, in order. Unless `patient`, the request is not repeated after a fault.
    async fn bulk(
        &self,
        invocation: &Invocation,
        alias: &str,
        actions: &[&str],
        patient: bool,
    ) -> Result<Vec<Value>, Fault> {
        #[derive(Deserialize)]
        struct Done {
            items: Vec<Map<String, Value>>,
        }
        let mut request = self.post(&[alias, "_bulk"], "application/x-ndjson", actions.concat());
        // Otherwise a missing alias would quietly become an index.
        request.url.set_query(Some("require_alias=true"));
        if !patient {
            request.retries = 0;
        }
        let judge = |reply: &Reply| {
            let Done { items } = reply.json().map_err(|fault| whole_call(reply, fault))?;
            let items: Vec<Value> = items
                .into_iter()
                .filter_map(|item| item.into_values().next())
                .collect();
            if items.len() == actions.len() {
                Ok(items)
            } else {
                Err(Fault::outage("some actions have no result"))
            }
        };
        self.client.call(invocation, &request, judge).await
    }

    /// Every write is conditional, so any of these may be sent twice.
    fn post(&self, segments: &[&str], content_type: &'static str, body: String) -> Request {
        let request = Request::post(join(&self.base, segments), content_type, body);
        Request {
            harmless: true,
            max_reply_bytes: MAX_REPLY_BYTES,
            ..request
        }
    }
}

/// Of the ways in which a whole call fails, only its size can be down to a document.
fn whole_call(reply: &Reply, fault: Fault) -> Fault {
    match reply.status {
        StatusCode::PAYLOAD_TOO_LARGE => fault,
        status if status.is_server_error() => fault.classed(FaultKind::Outage),
        _ if fault.kind == FaultKind::SuspectInput => fault.classed(FaultKind::Misconfigured),
        _ => fault,
    }
}
