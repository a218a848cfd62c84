//! The search server's REST calls.

mod bulk;
mod plan;
mod read;
mod sink;
mod write;
mod write_limits;

use std::collections::BTreeSet;
use std::time::Duration;

use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use shelfstream_delivery::http::{Client, Reply, Request, Retry, Url, join};
use shelfstream_delivery::secret::Secret;
use shelfstream_delivery::{
    Backends, Fault, FaultKind, Invocation, Origin, SettingError, Settings,
};
use tokio::sync::Mutex;

use self::bulk::{Action, judge_item};
pub use self::sink::DOUBT;
pub use self::write::{EditOutcome, EditResult, Writer, Written};
use self::write_limits::WriteLimits;
pub use self::write_limits::still_busy;
use crate::graph::node_id;
use crate::jsonld::values;
use crate::login::Basic;
use crate::models::{Model, Models};

const MAX_REPLY_BYTES: usize = 64 << 20;
const HITS_PER_PAGE: usize = 100;
/// The document that a canary asks for. It is never written.
const CANARY_ID: &str = "shelfstream-canary";

pub struct Index {
    base: Url,
    client: Client,
    timeout: Duration,
    bulk_documents: usize,
    pub limits: WriteLimits,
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
    pub sort_values: Vec<Value>,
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
            timeout: settings.seconds("SEARCH_TIMEOUT_SECONDS", 30, 1..=45)?,
            bulk_documents: settings.number("SEARCH_BULK_DOCUMENTS", 100, 1..=1_000)?,
            limits: WriteLimits::new(backends.table(settings.text("TABLE")?)),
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
        let mut ready = self.ready.lock().await;
        let alias = model.write_alias();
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
        self.search_page(invocation, alias, query, after, Retry::Always)
            .await
    }

    async fn search_page(
        &self,
        invocation: &Invocation,
        alias: &str,
        query: Value,
        after: Option<Value>,
        retry: Retry,
    ) -> Result<Hits, Fault> {
        // Sorting by `_id` is turned off in Elasticsearch 8, and some of fin's mappings have no `@id`.
        let order = ["@graph.@id", "@id"]
            .map(|field| json!({field: {"order": "asc", "unmapped_type": "keyword"}}));
        let mut body = json!({"size": HITS_PER_PAGE, "_source": ["@graph.@id"], "query": query, "sort": order});
        if let Some(after) = after {
            body["search_after"] = after;
        }
        let request = Request {
            retry,
            ..self.post(&[alias, "_search"], "application/json", body.to_string())
        };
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
            let sort_values = hits.iter().map(|hit| hit["sort"].clone()).collect();
            Ok(Hits {
                documents: hits.iter().map(document).collect(),
                sort_values,
                next,
            })
        };
        self.client.call(invocation, &request, judge).await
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
        let id = stored.id.clone();
        let action = match with {
            Some(document) => Action::put(id, Some(version), document.clone()),
            None => Action::delete(id, &version),
        };
        let time_limit = invocation.time_until(invocation.deadline());
        let reply = self
            .bulk(invocation, alias, &[&action], Retry::Always, time_limit)
            .await;
        reply.items?.iter().try_for_each(judge_item)
    }

    /// The documents as they are now, in the order of `ids`.
    async fn get_many(
        &self,
        invocation: &Invocation,
        alias: &str,
        ids: &[&str],
        retry: Retry,
    ) -> Result<Vec<Stored>, Fault> {
        #[derive(Deserialize)]
        struct Found {
            docs: Vec<Stored>,
        }
        let body = json!({"ids": ids}).to_string();
        let request = Request {
            retry,
            ..self.post(&[alias, "_mget"], "application/json", body)
        };
        let judge = |reply: &Reply| {
            let Found { docs } = reply.json().map_err(|fault| whole_call(reply, fault))?;
            let in_order = docs
                .iter()
                .map(|stored| stored.id.as_str())
                .eq(ids.iter().copied());
            if in_order {
                Ok(docs)
            } else {
                Err(Fault::outage("the answer is for other documents").caused_by(Origin::Request))
            }
        };
        self.client.call(invocation, &request, judge).await
    }

    /// A request with a body that may be sent twice.
    fn post(&self, segments: &[&str], content_type: &'static str, body: String) -> Request {
        let request = Request::post(join(&self.base, segments), content_type, body);
        Request {
            harmless: true,
            timeout: self.timeout,
            max_reply_bytes: MAX_REPLY_BYTES,
            ..request
        }
    }
}

/// A server error is worth another attempt, and a 400 for a whole call is more likely our setting than a document.
fn whole_call(reply: &Reply, fault: Fault) -> Fault {
    match reply.status {
        StatusCode::PAYLOAD_TOO_LARGE | StatusCode::GATEWAY_TIMEOUT => fault,
        status if status.is_server_error() => fault.classed(FaultKind::Outage),
        _ if fault.kind == FaultKind::SuspectInput => fault.classed(FaultKind::Misconfigured),
        _ => fault,
    }
}
