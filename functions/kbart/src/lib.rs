//! The KBART pipeline: from a publisher's title list to the Sudoc record number (PPN) that best describes each line.
//!
//! [`intake`] checks an uploaded [`mod@file`] and sends its lines to a stream. [`matcher`] has [`choose`] weigh what
//! [`sudoc`] knows of each, and puts the outcome in the [`store`]. Once all are there, [`publisher`] sends them on and
//! writes the reports. [`service`] makes the same choice for one line, over HTTP.
//!
//! Each upload of a file is a *run*. The handlers' tests are in `tests/harness/tests/kbart`, and their simulation is in
//! `tests/sim/src/pipelines/kbart`.

pub mod choose;
pub mod file;
pub mod intake;
pub mod line;
pub mod matcher;
mod message;
pub mod name;
pub mod operations;
pub mod publisher;
pub mod service;
pub mod store;
pub mod sudoc;

use shelfstream_delivery::{SettingError, Settings};

/// The most lines that are sent between two checkpoints, and so the most that one crash repeats.
fn batch_lines(settings: &Settings) -> Result<usize, SettingError> {
    settings.number("BATCH_LINES", 500, 1..=500)
}

/// A regular expression from a literal, compiled on first use.
macro_rules! pattern {
    ($text:literal) => {{
        static PATTERN: std::sync::LazyLock<regex::Regex> =
            std::sync::LazyLock::new(|| regex::Regex::new($text).expect("the pattern is valid"));
        &*PATTERN
    }};
}
use pattern;
