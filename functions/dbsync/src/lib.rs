//! The DbSync pipeline: keeps search indexes in step with a Fedora repository.
//!
//! [`intake`] turns a broker's messages into path events on the [`queue`]. An event says only "check this path again",
//! so order and repeats do not matter. The [`worker`] asks the repository, lets the [`models`] say where the resource
//! belongs, merges it into the index and writes its [`status`]. [`reindex`] makes events from a crawl or from status
//! rows, and [`api`] offers all of it over HTTP. [`operations`] is what an operator can ask.
//!
//! The tests of the handlers are in `tests/harness/tests/dbsync`: run `cargo test --test dbsync`. The simulation is in
//! `tests/sim/src/pipelines/dbsync`.

pub mod api;
mod fedora;
mod graph;
mod index;
pub mod intake;
mod jsonld;
mod login;
pub mod models;
pub mod operations;
pub mod path;
pub mod queue;
pub mod reindex;
mod roles;
pub mod status;
pub mod worker;

const PIPELINE: &str = "dbsync";
