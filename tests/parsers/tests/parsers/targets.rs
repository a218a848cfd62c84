//! The fuzzer's checks, without the fuzzer.

use proptest::prelude::*;
use proptest::sample::select;
use shelfstream_parsers::TARGETS;

use crate::{cases, damage, damaged};

#[test]
fn every_fuzz_target_passes_on_its_seeds_and_on_damaged_ones() {
    for target in TARGETS {
        let seeds = (target.seeds)();
        seeds.iter().for_each(|seed| (target.check)(seed));
        proptest!(cases(100), |(seed in select(seeds), damage in damage())| (target.check)(&damaged(seed, &damage)));
    }
}

#[test]
fn the_script_runs_every_fuzz_target() {
    let script = std::fs::read_to_string(shelfstream_harness::root().join("scripts/fuzz")).unwrap();
    assert!(script.contains(&format!(
        "parsers=({})",
        TARGETS.map(|target| target.name).join(" ")
    )));
}
