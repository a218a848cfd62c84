//! Every function from cold, against an empty one that builds the same SDK clients.
//!
//! Ours build a client when it is first needed, so the time to the first answer is measured as well.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde_json::json;
use shelfstream_harness::events;
use shelfstream_harness::world::API_TOKEN;

use crate::Plan;
use crate::figures::{Figures, median};
use crate::pipelines::{Pipeline, sierra};
use crate::process::kinesis;
use crate::stack::{Stack, TABLE};

/// The empty function's binary.
pub const FLOOR: &str = "bench-floor";

/// Every handler once: the twins for bibs and items count as one.
fn binaries() -> BTreeSet<&'static str> {
    let handler = |name| match name {
        "sierra-bib-retriever" | "sierra-item-retriever" => "sierra-retriever",
        "sierra-bib-poster" | "sierra-item-poster" => "sierra-poster",
        name => name,
    };
    shelfstream_lambda::FUNCTIONS
        .iter()
        .map(|(name, _)| handler(*name))
        .collect()
}

/// The SDK clients that a function has besides DynamoDB's, and an event with as little work in it as there can be.
fn profile(binary: &str) -> Result<(&'static str, String)> {
    let bearer = format!("Bearer {API_TOKEN}");
    let get = |target| {
        events::function_url("GET", target, &[("authorization", &bearer)], b"").to_string()
    };
    let (tick, empty_batch) = (json!({}).to_string(), kinesis(0, &[])?);
    Ok(match binary {
        "sierra-poller" => (
            "kinesis secrets",
            json!({"resource": "items", "change": "updates"}).to_string(),
        ),
        "sierra-retriever" => ("kinesis s3 secrets", kinesis(0, &sierra::id_requests(1)?)?),
        "sierra-poster" => ("s3 secrets", empty_batch),
        "catalog" => ("kinesis s3 secrets", get("/api/v0.1/bibs/sierra-nypl/1")),
        "pushkb-ingest" => ("s3", tick),
        "pushkb-push" => ("s3 secrets", tick),
        "pushkb-api" => ("s3 secrets", get("/pushtasks")),
        "kbart-intake" => ("kinesis s3", tick),
        "kbart-matcher" => ("s3", empty_batch),
        "kbart-publisher" => ("kinesis s3 sns", tick),
        "kbart-service" => (
            "secrets",
            get("/api/v1/bestPpn?provider=DEMO&publication_type=serial"),
        ),
        "dbsync-intake" => ("kinesis s3", events::active_mq([""; 0]).to_string()),
        "dbsync-api" => ("kinesis s3 secrets", get("/reindex")),
        "dbsync-worker" => ("kinesis s3 secrets", empty_batch),
        "dbsync-reindexer" => ("kinesis s3 secrets", tick),
        "renewals-api" => ("secrets", get("/openapi.json")),
        "renewals-worker" => ("secrets", tick),
        "console" => ("s3 secrets", get("/")),
        "redrive" => ("kinesis s3", tick),
        _ => bail!("there is a function {binary}, which the cold start benchmark does not know"),
    })
}

pub async fn measure(plan: &Plan, figures: &mut Figures) -> Result<()> {
    let mut stack = Stack::new(plan)?;
    // Only the poller and the retriever call it, and waiting for it is no part of starting.
    let url = stack
        .remote(sierra::bibs(1).router(), |_| Duration::ZERO)?
        .url("");
    Pipeline::ALL
        .iter()
        .for_each(|pipeline| pipeline.configure(&mut stack, &url));
    stack.set(&[("SIERRA_TABLE", TABLE), ("SPILL_BUCKET", "spill")]);

    let mut worst = [[0.0_f64; 3]; 2];
    for binary in binaries() {
        let (clients, event) = profile(binary)?;
        stack.set(&[("CLIENTS", clients)]);
        let (mut ours, mut floor) = (Vec::new(), Vec::new());
        for _ in 0..plan.samples(41) {
            ours.push(sample(&stack, binary, &event).await?);
            floor.push(sample(&stack, FLOOR, &event).await?);
        }
        for (at, (what, worst)) in ["start", "answer"].into_iter().zip(&mut worst).enumerate() {
            let [ours, floor] =
                [&ours, &floor].map(|samples| median(samples.iter().map(|times| times[at])) * 1e3);
            figures.add(format!("cold_{what}_{}_ms", binary.replace('-', "_")), ours);
            *worst = [
                worst[0].max(ours),
                worst[1].max(floor),
                worst[2].max(ours / floor),
            ];
        }
    }
    for (what, [ours, floor, ratio]) in ["start", "answer"].into_iter().zip(worst) {
        figures.add(format!("cold_{what}_ms"), ours);
        figures.add(format!("cold_{what}_floor_ms"), floor);
        figures.add(format!("cold_{what}_over_floor"), ratio);
    }
    Ok(())
}

async fn sample(stack: &Stack, binary: &'static str, event: &str) -> Result<[f64; 2]> {
    let (calls, mut function) = (stack.sink.calls(), stack.start(binary).await?);
    let reply = function.invoke(event).await?;
    // The catalogue is empty, so its answer is a 404.
    let served = matches!(reply["statusCode"].as_u64(), None | Some(200))
        || reply["statusCode"] == 404 && binary == "catalog";
    ensure!(
        served && reply["batchItemFailures"][0].is_null(),
        "{binary} answered {reply}"
    );
    ensure!(
        stack.sink.calls() > calls,
        "{binary} answered without calling AWS"
    );
    function.cold_start()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_function_has_a_profile() {
        assert!(binaries().contains("sierra-poller"));
        binaries()
            .into_iter()
            .for_each(|binary| drop(profile(binary).unwrap()));
    }
}
