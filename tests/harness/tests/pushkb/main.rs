//! PushKB's scenarios, in-process on a paused clock. A name that starts with `w` and a number is a weak point of the
//! original's algorithm, and one with `b` is a fault that was reported against it or its neighbours.

#![allow(clippy::unwrap_used)]

mod administration;
mod configuration;
mod controls;
mod cost;
mod crashes;
mod failed_chunks;
mod ingest;
mod isolation;
mod operating;
mod overlap;
mod pointers;
mod replays;
mod routes;
mod rows;
mod tenants;
mod transforms;
mod verify;
mod version_two;

use shelfstream_harness::fixtures::pushkb as fixture;
