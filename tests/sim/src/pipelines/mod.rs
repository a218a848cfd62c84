//! One scenario for each pipeline.

mod dbsync;
mod kbart;
mod pushkb;
mod renewals;
mod sierra;

use futures::FutureExt;
use shelfstream_harness::PipelineId;

use crate::run::Scenario;

/// A pipeline's scenario.
pub fn scenario(pipeline: PipelineId) -> Scenario {
    match pipeline {
        PipelineId::Sierra => |stage| sierra::play(stage).boxed_local(),
        PipelineId::Pushkb => |stage| pushkb::play(stage).boxed_local(),
        PipelineId::Kbart => |stage| kbart::play(stage).boxed_local(),
        PipelineId::Dbsync => |stage| dbsync::play(stage).boxed_local(),
        PipelineId::Renewals => |stage| renewals::play(stage).boxed_local(),
    }
}
