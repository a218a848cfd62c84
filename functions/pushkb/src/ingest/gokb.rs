//! GOKb's scroll API.

use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use shelfstream_delivery::http::{Client, Reply, Request, Retry, Url, join, parse_base_url};
use shelfstream_delivery::{Backends, Fault, Invocation, Origin, SettingError, Settings};

use super::pass::{Pass, Scroll, Tally};
use crate::cache::Incoming;
use crate::config::{Config, Kind, Source};

/// GOKb's own limit on a page.
const MAX_PAGE: usize = 5_000;
/// A full page of large records is over 10 MB.
const MAX_REPLY_BYTES: usize = 64 << 20;
/// A usual record has 3 KB.
const MAX_RECORD_BYTES: usize = 4 << 20;
const MAX_UUID_BYTES: usize = 200;

/// One reply.
pub(crate) struct Page {
    pub scroll_id: Option<String>,
    /// Of the whole scroll. `hasMoreRecords` is no guide: it never turns false in a scroll of several pages.
    pub total: u64,
    pub records: Vec<Box<RawValue>>,
    /// GOKb's clock.
    pub date: Option<Timestamp>,
}

/// What GOKb has under one uuid.
pub(crate) enum Lookup {
    Found(Incoming),
    Unusable(Unusable),
    Absent,
}

/// How GOKb servers are read.
#[derive(Clone)]
pub(crate) struct Reader {
    client: Client,
    pub page_size: usize,
    /// How long after its timestamp a record may first be seen.
    pub overlap: Duration,
    timeout: Duration,
}

impl Reader {
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self {
            client: Client::new(backends.transport()),
            page_size: settings.number("PAGE_SIZE", 1_000, 1..=MAX_PAGE)?,
            overlap: settings.seconds("OVERLAP_SECONDS", 1_800, 0..=30 * 86_400)?,
            timeout: settings.seconds("GOKB_TIMEOUT_SECONDS", 120, 1..=600)?,
        })
    }

    pub fn of(&self, config: &Config, source: &Source) -> Result<Scroller, Fault> {
        let gokb = config
            .gokbs
            .get(&source.gokb)
            .ok_or_else(|| Fault::misconfigured("its GOKb server is gone"))?;
        let base = parse_base_url(&gokb.base_url).map_err(Fault::misconfigured)?;
        let Self {
            client,
            page_size,
            overlap,
            timeout,
        } = self.clone();
        Ok(Scroller {
            client,
            base,
            kind: source.kind,
            page_size,
            overlap,
            timeout,
        })
    }
}

/// One source's records on its server.
pub(crate) struct Scroller {
    client: Client,
    base: Url,
    pub kind: Kind,
    pub page_size: usize,
    overlap: Duration,
    timeout: Duration,
}

impl Scroller {
    /// Starts a scroll, as far on as is proven safe.
    pub async fn begin(&self, invocation: &Invocation, pass: &mut Pass) -> Result<Page, Fault> {
        if let Some((second, ours)) = pass.shortcut()
            && self.count(invocation, pass.from, second).await? <= ours
            && self.sorts(invocation, pass.from).await?
        {
            pass.skip_to(second, self.overlap);
        }
        let page = self.open(invocation, pass.from).await?;
        if page.records.is_empty() && page.total > 0 {
            return Err(Fault::outage(format_args!(
                "GOKb counts {} records and sent none",
                page.total
            )));
        }
        pass.tally = Tally::default();
        pass.snapshot = Some(page.date.unwrap_or(invocation.now()));
        Ok(page)
    }

    pub async fn advance(
        &self,
        invocation: &Invocation,
        pass: &mut Pass,
        scroll: &Scroll,
    ) -> Result<Page, Fault> {
        let page = self.next(invocation, &scroll.id).await?;
        if page.records.is_empty() {
            // Something between us and GOKb repeated a request, and so skipped a page.
            pass.missed_a_page();
            return Err(Fault::outage(format_args!(
                "the scroll ended before all its {} records were read",
                scroll.total
            )));
        }
        Ok(Page {
            total: scroll.total,
            ..page
        })
    }

    /// The first record, and how many there are.
    pub async fn sample(&self, invocation: &Invocation) -> Result<Page, Fault> {
        self.client
            .call(invocation, &self.request(1, &[]), page)
            .await
    }

    /// Asks for a page of one record, which shows whether the server is up.
    pub async fn send_canary(&self, invocation: &Invocation) -> Result<(), Fault> {
        let request = Request {
            retry: Retry::WhenBusy,
            ..self.request(1, &[])
        };
        self.client.call(invocation, &request, page).await.map(drop)
    }

    /// One record as it is now, if GOKb has it. Its time is no later than GOKb's clock.
    pub async fn find(&self, invocation: &Invocation, uuid: &str) -> Result<Lookup, Fault> {
        let found = self
            .client
            .call(
                invocation,
                &self.request(1, &[("uuid", Some(uuid.into()))]),
                page,
            )
            .await?;
        let now = found.date.unwrap_or(invocation.now());
        match found.records.first().map(|raw| read(raw, self.kind)) {
            None if found.total == 0 => Ok(Lookup::Absent),
            Some(Ok(record)) if record.uuid == uuid => Ok(Lookup::Found(Incoming {
                updated: record.updated.min(now),
                ..record
            })),
            Some(Err(unusable)) if unusable.uuid.as_deref() == Some(uuid) => {
                Ok(Lookup::Unusable(unusable))
            }
            _ => Err(Fault::outage(
                "GOKb was asked for one uuid, and did not answer with that record",
            )),
        }
    }

