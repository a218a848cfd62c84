//! The Sierra pipeline and the Bib/Item service, in-process and on a paused clock.
#![allow(clippy::unwrap_used)]

mod defects;
mod poller;
mod poster;
mod retriever;
mod rig;
mod samples;
mod scenarios;
mod upsert;
