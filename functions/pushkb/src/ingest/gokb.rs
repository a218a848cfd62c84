//! GOKb's scroll API.

use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use shelfstream_delivery::http::{Client, Reply, Request, Url, join};
use shelfstream_delivery::{Fault, Run};

use crate::cache::Incoming;
use crate::config::Kind;

/// GOKb's own limit on a page.
pub const MAX_PAGE: usize = 5_000;
/// A full page of large records is over 10 MB.
const MAX_REPLY_BYTES: usize = 64 << 20;
/// A usual record has 3 KB.
const MAX_RECORD_BYTES: usize = 4 << 20;
const MAX_UUID_BYTES: usize = 200;

/// One reply.
pub(super) struct Page {
    pub scroll_id: Option<String>,
    /// Of the whole scroll. `hasMoreRecords` is no guide: it never turns false in a scroll of several pages.
    pub total: u64,
    pub records: Vec<Box<RawValue>>,
    /// GOKb's clock.
    pub date: Option<Timestamp>,
}

/// One source's records on its server.
pub(super) struct Scroller {
    pub client: Client,
    pub base: Url,
    pub kind: Kind,
    pub page_size: usize,
    pub timeout: Duration,
}

impl Scroller {
    /// The first page of everything changed since `from`, oldest first.
    pub async fn open(&self, run: &Run, from: Option<Timestamp>) -> Result<Page, Fault> {
        self.client.call(run, &self.request(self.page_size, &[("changedSince", from.map(second))]), page).await
    }

    /// The next page. It is asked for once only: a repeat would give the page after, and lose this one.
    pub async fn next(&self, run: &Run, scroll_id: &str) -> Result<Page, Fault> {
        let request = Request { retries: 0, ..self.request(self.page_size, &[("scrollId", Some(scroll_id.into()))]) };
        self.client.call(run, &request, page).await
    }

    /// How many records were changed from `from` up to, and not in, the second `before`.
    pub async fn count(&self, run: &Run, from: Option<Timestamp>, before: Timestamp) -> Result<u64, Fault> {
        let request = self.request(1, &[("changedSince", from.map(second)), ("changedBefore", Some(second(before)))]);
        Ok(self.client.call(run, &request, page).await?.total)
    }

    fn request(&self, size: usize, more: &[(&str, Option<String>)]) -> Request {
        let mut url = join(&self.base, &["gokb", "api", "scroll"]);
        url.query_pairs_mut()
            .append_pair("component_type", ["Package", "TitleInstancePackagePlatform"][self.kind as usize])
            .append_pair("sort", "lastUpdatedDisplay")
            .append_pair("order", "asc")
            .append_pair("scrollSize", &size.to_string())
            .extend_pairs(more.iter().filter_map(|(name, value)| Some((name, value.as_ref()?))));
        Request { timeout: self.timeout, max_reply_bytes: MAX_REPLY_BYTES, ..Request::get(url) }
    }
}

fn second(instant: Timestamp) -> String {
    format!("{instant:.0}")
}

/// GOKb sends its errors with status 200.
fn page(reply: &Reply) -> Result<Page, Fault> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Body {
        result: Option<String>,
        message: Option<String>,
        scroll_id: Option<String>,
        total: Option<u64>,
        records: Option<Vec<Box<RawValue>>>,
    }

    match reply.json()? {
        Body { result: Some(result), scroll_id, total: Some(total), records: Some(records), .. } if result == "OK" => {
            Ok(Page { scroll_id, total, records, date: reply.date() })
        }
        Body { message, .. } => Err(Fault::outage(format_args!(
            "GOKb sent no records: {:.200}",
            message.as_deref().unwrap_or("it gave no reason")
        ))),
    }
}

/// A record that cannot be cached.
pub(super) struct Unusable {
    pub uuid: Option<String>,
    pub updated: Option<Timestamp>,
    pub fault: Fault,
}

/// Finds a record's identity and time.
pub(super) fn read(raw: &RawValue, kind: Kind) -> Result<Incoming, Unusable> {
    let mut record: Value = serde_json::from_str(raw.get()).unwrap_or_default();
    let id = |name| record[name].as_str().filter(|id| (1..=MAX_UUID_BYTES).contains(&id.len())).map(str::to_owned);
    let (uuid, package) = (id("uuid"), id("tippPackageUuid").filter(|_| kind == Kind::Titles));
    let updated = record["lastUpdatedDisplay"].as_str().and_then(|text| text.parse().ok());
    let updated = updated.filter(|at| *at >= Timestamp::UNIX_EPOCH);
    let reason = match (&uuid, updated) {
        _ if !record.is_object() => "the record is not a JSON object, or is nested too deeply",
        _ if raw.get().len() > MAX_RECORD_BYTES => "the record is over 4 MiB",
        (None, _) => "the record has no usable uuid",
        (_, None) => "the record has no usable lastUpdatedDisplay",
        (Some(uuid), Some(updated)) => {
            record.sort_all_objects();
            return Ok(Incoming { uuid: uuid.clone(), updated, package, json: record.to_string() });
        }
    };
    Err(Unusable { uuid, updated, fault: Fault::rejected(reason) })
}
