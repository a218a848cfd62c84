//! Each pipeline at two sizes, one ten times the other. The larger also gives each stage's throughput.

use anyhow::Result;

use crate::Plan;
use crate::figures::Figures;
use crate::pipelines::{Pace, Pipeline, pushkb};

/// The smaller size, which fills every page, batch and chunk at least twice.
fn records(pipeline: Pipeline) -> usize {
    match pipeline {
        Pipeline::Sierra => 4_000,
        Pipeline::Pushkb => 10_000,
        Pipeline::Kbart => 5_000,
        Pipeline::Dbsync | Pipeline::Renewals => 1_000,
    }
}

pub async fn measure(plan: &Plan, pipeline: Pipeline, figures: &mut Figures) -> Result<()> {
    let few = plan.records(records(pipeline));
    let small = pipeline.median(plan, few, Pace::Wide, 3).await?;
    let large = pipeline.median(plan, 10 * few, Pace::Wide, 3).await?;
    let (records, mut memory) = (10.0 * few as f64, 0.0_f64);
    for (before, stage) in small.stages.iter().zip(&large.stages) {
        let name = stage.binary.replace('-', "_");
        figures.add(
            format!("stage_{name}_per_second"),
            (records / stage.seconds).round(),
        );
        figures.add(
            format!("stage_{name}_cpu_us"),
            stage.cpu_seconds * 1e6 / records,
        );
        figures.add(format!("stage_{name}_small_mb"), before.peak_mb);
        figures.add(format!("stage_{name}_large_mb"), stage.peak_mb);
        memory = memory.max(stage.peak_mb / before.peak_mb);
    }
    figures.add(
        format!("growth_{pipeline}_time"),
        large.seconds / small.seconds,
    );
    figures.add(
        format!("growth_{pipeline}_cpu"),
        large.cpu_seconds() / small.cpu_seconds(),
    );
    figures.add(format!("growth_{pipeline}_memory"), memory);
    if let (Pipeline::Pushkb, [ingest, push]) = (pipeline, &large.stages[..]) {
        figures.add("push_peak_mb", ingest.peak_mb.max(push.peak_mb));
        // While the stand-in is late it has a request in hand, but that is neither to our credit nor our idling.
        let (busy, lasted) = (
            pushkb::folio_time(10 * few).as_secs_f64(),
            push.seconds - large.overrun,
        );
        figures.add("push_seconds", push.seconds);
        figures.add("push_overrun_seconds", large.overrun);
        figures.add("push_busy_share", busy / lasted);
    }
    Ok(())
}

/// Adds the worst of the five, if all of them were measured.
pub fn add_worst(figures: &mut Figures) {
    for what in ["time", "memory"] {
        figures.add_worst(
            &format!("growth_{what}"),
            Pipeline::ALL.map(|pipeline| format!("growth_{pipeline}_{what}")),
        );
    }
}
