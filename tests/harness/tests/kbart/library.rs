//! The pipeline in a world, with a Sudoc.

use std::time::Duration;

use bytes::Bytes;
use serde_json::Value;
use shelfstream_delivery::Fault;
use shelfstream_harness::events;
use shelfstream_harness::kbart::{Consumer, PROVIDER, PROVIDER_ID, PROVIDER_NAME, SETTINGS, STREAMS, TIED, catalogue};
use shelfstream_harness::world::{Lambda, World};
use shelfstream_kbart::store::{Provider, Store};
use shelfstream_kbart::{intake, matcher, publisher, service};
use shelfstream_standins::sudoc::Sudoc;

pub const FILE: &str = "DEMO_GLOBAL_ALL_2026-01-01.tsv";

pub struct Library {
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

impl Library {
    pub async fn new(settings: &[(&str, &str)]) -> Self {
        let world = World::new(1);
        let sudoc = Sudoc::new(world.clock.clone());
        catalogue(&sudoc, (0..1_200).chain([TIED]));
        world.aws.network.plug("sudoc", sudoc.router());
        let settings = [&SETTINGS[..], settings].concat();
        let store = Store::new(&World::settings("kbart", &[]), &world.aws).unwrap();
        store
            .set_provider(&Provider { code: PROVIDER.into(), id: PROVIDER_ID, name: PROVIDER_NAME.into() })
            .await
            .unwrap();
        let [intake, matcher, publisher, service] = [intake::start, matcher::start, publisher::start, service::start]
            .map(|start| world.deploy(start, "kbart", &settings));
        Self { world, sudoc, store, intake, matcher, publisher, service }
    }

    /// Stores a file, a second after anything before it, and gives S3's event.
    pub async fn put(&self, name: &str, body: impl Into<Bytes>) -> Value {
        wait(1).await;
        let body = body.into();
        let tag = self.world.aws.upload("uploads", name, body.clone());
        events::s3_put("uploads", name, body.len(), &tag, self.world.clock.now())
    }

    pub async fn upload(&self, name: &str, body: impl Into<Bytes>) {
        self.intake.invoke(self.put(name, body).await).await.unwrap();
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
        self.world.aws.entries("lines").iter().map(|entry| entry.data().clone()).collect()
    }

    pub async fn deliver(&self, lines: &[Bytes]) -> Result<Value, Fault> {
        self.matcher.invoke(events::kinesis(0, lines)).await
    }

    pub fn published(&self) -> Consumer {
        let mut consumer = Consumer::default();
        for stream in STREAMS {
            let entries = self.world.aws.entries(stream);
            consumer
                .take(stream, entries.iter().map(|entry| (entry.key().into(), entry.data().to_vec())).collect())
                .unwrap();
        }
        consumer
    }

    pub fn notices(&self) -> Vec<String> {
        self.world.aws.notices("notices").iter().map(|notice| notice.body().into()).collect()
    }

    /// The state that each notice so far gives.
    pub fn states(&self) -> Vec<String> {
        let state = |body: &String| body.lines().find_map(|line| line.strip_prefix("state: ")).unwrap().into();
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
