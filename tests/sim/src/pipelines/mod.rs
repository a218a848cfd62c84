//! One scenario for each pipeline.

mod dbsync;
mod kbart;
mod pushkb;
mod renewals;
mod sierra;

use std::fmt;

use clap::ValueEnum;
use futures::FutureExt;

use crate::run::Scenario;

/// A pipeline.
#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Pipeline {
    /// Sierra to a Bib/Item service
    Sierra,
    /// GOKb to FOLIO
    Pushkb,
    /// KBART files to their output streams
    Kbart,
    /// Fedora to a search index
    Dbsync,
    /// Batches of renewals to FOLIO
    Renewals,
}

impl Pipeline {
    /// Its scenario.
    pub fn scenario(self) -> Scenario {
        match self {
            Self::Sierra => |stage| sierra::play(stage).boxed_local(),
            Self::Pushkb => |stage| pushkb::play(stage).boxed_local(),
            Self::Kbart => |stage| kbart::play(stage).boxed_local(),
            Self::Dbsync => |stage| dbsync::play(stage).boxed_local(),
            Self::Renewals => |stage| renewals::play(stage).boxed_local(),
        }
    }
}

impl fmt::Display for Pipeline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
