//! Defects of the kind that lose records in other pipelines. The judge must find each.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use serde_json::Value;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::payload::Payloads;
use shelfstream_delivery::publish::{Entry, Stream};
use shelfstream_delivery::table::{Put, Row, Table};
use shelfstream_delivery::{Backends, Fault};
use shelfstream_harness::PipelineId;
use shelfstream_harness::memory::Memory;

use crate::defect::{Defect, Exchanges, Misreading, Plant, Puts, Tampered};
use crate::lock;
use crate::pipelines::scenario;
use crate::run::assert_caught;
use crate::verdict::Breach;

/// Asks for a window's later pages by how many records have been seen, and not by the last id.
struct OffsetPaging;

impl Defect for OffsetPaging {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        let seen = Arc::<Offsets>::default();
        Arc::new(Exchanges(move |request| {
            by_offset(sound.clone(), seen.clone(), request)
        }))
    }
}

/// By the request that the poller will make for the next page.
type Offsets = Mutex<BTreeMap<String, usize>>;

async fn by_offset(
    sound: Arc<dyn Transport>,
    seen: Arc<Offsets>,
    mut request: Request,
) -> Result<Reply, Fault> {
    let url = request.url.clone();
    let Some((from, window)) = url.query().and_then(|query| query.split_once('&')) else {
        return sound.exchange(&request).await;
    };
    let page = |from: &str| format!("{} {from} {window}", url.path());
    let offset = lock(&seen).get(&page(from)).copied();
    if let Some(offset) = offset {
        request
            .url
            .set_query(Some(&format!("offset={offset}&{window}")));
    }
    let reply = sound.exchange(&request).await?;
    let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    if let Some(entries @ [.., last]) = body["entries"].as_array().map(Vec::as_slice)
        && (offset.is_some() || from == "id=%5B0,%5D")
    {
        let next = last["id"].as_str().unwrap().parse::<u64>().unwrap() + 1;
        lock(&seen).insert(
            page(&format!("id=%5B{next},%5D")),
            offset.unwrap_or(0) + entries.len(),
        );
    }
    Ok(reply)
}

/// Holds a page's ids back until the cursor has been stored.
#[derive(Clone, Default)]
struct EarlyCheckpoint(Arc<Mutex<Vec<Held>>>);

type Held = (Arc<dyn Stream>, Vec<Entry>);

impl Defect for EarlyCheckpoint {
    fn stream(&self, sound: Arc<dyn Stream>) -> Arc<dyn Stream> {
        let held = self.0.clone();
        Arc::new(Puts(move |entries: Vec<Entry>| {
            let results = vec![None; entries.len()];
            lock(&held).push((sound.clone(), entries));
            std::future::ready(Ok(results))
        }))
    }

    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let held = self.clone();
        let table = sound.clone();
        Arc::new(Tampered(sound, move |row, condition| {
            let held = held.clone();
            let table = table.clone();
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
    assert_caught(scenario(PipelineId::Sierra), plant, Breach::Lost, 200);
}

#[test]
fn a_checkpoint_before_delivery_is_caught() {
    let plant = Plant {
        function: "poller",
        defect: || Box::new(EarlyCheckpoint::default()),
    };
    assert_caught(scenario(PipelineId::Sierra), plant, Breach::Lost, 200);
}

#[test]
fn a_write_that_ignores_versions_is_caught() {
    let plant = Plant {
        function: "catalog",
        defect: || Box::new(BlindWrites),
    };
    assert_caught(scenario(PipelineId::Sierra), plant, Breach::Stale, 200);
}

/// Takes a reply with one of these statuses for a server that is busy, and so never looks into it.
fn as_busy(statuses: &[u16], reply: Result<Reply, Fault>) -> Result<Reply, Fault> {
    let mut reply = reply?;
    if statuses.contains(&reply.status.as_u16()) {
        reply.status = 503.try_into().unwrap();
    }
    Ok(reply)
}

#[test]
fn a_bad_record_that_blocks_its_shard_is_caught() {
    // No size limit answers with these.
    let plant = Plant {
        function: "bib-poster",
        defect: || {
            Box::new(Misreading(|_, reply| {
                as_busy(&[302, 403, 404, 409, 418, 501], reply)
            }))
        },
    };
    assert_caught(scenario(PipelineId::Sierra), plant, Breach::Stuck, 400);
}

#[test]
fn a_page_that_is_never_made_smaller_is_caught() {
    // No bad record answers with this.
    let plant = Plant {
        function: "poller",
        defect: || Box::new(Misreading(|_, reply| as_busy(&[414], reply))),
    };
    assert_caught(scenario(PipelineId::Sierra), plant, Breach::Lost, 400);
}

#[test]
fn a_canary_that_passes_while_its_address_is_down_is_caught() {
    fn always_served(request: &Request, reply: Result<Reply, Fault>) -> Result<Reply, Fault> {
        let url = request.url.as_str();
        if !url.contains("deleted=false") && !url.contains("id=999&") {
            return reply;
        }
        Ok(Reply {
            status: 200.try_into().unwrap(),
            headers: Default::default(),
            body: r#"{"entries": [{"id": "999"}]}"#.into(),
        })
    }
    let plant = Plant {
        function: "bib-retriever",
        defect: || Box::new(Misreading(always_served)),
    };
    assert_caught(scenario(PipelineId::Sierra), plant, Breach::Misparked, 400);
}

/// Parks a record's id and reason, and something else as its payload.
struct WrongPayload;

impl Defect for WrongPayload {
    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let table = sound.clone();
        Arc::new(Tampered(sound, move |mut row: Row, condition| {
            let table = table.clone();
            async move {
                if row.key.partition == "parked" {
                    let payloads = Payloads::new(Memory::default().bucket("unused"), "");
                    row = payloads.attach(row, b"{}").await?;
                }
                table.put_if(row, condition).await
            }
        }))
    }
}

#[test]
fn a_parked_payload_that_is_not_the_record_is_caught() {
    let plant = Plant {
        function: "bib-poster",
        defect: || Box::new(WrongPayload),
    };
    assert_caught(scenario(PipelineId::Sierra), plant, Breach::Misparked, 400);
}
