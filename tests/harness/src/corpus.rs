//! Real records from other projects, which are not in this repository. Tests that need them are ignored by default.

use std::path::PathBuf;

use serde_json::Value;

/// A file or folder under `SHELFSTREAM_CORPUS`.
pub fn path(name: &str) -> PathBuf {
    PathBuf::from(
        std::env::var_os("SHELFSTREAM_CORPUS").expect("SHELFSTREAM_CORPUS names the corpus"),
    )
    .join(name)
}

/// A JSON file of the corpus.
pub fn json(name: &str) -> Value {
    let bytes = std::fs::read(path(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
    serde_json::from_slice(&bytes).unwrap_or_else(|error| panic!("{name}: {error}"))
}

/// A JSON file of the corpus that holds a list.
pub fn list(name: &str) -> Vec<Value> {
    serde_json::from_value(json(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
}
