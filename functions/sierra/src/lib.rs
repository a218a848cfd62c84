//! The Sierra pipeline. The [`poller`] finds the ids of changed records, the [`retriever`] fetches those records, and
//! the [`poster`] sends them to a Bib/Item service. A Kinesis stream lies between each stage and the next.
//!
//! The handlers' tests are in `tests/harness/tests/sierra`.

pub mod api;
mod ids;
mod listing;
pub mod operations;
pub mod poller;
pub mod poster;
pub mod retriever;
mod service;
mod shape;

/// The prefix of this pipeline's objects in S3.
pub const PIPELINE: &str = "sierra";
