//! Each pipeline at two sizes, one ten times the other. The larger also gives each stage's throughput.

use anyhow::Result;
use shelfstream_harness::PipelineId;

use crate::Plan;
use crate::figures::Figures;
use crate::pipelines::{Pace, growth_records, median_pass, pushkb};

pub async fn measure(plan: &Plan, pipeline: PipelineId, figures: &mut Figures) -> Result<()> {
    let few = plan.records(growth_records(pipeline));
    let small = median_pass(pipeline, plan, few, Pace::Wide, 3).await?;
    let large = median_pass(pipeline, plan, 10 * few, Pace::Wide, 3).await?;
    let records = 10.0 * few as f64;
    let mut memory = 0.0_f64;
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
    if let (PipelineId::Pushkb, [ingest, push]) = (pipeline, &large.stages[..]) {
        figures.add("push_peak_mb", ingest.peak_mb.max(push.peak_mb));
        // While the stand-in is late it has a request in hand, but that is neither to our credit nor our idling.
        let busy = pushkb::folio_time(10 * few).as_secs_f64();
        let lasted = push.seconds - large.overrun;
        figures.add("push_seconds", push.seconds);
        figures.add("push_overrun_seconds", large.overrun);
        figures.add("push_busy_share", busy / lasted);
    }
    Ok(())
}

/// Adds the worst pipeline's figures, if all of them were measured.
pub fn add_worst(figures: &mut Figures) {
    for what in ["time", "memory"] {
        figures.add_worst(
            &format!("growth_{what}"),
            PipelineId::all().map(|pipeline| format!("growth_{pipeline}_{what}")),
        );
    }
}
