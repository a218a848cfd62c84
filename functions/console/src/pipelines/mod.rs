//! The one list of pipelines. The deployed binary, the status page, the command, the bill and the tests all read it.
//!
//! `docs/adding-a-pipeline.md` says how to add to it.

mod dbsync;
mod description;
mod kbart;
mod pushkb;
mod renewals;
mod sierra;

use std::fmt;
use std::str::FromStr;

pub use self::description::{Deployment, IdleUse, OutputStream, Pipeline, Spills, Stage, Trigger};

/// All of them.
pub const PIPELINES: &[Pipeline] = &[
    sierra::PIPELINE,
    pushkb::PIPELINE,
    kbart::PIPELINE,
    dbsync::PIPELINE,
    renewals::PIPELINE,
];

/// Names a pipeline where each needs code of its own. With a new one, the compiler points at every such `match`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PipelineId {
    /// Sierra to a Bib/Item service.
    Sierra,
    /// GOKb to FOLIO.
    Pushkb,
    /// KBART title lists to Sudoc record numbers.
    Kbart,
    /// Fedora to a search index.
    Dbsync,
    /// Batch renewals in FOLIO.
    Renewals,
}

impl PipelineId {
    /// Every one, in the order of [`PIPELINES`].
    pub fn all() -> impl Iterator<Item = Self> {
        PIPELINES.iter().map(|pipeline| pipeline.id)
    }

    /// Its name in commands.
    pub fn name(self) -> &'static str {
        let listed = PIPELINES.iter().find(|pipeline| pipeline.id == self);
        listed.expect("every id is in PIPELINES").name
    }
}

impl fmt::Display for PipelineId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for PipelineId {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::all().find(|id| id.name() == name).ok_or_else(|| {
            let names: Vec<&str> = Self::all().map(Self::name).collect();
            format!("it must be one of {}", names.join(", "))
        })
    }
}
