//! The KBART pipeline in a world, with a Sudoc.

use std::time::Duration;

use axum::extract::Path;
use axum::routing::post;
use axum::{Json, Router};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde_json::{Value, json};
use shelfstream_delivery::Fault;
use shelfstream_delivery::operations::{Installation, Operations};
use shelfstream_kbart::operations;
use shelfstream_kbart::store::{Provider, Store};
use shelfstream_standins::Wire;
use shelfstream_standins::sudoc::Sudoc;

use crate::events;
use crate::kbart::{
    Consumer, PROVIDER, PROVIDER_ID, PROVIDER_NAME, SETTINGS, STREAMS, TIED, catalogue,
};
use crate::world::{Lambda, World};

pub const FILE: &str = "DEMO_GLOBAL_ALL_2026-01-01.tsv";

pub struct Rig {
    pub world: World,
    pub sudoc: Sudoc,
    pub store: Store,
    pub intake: Lambda,
    pub matcher: Lambda,
    pub publisher: Lambda,
    pub service: Lambda,
}

pub async fn wait(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}

/// Line `index` of `file` as ABES's producer sends it, to one of two partitions in turn.
pub fn kafka_record(file: &str, index: usize, timestamp: i64, line: &Value) -> Value {
    json!({
        "topic": "bacon.kbart.toload", "partition": index % 2, "offset": timestamp, "timestamp": timestamp, "headers": [],
        "key": BASE64_STANDARD.encode(format!("{file}_{}", index + 2)), "value": BASE64_STANDARD.encode(line.to_string()),
    })
}

pub fn kafka_event(records: &[Value]) -> Value {
    json!({"eventSource": "aws:kafka", "records": {"bacon.kbart.toload-0": records}})
}

impl Rig {
    pub async fn new(settings: &[(&str, &str)]) -> Self {
        Self::with_titles(1_200, settings).await
    }

    /// Sudoc has the titles below `titles`, and the tied one.
    pub async fn with_titles(titles: usize, settings: &[(&str, &str)]) -> Self {
        let world = World::new(1);
        let sudoc = Sudoc::new(world.clock.clone());
        catalogue(&sudoc, (0..titles).chain([TIED]));
        world.aws.network.plug("sudoc", sudoc.router());
        let settings = [&SETTINGS[..], settings].concat();
        let store = Store::new(&World::settings("kbart", &[]), &world.aws).unwrap();
        store
            .set_provider(&Provider {
                code: PROVIDER.into(),
                id: PROVIDER_ID,
                name: PROVIDER_NAME.into(),
            })
            .await
            .unwrap();
        let [intake, matcher, publisher, service] = [
            "kbart-intake",
            "kbart-matcher",
            "kbart-publisher",
            "kbart-service",
        ]
        .map(|name| world.function(name, &settings));
        Self {
            world,
            sudoc,
            store,
            intake,
            matcher,
            publisher,
            service,
        }
    }

    /// What the operator's commands work with, in a stack with these settings.
    pub fn operations(&self, settings: &[(&str, &str)]) -> Box<dyn Operations> {
        let settings = World::settings("kbart", &[&SETTINGS[..], settings].concat());
        let functions = ["kbart-intake", "kbart-matcher", "kbart-publisher"]
            .map(|name| (name.into(), settings.clone()));
        operations::start(&Installation(functions.into()), &self.world.aws).unwrap()
    }

    /// Puts a schema registry at `http://registry`, which gives the usual ids.
    pub fn plug_registry(&self) -> Wire {
        let look_up = post(async |Path(subject): Path<String>| {
            Json(json!({"id": if subject.contains("imprime") { 2 } else { 1 }}))
        });
        let wire = Wire::new(self.world.clock.clone());
        self.world.aws.network.plug(
            "registry",
            wire.wrap(Router::new().route("/subjects/{subject}", look_up)),
        );
        wire
    }

    /// Stores a file, a second after anything before it, and gives S3's event.
    pub async fn put(&self, name: &str, body: impl Into<Bytes>) -> Value {
        wait(1).await;
        let body = body.into();
        let tag = self.world.aws.upload("uploads", name, body.clone());
        events::s3_put("uploads", name, body.len(), &tag, self.world.clock.now())
    }

    pub async fn upload(&self, name: &str, body: impl Into<Bytes>) {
        self.intake
            .invoke(self.put(name, body).await)
            .await
            .unwrap();
    }

    pub async fn drain(&self) {
        assert!(self.world.pump("lines", &self.matcher, 500).await);
        self.publisher.tick().await.unwrap();
    }

    pub async fn load(&self, name: &str, body: impl Into<Bytes>) {
        self.upload(name, body).await;
        self.drain().await;
    }

    pub fn lines(&self) -> Vec<Bytes> {
        self.world
            .aws
            .entries("lines")
            .iter()
            .map(|entry| entry.data().clone())
            .collect()
    }

    pub async fn deliver(&self, lines: &[Bytes]) -> Result<Value, Fault> {
        self.matcher.invoke(events::kinesis(0, lines)).await
    }

    pub fn published(&self) -> Consumer {
        let mut consumer = Consumer::default();
        for stream in STREAMS {
            let entries = self.world.aws.entries(stream);
            consumer
                .take(
                    stream,
                    entries
                        .iter()
                        .map(|entry| (entry.key().into(), entry.data().to_vec()))
                        .collect(),
                )
                .unwrap();
        }
        consumer
    }

    /// The PPN that each line of a scored file was published with.
    pub fn ppns(&self, file: &str) -> Value {
        self.published()
            .of("WithPpn", file)
            .iter()
            .map(|line| line["BEST_PPN"].clone())
            .collect()
    }

    pub fn notices(&self) -> Vec<String> {
        self.world
            .aws
            .notices("notices")
            .iter()
            .map(|notice| notice.body().into())
            .collect()
    }

    /// The state that each notice so far gives.
    pub fn states(&self) -> Vec<String> {
        let state = |body: &String| {
            body.lines()
                .find_map(|line| line.strip_prefix("state: "))
                .unwrap()
                .into()
        };
        self.notices().iter().map(state).collect()
    }

    /// The report with that ending, of those that the latest notice names.
    pub fn report(&self, ending: &str) -> Option<String> {
        let notice = self.notices().pop()?;
        let key = notice
            .lines()
            .filter_map(|line| line.strip_prefix("report: s3://reports/"))
            .find(|key| key.ends_with(ending))?;
        Some(String::from_utf8(self.world.aws.object("reports", key).unwrap().into()).unwrap())
    }
}
