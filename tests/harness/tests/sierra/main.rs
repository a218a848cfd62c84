//! The Sierra pipeline and the Bib/Item service, in-process and on a paused clock.
#![allow(clippy::unwrap_used)]

mod cost;
mod defects;
mod lists;
mod operations;
mod poller;
mod poster;
mod recorded;
mod replay;
mod retriever;
mod routes;
mod samples;
mod scenarios;
mod upsert;
mod verify;

use shelfstream_harness::rigs::sierra as rig;
