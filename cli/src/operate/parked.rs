//! `parked list|show|retry|drop`, for records that a stage parked and batches that a mapping gave up on.

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use serde::Serialize;
use serde_json::{Value, json};
use shelfstream_console::overview::ParkedView;
use shelfstream_console::pipelines::Pipeline;
use shelfstream_delivery::consume::messages;
use shelfstream_delivery::operations::{Operations, Shown};
use shelfstream_delivery::parking::{Parked, ParkedRow, Parking};
use shelfstream_delivery::spill::Batch;

use super::output::{Listing, progress};
use super::spill::{self, Spill};
use super::{Installed, Output, pipeline, step};
use crate::stack::Stack;

/// The most that one `retry` or `drop` takes on. Each is held with its payload.
const MAX_CHOSEN: usize = 50_000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List them, with their reasons
    List {
        /// Only this pipeline's
        #[arg(value_parser = pipeline())]
        pipeline: Option<&'static Pipeline>,
    },
    /// Show the payload beside the reason
    Show(Choice),
    /// Send them through the pipeline again, once the cause is fixed
    Retry(Choice),
    /// Forget them for good
    Drop(Choice),
}

#[derive(clap::Args)]
pub struct Choice {
    #[arg(value_parser = pipeline())]
    pipeline: &'static Pipeline,
    /// Handles from `parked list`, or the records' own ids
    #[arg(required_unless_present = "all")]
    which: Vec<String>,
    /// Everything that the pipeline has parked
    #[arg(long, conflicts_with = "which")]
    all: bool,
}

enum Undelivered {
    Record(ParkedRow),
    Batch(Batch),
}

impl Undelivered {
    fn view(&self) -> ParkedView {
        match self {
            Self::Record(row) => row.into(),
            Self::Batch(batch) => spill::view(batch),
        }
    }
}

#[derive(Serialize)]
struct Entry<T> {
    pipeline: &'static str,
    #[serde(flatten)]
    view: ParkedView,
    #[serde(flatten)]
    more: T,
}

fn summary(view: &ParkedView) -> String {
    format!(
        "{}  {:.0}  {}  {}  {}",
        view.handle, view.parked_at, view.stage, view.id, view.reason
    )
}

/// Calls `each` with everything that a pipeline has parked.
async fn visit(
    installed: &Installed<'_>,
    spill: &Spill,
    mut each: impl FnMut(Undelivered) -> Result<()>,
) -> Result<()> {
    let parking = installed.parking()?;
    let mut rows = parking.rows();
    while let Some(row) = rows.try_next().await? {
        each(Undelivered::Record(row))?;
    }
    spill
        .of(installed.pipeline)
        .try_for_each(|batch| each(Undelivered::Batch(batch.clone())))
}

pub async fn run(stack: &Stack, output: Output, command: Command) -> Result<()> {
    match command {
        Command::List { pipeline } => list(stack, output, pipeline).await,
        Command::Show(choice) => Chosen::find(stack, &choice).await?.show(output).await,
        Command::Retry(choice) => {
            let chosen = Chosen::find(stack, &choice).await?;
            chosen
                .each(output, "retried", async |kept| chosen.retry(kept).await)
                .await
        }
        Command::Drop(choice) => {
            let chosen = Chosen::find(stack, &choice).await?;
            if !chosen.kept.is_empty() {
                output.confirm(&format!(
                    "Drop {} parked records or batches for good?",
                    chosen.kept.len()
                ))?;
            }
            chosen
                .each(output, "dropped", async |kept| chosen.discard(kept).await)
                .await
        }
    }
}

async fn list(stack: &Stack, output: Output, only: Option<&'static Pipeline>) -> Result<()> {
    let all = Installed::some(stack, only).await?;
    let spill = Spill::list(stack).await?;
    let mut listing = Listing::begin(output, "parked")?;
    let mut count = 0;
    for installed in &all {
        let pipeline = installed.pipeline.name;
        let add = |kept: Undelivered| {
            count += 1;
            listing.add(
                &Entry {
                    pipeline,
                    view: kept.view(),
                    more: (),
                },
                format_args!("{pipeline}  {}", summary(&kept.view())),
            )
        };
        visit(installed, &spill, add).await?;
    }
    listing.end(&json!({"parked": count}), format_args!("{count} parked"))
}

struct Chosen {
    pipeline: &'static str,
    operations: Box<dyn Operations>,
    parking: Parking,
    spill: Spill,
    /// Fixed before anything is done, since a retry can park a record again.
    kept: Vec<Undelivered>,
}

