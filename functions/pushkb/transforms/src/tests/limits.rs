//! Each limit admits what it promises and stops what goes beyond.

use std::time::Duration;

use serde_json::{Value, json};

use super::{check, check_refused, regex_replace};
use crate::budget::Budget;
use crate::error::Exceeded;
use crate::limits::*;
use crate::{ApplyError, Spec};

/// Wraps without `json!`, which would recurse into the value to copy it.
fn in_lists(levels: usize, value: Value) -> Value {
    (0..levels).fold(value, |inner, _| Value::Array(vec![inner]))
}

/// Takes apart what [`in_lists`] built, since dropping it whole would overflow the stack.
fn dismantle(mut value: Value) {
    while let Some(inner) = value.as_array_mut().and_then(Vec::pop) {
        value = inner;
    }
}

/// A spec that feeds the result of `step` back into it.
fn repeated(times: usize, step: &Value) -> Value {
    (0..times).fold(
        json!("$"),
        |inner, _| json!({"#type": "scope", "scope": inner, "value": step}),
    )
}

#[track_caller]
fn check_stopped(spec: &Value, input: &Value, mut budget: Budget, limit: Exceeded) {
    let error = Spec::compile(spec)
        .unwrap()
        .apply_within(input, &mut budget)
        .err();
    assert_eq!(error, Some(ApplyError(limit)), "{spec}");
}

#[test]
fn the_size_of_a_spec_is_limited() {
    let largest = json!("x".repeat(MAX_SPEC_BYTES - 2));
    assert!(Spec::parse(&largest.to_string()).is_ok());
    assert!(
        Spec::parse(&format!("{largest} "))
            .unwrap_err()
            .to_string()
            .contains("larger than the limit of 262144")
    );
    check_refused(&json!([largest]), "larger than the limit of 262144");
}

#[test]
fn the_depth_of_a_spec_is_limited() {
    let deepest = (0..MAX_SPEC_DEPTH).fold(
        json!("$"),
        |inner, _| json!({"#type": "as_list", "values": inner}),
    );
    check(&json!(1), json!([[deepest, [1]]]));
    check_refused(
        &json!({"#type": "literal", "value": deepest}),
        "/values: nested more than 64 levels deep",
    );

    let abyss = in_lists(100_000, json!(1));
    check_refused(&abyss, "nested more than 64 levels deep");
    dismantle(abyss);
    assert!(
        Spec::parse(&"[".repeat(100_000))
            .unwrap_err()
            .to_string()
            .contains("recursion limit")
    );
}

#[test]
fn paths_are_limited() {
    let named = |chars: usize| json!(format!("$.{}", "é".repeat(chars - 2)));
    check(&json!({}), json!([[named(MAX_PATH_CHARS), null]]));
    check_refused(&named(MAX_PATH_CHARS + 1), "at most 1024 characters");

    let nested = |depth: usize| {
        json!(format!(
            "$[?{}@ == 1{}]",
            "(".repeat(depth),
            ")".repeat(depth)
        ))
    };
    check(&json!([1]), json!([[nested(MAX_FILTER_DEPTH), 1]]));
    check_refused(&nested(MAX_FILTER_DEPTH + 1), "nested more than 16 deep");
}

#[test]
fn patterns_are_limited() {
    let with = |pattern: &str| regex_replace("$", pattern, "");
    assert!(Spec::compile(&with(&"a".repeat(MAX_PATTERN_CHARS))).is_ok());
    check_refused(
        &with(&"a".repeat(MAX_PATTERN_CHARS + 1)),
        "at most 1024 characters",
    );
    assert!(Spec::compile(&with(&"(a)".repeat(MAX_PATTERN_GROUPS))).is_ok());
    check_refused(
        &with(&"(a)".repeat(MAX_PATTERN_GROUPS + 1)),
        "at most 16 capturing groups",
    );
    assert!(Spec::compile(&json!(vec![with("a"); MAX_PATTERNS])).is_ok());
    check_refused(
        &json!(vec![with("a"); MAX_PATTERNS + 1]),
        "at /32: a spec may hold at most 32",
    );
    assert!(Spec::compile(&with(r"(\p{Lu}\p{L}+), (\p{L}+) \w{1,255}")).is_ok());
    check_refused(
        &with("(a{1000}){1000}"),
        "compiles to more than 262144 bytes",
    );
    check_refused(
        &with(&format!("{}a{}", "(?:".repeat(200), ")".repeat(200))),
        "nested",
    );
}

