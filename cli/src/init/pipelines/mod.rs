//! What each pipeline needs to know, how that is tried, and what comes after the deployment.

mod dbsync;
mod kbart;
mod pushkb;
mod renewals;
mod sierra;

use std::path::PathBuf;

use anyhow::Result;
use clap::builder::PossibleValuesParser;

use super::interview::Interview;
use super::next::{Commands, Step};
use super::trial::Trial;
use crate::parameters::OUTPUT_STREAMS;

#[derive(clap::Subcommand)]
pub enum Pipeline {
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

impl Pipeline {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Sierra(_) => "sierra",
            Self::Pushkb(_) => "pushkb",
            Self::Kbart(_) => "kbart",
            Self::Dbsync(_) => "dbsync",
            Self::Renewals(_) => "renewals",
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
    let own = OUTPUT_STREAMS
        .iter()
        .filter(move |stream| stream.pipeline == pipeline);
    PossibleValuesParser::new(own.map(|stream| stream.word).chain(["none"]))
}
