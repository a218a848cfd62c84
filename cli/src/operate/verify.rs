//! `verify`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use shelfstream_console::pipelines::Pipeline;
use shelfstream_console::verify::{Remaining, Totals, Verification};
use shelfstream_delivery::Backends;
use shelfstream_delivery::operations::Finding;

use super::output::{Listing, progress};
use super::{Installed, Output, pipeline, step};
use crate::stack::Stack;

#[derive(clap::Args)]
pub struct Args {
    /// sierra, pushkb or dbsync
    #[arg(value_parser = pipeline(), hide_possible_values = true)]
    pipeline: &'static Pipeline,
    /// Send what differs through the pipeline again
    #[arg(long)]
    repair: bool,
    /// Start from the beginning, and not where an interrupted run stopped
    #[arg(long)]
    restart: bool,
    /// The most records to compare in a second, to spare the source
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
}

pub async fn run(stack: &Stack, output: Output, args: Args) -> Result<()> {
    let installed = Installed::one(stack, args.pipeline).await?;
    let operations = installed.operations()?;
    let table = stack.aws.table(installed.settings.text("TABLE")?);
    let mut verification =
        Verification::open(&*operations, table, args.repair, args.restart).await?;
    let earlier = verification.totals();
    if earlier.checked > 0 {
        eprintln!(
            "note: going on after {} records, of which {} differed; --restart starts again",
            earlier.checked,
            earlier.damaged()
        );
    }
    let mut listing = Listing::begin(output, "findings")?;
    let bar = progress("records compared", None)?;
    loop {
        let started = Instant::now();
        let before = verification.totals().checked;
        let mut printed = Ok(());
        let found = |finding: &Finding| {
            let Finding {
                damage,
                id,
                note,
                repaired,
            } = finding;
            let text = format!(
                "{:<9}{id}  {note}{}",
                format!("{damage:?}").to_lowercase(),
                if *repaired { " (repaired)" } else { "" }
            );
            if printed.is_ok() {
                printed = bar.suspend(|| listing.add(finding, text));
            }
        };
        let remaining = verification
            .step(&step(), found)
            .await
            .context("the comparison stopped; run it again to go on from here")?;
        printed?;
        bar.set_position(verification.totals().checked as u64);
        if remaining == Remaining::Nothing {
            break;
        }
        let due = Duration::from_secs_f64(
            (verification.totals().checked - before) as f64 / f64::from(args.rate),
        );
        tokio::time::sleep(due.saturating_sub(started.elapsed())).await;
    }
    bar.finish_and_clear();
    let totals @ Totals {
        checked,
        missing,
        stale,
        orphaned,
        repaired,
    } = verification.totals();
    let name = args.pipeline.name;
    listing.end(
        &totals,
        format_args!(
            "{name}: {checked} checked, {missing} missing, {stale} stale, {orphaned} orphaned, {repaired} repaired"
        ),
    )?;
    let next = if args.repair {
        "verify again once the pipeline has caught up"
    } else {
        "--repair sends them through again"
    };
    ensure!(
        totals.damaged() == 0,
        "{} records differ; {next}",
        totals.damaged()
    );
    Ok(())
}
