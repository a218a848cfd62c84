//! The libFuzzer binary. `scripts/fuzz` builds it, and names a target and its corpus folder in the environment.
#![cfg_attr(feature = "libfuzzer", no_main)]

use std::path::PathBuf;
use std::sync::LazyLock;

use shelfstream_parsers::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS
        .iter()
        .find(|target| target.name == name)
        .unwrap_or_else(|| {
            eprintln!(
                "{name:?} is no fuzz target; there are {}",
                TARGETS.map(|target| target.name).join(", ")
            );
            std::process::exit(2)
        })
});

fn plant_seeds() {
    let seeds = (TARGET.seeds)();
    let Some(corpus) = std::env::var_os("FUZZ_CORPUS").map(PathBuf::from) else {
        return;
    };
    for (number, seed) in seeds.iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{number}")), seed)
            .expect("the corpus folder can be written to");
    }
}

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| (TARGET.check)(input));

#[cfg(not(feature = "libfuzzer"))]
fn main() {
    eprintln!("This was built without libFuzzer. Run `make fuzz`.");
}
