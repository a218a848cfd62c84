//! Sierra's REST API.

mod canary;
mod reply;

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use shelfstream_delivery::http::{
    Client, ClientCredentials, CredentialStyle, Reply, Request, Retry, Url, join,
};
use shelfstream_delivery::secret::Secret;
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};
use shelfstream_records::Resource;

pub(crate) use self::canary::RequestKind;
use self::reply::Stamps;

/// The longest id list that is known to work.
pub const MAX_IDS_PER_CALL: usize = 250;
/// Sierra's own limit on a page.
pub const MAX_PAGE: usize = 2_000;
const MAX_REPLY_BYTES: usize = 32 << 20;
const LISTED_FIELDS: &str = "id,updatedDate,deletedDate,deleted";
/// Long enough for the second of an edit to end, on a clock that shows whole seconds.
const SETTLING: Duration = Duration::from_secs(2);
/// A record that is edited without pause must still get through.
const MAX_REREADS: usize = 3;

/// Which records a listing holds. Both ends of a range are inclusive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Selection {
    /// Every record and tombstone.
    Everything,
    /// Those last edited in this time.
    Updated(Timestamp, Timestamp),
    /// Those deleted on these days.
    Deleted(Date, Date),
}

impl std::fmt::Display for Selection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Everything => f.write_str("every record and tombstone"),
            Self::Updated(from, to) => write!(f, "edits from {from:.0} to {to:.0}"),
            Self::Deleted(from, to) => write!(f, "deletions from {from} to {to}"),
        }
    }
}

/// A record as a listing shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listed {
    /// The record number.
    pub id: u64,
    /// The last edit. Tombstones have none.
    pub updated: Option<Timestamp>,
    /// The day of its deletion.
    pub deleted: Option<Date>,
}

/// One page of a selection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Page {
    pub from_id: u64,
    /// The highest record number to look at, if there is one.
    pub to_id: Option<u64>,
    pub limit: usize,
}

/// Records to fetch by id.
#[derive(Clone, Copy)]
pub(crate) struct Fetch<'a> {
    pub resource: Resource,
    pub fields: &'a str,
    pub retry: Retry,
}

/// The records of one reply.
struct Fetched<T> {
    records: Vec<(u64, T)>,
    /// The ids of those that were read in the second of their last edit.
    too_fresh: Vec<u64>,
}

/// One Sierra server.
pub struct Sierra {
    client: Client,
    base: Url,
    timeout: Duration,
}

