//! Batch renewals, against the circulation stand-in.

#![allow(clippy::unwrap_used)]

mod answers;
mod blame;
mod call_pool;
mod cli;
mod cost;
mod crashes;
mod field;
mod jobs;
mod operations;
mod pacing;
mod requests;
mod writes;

use std::time::Duration;

use serde_json::Value;
use shelfstream_harness::fixtures::renewals::Fixture;
use shelfstream_harness::world::Answer;

fn seconds(n: u64) -> Duration {
    Duration::from_secs(n)
}

fn totals(page: &Value) -> [u64; 3] {
    ["totalSuccess", "totalFailure", "totalError"].map(|total| page[total].as_u64().unwrap())
}

/// The index and first code of each failure.
fn codes(page: &Value) -> Vec<(u64, &str)> {
    let failures = page["failure"].as_array().unwrap().iter();
    failures
        .map(|one| {
            (
                one["index"].as_u64().unwrap(),
                one["errors"][0]["code"].as_str().unwrap(),
            )
        })
        .collect()
}

fn message(answer: &Answer) -> &str {
    answer.body["errors"][0]["message"].as_str().unwrap()
}
