//! Changed bibs through the poller, the retriever, the poster and our Bib/Item service.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};
use serde_json::json;
use shelfstream_harness::judge::same_sierra_record;
use shelfstream_records::{Hop, Record, Resource, encode_id};
use shelfstream_standins::serve;
use shelfstream_standins::sierra::{self, Kind, Sierra};
use tokio::sync::Mutex;

use super::Pass;
use crate::process::function_url;
use crate::remote::LATENCY;
use crate::sink;
use crate::stack::{Stack, adjustable_clock};

/// The batches of the template's mappings.
pub const RETRIEVER_BATCH: usize = 1_000;
pub const POSTER_BATCH: usize = 200;
/// Of the records that arrive, one in this many is compared field by field. All are counted.
const COMPARED: usize = 20;

/// The first `count` record numbers, which are as long as real ones.
pub fn numbers(count: usize) -> Range<u64> {
    10_000_000..10_000_000 + count as u64
}

/// Requests for those records, as the poller publishes them.
pub fn id_requests(count: usize) -> Result<Vec<sink::Record>> {
    numbers(count)
        .map(|id| id.to_string())
        .map(|id| Ok(sink::Record::new(&id, &encode_id(&id)?)))
        .collect()
}

/// A Sierra that `stock` filled two minutes ago, which is within the poller's first window.
pub fn library(stock: impl FnOnce(&Sierra)) -> Sierra {
    let (clock, adjust) = adjustable_clock();
    let library = Sierra::new(clock);
    adjust(-120);
    stock(&library);
    adjust(0);
    library
}

pub fn bibs(count: usize) -> Sierra {
    library(|library| numbers(count).for_each(|id| library.create(Kind::Bib, id)))
}

pub fn configure(stack: &mut Stack, url: &str) {
    stack.sink.set_secret(
        "sierra",
        json!({"key": sierra::KEY, "secret": sierra::SECRET}),
    );
    stack.set(&[
        ("RESOURCE", "bibs"),
        ("SIERRA_URL", &format!("{url}{}", sierra::BASE_PATH)),
        ("SIERRA_SECRET", "sierra"),
        ("BIB_ID_STREAM", "bib-ids"),
        ("ITEM_ID_STREAM", "item-ids"),
        ("RECORD_STREAM", "records"),
        ("SERVICE_URL", url),
        ("SERVICE_SECRET", "api-token"),
        ("BIB_STREAM", "bibs"),
        ("ITEM_STREAM", "items"),
        ("BIB_BULK_STREAM", "bibs-bulk"),
        ("ITEM_BULK_STREAM", "items-bulk"),
    ]);
}

pub async fn pass(mut stack: Stack, count: usize) -> Result<Pass> {
    let library = bibs(count);
    let remote = stack.remote(library.router(), |_| LATENCY)?;
    configure(&mut stack, &remote.url(""));

    let mut poller = stack.start("sierra-poller").await?;
    poller.invoke(json!({"change": "updates"})).await?;
    let mut retriever = stack.start("sierra-retriever").await?;
    stack
        .pump("bib-ids", &mut retriever, RETRIEVER_BATCH)
        .await?;
    let catalog = Arc::new(Mutex::new(stack.start("catalog").await?));
    let service = serve(function_url(catalog.clone())).await;
    stack.set(&[("SERVICE_URL", &format!("{}/api/v0.1", service.url()))]);
    let mut poster = stack.start("sierra-poster").await?;
    stack.pump("records", &mut poster, POSTER_BATCH).await?;

    check_bibs(
        &library,
        &stack.sink.payloads("bibs")?,
        Hop::Broadcast,
        count,
    )?;
    let mut pass = stack.finish(vec![poller.usage()?, retriever.usage()?, poster.usage()?])?;
    // The poster waits for it, so its time is counted already.
    pass.stages.push(catalog.lock().await.usage()?);
    Ok(pass)
}

/// Fails unless these are the first `count` bibs, each once.
pub fn check_bibs(
    library: &Sierra,
    arrived: &[(String, Vec<u8>)],
    hop: Hop,
    count: usize,
) -> Result<()> {
    ensure!(
        arrived.len() == count && keys(arrived)?.into_iter().eq(numbers(count)),
        "not every bib arrived once"
    );
    for (id, avro) in arrived.iter().step_by(COMPARED) {
        let copy = serde_json::to_value(Record::from_avro(Resource::Bibs, hop, avro)?)?;
        let record = library.record(Kind::Bib, id.parse()?).unwrap_or_default();
        ensure!(
            same_sierra_record(&record, &copy),
            "the bib {id} did not arrive whole"
        );
    }
    Ok(())
}

/// The record numbers that a stream's records are keyed by.
pub fn keys(records: &[(String, Vec<u8>)]) -> Result<BTreeSet<u64>> {
    records.iter().map(|(key, _)| Ok(key.parse()?)).collect()
}
