//! The PushKB pipeline. [`ingest`] copies GOKb's packages and titles into the [`cache`], where every change gets a
//! [`position::Position`]. [`push`] sends the cache to each FOLIO tenant, newest first. [`config`] says what goes where,
//! and [`api`] is the HTTP service that changes it and takes FOLIO's call-backs. [`operations`] serves the operator.
//!
//! The handlers' tests are in `tests/harness/tests/pushkb`, and the simulation is in `tests/sim/src/pipelines/pushkb`.

pub mod api;
pub mod cache;
pub mod config;
pub mod ingest;
pub mod operations;
pub mod position;
pub mod push;
mod store;

/// The prefix of this pipeline's objects in S3.
pub const PIPELINE: &str = "pushkb";
