//! What `make bench` runs. Every figure comes from the deployed binary, with all else on loopback.

mod cold_start;
mod figures;
mod growth;
mod pipelines;
mod process;
mod remote;
mod sink;
mod speedup;
mod stack;
mod stream;

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use shelfstream_harness::{PipelineId, binary};

use crate::figures::Figures;

/// Measures the functions, prints the figures beside their targets, and writes them to target/bench.json
#[derive(Clone, Default, Parser)]
struct Plan {
    /// Run only the benchmarks that give a figure whose name starts with one of these, such as kbart or growth_sierra
    names: Vec<String>,
    /// Measure the binary of `make package`, not the one beside this program
    #[arg(long)]
    packaged: bool,
    /// The fewest samples to take of each measurement; the long baselines otherwise get one
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Only see that the benchmarks work: a tenth of the records, one sample of each, and nothing written
    #[arg(long)]
    trial: bool,
}

impl Plan {
    /// The program that serves a function.
    fn binary(&self, function: &str) -> PathBuf {
        match function {
            cold_start::FLOOR => binary(function),
            _ if self.packaged => binary("../lambda/shelfstream-lambda/bootstrap"),
            _ => binary("shelfstream-lambda"),
        }
    }

    fn records(&self, full: usize) -> usize {
        if self.trial { full / 10 } else { full }
    }

    fn samples(&self, usual: usize) -> usize {
        if self.trial {
            1
        } else {
            usual.max(self.rounds.into())
        }
    }

    fn wants(&self, benchmark: Benchmark) -> bool {
        self.names.is_empty() || self.names.iter().any(|name| benchmark.answers_to(name))
    }
}

#[derive(Clone, Copy)]
enum Benchmark {
    Retriever,
    ColdStart,
    StreamMemory,
    Growth(PipelineId),
    Speedup(PipelineId),
}

impl Benchmark {
    fn all() -> impl Iterator<Item = Self> {
        let growth = PipelineId::all().map(Self::Growth);
        let speedups = speedup::PIPELINES.map(Self::Speedup);
        [Self::Retriever, Self::ColdStart, Self::StreamMemory]
            .into_iter()
            .chain(growth)
            .chain(speedups)
    }

    fn name(self) -> String {
        match self {
            Self::Retriever => "retriever_speedup".into(),
            Self::ColdStart => "cold_start_over_floor".into(),
            Self::StreamMemory => "stream_peak_mb".into(),
            Self::Growth(pipeline) => format!("growth_{pipeline}"),
            Self::Speedup(pipeline) => format!("{pipeline}_speedup"),
        }
    }

    fn answers_to(self, start: &str) -> bool {
        let also: &[&str] = match self {
            Self::Growth(PipelineId::Pushkb) => &[
                "growth_time",
                "growth_memory",
                "push_peak_mb",
                "push_busy_share",
            ],
            Self::Growth(_) => &["growth_time", "growth_memory"],
            _ => &[],
        };
        self.name().starts_with(start) || also.iter().any(|name| name.starts_with(start))
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let plan = Plan::parse();
    for name in &plan.names {
        let known = || {
            Benchmark::all()
                .map(Benchmark::name)
                .collect::<Vec<_>>()
                .join(", ")
        };
        ensure!(
            Benchmark::all().any(|one| one.answers_to(name)),
            "there is no benchmark {name}; there are {}",
            known()
        );
    }
    std::fs::write(log(), "")?;
    let figures = measure(&plan)
        .await
        .with_context(|| format!("the functions' log is {}", log().display()))?;
    print!("\n{figures}");
    if plan.trial {
        println!("This was a trial, whose figures mean nothing.");
        return Ok(());
    }
    figures.write(&binary("../bench.json"), !plan.names.is_empty())
}

async fn measure(plan: &Plan) -> Result<Figures> {
    let mut figures = Figures::default();
    let mut contenders = Vec::new();
    for benchmark in Benchmark::all().filter(|benchmark| plan.wants(*benchmark)) {
        println!("{}", benchmark.name());
        let measured = match benchmark {
            Benchmark::Retriever => stream::speedup(plan, &mut figures).await,
            Benchmark::ColdStart => cold_start::measure(plan, &mut figures).await,
            Benchmark::StreamMemory => stream::memory(plan, &mut figures).await,
            Benchmark::Growth(pipeline) => growth::measure(plan, pipeline, &mut figures).await,
            Benchmark::Speedup(pipeline) => speedup::ours(plan, pipeline, &mut figures)
                .await
                .map(|seconds| contenders.push((pipeline, seconds))),
        };
        measured.with_context(|| format!("{} failed", benchmark.name()))?;
    }
    speedup::against_baselines(plan, &contenders, &mut figures)
        .await
        .context("a baseline failed")?;
    growth::add_worst(&mut figures);
    Ok(figures)
}

/// Where the functions' output goes.
fn log() -> PathBuf {
    binary("../bench.log")
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
