//! What paths and filters select.

use serde_json::{Value, json};

use super::rows;

fn check(table: Value) {
    let input = json!({
        "name": "Acta", "nil": null, "none": [], "one": ["a"], "words": ["a", "", null, "b"], "grid": [[1, 2]],
        "owner": {"id": 7, "tags": ["x"]}, "a b.c": 1, "it's": 2, "größe-1": 3, "wanted": "zdb",
        "ids": [{"ns": "issn", "value": "1"}, {"ns": "zdb", "value": "2"}, {"value": "3"}],
    });
    super::check(&input, table);
}

/// Checks rows of `[condition, object, whether it holds]`.
fn check_conditions(table: Value) {
    for [condition, object, holds] in rows(table) {
        let expected = if holds == true { &object } else { &Value::Null };
        super::check(
            &object,
            json!([[format!("$[?({})]", condition.as_str().unwrap()), expected]]),
        );
    }
}

#[test]
fn plain_paths_keep_the_type_of_what_they_read() {
    super::check(&json!([1, null]), json!([["$", [1, null]], ["$[0]", 1]]));
    check(json!([
        ["$.name", "Acta"], ["$.owner.id", 7], ["$.owner", {"id": 7, "tags": ["x"]}], ["$.one", ["a"]], ["$.none", []],
        ["$['owner'][\"id\"]", 7], ["$.[ 'a b.c' ]", 1], [r"$['it\'s']", 2], ["$.größe-1", 3],
        ["$.ids[1].ns", "zdb"], ["$.grid[0][1]", 2], ["$.words[-1]", "b"], ["$.words[-4]", "a"],
    ]));
}

#[test]
fn a_path_that_leads_nowhere_gives_nothing() {
    for path in [
        "$.missing",
        "$.missing.deeper",
        "$.nil.a",
        "$.name.a",
        "$.name[0]",
        "$.owner[0]",
        "$.ids.ns",
        "$.ids[3]",
        "$.ids[-4]",
        "$.ids[-9223372036854775808]",
        "$.name[*]",
        "$.none[*]",
        "$.ids[*].missing",
        "$.name[?(@ == 'Acta')]",
        "$.missing[?(@.a != 1)]",
        "$.ids[?(@.ns == 'doi')]",
    ] {
        check(json!([[path, null]]));
    }
}

#[test]
fn wildcards_and_filters_on_lists_give_their_matches() {
    check(json!([
        ["$.ids[*].ns", ["issn", "zdb"]],
        ["$.words[*]", ["a", "", null, "b"]],
        ["$.owner.*", [7, ["x"]]],
        ["$.grid[*][*]", [1, 2]],
        ["$.words[?(@ empty false)]", ["a", "b"]],
        ["$.ids.[?(@.ns != 'issn')].value", ["2", "3"]],
        ["$.ids[*][?(@.ns != null)].value", ["1", "2"]],
    ]));
}

#[test]
fn a_single_match_is_unwrapped_unless_it_is_a_list() {
    check(json!([
        ["$.one[*]", "a"],
        ["$.ids[?(@.ns == $.wanted)].value", "2"],
        ["$.grid[*]", [[1, 2]]]
    ]));
}

#[test]
fn a_filter_on_an_object_tests_the_object_itself() {
    check(json!([
        ["$.owner[?(@.id == 7)]", {"id": 7, "tags": ["x"]}],
        ["$.owner[?(@.id == 7)].tags", ["x"]],
        ["$.[?(@.name == 'Acta')].name", "Acta"],
        ["$[?(@.id == 7)]", null],
    ]));
}

#[test]
fn not_equal_is_the_negation_of_equal() {
    let table = json!([
        ["'x'", {"a": "x"}, true], ["\"x\"", {"a": "x"}, true], ["'x'", {"a": "X"}, false], ["')]'", {"a": ")]"}, true],
        ["''", {"a": ""}, true], ["''", {"a": null}, false], ["''", {}, false], ["''", {"a": 0}, false],
        ["1", {"a": 1.0}, true], ["-1.5e1", {"a": -15}, true], ["7", {"a": "7"}, true], ["'7'", {"a": 7}, true],
        ["'7'", {"a": "7.0"}, false], ["9007199254740993", {"a": 9_007_199_254_740_992_u64}, false],
        ["true", {"a": true}, true], ["true", {"a": "true"}, false], ["false", {}, false],
        ["null", {"a": null}, true], ["null", {}, true], ["null", {"a": ""}, false],
        ["@['b'][0]", {"a": {"c": 1}, "b": [{"c": 1}]}, true], ["@.b", {"a": [1], "b": [2]}, false],
    ]);
    for [operand, object, equal] in rows(table) {
        let operand = operand.as_str().unwrap();
        check_conditions(json!([
            [format!("@.a == {operand}"), object, equal],
            [format!("{operand}==@.a"), object, equal],
            [format!("@.a != {operand}"), object, equal == false],
        ]));
    }
}

#[test]
fn only_strings_lists_and_objects_are_empty_or_not() {
    let table = json!([
        [{"a": ""}, true, false], [{"a": []}, true, false], [{"a": {}}, true, false],
        [{"a": " "}, false, true], [{"a": [0]}, false, true], [{"a": {"b": 0}}, false, true],
        [{"a": null}, false, false], [{}, false, false], [{"a": 0}, false, false], [{"a": true}, false, false],
    ]);
    for [object, empty, filled] in rows(table) {
        check_conditions(json!([
            ["@.a empty true", object, empty],
            ["@.a empty false", object, filled]
        ]));
    }
}

#[test]
fn and_binds_tighter_than_or() {
    let object = json!({"a": 1, "b": 2});
    check_conditions(json!([
        ["@.a == 1 && @.b == 2", object, true],
        ["@.a == 1 && @.b == 0", object, false],
        ["@.a == 0 || @.b == 0 || @.b == 2", object, true],
        ["@.a == 0 || @.b == 0", object, false],
        ["@.a == 1 || @.a == 0 && @.b == 0", object, true],
        ["@.a==0&&@.b==0||@.a==1", object, true],
        [" ( @.a == 1 || @.a == 0 ) && ((@.b == 0)) ", object, false],
    ]));
}
