//! The whole pipeline in one world, with the stand-ins at both ends.

use std::time::Duration;

use crate::events;
use crate::judge::{Verdict, same_sierra_record};
use crate::world::{Answer, Lambda, World};
use jiff::SignedDuration;
use serde_json::{Value, json};
use shelfstream_delivery::Edges;
use shelfstream_delivery::operations::{Installation, Operations};
use shelfstream_records::{Hop, Record, Resource, decode_id, encode_id};
use shelfstream_sierra::operations;
use shelfstream_sierra::poller::{Change, Feed, Progress};
use shelfstream_standins::Seen;
use shelfstream_standins::platform::{self, Platform};
use shelfstream_standins::sierra::{self, Kind, Sierra};

pub const BIB_UPDATES: Feed = Feed {
    resource: Resource::Bibs,
    change: Change::Updates,
};
const KINDS: [Kind; 2] = [Kind::Bib, Kind::Item];
pub const EXISTING_SERVICE: [(&str, &str); 3] = [
    ("SERVICE_URL", "http://platform/api/v0.1"),
    ("SERVICE_TOKEN_URL", "http://platform/oauth/token"),
    ("SERVICE_SECRET", "platform"),
];

pub struct Rig {
    pub world: World,
    pub sierra: Sierra,
    pub platform: Platform,
    pub poller: Lambda,
    /// By kind.
    pub retrievers: [Lambda; 2],
    /// By kind.
    pub posters: [Lambda; 2],
    pub catalog: Lambda,
    pub installation: Installation,
}

impl Rig {
    /// Posts to our own service. Every function gets `settings`.
    pub fn new(settings: &[(&str, &str)]) -> Self {
        Self::with_sierra_ahead(SignedDuration::ZERO, settings)
    }

    /// Posts to the platform stand-in.
    pub fn existing(settings: &[(&str, &str)]) -> Self {
        Self::new(&[&EXISTING_SERVICE, settings].concat())
    }

    pub fn with_sierra_ahead(skew: SignedDuration, settings: &[(&str, &str)]) -> Self {
        let world = World::new(1);
        let (sierra, platform) = (
            Sierra::new(world.clock.skewed(skew)),
            Platform::new(world.clock.clone()),
        );
        world.aws.set_secret(
            "sierra",
            json!({"key": sierra::KEY, "secret": sierra::SECRET}),
        );
        world.aws.set_secret(
            "platform",
            json!({"key": platform::KEY, "secret": platform::SECRET}),
        );
        let sierra_url = format!("http://sierra{}", sierra::BASE_PATH);
        let common = [
            ("SIERRA_URL", sierra_url.as_str()),
            ("SIERRA_SECRET", "sierra"),
            ("BIB_ID_STREAM", "bibs-ids"),
            ("ITEM_ID_STREAM", "items-ids"),
            ("SERVICE_URL", "http://catalog/api/v0.1"),
            ("SERVICE_SECRET", "api-token"),
            ("BIB_STREAM", "bibs"),
            ("ITEM_STREAM", "items"),
            ("BIB_BULK_STREAM", "bibs-bulk"),
            ("ITEM_BULK_STREAM", "items-bulk"),
        ];
        let settings = [&common, settings].concat();
        let stage = |role, kind: Kind| {
            let records = format!("{}-records", kind.resource());
            let own = [("RESOURCE", kind.resource()), ("RECORD_STREAM", &records)];
            let function = format!("sierra-{}-{role}", kind.resource().trim_end_matches('s'));
            world.function(&function, &[&settings[..], &own].concat())
        };
        let retrievers = KINDS.map(|kind| stage("retriever", kind));
        let posters = KINDS.map(|kind| stage("poster", kind));
        let poller = world.function("sierra-poller", &settings);
        let catalog = world.function("catalog", &settings);
        world.aws.network.plug("sierra", sierra.router());
        world.aws.network.plug("platform", platform.router());
        world.aws.network.plug("catalog", catalog.url());
        let deployed = [
            ("poller", ""),
            ("bib-retriever", "bibs-ids"),
            ("item-retriever", "items-ids"),
            ("bib-poster", ""),
            ("item-poster", ""),
        ];
        let deployed = deployed.map(|(name, ids)| {
            (
                format!("sierra-{name}"),
                World::settings(
                    "sierra",
                    &[&settings[..], &[("ID_STREAM_NAME", ids)]].concat(),
                ),
            )
        });
        Self {
            world,
            sierra,
            platform,
            poller,
            retrievers,
            posters,
            catalog,
            installation: Installation(deployed.into()),
        }
    }

    pub fn operations(&self) -> Box<dyn Operations> {
        operations::start(&self.installation, &self.world.aws).unwrap()
    }

    pub fn create(&self, kind: Kind, ids: impl IntoIterator<Item = u64>) {
        ids.into_iter().for_each(|id| self.sierra.create(kind, id));
    }

    /// Waits a minute, and polls all four feeds.
    pub async fn poll(&self) {
        minutes(1).await;
        self.poller.tick().await.unwrap();
    }

    /// Runs the retrievers and posters over what is new, and gives whether they got through it.
    pub async fn drain(&self) -> bool {
        let mut drained = true;
        for kind in KINDS {
            let (name, index) = (kind.resource(), kind as usize);
            drained &= self
                .world
                .pump(&format!("{name}-ids"), &self.retrievers[index], 1_000)
                .await;
            drained &= self
                .world
                .pump(&format!("{name}-records"), &self.posters[index], 200)
                .await;
        }
        drained
    }

    pub async fn cycle(&self) {
        self.poll().await;
        assert!(self.drain().await);
    }