    /// The first page of everything changed since `from`, oldest first.
    async fn open(&self, invocation: &Invocation, from: Option<Timestamp>) -> Result<Page, Fault> {
        self.client
            .call(
                invocation,
                &self.request(self.page_size, &[("changedSince", from.map(second))]),
                page,
            )
            .await
    }

    /// The next page. It is asked for once only: a repeat would give the page after, and lose this one.
    async fn next(&self, invocation: &Invocation, scroll_id: &str) -> Result<Page, Fault> {
        let request = Request {
            retries: 0,
            ..self.request(self.page_size, &[("scrollId", Some(scroll_id.into()))])
        };
        self.client.call(invocation, &request, page).await
    }

    /// How many records were changed from `from` up to, and not in, the second `before`.
    async fn count(
        &self,
        invocation: &Invocation,
        from: Option<Timestamp>,
        before: Timestamp,
    ) -> Result<u64, Fault> {
        let request = self.request(
            1,
            &[
                ("changedSince", from.map(second)),
                ("changedBefore", Some(second(before))),
            ],
        );
        Ok(self.client.call(invocation, &request, page).await?.total)
    }

    /// Whether the server is seen to honour the order: its first record differs between the two directions.
    ///
    /// A count cannot show that. Say that a server that does not sort gave us A (changed at 10:01) and B (10:02), and
    /// still had C (09:00) when the scroll was lost. We have one record from before 10:02. A is then edited, so GOKb
    /// counts one too, which is C. The counts agree, and going on from 10:02 would lose C.
    async fn sorts(&self, invocation: &Invocation, from: Option<Timestamp>) -> Result<bool, Fault> {
        let request = |order| self.ordered(order, 1, &[("changedSince", from.map(second))]);
        let time_of_first = |page: &Page| match read(page.records.first()?, self.kind) {
            Ok(record) => Some(record.updated),
            Err(unusable) => unusable.updated,
        };
        // Newest first, so that an edit between the two cannot pass for a difference.
        let newest = self.client.call(invocation, &request("desc"), page).await?;
        let oldest = self.client.call(invocation, &request("asc"), page).await?;
        Ok(newest.total <= oldest.total && time_of_first(&oldest) < time_of_first(&newest))
    }

    fn request(&self, size: usize, more: &[(&str, Option<String>)]) -> Request {
        self.ordered("asc", size, more)
    }

    fn ordered(&self, order: &str, size: usize, more: &[(&str, Option<String>)]) -> Request {
        let component_type = match self.kind {
            Kind::Packages => "Package",
            Kind::Titles => "TitleInstancePackagePlatform",
        };
        let mut url = join(&self.base, &["gokb", "api", "scroll"]);
        url.query_pairs_mut()
            .append_pair("component_type", component_type)
            .append_pair("sort", "lastUpdatedDisplay")
            .append_pair("order", order)
            .append_pair("scrollSize", &size.to_string())
            .extend_pairs(
                more.iter()
                    .filter_map(|(name, value)| Some((name, value.as_ref()?))),
            );
        Request {
            timeout: self.timeout,
            max_reply_bytes: MAX_REPLY_BYTES,
            ..Request::get(url)
        }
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
        Body {
            result: Some(result),
            scroll_id,
            total: Some(total),
            records: Some(records),
            ..
        } if result == "OK" => Ok(Page {
            scroll_id,
            total,
            records,
            date: reply.date(),
        }),
        Body { message, .. } => {
            let fault = Fault::outage("GOKb sent no records").caused_by(Origin::Request);
            Err(fault.with_detail(message.as_deref().unwrap_or("it gave no reason")))
        }
    }
}

/// A record that cannot be cached.
pub(crate) struct Unusable {
    pub uuid: Option<String>,
    pub updated: Option<Timestamp>,
    pub fault: Fault,
}

/// Finds a record's identity and time.
pub(crate) fn read(raw: &RawValue, kind: Kind) -> Result<Incoming, Unusable> {
    let mut record: Value = serde_json::from_str(raw.get()).unwrap_or_default();
    let id = |name| {
        record[name]
            .as_str()
            .filter(|id| (1..=MAX_UUID_BYTES).contains(&id.len()))
            .map(str::to_owned)
    };
    let uuid = id("uuid");
    let package = id("tippPackageUuid").filter(|_| kind == Kind::Titles);
    let updated = record["lastUpdatedDisplay"]
        .as_str()
        .and_then(|text| text.parse().ok());
    let updated = updated.filter(|at| *at >= Timestamp::UNIX_EPOCH);
    let reason = match (&uuid, updated) {
        _ if !record.is_object() => "the record is not a JSON object, or is nested too deeply",
        _ if raw.get().len() > MAX_RECORD_BYTES => "the record is over 4 MiB",
        (None, _) => "the record has no usable uuid",
        (_, None) => "the record has no usable lastUpdatedDisplay",
        (Some(uuid), Some(updated)) => {
            record.sort_all_objects();
            return Ok(Incoming {
                uuid: uuid.clone(),
                updated,
                package,
                json: record.to_string(),
            });
        }
    };
    Err(Unusable {
        uuid,
        updated,
        fault: Fault::bad_input(reason),
    })
}
