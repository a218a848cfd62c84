//! The Bib/Item service's lists, against a filter that looks at every record.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use serde_json::{Value, json};
use shelfstream_harness::world::{Lambda, World};
use shelfstream_records::parse_instant;
use tokio::runtime::Runtime;

/// What a missing time is stamped with, since the world's clock stands still.
const NOW: &str = "2026-03-10T12:00:00Z";
const TIMES: [&str; 2] = ["updatedDate", "createdDate"];

/// The service with one resource in it, and what it should hold by source and id.
pub struct Shelf {
    resource: &'static str,
    records: BTreeMap<(String, String), Value>,
    service: Lambda,
    world: World,
    runtime: Runtime,
}

/// A field's value, in the order of its kind.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Comparable {
    Text(String),
    Microsecond(i128),
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

fn key(record: &Value) -> (String, String) {
    (text(&record["nyplSource"]), text(&record["id"]))
}

/// Nothing if the text is no value of that field.
fn comparable(name: &str, text: &str) -> Option<Comparable> {
    if TIMES.contains(&name) {
        let with_plus = text
            .rsplit_once(' ')
            .map(|(time, offset)| format!("{time}+{offset}"));
        let spellings = || [text].into_iter().chain(with_plus.as_deref());
        let at_the_end = |text| {
            jiff::fmt::temporal::Pieces::parse(text).is_ok_and(|time| time.date().year() == 9999)
        };
        let at = spellings()
            .find_map(parse_instant)
            .or(spellings().any(at_the_end).then_some(jiff::Timestamp::MAX))?;
        return Some(Comparable::Microsecond(
            at.as_nanosecond().div_euclid(1_000),
        ));
    }
    Some(Comparable::Text(
        match (name, &*text.to_ascii_lowercase()) {
            ("deleted", "true" | "1") => "true".into(),
            ("deleted", "false" | "0") => "false".into(),
            ("deleted", _) => return None,
            _ => text.into(),
        },
    ))
}

fn field(record: &Value, name: &str) -> Option<Comparable> {
    comparable(
        name,
        &text(record.get(name).filter(|value| !value.is_null())?),
    )
}

fn listed(text: &str) -> Option<Vec<&str>> {
    let values: Vec<&str> = text.split(',').map(str::trim).collect();
    (values.len() <= 500).then(|| {
        values
            .into_iter()
            .filter(|value| !value.is_empty())
            .collect()
    })
}

fn range(text: &str) -> Option<&str> {
    text.strip_prefix('[')?.strip_suffix(']')
}

/// Keeps the records that pass one filter, or gives nothing if it must be refused.
fn narrow(records: &mut Vec<&Value>, name: &str, filter: &str) -> Option<()> {
    if let Some(links) = ["standardNumber", "bibId"]
        .contains(&name)
        .then(|| format!("{name}s"))
    {
        let wanted = listed(filter)?;
        let has = |record: &Value| {
            record[&links]
                .as_array()
                .into_iter()
                .flatten()
                .any(|v| wanted.contains(&&*text(v)))
        };
        records.retain(|record| record["deleted"] != true && has(record));
    } else if filter == "null" {
        records.retain(|record| field(record, name).is_none());
    } else if let Some(range) = range(filter) {
        let (from, to) = range.split_once(',').filter(|(_, to)| !to.contains(','))?;
        let end = |text: &str| match text.trim() {
            "" => Some(None),
            text if text.len() > 255 || text.contains(char::is_control) => None,
            text => comparable(name, text).map(Some),
        };
        let (from, to) = Some((end(from)?, end(to)?)).filter(|ends| *ends != (None, None))?;
        let highest = if from.is_some() {
            Ordering::Equal
        } else {
            Ordering::Less
        };
        let within = |value: Comparable| {
            from.as_ref().is_none_or(|from| value >= *from)
                && to.as_ref().is_none_or(|to| value.cmp(to) <= highest)
        };
        records.retain(|record| field(record, name).is_some_and(within));
    } else {
        let wanted = listed(filter)?
            .into_iter()
            .map(|text| comparable(name, text))
            .collect::<Option<Vec<_>>>()?;
        records.retain(|record| field(record, name).is_some_and(|value| wanted.contains(&value)));
    }
    Some(())
}

