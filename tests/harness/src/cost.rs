//! Holds the counts in `docs/costs.md` to what the pipelines do.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::memory::Tally;
use crate::root;
use crate::world::World;

/// The records of a busy hour.
pub const RECORDS: usize = 1_000;

/// The numbers of the records that arrive in this minute of a busy hour, when they come steadily.
pub fn trickle(minute: usize) -> std::ops::Range<usize> {
    (minute * 20).min(RECORDS)..((minute + 1) * 20).min(RECORDS)
}

/// Measures an idle hour and a busy one, prints them as the manual's rows, and compares them with those.
/// `play` is given the minute and whether the hour is the busy one, and does what would happen in it.
pub async fn check(world: &World, pipeline: &str, mut play: impl AsyncFnMut(usize, bool)) {
    let mut span = async |minutes: usize, busy: bool| {
        let start = Instant::now();
        for minute in 0..minutes {
            play(minute, busy).await;
            sleep_until(start + Duration::from_secs(60 * (minute as u64 + 1))).await;
        }
        columns(world.aws.take_tally())
    };
    // What only a new installation does is left out.
    span(10, false).await;
    let hours = [
        ("idle", span(60, false).await),
        ("busy", span(60, true).await),
    ];
    let rows = hours.map(|(hour, counts)| (format!("| {pipeline} | {hour} |"), counts));
    for (label, counts) in &rows {
        println!(
            "{label} {} |",
            counts.map(|count| count.to_string()).join(" | ")
        );
    }
    let manual =
        std::fs::read_to_string(root().join("docs/costs.md")).expect("the manual is there");
    for (label, counts) in &rows {
        let row = manual
            .lines()
            .find_map(|line| line.strip_prefix(label))
            .unwrap_or_default();
        let stated: Vec<f64> = row
            .split('|')
            .filter_map(|cell| cell.trim().parse().ok())
            .collect();
        // The lower bound is there so that a tally which has stopped counting cannot pass.
        let near = |(count, stated): (&f64, &f64)| (stated / 2.0..=stated * 1.1).contains(count);
        assert!(
            stated.len() == counts.len() && counts.iter().zip(&stated).all(near),
            "docs/costs.md has {label}{row} and the run gave {counts:?}; correct the row and the bill"
        );
    }
}

fn columns(tally: Tally) -> [f64; 10] {
    [
        tally.invocations as f64,
        tally.seconds.round(),
        tally.read_units.ceil(),
        tally.write_units as f64,
        tally.stream_records as f64,
        tally.put_units as f64,
        tally.object_writes as f64,
        tally.object_reads as f64,
        tally.secret_calls as f64,
        tally.remote_calls as f64,
    ]
}