#[test]
fn work_that_builds_nothing_runs_out_of_steps() {
    let loops = (0..20).fold(
        json!(null),
        |inner, _| json!({"#type": "for_each", "values": ["$", "$"], "spec": inner}),
    );
    let long_list = json!(vec![1; 20_000]);
    for (spec, input) in [
        (loops, json!(1)),
        (json!("$[?(@ == 0)]"), long_list.clone()),
        (json!({"#type": "as_value", "value": "$"}), long_list),
        (json!("$[?(@ != @)]"), json!(["x".repeat(1 << 20)])),
        (regex_replace("$", "x", ""), json!("x".repeat(20_000))),
    ] {
        check_stopped(
            &spec,
            &input,
            Budget {
                steps: 10_000,
                ..Budget::default()
            },
            Exceeded::Steps,
        );
    }
}

#[test]
fn every_way_of_doubling_runs_out_of_memory() {
    for step in [
        json!(["$", "$"]),
        json!({"a": "$", "b": "$"}),
        json!({"#type": "flatten", "values": ["$", "$"]}),
        json!({"#type": "for_each", "values": ["$", "$"], "spec": "$"}),
        json!({"#type": "string_join", "values": ["$", "$"], "delimiter": ""}),
        json!({"#type": "as_string", "value": ["$"]}),
        regex_replace("$", ".+", "$0$0"),
    ] {
        check_stopped(
            &repeated(30, &step),
            &json!("x"),
            Budget {
                bytes: 50_000,
                ..Budget::default()
            },
            Exceeded::Bytes,
        );
    }
}

#[test]
fn apply_enforces_the_budget_afresh_for_each_call() {
    let spec = Spec::compile(&json!({"#type": "for_each", "values": "$", "spec": {
        "#type": "require", "require": ["x".repeat(200_000)], "value": 1,
    }}))
    .unwrap();
    let message = spec.apply(&json!(vec![0; 2000])).unwrap_err().to_string();
    assert!(
        message.starts_with("the transform builds more than 256 MiB"),
        "{message}"
    );
    assert_eq!(spec.apply(&json!([0])), Ok(json!([1])));
}

#[test]
fn searches_are_limited_in_text_and_time() {
    let spec = regex_replace("$", "A+", "");
    check(&json!("A".repeat(MAX_SEARCHED_BYTES)), json!([[spec, ""]]));
    check_stopped(
        &spec,
        &json!("A".repeat(MAX_SEARCHED_BYTES + 1)),
        Budget::default(),
        Exceeded::SearchedText,
    );

    // Every one of the one-letter matches reads the text to its end first.
    let quadratic = regex_replace("$", ".*[^A-Z]|[A-Z]", "");
    let budget = Budget {
        search_time: Duration::from_millis(5),
        ..Budget::default()
    };
    check_stopped(
        &quadratic,
        &json!("A".repeat(MAX_SEARCHED_BYTES)),
        budget,
        Exceeded::SearchTime,
    );
}

#[test]
fn deep_values_are_an_error_only_where_they_are_used() {
    let deepest = in_lists(MAX_VALUE_DEPTH, json!(1));
    assert_eq!(
        Spec::compile(&json!("$")).unwrap().apply(&deepest),
        Ok(deepest)
    );

    let abyss = in_lists(100_000, json!(1));
    for spec in [
        json!("$"),
        json!("$[*]"),
        json!("$[?(@ == $)]"),
        json!({"#type": "as_string", "value": "$"}),
    ] {
        check_stopped(&spec, &abyss, Budget::default(), Exceeded::Depth);
    }
    check(
        &abyss,
        json!([[{"#type": "require", "require": "$[*]", "value": 1}, 1]]),
    );
    dismantle(abyss);
}

#[test]
fn a_spec_cannot_pile_up_depth() {
    check_stopped(
        &repeated(30, &in_lists(30, json!("$"))),
        &json!(1),
        Budget::default(),
        Exceeded::Depth,
    );
}
