//! Each pipeline's pass: records through all its stages, in a fresh installation, checked against the ledgers.

mod dbsync;
mod kbart;
pub mod pushkb;
mod renewals;
pub mod sierra;

use anyhow::{Result, bail};
use serde_json::json;
use shelfstream_harness::world::API_TOKEN;
use shelfstream_harness::{PipelineId, events};

use crate::Plan;
use crate::figures::median;
use crate::process::{Usage, kinesis};
use crate::stack::Stack;

/// How many requests a pipeline may have in flight. Sierra and PushKB always run at their defaults.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// The template's defaults.
    Usual,
    /// The original's pattern.
    OneByOne,
    /// As many as the settings allow, so that a large pass is short and our own work weighs more in it.
    Wide,
}

/// What a pass took.
pub struct Pass {
    /// From end to end, with one stage at work at a time.
    pub seconds: f64,
    pub stages: Vec<Usage>,
    /// To the remote systems.
    pub requests: usize,
    /// The seconds that the destination's stand-in took beyond its set times. Only PushKB's pass notes them.
    pub overrun: f64,
}

impl Pass {
    pub fn cpu_seconds(&self) -> f64 {
        self.stages.iter().map(|stage| stage.cpu_seconds).sum()
    }
}

/// The median of each figure over several passes.
pub async fn median_pass(
    pipeline: PipelineId,
    plan: &Plan,
    records: usize,
    pace: Pace,
    samples: usize,
) -> Result<Pass> {
    let mut passes = Vec::new();
    for _ in 0..plan.samples(samples) {
        let stack = Stack::new(plan)?;
        passes.push(match pipeline {
            PipelineId::Sierra => sierra::pass(stack, records).await?,
            PipelineId::Pushkb => pushkb::pass(stack, records).await?,
            PipelineId::Kbart => kbart::pass(stack, records, pace).await?,
            PipelineId::Dbsync => dbsync::pass(stack, records, pace).await?,
            PipelineId::Renewals => renewals::pass(stack, records, pace).await?,
        });
    }
    let of = |figure: &dyn Fn(&Pass) -> f64| median(passes.iter().map(figure));
    let stage = |(at, stage): (usize, &Usage)| Usage {
        binary: stage.binary,
        seconds: of(&|pass| pass.stages[at].seconds),
        cpu_seconds: of(&|pass| pass.stages[at].cpu_seconds),
        peak_mb: of(&|pass| pass.stages[at].peak_mb),
    };
    Ok(Pass {
        seconds: of(&|pass| pass.seconds),
        stages: passes[0].stages.iter().enumerate().map(stage).collect(),
        requests: of(&|pass| pass.requests as f64) as usize,
        overrun: of(&|pass| pass.overrun),
    })
}

/// Gives the stack a pipeline's settings, with its remote systems at `url`.
pub fn configure(pipeline: PipelineId, stack: &mut Stack, url: &str) {
    match pipeline {
        PipelineId::Sierra => sierra::configure(stack, url),
        PipelineId::Pushkb => pushkb::configure(stack, url),
        PipelineId::Kbart => kbart::configure(stack, url),
        PipelineId::Dbsync => dbsync::configure(stack, [url; 3]),
        PipelineId::Renewals => renewals::configure(stack, url),
    }
}

/// The smaller size of the growth benchmark, which fills every page, batch and chunk at least twice.
pub fn growth_records(pipeline: PipelineId) -> usize {
    match pipeline {
        PipelineId::Sierra => 4_000,
        PipelineId::Pushkb => 10_000,
        PipelineId::Kbart => 5_000,
        PipelineId::Dbsync | PipelineId::Renewals => 1_000,
    }
}

/// The SDK clients that a function has besides DynamoDB's, and an event with as little work in it as there can be.
pub fn cold_start_profile(binary: &str) -> Result<(&'static str, String)> {
    let bearer = format!("Bearer {API_TOKEN}");
    let get = |target| {
        events::function_url("GET", target, &[("authorization", &bearer)], b"").to_string()
    };
    let tick = json!({}).to_string();
    let empty_batch = kinesis(0, &[])?;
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
