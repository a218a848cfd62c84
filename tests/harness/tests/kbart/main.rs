//! The KBART pipeline's scenarios.

// Helpers outside `#[test]` functions fail the test just the same.
#![allow(clippy::unwrap_used)]

mod backpressure;
mod barrier;
mod blame;
mod cases;
mod commands;
mod cost;
mod kafka;
mod matching;
mod operations;
mod output;
mod reading;
mod reuse;
mod service;
mod streams_off;
