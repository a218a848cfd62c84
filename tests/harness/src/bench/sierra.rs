//! The retriever and the poster.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shelfstream_records::encode_id;
use shelfstream_standins::platform::{self, Platform};
use shelfstream_standins::sierra::{self, Kind, Sierra};
use shelfstream_standins::{Clock, serve};

use super::runtime::Process;
use super::{LATENCY, median, sink};
use crate::events;
use crate::memory::Memory;

const ROUNDS: usize = 9;

pub async fn measure(figures: &mut BTreeMap<&'static str, f64>) -> Result<()> {
    let (aws, library, service) = (Memory::default(), Sierra::new(Clock::system()), Platform::new(Clock::system()));
    aws.set_secret("sierra", json!({"key": sierra::KEY, "secret": sierra::SECRET}));
    aws.set_secret("service", json!({"key": platform::KEY, "secret": platform::SECRET}));
    (1..=1_000).for_each(|id| library.create(Kind::Bib, id));
    library.wire().set_latency(LATENCY);
    service.wire().set_latency(LATENCY);
    let servers =
        [serve(sink::router(aws.clone())).await, serve(library.router()).await, serve(service.router()).await];
    let [endpoint, sierra_url, service_url] = servers.each_ref().map(|server| server.url());
    let urls =
        [sierra_url + sierra::BASE_PATH, format!("{service_url}/api/v0.1"), format!("{service_url}/oauth/token")];
    let start = async |name, ids_per_call| {
        let settings = [
            ("RESOURCE", "bibs"),
            ("TABLE", "sierra"),
            ("BUCKET", "sierra"),
            ("SIERRA_URL", &urls[0]),
            ("SIERRA_SECRET", "sierra"),
            ("IDS_PER_CALL", ids_per_call),
            ("RECORD_STREAM", "records"),
            ("SERVICE_URL", &urls[1]),
            ("SERVICE_TOKEN_URL", &urls[2]),
            ("SERVICE_SECRET", "service"),
        ];
        Process::start(name, &endpoint, &settings).await
    };
    let ids = |count: u64| {
        Ok::<_, anyhow::Error>(events::kinesis(
            0,
            (1..=count).map(|id| encode_id(&id.to_string())).collect::<Result<Vec<_>, _>>()?,
        ))
    };

    let mut retriever = start("sierra-retriever", "250").await?;
    warm_median(&mut retriever, &ids(1_000)?).await?;
    library.wire().clear_log();
    let ours = warm_median(&mut retriever, &ids(100)?).await?;
    figures.insert("retriever_calls_per_100_ids", library.wire().count("bibs") as f64 / (ROUNDS + 1) as f64);
    figures
        .insert("retriever_speedup", warm_median(&mut start("sierra-retriever", "1").await?, &ids(100)?).await? / ours);
    figures.insert("retriever_peak_mb", retriever.peak_mb()?);

    let mut poster = start("sierra-poster", "250").await?;
    warm_median(&mut poster, &events::kinesis(0, aws.entries("records").iter().take(200).map(|entry| entry.data())))
        .await?;
    ensure!(service.records(platform::Kind::Bib).len() == 200, "the poster did not deliver its batch");
    figures.insert("poster_peak_mb", poster.peak_mb()?);
    Ok(())
}

async fn warm_median(function: &mut Process, batch: &Value) -> Result<f64> {
    function.invoke(batch).await?;
    let mut samples = Vec::new();
    for _ in 0..ROUNDS {
        samples.push(function.invoke(batch).await?.1);
    }
    Ok(median(samples))
}