/// What a query should give.
struct Expected<'a> {
    matches: Vec<&'a Value>,
    sorted_by: Option<&'static str>,
    offset: usize,
    limit: usize,
    with_total: bool,
}

impl Shelf {
    /// An empty service, for `bibs` or `items`.
    pub fn new(resource: &'static str) -> Self {
        let runtime = crate::paused_runtime();
        let world = runtime.block_on(async { World::new(1) });
        let streams = [
            "BIB_STREAM",
            "ITEM_STREAM",
            "BIB_BULK_STREAM",
            "ITEM_BULK_STREAM",
        ]
        .map(|name| (name, name));
        let service = world.deploy(shelfstream_catalog::start, "catalog", &streams);
        Self {
            resource,
            records: BTreeMap::new(),
            service,
            world,
            runtime,
        }
    }

    /// A request to the resource's route, with the reply's status and body.
    pub fn call(&self, method: &str, query: &str, body: &Value) -> (u16, Value) {
        let target = format!("/api/v0.1/{}?{query}", self.resource);
        let answer = self
            .runtime
            .block_on(self.service.call(method, &target, body));
        self.world.aws.take_calls();
        (answer.status, answer.body)
    }

    /// Posts a record that has `nyplSource` and `deleted`, and notes what should be stored.
    pub fn post(&mut self, mut record: Value) {
        assert_eq!(self.call("POST", "", &json!([record])).0, 200);
        let held = self.records.get(&key(&record));
        let stamped = &mut record[if held.is_some() {
            "updatedDate"
        } else {
            "createdDate"
        }];
        if stamped.is_null() {
            *stamped = json!(NOW);
        }
        if self.resource == "bibs" {
            record["barcode"] = Value::Null;
            record["controlNumber"] = json!(record["controlNumber"].as_str().unwrap_or_default());
        }
        let version = |record: &Value| {
            let deleted = record["deleted"] == true;
            (deleted, field(record, "updatedDate").filter(|_| !deleted))
        };
        if held.is_none_or(|held| version(&record) >= version(held)) {
            self.records.insert(key(&record), record);
        }
    }

