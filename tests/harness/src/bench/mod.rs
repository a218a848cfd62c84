//! Benchmarks: release binaries, driven through a stand-in for Lambda's Runtime API. No emulator is involved.

mod runtime;
mod sierra;
mod sink;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;

use crate::binary;

/// How long a remote system takes to answer.
const LATENCY: Duration = Duration::from_millis(20);

/// Runs them all, prints the figures, and writes them to `target/bench.json`.
pub async fn run() -> Result<()> {
    let mut figures = BTreeMap::new();
    sierra::measure(&mut figures).await?;
    for (name, figure) in &mut figures {
        *figure = (*figure * 100.0_f64).round() / 100.0;
        println!("{name:<28}{figure:>10}");
    }
    Ok(std::fs::write(binary("../bench.json"), serde_json::to_string_pretty(&figures)? + "\n")?)
}

fn median(mut samples: Vec<Duration>) -> f64 {
    samples.sort();
    samples[samples.len() / 2].as_secs_f64()
}
