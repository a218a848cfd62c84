//! The Bib/Item service's list filters.

use std::cell::Cell;

use proptest::collection::vec;
use proptest::option::{of, weighted};
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use serde_json::{Value, json};
use shelfstream_parsers::lists::Shelf;

use crate::cases;

/// Values that are each other's prefixes, or sort one way as text and another as numbers.
const IDS: &[&str] = &[
    "1", "10", "100", "1 0", "1!", "2", "9", "a", "a#b", "é", "😀",
];
const CODES: &[&str] = &["b", "b c", "b!", "ba", "B", "33", "é"];
const SOURCES: &[&str] = &["sierra-nypl", "recap", "recap-cul"];
const TIMES: &[&str] = &[
    "0999-01-01",
    "1969-12-31T23:59:59.5Z",
    "2026-01-01",
    "2025-12-31T19:00:00-05:00",
    "2026-01-01T00:00:00.001Z",
    "2026-01-01T01:00:01+01:00",
    "2026-03-10 12:00:00",
    "2027-01-01T00:00:00Z",
];

fn record() -> impl Strategy<Value = Value> {
    let time = || weighted(0.85, select(TIMES));
    let parts = (
        select(IDS),
        select(SOURCES),
        0..6,
        time(),
        time(),
        weighted(0.8, select(CODES)),
        subsequence(CODES, 0..4),
    );
    parts.prop_map(|(id, source, deleted, updated, created, code, links)| {
        json!({
            "id": id, "nyplSource": source, "deleted": deleted == 0, "updatedDate": updated, "createdDate": created,
            "barcode": code, "controlNumber": code, "bibIds": links, "standardNumbers": links,
        })
    })
}

/// `odd` values are asked for and never stored.
fn filter(values: &[&'static str], odd: &[&'static str]) -> BoxedStrategy<String> {
    let value = || prop_oneof![9 => select(values.to_vec()), 1 => select(odd.to_vec())];
    let end = || weighted(0.6, value()).prop_map(Option::unwrap_or_default);
    prop_oneof![
        5 => vec(value(), 1..6).prop_map(|values| values.join(",")),
        5 => (end(), end()).prop_map(|(from, to)| format!("[{from},{to}]")),
        1 => select(&["null", "0", ""][..]).prop_map_into(),
    ]
    .boxed()
}

fn query() -> impl Strategy<Value = String> {
    let codes = filter(CODES, &["b\0", "c"]);
    let times = filter(TIMES, &["9999-12-31", "9999-12-31T23:59:59Z", "soon"]);
    let filters = [
        ("id", filter(IDS, &["1\0", "11"])),
        ("nyplSource", filter(SOURCES, &["other"])),
        ("updatedDate", times.clone()),
        ("createdDate", times),
        (
            "deleted",
            filter(&["true", "false", "FALSE", "1"], &["maybe"]),
        ),
        ("controlNumber", codes.clone()),
        ("barcode", codes.clone()),
        ("standardNumber", codes.clone()),
        ("bibId", codes),
    ];
    let filters = Vec::from(filters.map(|(name, values)| weighted(0.2, (Just(name), values))));
    (filters, of(0..5_usize), of(0..4_usize), any::<bool>()).prop_map(
        |(filters, limit, offset, with_total)| {
            let paging = [("limit", limit), ("offset", offset)]
                .map(|(name, number)| Some((name, number?.to_string())));
            let pairs = filters
                .into_iter()
                .chain(paging)
                .flatten()
                .chain([("includeTotalCount", with_total.to_string())]);
            url::form_urlencoded::Serializer::new(String::new())
                .extend_pairs(pairs)
                .finish()
        },
    )
}

#[test]
fn a_list_holds_what_a_look_at_every_record_finds() {
    let pages_with_records = Cell::new(0);
    let resources = select(&["bibs", "items"][..]);
    proptest!(cases(12), |(resource in resources, posts in vec(record(), 15..70), queries in vec(query(), 30))| {
        let mut shelf = Shelf::new(resource);
        posts.into_iter().for_each(|record| shelf.post(record));
        pages_with_records.update(|count| count + queries.iter().filter(|query| shelf.check(query) > 0).count());
    });
    assert!(
        pages_with_records.get() > 120,
        "only {pages_with_records:?} queries found anything"
    );
}

#[test]
fn an_echo_that_is_too_large_is_not_built() {
    let shelf = Shelf::new("bibs");
    shelf.call(
        "POST",
        "",
        &json!([{"id": "1", "updatedDate": "2026-01-01", "title": "x".repeat(100_000)}]),
    );
    let stale = json!(vec![json!({"id": "1", "updatedDate": "2025-01-01"}); 500]);
    let peak =
        allocation_counter::measure(|| assert_eq!(shelf.call("POST", "", &stale).0, 413)).bytes_max;
    assert!(peak < 25_000_000, "{peak} bytes");
}