    fn expected(&self, query: &BTreeMap<String, String>) -> Option<Expected<'_>> {
        let given = |name: &str| {
            query
                .get(name)
                .filter(|text| !["", "0"].contains(&text.as_str()))
        };
        let sorting = [
            "id",
            "updatedDate",
            "createdDate",
            if self.resource == "bibs" {
                "controlNumber"
            } else {
                "barcode"
            },
        ];
        let (sorting, others): (&[&str], &[&str]) = match self.resource {
            "bibs" => (&sorting, &["nyplSource", "deleted", "standardNumber"]),
            _ if given("bibId").is_some() => (&[], &["nyplSource", "bibId"]),
            _ => (&sorting, &["nyplSource", "deleted"]),
        };
        let mut matches = Vec::from_iter(self.records.values());
        for name in sorting.iter().chain(others) {
            given(name).map_or(Some(()), |filter| narrow(&mut matches, name, filter))?;
        }
        let is_bibs = self.resource == "bibs";
        matches.retain(|_| !is_bibs || given("barcode").is_none_or(|filter| filter == "null"));
        let number = |name, default| {
            query
                .get(name)
                .filter(|text| !text.is_empty())
                .map_or(Ok(default), |text| text.parse())
        };
        let limit = number(
            "limit",
            if is_bibs && given("standardNumber").is_some() {
                0
            } else {
                25
            },
        )
        .ok()?;
        Some(Expected {
            matches,
            sorted_by: sorting
                .iter()
                .copied()
                .find(|name| given(name).is_some_and(|filter| range(filter).is_some())),
            offset: number("offset", 0).ok()?,
            limit: if limit == 0 { usize::MAX } else { limit },
            with_total: given("includeTotalCount")
                .is_some_and(|text| text == "1" || text.eq_ignore_ascii_case("true")),
        })
    }

    /// Holds the reply to the model, and gives how many records it had.
    pub fn check(&self, query: &str) -> usize {
        let parameters = url::form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect();
        let (status, page) = self.call("GET", query, &Value::Null);
        let Some(Expected {
            mut matches,
            sorted_by,
            offset,
            limit,
            with_total,
        }) = self.expected(&parameters)
        else {
            assert_eq!(status, 400, "{query}");
            return 0;
        };
        if status == 422 && query.len() > 500 {
            assert!(
                text(&page["message"]).contains("too many values"),
                "{query}: {page}"
            );
            return 0;
        }
        // Ties and unsorted lists may come in any order, but a page must be its stretch of the whole list.
        let (_, whole) = self.call(
            "GET",
            &format!("{query}&offset=0&limit=0&includeTotalCount="),
            &Value::Null,
        );
        let [whole, records] = [&whole, &page]
            .map(|reply| Vec::from_iter(reply["data"].as_array().into_iter().flatten()));
        assert_eq!(
            records,
            Vec::from_iter(whole.iter().copied().skip(offset).take(limit)),
            "{query}: {page}"
        );
        assert_eq!(
            status,
            if records.is_empty() { 404 } else { 200 },
            "{query}: {page}"
        );
        if !records.is_empty() {
            let total = if with_total { matches.len() } else { 0 };
            assert_eq!(
                [&page["count"], &page["totalCount"]],
                [records.len(), total],
                "{query}"
            );
        }
        assert!(
            sorted_by.is_none_or(|name| whole.is_sorted_by_key(|record| field(record, name))),
            "{query}"
        );
        let mut found = Vec::from_iter(whole.iter().map(|record| key(record)));
        found.sort();
        assert_eq!(found, Vec::from_iter(matches.drain(..).map(key)), "{query}");
        records.len()
    }
}

fn filled(resource: &'static str) -> Shelf {
    let mut shelf = Shelf::new(resource);
    for (number, id) in ["1", "10", "2", "1", "1 a", "é"].into_iter().enumerate() {
        let day = |modulus: usize| {
            (number != modulus).then(|| format!("2026-01-0{}", 1 + number % modulus))
        };
        let code = [Some("b"), Some("ba"), None][number % 3];
        let links = &["1", "x", "y"][number % 3..];
        shelf.post(json!({
            "id": id, "nyplSource": if number == 3 { "cul" } else { "nypl" }, "deleted": number == 2,
            "updatedDate": day(4), "createdDate": day(2),
            "barcode": code, "controlNumber": code, "bibIds": links, "standardNumbers": links,
        }));
    }
    shelf
}

/// The input is a query. Its length picks bibs or items.
pub fn check(input: &[u8]) {
    thread_local!(static SHELVES: [Shelf; 2] = ["bibs", "items"].map(filled));
    SHELVES.with(|shelves| shelves[input.len() % 2].check(&String::from_utf8_lossy(input)));
}

/// Every filter and every form of value, for both resources.
pub fn seeds() -> Vec<Vec<u8>> {
    let queries = [
        "id=1,10,%C3%A9&nyplSource=nypl&deleted=false",
        "id=[1,2]&limit=2&offset=1&includeTotalCount=true",
        "updatedDate=[2026-01-02T01:00:00+01:00,]&createdDate=[,9999-12-30]",
        "createdDate=2026-01-01,2026-01-02T00:00:00.0Z&updatedDate=null",
        "controlNumber=[b,c]&standardNumber=x,y",
        "barcode=b&bibId=1,y&nyplSource=[a,]",
        "barcode=[,ba]&deleted=[0,1]",
    ];
    queries
        .into_iter()
        .flat_map(|query| [query.into(), format!("{query}&").into()])
        .collect()
}
