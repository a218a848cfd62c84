//! Every function from cold, against an empty one that builds the same SDK clients.
//!
//! Ours build a client when it is first needed, so the time to the first answer is measured as well.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use shelfstream_harness::PipelineId;

use crate::Plan;
use crate::figures::{Figures, median};
use crate::pipelines::{cold_start_profile, configure, sierra};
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

pub async fn measure(plan: &Plan, figures: &mut Figures) -> Result<()> {
    let mut stack = Stack::new(plan)?;
    // Only the poller and the retriever call it, and waiting for it is no part of starting.
    let url = stack
        .remote(sierra::bibs(1).router(), |_| Duration::ZERO)?
        .url("");
    for pipeline in PipelineId::all() {
        configure(pipeline, &mut stack, &url);
    }
    stack.set(&[("SIERRA_TABLE", TABLE), ("SPILL_BUCKET", "spill")]);

    let mut worst = [[0.0_f64; 3]; 2];
    for binary in binaries() {
        let (clients, event) = cold_start_profile(binary)?;
        stack.set(&[("CLIENTS", clients)]);
        let mut ours = Vec::new();
        let mut floor = Vec::new();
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
    let calls = stack.sink.calls();
    let mut function = stack.start(binary).await?;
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
            .for_each(|binary| drop(cold_start_profile(binary).unwrap()));
    }
}
