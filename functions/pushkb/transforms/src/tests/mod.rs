//! Tests go through the public API, except where they need a small budget or a column as a number.

mod chunks;
mod components;
mod corpus;
mod limits;
mod package_v1;
mod paths;
mod patterns;
mod properties;
mod refusals;
mod tipp_v1;
mod tipp_v2;

use serde_json::{Value, json};

use crate::budget::Budget;
use crate::{BuiltIn, Spec};

/// The rows of a table written as one JSON list of lists.
fn rows<const N: usize>(table: Value) -> Vec<[Value; N]> {
    let rows: Vec<Vec<Value>> = serde_json::from_value(table).unwrap();
    assert!(!rows.is_empty());
    rows.into_iter()
        .map(|row| row.try_into().unwrap())
        .collect()
}

/// Checks rows of `[spec, expected]` against one input.
#[track_caller]
fn check(input: &Value, table: Value) {
    for [spec, expected] in rows(table) {
        let compiled = Spec::compile(&spec).unwrap_or_else(|error| panic!("{spec}: {error}"));
        assert_eq!(compiled.apply(input).unwrap(), expected, "{spec}");
    }
}

/// Checks that `spec` is refused with a message that holds `expected`.
#[track_caller]
fn check_refused(spec: &Value, expected: &str) {
    let message = Spec::compile(spec).expect_err(expected).to_string();
    assert!(message.contains(expected), "`{message}` lacks `{expected}`");
}

fn regex_replace(value: impl Into<Value>, pattern: &str, replacement: &str) -> Value {
    json!({"#type": "regex_replace", "value": value.into(), "pattern": pattern, "replacement": replacement})
}

/// What a built-in transform makes of one record.
fn transform(built_in: BuiltIn, record: &Value) -> Value {
    Spec::parse(built_in.text)
        .unwrap()
        .apply(&json!({"records": [record]}))
        .unwrap()["records"][0]
        .take()
}

/// Checks rows of `[record, expected]` at one place of the output. Null expects the key to be left out.
#[track_caller]
fn check_field(built_in: BuiltIn, pointer: &str, table: Value) {
    for [record, expected] in rows(table) {
        let expected = Some(&expected).filter(|value| !value.is_null());
        assert_eq!(
            transform(built_in, &record).pointer(pointer),
            expected,
            "{pointer} of {record}"
        );
    }
}

/// Checks that a field is copied as it is, even when empty, and left out when null or missing.
#[track_caller]
fn check_copied(built_in: BuiltIn, pointer: &str, from: &str) {
    let table =
        json!([[{from: "Text"}, "Text"], [{from: ""}, ""], [{from: null}, null], [{}, null]]);
    check_field(built_in, pointer, table);
}

/// Checks that a chunk of 5,000 such records needs at most a tenth of the steps and a quarter of the memory.
#[track_caller]
fn check_large_chunk_fits(built_in: BuiltIn, records: &[Value]) {
    let chunk = json!({"records": records.iter().cycle().take(5000).collect::<Vec<_>>()});
    let full = Budget::default();
    let mut budget = Budget {
        steps: full.steps / 10,
        bytes: full.bytes / 4,
        ..full
    };
    let output = Spec::parse(built_in.text)
        .unwrap()
        .apply_within(&chunk, &mut budget)
        .unwrap();
    assert_eq!(output["records"].as_array().unwrap().len(), 5000);
}
