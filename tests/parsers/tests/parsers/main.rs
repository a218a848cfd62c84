//! Seeded properties of what we parse ourselves, each against a model that shares no code with the parser.
#![allow(clippy::unwrap_used)]

mod avro;
mod kbart;
mod kbart_output;
mod kpl;
mod lists;
mod paths;
mod patterns;
mod targets;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

fn cases(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(1);
    ProptestConfig {
        cases,
        rng_seed,
        failure_persistence: None,
        max_shrink_time: 5_000,
        ..ProptestConfig::default()
    }
}

/// Some of the pieces, one after another.
fn text(pieces: &'static [&str], most: usize) -> impl Strategy<Value = String> + Clone {
    prop::collection::vec(select(pieces), 0..=most).prop_map(|pieces| pieces.concat())
}

/// At a place, so many bytes give way to others.
type Damage = (Index, usize, Vec<u8>);

fn damage() -> impl Strategy<Value = Vec<Damage>> {
    let bytes = prop_oneof![
        3 => prop::collection::vec(any::<u8>(), 0..3),
        3 => select(&b"\0\x01\x02\t\n\r\"\\,[]"[..]).prop_map(|byte| vec![byte]),
        // What a length or a count should never be taken at its word for.
        1 => select(&[1 << 24, -(1 << 24), 1 << 40, i64::MAX, i64::MIN][..]).prop_map(shelfstream_parsers::avro::long),
    ];
    prop::collection::vec((any::<Index>(), 0..3_usize, bytes), 1..4)
}

fn damaged(mut bytes: Vec<u8>, damage: &[Damage]) -> Vec<u8> {
    for (place, length, others) in damage {
        let start = place.index(bytes.len() + 1);
        bytes.splice(
            start..bytes.len().min(start + length),
            others.iter().copied(),
        );
    }
    bytes
}
