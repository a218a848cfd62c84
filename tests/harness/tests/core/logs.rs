//! A fault's reason is logged, so it gives the place of bad JSON and never its content.

use std::collections::BTreeMap;

use serde::Deserialize;
use shelfstream_delivery::json;
use shelfstream_delivery::table::{Key, Row};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(dead_code)]
struct Document {
    count: u8,
    state: Option<State>,
    id: Option<uuid::Uuid>,
    loans: Option<BTreeMap<String, Vec<u8>>>,
    nothing: Option<Nothing>,
}

#[derive(Debug, Deserialize)]
enum State {
    Open,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

#[test]
fn a_reason_gives_cause_and_place_and_quotes_no_data() {
    for (text, reason) in [
        (
            r#"{"count":"J. 777"}"#,
            "count: invalid type, expected u8 at line 1 column 17",
        ),
        (
            r#"{"count":"a, expected 777"}"#,
            "count: invalid type, expected u8 at",
        ),
        (r#"{"count":777}"#, "count: invalid value, expected u8 at"),
        (
            r#"{"state":"777"}"#,
            "state: unknown variant, expected `Open` at",
        ),
        (r#"{"id":"777"}"#, "id: invalid value at"),
        (
            r#"{"loans":{"777":[1,"777"]}}"#,
            "loans.?[1]: invalid type, expected u8 at",
        ),
        (r#"{"777":1}"#, "?: unknown field, expected one of `count`"),
        (
            r#"{"nothing":{"a, expected 777":1}}"#,
            "nothing.?: unknown field at",
        ),
        (r#""777""#, "invalid type, expected struct Document at"),
        (
            r#"{"cuont":1}"#,
            "unknown field `cuont`, expected one of `count`",
        ),
        ("{}", "missing field `count` at line 1 column 2"),
        (
            r#"{"count":1"#,
            "EOF while parsing an object at line 1 column 10",
        ),
    ] {
        let row = Row::new(Key::new("a", "b")).with_text("doc", text);
        for fault in [
            json::event::<Document>(text).unwrap_err(),
            row.document::<Document>().unwrap_err(),
        ] {
            assert!(
                fault.reason.contains(reason) && !fault.reason.contains("777"),
                "{text}: {fault}"
            );
            assert_eq!(fault.detail, json::parse::<Document>(text.as_bytes()).err());
        }
    }
}
