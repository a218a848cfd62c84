//! Defects of the kind that lose records in other pipelines. The judge must find each.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use serde_json::Value;
use shelfstream_delivery::Fault;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::publish::{Entry, Stream};
use shelfstream_delivery::table::{Put, Row, Table};

use crate::defect::{Defect, Plant, Tampered};
use crate::lock;
use crate::pipelines::Pipeline;
use crate::run::assert_caught;
use crate::verdict::Breach;

/// Asks for a window's later pages by how many records have been seen, and not by the last id.
struct OffsetPaging;

struct Offsets {
    sound: Arc<dyn Transport>,
    /// By the request that the poller will make for the next page.
    seen: Mutex<BTreeMap<String, usize>>,
}

impl Defect for OffsetPaging {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        Arc::new(Offsets {
            sound,
            seen: Mutex::default(),
        })
    }
}

#[async_trait]
impl Transport for Offsets {
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault> {
        let Some((from, window)) = request.url.query().and_then(|query| query.split_once('&'))
        else {
            return self.sound.exchange(request).await;
        };
        let page = |from: &str| format!("{} {from} {window}", request.url.path());
        let (mut request, offset) = (request.clone(), lock(&self.seen).get(&page(from)).copied());
        if let Some(offset) = offset {
            request
                .url
                .set_query(Some(&format!("offset={offset}&{window}")));
        }
        let reply = self.sound.exchange(&request).await?;
        let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        if let Some(entries @ [.., last]) = body["entries"].as_array().map(Vec::as_slice)
            && (offset.is_some() || from == "id=%5B0,%5D")
        {
            let next = last["id"].as_str().unwrap().parse::<u64>().unwrap() + 1;
            lock(&self.seen).insert(
                page(&format!("id=%5B{next},%5D")),
                offset.unwrap_or(0) + entries.len(),
            );
        }
        Ok(reply)
    }
}

/// Holds a page's ids back until the cursor has been stored.
#[derive(Clone, Default)]
struct EarlyCheckpoint(Arc<Mutex<Vec<Held>>>);

type Held = (Arc<dyn Stream>, Vec<Entry>);

impl Defect for EarlyCheckpoint {
    fn stream(&self, sound: Arc<dyn Stream>) -> Arc<dyn Stream> {
        Arc::new(Holding(self.clone(), sound))
    }

    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let (held, table) = (self.clone(), sound.clone());
        Arc::new(Tampered(sound, move |row, condition| {
            let (held, table) = (held.clone(), table.clone());
            async move {
                let put = table.put_if(row, condition).await?;
                for (stream, mut entries) in std::iter::from_fn(|| lock(&held.0).pop()) {
                    while !entries.is_empty() {
                        let mut results = stream.put_records(&entries).await?.into_iter();
                        entries.retain(|_| results.next().flatten().is_some());
                    }
                }
                Ok(put)
            }
        }))
    }
}

struct Holding(EarlyCheckpoint, Arc<dyn Stream>);

#[async_trait]
impl Stream for Holding {
    async fn put_records(&self, entries: &[Entry]) -> Result<Vec<Option<String>>, Fault> {
        lock(&self.0.0).push((self.1.clone(), entries.to_vec()));
        Ok(vec![None; entries.len()])
    }
}

/// Stores whichever copy comes last.
struct BlindWrites;

impl Defect for BlindWrites {
    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let table = sound.clone();
        Arc::new(Tampered(sound, move |row: Row, _| {
            let table = table.clone();
            async move { table.put(row).await.map(|()| Put::Written(None)) }
        }))
    }
}

#[test]
fn offset_paging_is_caught() {
    let plant = Plant {
        function: "poller",
        defect: || Box::new(OffsetPaging),
    };
    assert_caught(Pipeline::Sierra.scenario(), plant, Breach::Lost, 200);
}

#[test]
fn a_checkpoint_before_delivery_is_caught() {
    let plant = Plant {
        function: "poller",
        defect: || Box::new(EarlyCheckpoint::default()),
    };
    assert_caught(Pipeline::Sierra.scenario(), plant, Breach::Lost, 200);
}

#[test]
fn a_write_that_ignores_versions_is_caught() {
    let plant = Plant {
        function: "catalog",
        defect: || Box::new(BlindWrites),
    };
    assert_caught(Pipeline::Sierra.scenario(), plant, Breach::Stale, 200);
}
