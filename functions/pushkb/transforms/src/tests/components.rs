//! Every kind of node and every `#type`.

use serde_json::{Value, json};

fn check(table: Value) {
    let input = json!({
        "name": "Acta", "count": 3, "blank": "", "no": false, "nil": null, "none": [], "one": ["a"],
        "holes": [null, "a", null, "b"], "grid": [[1, 2]], "owner": {"id": 7},
        "ids": [{"ns": "issn", "value": "1"}, {"ns": "zdb", "value": "2"}, {"ns": "doi"}],
    });
    super::check(&input, table);
}

#[test]
fn scalars_and_strings_that_are_no_paths_give_themselves() {
    for scalar in json!([
        1, 2.5, true, false, null, "", "text", "$5", "US$", "$name", "@.a", "[US]$5", " $.name"
    ])
    .as_array()
    .unwrap()
    {
        check(json!([[scalar, scalar]]));
    }
}

#[test]
fn objects_and_lists_drop_what_gives_nothing() {
    check(json!([
        [{"a": "$.name", "b": "$.nil", "c": "$.missing", "d": null, "e": "$.blank"}, {"a": "Acta", "e": ""}],
        [{"a": {"b": "$.missing"}}, {"a": {}}],
        [{"$.name": 1, "#text": 2}, {"$.name": 1, "#text": 2}],
        [["$.name", "$.missing", null, "$.no", "$.one"], ["Acta", false, ["a"]]],
        [["$.name"], ["Acta"]],
        [["$.missing"], []],
        [[], []],
    ]));
}

#[test]
fn for_each_makes_each_element_the_scope() {
    let each =
        |values: Value, spec: Value| json!({"#type": "for_each", "values": values, "spec": spec});
    check(json!([
        [each(json!("$.ids"), json!("$.ns")), ["issn", "zdb", "doi"]],
        [each(json!("$.ids"), json!("$.value")), ["1", "2"]],
        [each(json!("$.ids"), json!("$.name")), null],
        [each(json!("$.one"), json!({"x": "$"})), [{"x": "a"}]],
        [each(json!("$.owner"), json!("$.id")), [7]],
        [each(json!("$.none"), json!(1)), null],
        [each(json!("$.missing"), json!(1)), null],
        [each(json!("$.holes"), json!({"x": "$"})), [{}, {"x": "a"}, {}, {"x": "b"}]],
        [each(json!("$.grid[*]"), json!({"row": "$"})), [{"row": [1, 2]}]],
        [each(json!(["$.name", "$.nil", {"a": 1}]), json!("$")), ["Acta", {"a": 1}]],
        [each(each(json!("$.ids"), json!({"x": "$.ns"})), json!("$.x")), ["issn", "zdb", "doi"]],
    ]));
}

#[test]
fn require_gives_its_value_in_the_unchanged_scope() {
    let require =
        |require: Value| json!({"#type": "require", "require": require, "value": "$.name"});
    for something in json!([
        "$.owner",
        "$.blank",
        "$.no",
        "$.none",
        "$.ids[*]",
        "$[?(@.count == 3)]",
        {},
        []
    ])
    .as_array()
    .unwrap()
    {
        check(json!([[require(something.clone()), "Acta"]]));
    }
    for nothing in json!([
        "$.nil",
        "$.missing",
        "$[?(@.count == 4)]",
        "$.none[*]",
        null
    ])
    .as_array()
    .unwrap()
    {
        check(json!([[require(nothing.clone()), null]]));
    }
}

#[test]
fn fallback_takes_the_first_strategy_that_gives_something() {
    check(json!([
        [{"#type": "fallback", "strategies": ["$.missing", "$.nil", "$.name", "later"]}, "Acta"],
        [{"#type": "fallback", "strategies": ["$.blank", "later"]}, ""],
        [{"#type": "fallback", "strategies": ["$.missing", [], "later"]}, []],
        [{"#type": "fallback", "strategies": ["$.missing"]}, null],
        [{"#type": "fallback", "strategies": []}, null],
    ]));
}

