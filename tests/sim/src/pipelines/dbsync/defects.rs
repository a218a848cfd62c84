//! Defects of the kind that spoil other indexers' work. The judge must find each.

use std::sync::Arc;

use async_trait::async_trait;
use serde_json::{Value, json};
use shelfstream_delivery::Fault;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::publish::{Entry, Stream};

use crate::defect::{Defect, Plant};
use crate::pipelines::Pipeline;
use crate::run::assert_caught;
use crate::verdict::Breach;

/// Writes a document whatever has become of it since it was read.
struct BlindWrites;

impl Defect for BlindWrites {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        Arc::new(Unconditional(sound))
    }
}

struct Unconditional(Arc<dyn Transport>);

#[async_trait]
impl Transport for Unconditional {
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault> {
        let mut request = request.clone();
        if request.url.path().ends_with("/_bulk") {
            let lines = serde_json::Deserializer::from_slice(&request.body)
                .into_iter::<Value>()
                .map(Result::unwrap);
            let blind = lines.map(|line| match line.get("index").or(line.get("create")) {
                Some(target) => format!("{}\n", json!({"index": {"_id": target["_id"]}})),
                None => format!("{line}\n"),
            });
            request.body = blind.collect::<String>().into();
        }
        self.0.exchange(&request).await
    }
}

/// Takes every record for written, and does not even send those that the function picks.
#[derive(Clone, Copy)]
struct Careless(fn(&Entry) -> bool);

impl Defect for Careless {
    fn stream(&self, sound: Arc<dyn Stream>) -> Arc<dyn Stream> {
        Arc::new(Unread(sound, *self))
    }
}

struct Unread(Arc<dyn Stream>, Careless);

#[async_trait]
impl Stream for Unread {
    async fn put_records(&self, entries: &[Entry]) -> Result<Vec<Option<String>>, Fault> {
        let sent: Vec<Entry> = entries
            .iter()
            .filter(|entry| !self.1.0(entry))
            .cloned()
            .collect();
        self.0
            .put_records(&sent)
            .await
            .map(|_| vec![None; entries.len()])
    }
}

#[test]
fn a_write_without_a_condition_is_caught() {
    let plant = Plant {
        function: "worker",
        defect: || Box::new(BlindWrites),
    };
    assert_caught(Pipeline::Dbsync.scenario(), plant, Breach::Stale, 200);
}

#[test]
fn an_unread_answer_of_the_stream_is_caught() {
    let plant = Plant {
        function: "intake",
        defect: || Box::new(Careless(|_| false)),
    };
    assert_caught(Pipeline::Dbsync.scenario(), plant, Breach::Lost, 200);
}

#[test]
fn a_missing_cascade_is_caught() {
    let defect = || -> Box<dyn Defect> {
        Box::new(Careless(|entry| {
            String::from_utf8_lossy(entry.data()).contains(r#""cause":"closed""#)
        }))
    };
    assert_caught(
        Pipeline::Dbsync.scenario(),
        Plant {
            function: "worker",
            defect,
        },
        Breach::Invented,
        200,
    );
}
