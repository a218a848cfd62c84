//! A spec that is not understood is refused at load, with the place and the cause.

use serde_json::json;

use super::{check_refused, rows};
use crate::Spec;

#[test]
fn bad_json_names_line_and_column() {
    let message = Spec::parse("{\n  \"a\": oops\n}").unwrap_err().to_string();
    assert_eq!(
        message,
        "the spec is not valid JSON: expected value at line 2 column 8"
    );
}

#[test]
fn a_byte_order_mark_is_accepted() {
    assert_eq!(
        Spec::parse("\u{feff}[\"$\"]")
            .unwrap()
            .apply(&json!(1))
            .unwrap(),
        json!([1])
    );
}

#[test]
fn the_place_is_a_json_pointer_and_a_column() {
    let message = Spec::compile(&json!({"a/b": [0, {"~c": "$.é..x"}]}))
        .unwrap_err()
        .to_string();
    assert_eq!(
        message,
        "invalid spec at /a~1b/1/~0c: column 4 of the path: deep scan (`..`) is not supported"
    );
}

#[test]
fn faulty_components_are_refused() {
    let table = json!([
        [{"a": {"#type": "http"}}, "at /a/#type: unknown type `http`; the types are as_list, as_string,"],
        [{"#type": null}, "at /#type: expected a string"],
        [{"#type": "for_each", "values": []}, "at the top level: missing parameter `spec`"],
        [[{"#type": "string_join", "values": []}], "at /0: missing parameter `delimiter`"],
        [{"#type": "as_list", "value": 1}, "at /value: unknown parameter `value`; `as_list` takes values"],
        [{"#type": "as_value", "value": 1, "accumulator": "LAST"}, "at /accumulator: unknown parameter"],
        [{"#type": "string_to_case", "value": "a", "case": "CAMEL"}, "at /case: unknown case `CAMEL`"],
        [{"#type": "fallback", "strategies": "$.a"}, "at /strategies: expected a list of specs"],
        [{"#type": "fallback", "strategies": [1, "$."]}, "at /strategies/1: column 3"],
        [{"#type": "require", "require": null, "value": {"#type": "x"}}, "at /value/#type: unknown type `x`"],
        [{"#type": "regex_replace", "value": "a", "pattern": 1, "replacement": ""}, "at /pattern: expected a string"],
    ]);
    for [spec, expected] in rows(table) {
        check_refused(&spec, expected.as_str().unwrap());
    }
}

#[test]
fn unsupported_and_malformed_paths_are_refused() {
    for (path, column, cause) in [
        ("[R,E]$.a", 1, "flags before `$` are not supported"),
        ("[R]$", 1, "flags before `$` are not supported"),
        ("$..a", 2, "deep scan"),
        ("$.a[1:2]", 6, "slices"),
        ("$.a[:2]", 5, "slices"),
        ("$.a[0,1]", 6, "several selectors"),
        ("$['a','b']", 6, "several selectors"),
        ("$.a.length()", 5, "functions such as `length()`"),
        ("$[?(@.a =~ /x/)]", 9, "the operator `=~`"),
        ("$[?(@.a <= 1)]", 9, "the operator `<=`"),
        ("$[?(@.a === 1)]", 9, "the operator `===`"),
        ("$[?(@.a in ['x'])]", 9, "the operator `in`"),
        ("$[?(!@.a)]", 5, "negation"),
        ("$[?(@.a)]", 8, "a test needs an operator"),
        ("$[?(@.a[*] == 1)]", 8, "`*` inside a filter"),
        ("$[?(@.a[?(@ == 1)] == 1)]", 9, "a filter inside a filter"),
        (
            "$[?(@.a = 1)]",
            9,
            "expected `==`, `!=` or `empty`, found `=`",
        ),
        ("$[?(@.a == x)]", 12, "expected `@`, `$`, a quoted string"),
        ("$[?(@.a == 1.)]", 12, "`1.` is not a valid number"),
        ("$[?(@.a empty yes)]", 15, "expected `true` or `false`"),
        ("$[?(@.a == 1]", 13, "expected `&&`, `||` or `)`, found `]`"),
        ("$[?@.a == 1]", 4, "expected `(`"),
        ("$.", 3, "expected a name, but the path ends"),
        ("$.a b", 4, "expected `.`, `[` or the end of the path"),
        ("$[a]", 3, "expected an index"),
        ("$[0", 4, "expected `]`"),
        (
            "$[99999999999999999999]",
            3,
            "`99999999999999999999` is not a valid index",
        ),
        ("$['a]", 3, "the quoted string is never closed"),
        (r"$['\n']", 4, "only a quote or a backslash"),
    ] {
        check_refused(
            &json!({"a": path}),
            &format!("at /a: column {column} of the path: {cause}"),
        );
    }
}
