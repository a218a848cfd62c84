//! What `make sim` runs.

use std::num::NonZeroUsize;
use std::process::ExitCode;

use clap::{Parser, value_parser};
use shelfstream_harness::PipelineId;
use shelfstream_sim::report::Totals;

/// Run the pipelines under seeded faults, and judge what they did
#[derive(Parser)]
struct Args {
    /// All of them, if none is named
    pipelines: Vec<PipelineId>,
    /// How many seeds to run for each pipeline
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..))]
    seeds: u32,
    /// The first of them
    #[arg(long, default_value_t = 0)]
    first: u32,
    /// Run this seed alone, and print every step
    #[arg(long)]
    seed: Option<u32>,
    /// Threads; one for each core by default
    #[arg(long)]
    jobs: Option<NonZeroUsize>,
}

fn main() -> ExitCode {
    let args = Args::parse();
    let (first, count) = args.seed.map_or((args.first, args.seeds), |seed| (seed, 1));
    let seeds = u64::from(first)..u64::from(first) + u64::from(count);
    let jobs = args
        .jobs
        .or_else(|| std::thread::available_parallelism().ok())
        .map_or(1, NonZeroUsize::get);
    let mut all = Totals::default();
    let mut pipelines = args.pipelines;
    if pipelines.is_empty() {
        pipelines.extend(PipelineId::all());
    }
    for pipeline in pipelines {
        let totals = Totals::of(pipeline, seeds.clone(), jobs, args.seed.is_some());
        println!(
            "{pipeline}: {totals}; {} records delivered, {} parked",
            totals.delivered, totals.parked
        );
        all.add(&totals);
    }
    let faults: Vec<_> = all
        .faults
        .iter()
        .map(|(trouble, count)| format!("{trouble:?} {count}"))
        .collect();
    println!("faults: {}\nsim: {all}", faults.join(", "));
    if all.violations == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
