//! What the tests, the demo, the simulation and the benchmarks stand on.
//!
//! [`world::World`] runs the real handlers in this process, on a paused clock, against [`memory`] twins of AWS.
//! [`stack::Stack`] deploys the real template and binaries to an emulator. Either way the remote systems are the
//! stand-ins, and [`judge`] reaches its verdicts from their ledgers.

pub mod conformance;
pub mod corpus;
pub mod cost;
pub mod demo;
pub mod emulator;
pub mod events;
pub mod fixtures;
pub mod install;
pub mod judge;
pub mod kbart;
pub mod memory;
pub mod openapi;
pub mod osmem;
pub mod relay;
pub mod remotes;
pub mod renewals;
pub mod repository;
pub mod stack;
pub mod template;
pub mod world;

use std::path::{Path, PathBuf};

pub use shelfstream_console::pipelines::PipelineId;

/// The repository.
pub fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .ancestors()
        .nth(2)
        .map(Path::to_owned)
        .unwrap_or_default()
}

/// One of the workspace's binaries, from the same build as the running program.
pub fn binary(name: &str) -> PathBuf {
    let program = std::env::current_exe().unwrap_or_default();
    let folder = program
        .ancestors()
        .skip(1)
        .find(|folder| !folder.ends_with("deps"));
    folder.map(|folder| folder.join(name)).unwrap_or_default()
}