#[test]
fn flatten_splices_one_level() {
    check(json!([
        [{"#type": "flatten", "values": ["$.one", "$.missing", "$.owner", [1, 2]]}, ["a", {"id": 7}, 1, 2]],
        [{"#type": "flatten", "values": ["$.holes"]}, ["a", "b"]],
        [{"#type": "flatten", "values": ["$.grid"]}, [[1, 2]]],
        [{"#type": "flatten", "values": "$.grid"}, [1, 2]],
        [{"#type": "flatten", "values": "$.name"}, ["Acta"]],
        [{"#type": "flatten", "values": ["$.none", "$.missing"]}, null],
    ]));
}

#[test]
fn as_string_gives_the_text_form() {
    check(json!([
        [{"#type": "as_string", "value": "$.count"}, "3"],
        [{"#type": "as_string", "value": 2.5}, "2.5"],
        [{"#type": "as_string", "value": true}, "true"],
        [{"#type": "as_string", "value": "$.name"}, "Acta"],
        [{"#type": "as_string", "value": "$.ids[0]"}, "{ns=issn, value=1}"],
        [{"#type": "as_string", "value": {"a": {"b": "c"}, "d": ["e"], "f": {}}}, r#"{a={b=c}, d=["e"], f={}}"#],
        [{"#type": "as_string", "value": [1, "a\"b", "$.owner"]}, r#"[1,"a\"b",{"id":7}]"#],
        [{"#type": "as_string", "value": "$.missing"}, null],
    ]));
}

#[test]
fn string_join_passes_over_missing_values() {
    check(json!([
        [{"#type": "string_join", "values": ["$.name", "$.missing", "$.count"], "delimiter": ", "}, "Acta, 3"],
        [{"#type": "string_join", "values": ["a", "", "b"], "delimiter": "_"}, "a__b"],
        [{"#type": "string_join", "values": "$.holes", "delimiter": "$.count"}, "a3b"],
        [{"#type": "string_join", "values": "$.holes", "delimiter": "$.missing"}, "ab"],
        [{"#type": "string_join", "values": "$.name", "delimiter": "_"}, "Acta"],
        [{"#type": "string_join", "values": ["$.missing"], "delimiter": "_"}, null],
    ]));
}

#[test]
fn lower_snake_splits_only_at_white_space() {
    let snake =
        |value: Value| json!({"#type": "string_to_case", "value": value, "case": "LOWER_SNAKE"});
    check(json!([
        [snake(json!("Consortium")), "consortium"],
        [
            snake(json!("Anbieter \t Produkt\nID")),
            "anbieter_produkt_id"
        ],
        [snake(json!("ZDB-ID")), "zdb-id"],
        [snake(json!("packageEzb")), "packageezb"],
        [snake(json!(" ÜBER_ all ")), "_über__all_"],
        [snake(json!("")), ""],
        [snake(json!(12)), "12"],
        [snake(json!("$.missing")), null],
    ]));
}

#[test]
fn as_list_always_gives_a_list() {
    check(json!([
        [{"#type": "as_list", "values": "$.name"}, ["Acta"]],
        [{"#type": "as_list", "values": "$.one"}, ["a"]],
        [{"#type": "as_list", "values": "$.ids[?(@.ns == 'zdb')].value"}, ["2"]],
        [{"#type": "as_list", "values": "$.ids[*].value"}, ["1", "2"]],
        [{"#type": "as_list", "values": "$.missing"}, []],
    ]));
}

#[test]
fn as_value_takes_the_first_value() {
    check(json!([
        [{"#type": "as_value", "value": "$.ids[*].ns"}, "issn"],
        [{"#type": "as_value", "value": "$.holes"}, "a"],
        [{"#type": "as_value", "value": "$.grid"}, [1, 2]],
        [{"#type": "as_value", "value": "$.name"}, "Acta"],
        [{"#type": "as_value", "value": "$.none"}, null],
    ]));
}

#[test]
fn literal_is_neither_checked_nor_evaluated() {
    let inner = json!({"#type": "unknown", "path": "$..a", "nil": null});
    check(
        json!([[{"#type": "literal", "value": "$.name"}, "$.name"], [{"#type": "literal", "value": inner}, inner]]),
    );
}

#[test]
fn scope_changes_what_paths_read() {
    check(json!([
        [{"#type": "scope", "scope": "$.owner", "value": {"a": "$.id", "b": "$.name"}}, {"a": 7}],
        [{"#type": "scope", "scope": {"x": "$.name"}, "value": "$.x"}, "Acta"],
        [{"#type": "scope", "scope": "$.missing", "value": {"a": "$", "b": 1}}, {"b": 1}],
    ]));
}
