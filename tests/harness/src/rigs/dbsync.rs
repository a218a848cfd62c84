//! The four functions in one process, with Fedora and either search server.

use std::time::Duration;

use serde_json::{Value, json};
use shelfstream_dbsync::models::Registry;
use shelfstream_dbsync::operations;
use shelfstream_delivery::Edges;
use shelfstream_delivery::http::Request;
use shelfstream_delivery::operations::{Installation, Operations};
use shelfstream_standins::Wire;
use shelfstream_standins::fedora::{Fedora, Resource};
use shelfstream_standins::search::Search;

use crate::events;
use crate::judge::Verdict;
use crate::osmem::Osmem;
use crate::repository::{self, Documents, MODELS};
use crate::world::{Lambda, World};

pub const EXAMPLE: &str = include_str!("../../../../examples/dbsync.yaml");
pub const STREAM: &str = "paths";
const SETTINGS: [(&str, &str); 9] = [
    ("PATH_STREAM", STREAM),
    ("FEDORA_URL", "http://fedora/fcrepo/rest"),
    ("FEDORA_SECRET", "shelfstream/fedora"),
    ("GATEWAY_URL", "http://gateway/fcrepo/rest"),
    (
        "GATEWAY_TOKEN_URL",
        "http://gateway/auth/protocol/openid-connect/token",
    ),
    ("GATEWAY_SECRET", "shelfstream/fedora-gateway"),
    ("SEARCH_URL", "http://search"),
    ("SEARCH_AUTH", "basic"),
    ("SEARCH_SECRET", "shelfstream/search"),
];

pub struct Rig {
    pub world: World,
    pub fedora: Fedora,
    pub search: Wire,
    /// Unused when `osmem-server` answers.
    pub stand_in: Search,
    pub intake: Lambda,
    pub api: Lambda,
    pub worker: Lambda,
    pub reindexer: Lambda,
    osmem: Option<Osmem>,
}

impl Rig {
    /// With the example's models and the in-process search server.
    pub async fn new() -> Self {
        let rig = Self::bare(1, None);
        rig.apply(EXAMPLE).await;
        rig
    }

    /// The same with `osmem-server`, which needs the real clock.
    pub async fn on_osmem() -> Self {
        let rig = Self::bare(1, Some(Osmem::start().await.expect("osmem-server starts")));
        rig.apply(EXAMPLE).await;
        rig
    }

    pub fn bare(seed: u64, osmem: Option<Osmem>) -> Self {
        let world = World::new(seed);
        let (fedora, stand_in) = (
            Fedora::new(world.clock.clone()),
            Search::new(world.clock.clone()),
        );
        let search = stand_in.wire();
        world.aws.network.plug("fedora", fedora.router());
        world.aws.network.plug("gateway", fedora.gateway_router());
        world.aws.network.plug(
            "search",
            osmem
                .as_ref()
                .map_or_else(|| stand_in.router(), |osmem| osmem.behind(&search)),
        );
        repository::secrets()
            .into_iter()
            .for_each(|(name, value)| world.aws.set_secret(name, value));
        let deploy = |name| world.function(name, &SETTINGS);
        let (intake, api) = (deploy("dbsync-intake"), deploy("dbsync-api"));
        let (worker, reindexer) = (deploy("dbsync-worker"), deploy("dbsync-reindexer"));
        Self {
            world,
            fedora,
            search,
            stand_in,
            intake,
            api,
            worker,
            reindexer,
            osmem,
        }
    }

    pub fn worker_with(&self, more: &[(&str, &str)]) -> Lambda {
        self.world
            .function("dbsync-worker", &[&SETTINGS[..], more].concat())
    }

    pub fn operations(&self) -> Box<dyn Operations> {
        let installation =
            Installation([("dbsync-worker".into(), World::settings("dbsync", &SETTINGS))].into());
        operations::start(&installation, &self.world.aws).expect("settings")
    }

    pub async fn apply(&self, yaml: &str) {
        let registry =
            Registry::new(&World::settings("dbsync", &[]), &self.world.aws).expect("settings");
        registry
            .apply(&self.world.run(), yaml)
            .await
            .expect("the models are good");
    }

    /// Creates containers, each named for its path.
    pub fn create(&self, paths: &[&str]) {
        paths
            .iter()
            .for_each(|path| self.fedora.put(path, Resource::named(path)));
    }

    pub async fn send(&self, events: &[Value]) -> Value {
        self.intake
            .invoke(events::active_mq(events.iter().map(Value::to_string)))
            .await
            .expect("intake succeeds")
    }

    pub async fn drain(&self) {
        assert!(
            self.world.pump(STREAM, &self.worker, 500).await,
            "the worker is stuck"
        );
    }

    /// Delivers Fedora's new events, and all that follows from them.
    pub async fn sync(&self) {
        self.send(&self.fedora.take_events()).await;
        self.drain().await;
    }

