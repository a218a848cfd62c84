//! The DbSync pipeline: keeps search indexes in step with a Fedora repository.
//!
//! [`intake`] turns a broker's messages into notices on the [`queue`]. A notice says only "look at this path again",
//! so order and repeats do not matter. The [`worker`] looks, lets the [`models`] say where the resource belongs,
//! merges it into the index and writes its [`status`]. [`reindex`] makes notices from a crawl or from status rows,
//! and [`api`] is the HTTP door to all of it. [`operations`] is what an operator can ask.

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
