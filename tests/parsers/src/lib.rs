//! Models of what we parse ourselves, and the checks that must hold for any bytes at all.
//!
//! The property tests hold the parsers to the models on generated input. `make fuzz` runs each [`Target`] under
//! libFuzzer, and a test runs the same targets on their seeds and on damaged copies of those.

pub mod avro;
pub mod kbart;
pub mod kpl;
pub mod lists;
pub mod proteus;

/// One parser, as the fuzzer sees it.
pub struct Target {
    /// What `make fuzz PARSER=` calls it.
    pub name: &'static str,
    /// Panics if the parser mishandles the input.
    pub check: fn(&[u8]),
    /// The inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Patterns are apart from paths, since compiling one takes as long as a hundred paths do.
pub const TARGETS: [Target; 6] = [
    Target {
        name: "kbart",
        check: kbart::check,
        seeds: kbart::seeds,
    },
    Target {
        name: "paths",
        check: proteus::check_path,
        seeds: proteus::path_seeds,
    },
    Target {
        name: "patterns",
        check: proteus::check_pattern,
        seeds: proteus::pattern_seeds,
    },
    Target {
        name: "kpl",
        check: kpl::check,
        seeds: kpl::seeds,
    },
    Target {
        name: "avro",
        check: avro::check,
        seeds: avro::seeds,
    },
    Target {
        name: "lists",
        check: lists::check,
        seeds: lists::seeds,
    },
];

/// Seven bits a byte, lowest first, as both protobuf and Avro write a number.
fn varint(mut number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
    bytes
}

/// A runtime for a [`shelfstream_harness::world::World`].
pub fn paused_runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .expect("a runtime starts")
}