    /// Hands the retriever one batch.
    pub async fn retrieve(&self, kind: Kind, ids: impl IntoIterator<Item = u64>) -> Value {
        self.retrievers[kind as usize]
            .invoke(id_batch(ids))
            .await
            .unwrap()
    }

    /// Hands the bib poster one batch.
    pub async fn post(&self, bibs: &[Value]) -> Value {
        self.posters[0].invoke(bib_batch(bibs)).await.unwrap()
    }

    /// The ids that the poller has published.
    pub fn polled(&self, kind: Kind) -> Vec<u64> {
        let entries = self.world.aws.entries(&format!("{}-ids", kind.resource()));
        entries
            .iter()
            .map(|entry| decode_id(entry.data()).unwrap().parse().unwrap())
            .collect()
    }

    /// The records that the retriever has published.
    pub fn retrieved(&self, kind: Kind) -> Vec<Value> {
        self.decoded(kind, "-records", Hop::PostRequest)
    }

    pub fn broadcast(&self, kind: Kind) -> Vec<Value> {
        self.decoded(kind, "", Hop::Broadcast)
    }

    pub fn decoded(&self, kind: Kind, suffix: &str, hop: Hop) -> Vec<Value> {
        let entries = self
            .world
            .aws
            .entries(&format!("{}{suffix}", kind.resource()));
        let records = entries.iter().map(|entry| {
            let record =
                Record::from_avro(Resource::ALL[kind as usize], hop, entry.data()).unwrap();
            assert_eq!(entry.key(), record.id());
            json!(record)
        });
        records.collect()
    }

    pub async fn parked_ids(&self) -> Vec<String> {
        self.world
            .parked("sierra")
            .await
            .into_iter()
            .map(|(parked, _)| parked.id)
            .collect()
    }

    /// Sierra's ledger against the last broadcast of each record.
    pub async fn verdict(&self, kind: Kind) -> String {
        let truth = self
            .sierra
            .records(kind)
            .into_iter()
            .map(|(id, record)| (id.to_string(), record))
            .collect();
        let arrived = self
            .broadcast(kind)
            .into_iter()
            .map(|record| (record["id"].as_str().unwrap().into(), record));
        let parked = self.parked_ids().await.into_iter().collect();
        Verdict::of(&truth, &arrived.collect(), &parked, same_sierra_record).to_string()
    }

    pub async fn assert_delivered(&self, kind: Kind, count: usize) {
        assert_eq!(
            self.verdict(kind).await,
            format!("{count} changed, {count} delivered, 0 parked, 0 lost")
        );
    }

    pub async fn progress(&self, feed: Feed) -> Progress {
        feed.cursor(self.world.aws.table("sierra"))
            .read()
            .await
            .unwrap()
            .state
    }

    /// A request below `/api/v0.1`.
    pub async fn get(&self, target: &str) -> Answer {
        self.catalog
            .call("GET", &format!("/api/v0.1/{target}"), &Value::Null)
            .await
    }

    pub async fn send(&self, target: &str, body: Value) -> Answer {
        self.catalog
            .call("POST", &format!("/api/v0.1/{target}"), &body)
            .await
    }

    /// Posts records that must be accepted.
    pub async fn store(&self, resource: &str, records: Value) {
        let answer = self.send(resource, records).await;
        assert_eq!(answer.status, 200, "{}", answer.body);
    }

    pub async fn stored(&self, resource: &str, id: u64) -> Value {
        self.get(&format!("{resource}/sierra-nypl/{id}")).await.body["data"].take()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.sierra.wire().heal();
    }
}

pub async fn minutes(count: u64) {
    tokio::time::sleep(Duration::from_secs(60 * count)).await;
}

pub fn id_batch(ids: impl IntoIterator<Item = u64>) -> Value {
    events::kinesis(
        0,
        ids.into_iter()
            .map(|id| encode_id(&id.to_string()).unwrap()),
    )
}

pub fn bib_avro(bib: &Value) -> Vec<u8> {
    Record::from_json(Resource::Bibs, bib.to_string().as_bytes())
        .unwrap()
        .into_avro(Hop::PostRequest)
        .unwrap()
}

pub fn bib_batch(bibs: &[Value]) -> Value {
    events::kinesis(0, bibs.iter().map(bib_avro))
}

/// A small bib, edited at that second of 2026.
pub fn bib(id: u64, second: u8, title: &str) -> Value {
    let updated = format!("2026-01-01T00:00:{second:02}Z");
    json!({"id": id.to_string(), "createdDate": "2020-01-01T00:00:00Z", "updatedDate": updated, "title": title})
}

pub fn bibs(ids: impl IntoIterator<Item = u64>) -> Vec<Value> {
    ids.into_iter().map(|id| bib(id, 0, "A title")).collect()
}

pub fn ids_of(records: &[Value]) -> Vec<u64> {
    records
        .iter()
        .map(|record| record["id"].as_str().unwrap().parse().unwrap())
        .collect()
}

pub fn finished() -> Value {
    json!({"batchItemFailures": []})
}

/// The reply that has Lambda deliver a batch again from this message on.
pub fn again_from(message: usize) -> Value {
    json!({"batchItemFailures": [{"itemIdentifier": message.to_string()}]})
}

/// Whether this asks for the page of edited bibs that starts at `id`.
pub fn is_bib_page(request: &Seen, id: u64) -> bool {
    request.path.ends_with("bibs")
        && request.param("updatedDate").is_some()
        && request.param("id") == Some(&format!("[{id},]"))
}

/// Text that compresses by less than a quarter.
pub fn noise(length: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric)
        .take(length)
        .collect()
}
