//! What each pipeline needs to know, how that is tried, and what comes after the deployment.

mod dbsync;
mod kbart;
mod pushkb;
mod renewals;
mod sierra;

use std::path::PathBuf;

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use shelfstream_console::pipelines::PipelineId;

use super::interview::Interview;
use super::next::{Commands, Step};
use super::trial::Trial;
use crate::parameters::output_streams;

#[derive(clap::Subcommand)]
pub enum PipelineArgs {
    /// Sierra's bibs and items to a Bib/Item service
    Sierra(sierra::Args),
    /// GOKb's packages and titles to FOLIO
    Pushkb(pushkb::Args),
    /// KBART title lists to Sudoc record numbers
    Kbart(kbart::Args),
    /// Fedora's changes to OpenSearch
    Dbsync(dbsync::Args),
    /// Batch renewals in FOLIO
    Renewals(renewals::Args),
}

/// A pipeline whose questions are answered.
pub struct SetUp {
    pub trial: Trial,
    /// A file of its own to create, and its text.
    pub file: Option<(PathBuf, String)>,
    pub steps: Vec<Step>,
}

impl PipelineArgs {
    pub fn id(&self) -> PipelineId {
        match self {
            Self::Sierra(_) => PipelineId::Sierra,
            Self::Pushkb(_) => PipelineId::Pushkb,
            Self::Kbart(_) => PipelineId::Kbart,
            Self::Dbsync(_) => PipelineId::Dbsync,
            Self::Renewals(_) => PipelineId::Renewals,
        }
    }

    pub async fn ask(&self, interview: &mut Interview<'_>, commands: &Commands) -> Result<SetUp> {
        match self {
            Self::Sierra(args) => sierra::ask(args, interview, commands).await,
            Self::Pushkb(args) => pushkb::ask(args, interview, commands).await,
            Self::Kbart(args) => kbart::ask(args, interview, commands),
            Self::Dbsync(args) => dbsync::ask(args, interview, commands).await,
            Self::Renewals(args) => renewals::ask(args, interview, commands).await,
        }
    }
}

fn stream_words(pipeline: &'static str) -> PossibleValuesParser {
    let own = output_streams(pipeline).iter();
    PossibleValuesParser::new(own.map(|stream| stream.word).chain(["none"]))
}