    /// Lets a minute pass, and the schedule do its work.
    pub async fn tick(&self) {
        if self.osmem.is_none() {
            tokio::time::sleep(Duration::from_secs(60)).await;
        }
        self.reindexer.tick().await.expect("the tick succeeds");
        self.drain().await;
    }

    pub async fn reindex(&self, order: Value) -> Value {
        let answer = self.api.call("POST", "/reindex", &order).await;
        assert_eq!(answer.status, 202, "{}", answer.body);
        self.tick().await;
        self.api
            .call(
                "GET",
                &format!("/reindex/{}", text(&answer.body["id"])),
                &Value::Null,
            )
            .await
            .body
    }

    /// The records on the stream, from the nth on.
    pub fn queued(&self, from: usize) -> Vec<Value> {
        let entries = self.world.aws.entries(STREAM);
        entries[from..]
            .iter()
            .map(|entry| serde_json::from_slice(entry.data()).expect("JSON"))
            .collect()
    }

    /// Takes Fedora's new events through intake, and gives each as a batch of its own.
    pub async fn batches(&self) -> Vec<Value> {
        let before = self.queued(0).len();
        self.send(&self.fedora.take_events()).await;
        self.queued(before)
            .iter()
            .map(|record| events::kinesis(0, [record.to_string()]))
            .collect()
    }

    pub async fn rows(&self, query: &str) -> Vec<Value> {
        let answer = self
            .api
            .call("GET", &format!("/status?{query}"), &Value::Null)
            .await;
        answer.body["rows"]
            .as_array()
            .unwrap_or_else(|| panic!("{answer:?}"))
            .clone()
    }

    /// A path's rows as `MODEL ACTION MESSAGE`, joined by `|`.
    pub async fn status(&self, path: &str) -> String {
        let line = |row: &Value| {
            ["model", "action", "message"]
                .map(|column| text(&row[column]))
                .join(" ")
                .trim()
                .to_owned()
        };
        self.rows(&format!("path={path}"))
            .await
            .iter()
            .map(line)
            .collect::<Vec<_>>()
            .join(" | ")
    }

    /// A call to the search server, behind the pipeline's back.
    pub async fn ask(&self, method: &str, target: &str, body: impl ToString) -> (u16, Value) {
        let media_type = if target.contains("_bulk") {
            "application/x-ndjson"
        } else {
            "application/json"
        };
        let request = Request::post(
            format!("http://search/{target}").parse().expect("a URL"),
            media_type,
            body.to_string(),
        );
        let basic = "Basic aW5kZXhlcjpzZWFyY2gtcGFzc3dvcmQtZm9yLXRlc3Rz"
            .parse()
            .expect("a header");
        let request = Request {
            method: method.parse().expect("a method"),
            max_reply_bytes: 64 << 20,
            ..request
        };
        let reply = self
            .world
            .aws
            .transport()
            .exchange(&request.header("authorization", basic))
            .await
            .expect("a reply");
        (
            reply.status.as_u16(),
            serde_json::from_slice(&reply.body).unwrap_or_default(),
        )
    }

    /// Puts a document in the item index as fin would have.
    pub async fn plant(&self, id: &str, nodes: &[&str]) {
        let graph: Vec<Value> = nodes.iter().map(|node| json!({"@id": node})).collect();
        let (action, document) = (
            json!({"index": {"_id": id}}),
            json!({"@id": id, "@graph": graph, "roles": ["staff"]}),
        );
        assert_eq!(
            self.ask(
                "POST",
                "item-write/_bulk?require_alias=true",
                format!("{action}\n{document}\n")
            )
            .await
            .1["errors"],
            false
        );
    }

    /// Null if there is none.
    pub async fn document(&self, model: &str, id: &str) -> Value {
        self.ask("POST", &format!("{model}-read/_mget"), json!({"ids": [id]}))
            .await
            .1["docs"][0]["_source"]
            .clone()
    }

    /// The ids of an item document's nodes, sorted.
    pub async fn nodes(&self, id: &str) -> Vec<String> {
        let document = self.document("item", id).await;
        let mut ids: Vec<String> = document["@graph"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|node| text(&node["@id"]).into())
            .collect();
        ids.sort();
        ids
    }

    /// Waits until searches see every write.
    pub async fn refresh(&self) {
        if self.osmem.is_none() {
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    }

    pub async fn verdict(&self) -> Verdict {
        repository::verdict(&self.fedora, &self.indexed().await)
    }

    /// What readers find.
    pub async fn indexed(&self) -> Documents {
        self.refresh().await;
        let mut indexed = Documents::new();
        for model in MODELS {
            let everything = json!({"size": 10_000, "query": {"match_all": {}}});
            indexed.extend(repository::found(
                model,
                &self
                    .ask("POST", &format!("{model}-read/_search"), everything)
                    .await
                    .1,
            ));
        }
        indexed
    }
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
