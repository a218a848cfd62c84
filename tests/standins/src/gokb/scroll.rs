//! Opening and advancing scrolls.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::Kind;
use super::index::{Entry, Index, UNDATED};
use crate::clock::{after, has_form};
use crate::{Seen, reply};

const MAX_SIZE: usize = 5000;
const LIFETIME: Duration = Duration::from_secs(15 * 60);
/// Each optional filter: its names, and the fields that it looks at.
const FILTERS: [(&[&str], &[&str]); 10] = [
    (&["status"], &["status"]),
    (&["uuid"], &["uuid"]),
    (&["tippPackage", "pkg", "package"], &["tippPackageUuid"]),
    (&["listStatus"], &["listStatus"]),
    (&["editStatus"], &["editStatus"]),
    (&["global"], &["global"]),
    (&["contentType"], &["contentType"]),
    (&["curatoryGroup"], &["curatoryGroups"]),
    (&["provider"], &["provider", "providerUuid"]),
    (
        &["platform"],
        &[
            "nominalPlatform",
            "nominalPlatformUuid",
            "hostPlatform",
            "hostPlatformUuid",
        ],
    ),
];

#[derive(Default)]
pub(super) struct Scrolls {
    pub(super) open: HashMap<String, Scroll>,
    pub(super) ignore_sort: bool,
    pub(super) seed: u64,
    opened: u64,
}

pub(super) struct Scroll {
    unread: std::vec::IntoIter<Arc<Entry>>,
    total: usize,
    page_size: usize,
    expires: Timestamp,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Page<'a> {
    result: &'a str,
    scroll_size: usize,
    last_page: u32,
    scroll_id: &'a str,
    has_more_records: bool,
    total: usize,
    records: Vec<&'a RawValue>,
    size: usize,
}

impl Scrolls {
    pub(super) fn answer(
        &mut self,
        indexes: &[Index; 2],
        request: &Seen,
        now: Timestamp,
    ) -> Response {
        let refusal =
            |message: &str| reply::json(200, &json!({"result": "ERROR", "message": message}));
        let index = match param(request, "component_type").or(param(request, "componentType")) {
            Some("Package") => &indexes[Kind::Package as usize],
            Some("TitleInstancePackagePlatform" | "TIPP") => &indexes[Kind::Tipp as usize],
            Some("Org" | "Platform" | "Journal" | "Book" | "Database" | "Other") => {
                &Index::default()
            }
            Some(other) => {
                return refusal(&format!(
                    "Error. Wrong 'component_type' specification: {other}"
                ));
            }
            None => return refusal("Error. Needs 'component_type'/ specification."),
        };
        let size = match param(request, "scrollSize").map_or(Ok(MAX_SIZE), str::parse) {
            Ok(size @ 1..=MAX_SIZE) => size,
            Ok(0) | Err(_) => {
                return reply::json(
                    400,
                    &json!({"result": "ERROR", "message": "Bad scrollSize", "cause": null}),
                );
            }
            Ok(_) => return refusal("Maximum scrollSize is 5000!"),
        };
        let page = self.advance(index, request, size, now);
        page.unwrap_or_else(|| reply::json(200, &json!({"result": "ERROR", "scrollSize": size})))
    }

    fn advance(
        &mut self,
        index: &Index,
        request: &Seen,
        size: usize,
        now: Timestamp,
    ) -> Option<Response> {
        self.open.retain(|_, scroll| now < scroll.expires);
        let (id, last_page) = match param(request, "scrollId") {
            Some(id) => (
                id.to_owned(),
                param(request, "lastPage")
                    .and_then(|n| n.parse().ok())
                    .unwrap_or(0_u32),
            ),
            None => (self.begin(index, request, size, now)?, 0),
        };
        let scroll = self.open.get_mut(&id)?;
        scroll.expires = after(now, LIFETIME);
        let entries: Vec<_> = scroll.unread.by_ref().take(scroll.page_size).collect();
        let page = Page {
            result: "OK",
            scroll_size: size,
            last_page: if last_page > 0 {
                last_page.saturating_add(1)
            } else {
                0
            },
            scroll_id: &id,
            // The real formula: it takes no account of how much has been read.
            has_more_records: scroll.total > size,
            total: scroll.total,
            records: entries.iter().map(|entry| &*entry.json).collect(),
            size: entries.len(),
        };
        Some(reply::json(200, &page))
    }

    fn begin(
        &mut self,
        index: &Index,
        request: &Seen,
        page_size: usize,
        now: Timestamp,
    ) -> Option<String> {
        let (since, before) = (
            param(request, "changedSince"),
            param(request, "changedBefore"),
        );
        let seconds =
            since.map_or(Some(i64::MIN), second)?..before.map_or(Some(UNDATED), second)?;
        let bounded = since.or(before).is_some();
        let mut entries = index.select(bounded.then_some(seconds));
        filter(&mut entries, request);

        self.opened += 1;
        let mut random = fastrand::Rng::with_seed(self.seed.rotate_left(32) ^ self.opened);
        if self.ignore_sort {
            entries.sort_by_key(|entry| entry.serial);
        } else if param(request, "sort").map_or(bounded, |key| key == "lastUpdatedDisplay") {
            if param(request, "order") == Some("desc") {
                let dated = entries.partition_point(|entry| entry.second != UNDATED);
                entries[..dated].reverse();
            }
            entries
                .chunk_by_mut(|a, b| a.second == b.second)
                .for_each(|ties| random.shuffle(ties));
        } else {
            random.shuffle(&mut entries);
        }
        // The `+` catches a client that does not encode the id.
        let id = format!("c2Nyb2xs+{}/{:08x}==", self.opened, random.u32(..));
        let scroll = Scroll {
            total: entries.len(),
            unread: entries.into_iter(),
            page_size,
            expires: now,
        };
        self.open.insert(id.clone(), scroll);
        Some(id)
    }
}

fn param<'a>(request: &'a Seen, name: &str) -> Option<&'a str> {
    request.param(name).filter(|value| !value.is_empty())
}

fn second(text: &str) -> Option<i64> {
    let full = if has_form(text, "0000-00-00T00:00:00Z") {
        text.to_owned()
    } else if has_form(text, "0000-00-00 00:00:00") {
        text.replace(' ', "T") + "Z"
    } else if has_form(text, "0000-00-00") {
        format!("{text}T00:00:00Z")
    } else {
        return None;
    };
    full.parse::<Timestamp>().ok().map(|time| time.as_second())
}

fn filter(entries: &mut Vec<Arc<Entry>>, request: &Seen) {
    for (names, fields) in FILTERS {
        let given = request
            .query
            .iter()
            .filter(|(name, value)| names.contains(&name.as_str()) && !value.is_empty());
        let wanted: Vec<_> = given
            .map(|(_, value)| Value::from(value.as_str()))
            .collect();
        if wanted.is_empty() {
            continue;
        }
        let matches = |field: &Value| match field {
            Value::Array(values) => values.iter().any(|value| wanted.contains(value)),
            value => wanted.contains(value),
        };
        entries.retain(|entry| {
            let record = entry.value();
            fields.iter().any(|field| matches(&record[field]))
        });
    }
}
