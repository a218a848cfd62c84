//! Whole pipelines at their defaults, against the same binaries set to one thing at a time.

use anyhow::Result;
use futures::future::try_join_all;
use shelfstream_harness::PipelineId;

use crate::Plan;
use crate::figures::Figures;
use crate::pipelines::{Pace, median_pass};

pub const PIPELINES: [PipelineId; 3] =
    [PipelineId::Kbart, PipelineId::Dbsync, PipelineId::Renewals];

fn records(plan: &Plan, pipeline: PipelineId) -> usize {
    plan.records(match pipeline {
        PipelineId::Kbart => 2_000,
        PipelineId::Dbsync => 1_000,
        _ => 100,
    })
}

/// Gives the seconds that the pipeline takes at its defaults.
pub async fn ours(plan: &Plan, pipeline: PipelineId, figures: &mut Figures) -> Result<f64> {
    let pass = median_pass(pipeline, plan, records(plan, pipeline), Pace::Usual, 3).await?;
    figures.add(format!("{pipeline}_seconds"), pass.seconds);
    figures.add(format!("{pipeline}_requests"), pass.requests as f64);
    Ok(pass.seconds)
}

/// The baselines do little but wait, for minutes, so they run side by side, each with a sink and remotes of its own.
pub async fn against_baselines(
    plan: &Plan,
    ours: &[(PipelineId, f64)],
    figures: &mut Figures,
) -> Result<()> {
    if !ours.is_empty() {
        println!("baselines");
    }
    let baseline = |(pipeline, _): &(PipelineId, f64)| {
        median_pass(*pipeline, plan, records(plan, *pipeline), Pace::OneByOne, 1)
    };
    for ((pipeline, seconds), baseline) in ours
        .iter()
        .zip(try_join_all(ours.iter().map(baseline)).await?)
    {
        figures.add(format!("{pipeline}_baseline_seconds"), baseline.seconds);
        figures.add(
            format!("{pipeline}_baseline_requests"),
            baseline.requests as f64,
        );
        figures.add(format!("{pipeline}_speedup"), baseline.seconds / seconds);
    }
    Ok(())
}
