//! Sierra's stages one by one: the retriever's speed, and the memory of all three when their batches are full.

use anyhow::{Result, ensure};
use serde_json::json;
use shelfstream_records::Hop;
use shelfstream_standins::Clock;
use shelfstream_standins::platform::{self, Platform};
use shelfstream_standins::sierra::{Kind, Sierra};

use crate::Plan;
use crate::figures::{Figures, median};
use crate::pipelines::sierra::{
    POSTER_BATCH, RETRIEVER_BATCH, bibs, check_bibs, configure, id_requests, keys, library, numbers,
};
use crate::remote::LATENCY;
use crate::stack::Stack;

const IDS: usize = 100;
const BATCHES: usize = 10;
/// Two of the poller's pages.
const TWO_PAGES: usize = 4_000;

/// A batch of 100 ids in one call, against a call for each with two in flight.
pub async fn speedup(plan: &Plan, figures: &mut Figures) -> Result<()> {
    let mut stack = Stack::new(plan)?;
    let library = bibs(IDS);
    let batch = id_requests(IDS)?;
    let remote = stack.remote(library.router(), |_| LATENCY)?;
    configure(&mut stack, &remote.url(""));
    let rounds = plan.samples(7);
    let mut cold = Vec::new();
    for _ in 0..rounds {
        let mut retriever = stack.start("sierra-retriever").await?;
        retriever.consume(0, &batch).await?;
        cold.push(retriever.cold_start()?[1]);
    }
    let ours = stack.start("sierra-retriever").await?;
    stack.set(&[("IDS_PER_CALL", "1"), ("CALLS_IN_FLIGHT", "2")]);
    let mut retrievers = [ours, stack.start("sierra-retriever").await?];
    let mut seconds = [Vec::new(), Vec::new()];
    let mut calls = [0; 2];
    // The first round warms them up.
    for _ in 0..=rounds {
        for (at, retriever) in retrievers.iter_mut().enumerate() {
            let before = remote.requests();
            seconds[at].push(retriever.consume(0, &batch).await?);
            calls[at] = remote.requests() - before;
        }
    }

    let published = stack.sink.payloads("records")?;
    ensure!(
        published.len() == (3 * rounds + 2) * IDS,
        "{} records were published",
        published.len()
    );
    published
        .chunks(IDS)
        .try_for_each(|batch| check_bibs(&library, batch, Hop::PostRequest, IDS))?;
    ensure!(
        calls[1] == IDS && remote.most_in_hand() == 2,
        "the baseline did not make a call an id, two at a time"
    );
    stack.finish(Vec::new())?;
    let [ours, baseline] = seconds.map(|seconds| median(seconds.into_iter().skip(1)));
    figures.add("retriever_calls_per_100_ids", calls[0] as f64);
    figures.add("retriever_cold_ms", median(cold) * 1e3);
    figures.add("retriever_ms", ours * 1e3);
    figures.add("retriever_baseline_ms", baseline * 1e3);
    figures.add("retriever_speedup", baseline / ours);
    Ok(())
}

pub async fn memory(plan: &Plan, figures: &mut Figures) -> Result<()> {
    let tombstones = plan.records(TWO_PAGES);
    let live = plan.records(BATCHES * RETRIEVER_BATCH);
    let library = library(|library| {
        for kind in [Kind::Bib, Kind::Item] {
            numbers(live + tombstones).for_each(|id| library.create(kind, id));
            numbers(live + tombstones)
                .skip(live)
                .for_each(|id| assert!(library.delete(kind, id)));
        }
    });
    let mut samples = Vec::new();
    for _ in 0..plan.samples(3) {
        samples.push(peaks(Stack::new(plan)?, &library, live, tombstones).await?);
    }
    let names = ["poller_peak_mb", "retriever_peak_mb", "poster_peak_mb"];
    for (at, name) in names.into_iter().enumerate() {
        figures.add(name, median(samples.iter().map(|peaks| peaks[at])));
    }
    figures.add_worst("stream_peak_mb", names.map(String::from));
    Ok(())
}

/// Of the poller with all four feeds at work, the retriever, and the poster to a service that echoes every record.
async fn peaks(
    mut stack: Stack,
    library: &Sierra,
    live: usize,
    tombstones: usize,
) -> Result<[f64; 3]> {
    let service = Platform::new(Clock::system());
    let source = stack.remote(library.router(), |_| LATENCY)?;
    let destination = stack.remote(service.router(), |_| LATENCY)?;
    configure(&mut stack, &source.url(""));
    stack.sink.set_secret(
        "service",
        json!({"key": platform::KEY, "secret": platform::SECRET}),
    );
    stack.set(&[
        ("SERVICE_URL", &destination.url("/api/v0.1")),
        ("SERVICE_TOKEN_URL", &destination.url("/oauth/token")),
        ("SERVICE_SECRET", "service"),
    ]);

    let mut poller = stack.start("sierra-poller").await?;
    poller.invoke(json!({})).await?;
    for stream in ["bib-ids", "item-ids"] {
        ensure!(
            keys(&stack.sink.payloads(stream)?)?
                .into_iter()
                .eq(numbers(live + tombstones)),
            "{stream} lacks ids"
        );
    }
    let mut retriever = stack.start("sierra-retriever").await?;
    for batch in id_requests(live)?.chunks(RETRIEVER_BATCH) {
        retriever.consume(0, batch).await?;
    }
    check_bibs(
        library,
        &stack.sink.payloads("records")?,
        Hop::PostRequest,
        live,
    )?;
    let mut poster = stack.start("sierra-poster").await?;
    let records = stack.sink.records("records", 0, BATCHES * POSTER_BATCH);
    for batch in records.chunks(POSTER_BATCH) {
        poster.consume(0, batch).await?;
    }
    ensure!(
        service.records(Kind::Bib).len() == records.len(),
        "the poster did not deliver every record"
    );
    Ok([poller.usage()?, retriever.usage()?, poster.usage()?].map(|usage| usage.peak_mb))
}
