//! The Sierra pipeline and the Bib/Item service, in-process and on a paused clock.
#![allow(clippy::unwrap_used)]

mod backpressure;
mod brackets;
mod cost;
mod defects;
mod failing_requests;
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
mod streams_off;
mod upsert;
mod verify;

use shelfstream_harness::fixtures::sierra as fixture;
