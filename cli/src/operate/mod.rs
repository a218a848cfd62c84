//! The commands that work the same way on every pipeline.

mod control;
mod doctor;
mod output;
mod parked;
mod spill;
mod status;
mod verify;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use futures::future::try_join_all;
use shelfstream_console::pipelines::{PIPELINES, Pipeline, Trigger};
use shelfstream_delivery::operations::{Installation, Operations};
use shelfstream_delivery::parking::Parking;
use shelfstream_delivery::{Invocation, Settings, SystemClock};

pub use self::output::{Output, inert};
use crate::stack::{Stack, Target};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each pipeline's lag, last success, last error and parked records
    Status {
        /// Only this pipeline
        #[arg(value_parser = pipeline())]
        pipeline: Option<&'static Pipeline>,
    },
    /// Open the status page in a browser, with a link that works for an hour
    Open {
        /// Only print the link
        #[arg(long)]
        print: bool,
    },
    /// Show what the source, our store and the destination say of one record
    Trace {
        #[arg(value_parser = pipeline())]
        pipeline: &'static Pipeline,
        /// A Sierra record number, GOKb uuid, KBART file name, Fedora path, or renewal JOB or JOB/ITEM
        id: String,
    },
    /// See, retry or drop the records that could not be delivered
    #[command(subcommand)]
    Parked(parked::Command),
    /// Compare a source with its destination; exits 1 if they differ
    Verify(verify::Args),
    /// Run a pipeline's scheduled functions now, and wait for them
    Trigger {
        #[arg(value_parser = pipeline())]
        pipeline: &'static Pipeline,
    },
    /// Read a range of the source, or all of it, again
    Backfill(control::Backfill),
    /// See or set how far a pipeline has come
    #[command(subcommand)]
    Cursor(control::Cursor),
    /// Check every endpoint, credential and permission; exits 1 if one is wrong
    Doctor {
        /// Only this pipeline
        #[arg(value_parser = pipeline())]
        pipeline: Option<&'static Pipeline>,
    },
}

pub async fn run(target: &Target, output: Output, command: Command) -> Result<()> {
    let stack = &target.connect().await?;
    match command {
        Command::Status { pipeline } => status::status(stack, output, pipeline).await,
        Command::Open { print } => status::open(stack, output, print).await,
        Command::Trace { pipeline, id } => {
            status::trace(&Installed::one(stack, pipeline).await?, output, &id).await
        }
        Command::Parked(command) => parked::run(stack, output, command).await,
        Command::Verify(args) => verify::run(stack, output, args).await,
        Command::Trigger { pipeline } => {
            control::trigger(&Installed::one(stack, pipeline).await?, output).await
        }
        Command::Backfill(args) => control::backfill(stack, output, args).await,
        Command::Cursor(command) => control::cursor(stack, output, command).await,
        Command::Doctor { pipeline } => doctor::run(stack, output, pipeline).await,
    }
}

fn pipeline() -> impl TypedValueParser<Value = &'static Pipeline> {
    let named = |name: String| {
        PIPELINES
            .iter()
            .find(|pipeline| pipeline.name == name)
            .ok_or("there is no such pipeline")
    };
    PossibleValuesParser::new(PIPELINES.iter().map(|pipeline| pipeline.name)).try_map(named)
}

/// The time allowed for one step of a command.
fn step() -> Invocation {
    Invocation::lasting(Arc::new(SystemClock), Duration::from_secs(900))
}

/// A pipeline that a stack has.
struct Installed<'a> {
    stack: &'a Stack,
    pipeline: &'static Pipeline,
    functions: Installation,
    /// Those of its first function, which name its table and bucket.
    settings: Settings,
}

impl<'a> Installed<'a> {
    async fn find(stack: &'a Stack, pipeline: &'static Pipeline) -> Result<Option<Self>> {
        let lookups = pipeline
            .functions()
            .map(|stage| stage.function)
            .map(async |name| {
                anyhow::Ok(
                    stack
                        .find_function(name)
                        .await?
                        .map(|deployed| (name.to_owned(), deployed.settings())),
                )
            });
        let functions = Installation(try_join_all(lookups).await?.into_iter().flatten().collect());
        let settings = pipeline
            .stages
            .iter()
            .find_map(|stage| functions.0.get(stage.function))
            .cloned();
        Ok(settings.map(|settings| Self {
            stack,
            pipeline,
            functions,
            settings,
        }))
    }

    async fn one(stack: &'a Stack, pipeline: &'static Pipeline) -> Result<Self> {
        Self::find(stack, pipeline).await?.with_context(|| {
            format!(
                "the stack {} has no {} pipeline; check --stack and --region, or deploy it with its URL set",
                stack.name, pipeline.name
            )
        })
    }

    /// The one that is named, or all that the stack has.
    async fn some(stack: &'a Stack, only: Option<&'static Pipeline>) -> Result<Vec<Self>> {
        if let Some(pipeline) = only {
            return Ok(vec![Self::one(stack, pipeline).await?]);
        }
        let found =
            try_join_all(PIPELINES.iter().map(|pipeline| Self::find(stack, pipeline))).await?;
        let found: Vec<Self> = found.into_iter().flatten().collect();
        ensure!(
            !found.is_empty(),
            "no pipeline of a stack named {} was found; check --stack, --region and --profile",
            stack.name
        );
        Ok(found)
    }

    fn operations(&self) -> Result<Box<dyn Operations>> {
        Ok((self.pipeline.operations)(
            &self.functions,
            &self.stack.aws,
        )?)
    }

    fn parking(&self) -> Result<Parking> {
        Ok(Parking::new(
            self.pipeline.name,
            &self.settings,
            &self.stack.aws,
        )?)
    }

    /// Its deployed functions that a schedule runs, in order.
    fn scheduled(&self) -> impl Iterator<Item = &'static str> {
        let stages = self
            .pipeline
            .stages
            .iter()
            .filter(|stage| stage.trigger == Trigger::Schedule);
        stages
            .map(|stage| stage.function)
            .filter(|function| self.functions.0.contains_key(*function))
    }
}