impl Sierra {
    /// The server at `SIERRA_URL`, with the credentials in `SIERRA_SECRET`.
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        let base = settings.url("SIERRA_URL")?;
        let secret = Secret::new(backends.vault(), settings.text("SIERRA_SECRET")?);
        let login = ClientCredentials {
            url: join(&base, &["token"]),
            secret,
            style: CredentialStyle::Basic,
        };
        let timeout = settings.seconds("SIERRA_TIMEOUT_SECONDS", 60, 1..=600)?;
        Ok(Self {
            client: Client::with_login(backends.transport(), login),
            base,
            timeout,
        })
    }

    /// The server's clock, which is the one that stamps its records.
    pub async fn clock(&self, invocation: &Invocation) -> Result<Timestamp, Fault> {
        let judge = |reply: &Reply| match reply.date() {
            _ if !reply.status.is_success() => Err(reply::fault(reply)),
            Some(now) => Ok(now),
            None => Err(Fault::misconfigured(
                "the reply has no Date header, so Sierra's clock is unknown",
            )),
        };
        self.call(
            invocation,
            self.request(&["info", "token"], &[], Retry::Always),
            judge,
        )
        .await
    }

    /// The next page of a selection, from record number `from_id` up. Only an empty page ends the walk: a server may
    /// cut a page short of `limit`.
    pub async fn list(
        &self,
        invocation: &Invocation,
        resource: Resource,
        selection: Selection,
        from_id: u64,
        limit: usize,
    ) -> Result<Vec<Listed>, Fault> {
        let page = Page {
            from_id,
            to_id: None,
            limit,
        };
        self.list_page(invocation, resource, selection, page, Retry::Always)
            .await
    }

    pub(crate) async fn list_page(
        &self,
        invocation: &Invocation,
        resource: Resource,
        selection: Selection,
        page: Page,
        retry: Retry,
    ) -> Result<Vec<Listed>, Fault> {
        let to_id = page.to_id.map(|id| id.to_string()).unwrap_or_default();
        let mut query = vec![
            ("id", format!("[{},{to_id}]", page.from_id)),
            ("limit", page.limit.to_string()),
            ("fields", LISTED_FIELDS.into()),
        ];
        match selection {
            Selection::Everything => {}
            Selection::Updated(from, to) => {
                query.push(("updatedDate", format!("[{from:.0},{to:.0}]")))
            }
            Selection::Deleted(from, to) => query.push(("deletedDate", format!("[{from},{to}]"))),
        }
        let request = self.request(&[resource.plural()], &query, retry);
        let judge = |reply: &Reply| {
            reply::with_entries(reply, |entries| reply::listing(entries, page.from_id))
        };
        self.call(invocation, request, judge).await
    }

    /// Fetches records by id, as a rule in one call, and hands each to `read` as JSON text. Unknown ids are just not
    /// there.
    ///
    /// A server can cut a reply short without saying so. So the ids that a reply left out are asked for again, and
    /// one is absent only when a call finds nothing at all.
    pub(crate) async fn fetch<T: Send>(
        &self,
        invocation: &Invocation,
        fetch: Fetch<'_>,
        ids: &[u64],
        read: &(impl Fn(u64, &str) -> T + Sync),
    ) -> Result<Vec<(u64, T)>, Fault> {
        let mut missing = BTreeSet::from_iter(ids.iter().copied());
        let mut records = Vec::with_capacity(ids.len());
        while !missing.is_empty() {
            let ids = Vec::from_iter(missing.iter().copied());
            let found = self.fetch_settled(invocation, fetch, ids, read).await?;
            if found.is_empty() {
                break;
            }
            records.extend(found.into_iter().filter(|(id, _)| missing.remove(id)));
        }
        Ok(records)
    }

    /// Versions are dated to the second, so nothing downstream can order two of one second. If a bib is edited at
    /// 10:00:00.2 and again at 10:00:00.9, a copy read in between looks as new as the last. So a record that was read
    /// in the second of its last edit is read again once that second is over.
    async fn fetch_settled<T: Send>(
        &self,
        invocation: &Invocation,
        fetch: Fetch<'_>,
        mut ids: Vec<u64>,
        read: &(impl Fn(u64, &str) -> T + Sync),
    ) -> Result<Vec<(u64, T)>, Fault> {
        let mut records = Vec::new();
        for _ in 0..MAX_REREADS {
            let mut fetched = self.fetch_once(invocation, fetch, &ids, read).await?;
            ids = fetched.too_fresh;
            fetched.records.retain(|(id, _)| !ids.contains(id));
            records.extend(fetched.records);
            if ids.is_empty() {
                return Ok(records);
            }
            tokio::time::sleep(SETTLING.min(invocation.time_left())).await;
        }
        records.extend(
            self.fetch_once(invocation, fetch, &ids, read)
                .await?
                .records,
        );
        Ok(records)
    }

    async fn fetch_once<T: Send>(
        &self,
        invocation: &Invocation,
        fetch: Fetch<'_>,
        ids: &[u64],
        read: &(impl Fn(u64, &str) -> T + Sync),
    ) -> Result<Fetched<T>, Fault> {
        let list = ids.iter().map(u64::to_string).collect::<Vec<_>>().join(",");
        // Without a limit, Sierra returns the first 50 and says nothing of the rest.
        let query = [
            ("id", list),
            ("limit", ids.len().to_string()),
            ("fields", fetch.fields.into()),
        ];
        let request = self.request(&[fetch.resource.plural()], &query, fetch.retry);
        let asked = invocation.now();
        let sort = |entries: &[&RawValue], answered: Option<Timestamp>| {
            let mut fetched = Fetched {
                records: Vec::with_capacity(entries.len()),
                too_fresh: Vec::new(),
            };
            for entry in entries {
                let stamps = Stamps::of(entry)?;
                let id = stamps.id()?;
                if !ids.contains(&id) {
                    let why = format_args!("record {id} came back and was not asked for");
                    return Err(Fault::misconfigured(why));
                }
                if answered.is_some_and(|at| stamps.edited_near(at, invocation.since(asked))) {
                    fetched.too_fresh.push(id);
                }
                fetched.records.push((id, read(id, entry.get())));
            }
            Ok(fetched)
        };
        let judge =
            |reply: &Reply| reply::with_entries(reply, |entries| sort(entries, reply.date()));
        self.call(invocation, request, judge).await
    }

    /// Once Sierra says that its rate limit is reached, it refuses for minutes, so that is not retried.
    async fn call<T>(
        &self,
        invocation: &Invocation,
        request: Request,
        judge: impl Fn(&Reply) -> Result<T, Fault> + Send + Sync,
    ) -> Result<T, Fault> {
        let judge = |reply: &Reply| match reply::rate_limit(reply) {
            Some(fault) => Ok(Answer::RateLimited(fault)),
            None => judge(reply).map(Answer::Given),
        };
        match self.client.call(invocation, &request, judge).await? {
            Answer::Given(value) => Ok(value),
            Answer::RateLimited(mut fault) => {
                fault.reason = format!("{}: {}", request.describe(), fault.reason);
                Err(fault)
            }
        }
    }

    fn request(&self, path: &[&str], query: &[(&str, String)], retry: Retry) -> Request {
        let mut url = join(&self.base, path);
        // Every value is a number, a date or a checked field list. Encoded commas would lengthen a list by a quarter.
        let pairs: Vec<String> = query
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        let encoded = pairs.join("&").replace('[', "%5B").replace(']', "%5D");
        url.set_query(Some(encoded.as_str()).filter(|query| !query.is_empty()));
        Request {
            timeout: self.timeout,
            max_reply_bytes: MAX_REPLY_BYTES,
            retry,
            ..Request::get(url)
        }
    }
}

enum Answer<T> {
    Given(T),
    RateLimited(Fault),
}

/// A record number: digits only, and small enough that the next one exists.
pub fn parse_id(text: &str) -> Option<u64> {
    (text.len() <= 18 && text.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| text.parse().ok())?
}