impl Chosen {
    async fn find(stack: &Stack, choice: &Choice) -> Result<Self> {
        let installed = Installed::one(stack, choice.pipeline).await?;
        let spill = Spill::list(stack).await?;
        let pipeline = choice.pipeline.name;
        let named = |kept: &Undelivered, which: &String| {
            [kept.view().handle, kept.view().id].contains(which)
        };
        let mut kept = Vec::new();
        let mut left = 0;
        let choose = |one: Undelivered| {
            if choice.all || choice.which.iter().any(|which| named(&one, which)) {
                if kept.len() < MAX_CHOSEN {
                    kept.push(one)
                } else {
                    left += 1
                }
            }
            Ok(())
        };
        visit(&installed, &spill, choose).await?;
        for which in &choice.which {
            ensure!(
                kept.iter().any(|one| named(one, which)),
                "{pipeline} has not parked {which:?}; see `shelfstream parked list {pipeline}`"
            );
        }
        if left > 0 {
            eprintln!("note: this takes the first {MAX_CHOSEN}; run it again for the other {left}");
        }
        Ok(Self {
            pipeline,
            operations: installed.operations()?,
            parking: installed.parking()?,
            spill,
            kept,
        })
    }

    async fn show(&self, output: Output) -> Result<()> {
        let mut listing = Listing::begin(output, "parked")?;
        for kept in &self.kept {
            let view = kept.view();
            let shown = self.open(kept).await?;
            listing.add(
                &Entry {
                    pipeline: self.pipeline,
                    view: view.clone(),
                    more: &shown,
                },
                summary(&view),
            )?;
            if !output.json {
                shown
                    .detail
                    .iter()
                    .try_for_each(|detail| super::output::line(format_args!("detail: {detail}")))?;
                format!("{:#}", shown.payload)
                    .lines()
                    .try_for_each(super::output::line)?;
            }
        }
        listing.end(
            &json!({"parked": self.kept.len()}),
            format_args!("{} shown", self.kept.len()),
        )
    }

    async fn open(&self, kept: &Undelivered) -> Result<Shown> {
        match kept {
            Undelivered::Record(row) => Ok(self
                .operations
                .show(&row.parked, &self.parking.payload(row).await?)),
            Undelivered::Batch(batch) => {
                let (event, condition) = self.spill.open(batch).await?;
                let ParkedView {
                    stage,
                    id,
                    reason,
                    parked_at,
                    ..
                } = spill::view(batch);
                let parked = Parked {
                    stage,
                    id,
                    reason,
                    detail: None,
                    parked_at,
                };
                let payloads = messages(&event, &step())?
                    .into_iter()
                    .map(|message| self.operations.show(&parked, &message.data).payload);
                Ok(Shown {
                    detail: Some(condition),
                    payload: payloads.collect::<Value>(),
                })
            }
        }
    }

    async fn retry(&self, kept: &Undelivered) -> Result<()> {
        let invocation = step();
        match kept {
            Undelivered::Record(row) => {
                let payload = self.parking.payload(row).await?;
                Ok(self
                    .parking
                    .retry(
                        row,
                        self.operations.retry(&invocation, &row.parked, &payload),
                    )
                    .await?)
            }
            Undelivered::Batch(batch) => {
                let messages = messages(&self.spill.open(batch).await?.0, &invocation)?;
                self.operations
                    .retry_batch(&invocation, &batch.function, &messages)
                    .await?;
                self.spill
                    .remove(batch)
                    .await
                    .context("it was sent again, and is still listed")
            }
        }
    }

    async fn discard(&self, kept: &Undelivered) -> Result<()> {
        match kept {
            Undelivered::Record(row) => Ok(self.parking.discard(row).await?),
            Undelivered::Batch(batch) => self.spill.remove(batch).await,
        }
    }

    /// One that fails stays parked, and does not stop the rest.
    async fn each(
        &self,
        output: Output,
        done: &str,
        act: impl AsyncFn(&Undelivered) -> Result<()>,
    ) -> Result<()> {
        let mut listing = Listing::begin(output, "parked")?;
        let bar = progress(done, Some(self.kept.len()))?;
        let mut failed = 0;
        for kept in &self.kept {
            let view = kept.view();
            let error = act(kept).await.err().map(|error| format!("{error:#}"));
            failed += usize::from(error.is_some());
            let text = format!(
                "{}  {}  {}",
                view.handle,
                view.id,
                error.as_deref().unwrap_or(done)
            );
            bar.suspend(|| {
                listing.add(
                    &Entry {
                        pipeline: self.pipeline,
                        view,
                        more: json!({"error": error}),
                    },
                    text,
                )
            })?;
            bar.inc(1);
        }
        bar.finish_and_clear();
        let succeeded = self.kept.len() - failed;
        listing.end(
            &json!({done: succeeded, "failed": failed}),
            format_args!("{succeeded} {done}"),
        )?;
        ensure!(
            failed == 0,
            "{failed} could not be {done}, and are still parked"
        );
        Ok(())
    }
}
