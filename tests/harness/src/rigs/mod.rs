//! Each pipeline set up in a [`crate::world::World`], for its scenario tests and for the simulation.

// Test code, in which a failed step is a failed test.
#![allow(missing_docs, clippy::unwrap_used)]

pub mod dbsync;
pub mod kbart;
pub mod pushkb;
pub mod renewals;
pub mod sierra;
