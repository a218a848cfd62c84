//! Sierra's REST API.

use std::time::Duration;

use http::StatusCode;
use jiff::Timestamp;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use shelfstream_delivery::http::{
    Client, ClientCredentials, CredentialStyle, Reply, Request, Url, join,
};
use shelfstream_delivery::secret::Secret;
use shelfstream_delivery::{Backends, Fault, FaultKind, Invocation, SettingError, Settings, json};
use shelfstream_records::Resource;

/// The longest id list that is known to work.
pub const MAX_IDS_PER_CALL: usize = 250;
/// Sierra's own limit on a page.
pub const MAX_PAGE: usize = 2_000;
const MAX_REPLY_BYTES: usize = 32 << 20;
const NOT_FOUND: u32 = 107;
const THROTTLED: u32 = 138;
/// How many of Sierra's first records are tried as proof that it serves any.
const WITNESSES: usize = 3;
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
            _ if !reply.status.is_success() => Err(fault(reply)),
            Some(now) => Ok(now),
            None => Err(Fault::misconfigured(
                "the reply has no Date header, so Sierra's clock is unknown",
            )),
        };
        self.client
            .call(invocation, &self.request(&["info", "token"], &[]), judge)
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
        let mut query = vec![
            ("id", format!("[{from_id},]")),
            ("limit", limit.to_string()),
            ("fields", "id,updatedDate,deletedDate,deleted".into()),
        ];
        match selection {
            Selection::Everything => {}
            Selection::Updated(from, to) => {
                query.push(("updatedDate", format!("[{from:.0},{to:.0}]")))
            }
            Selection::Deleted(from, to) => query.push(("deletedDate", format!("[{from},{to}]"))),
        }
        let request = self.request(&[resource.plural()], &query);
        self.client
            .call(invocation, &request, |reply| {
                listing(&entries(reply)?, from_id)
            })
            .await
    }

    /// Fetches records by id, as a rule in one call, and hands each to `read` as JSON text. Unknown ids are just not
    /// there.
    ///
    /// Versions are dated to the second, so nothing downstream can order two of one second. A record that was read in
    /// the second of its last edit is therefore read again once that second is over.
    pub async fn fetch<T>(
        &self,
        invocation: &Invocation,
        resource: Resource,
        ids: &[u64],
        fields: &str,
        read: impl Fn(u64, &str) -> T + Send + Sync,
    ) -> Result<Vec<T>, Fault> {
        let (mut records, mut ids) = (Vec::new(), ids.to_vec());
        for rereads in 0..=MAX_REREADS {
            let list = ids.iter().map(u64::to_string).collect::<Vec<_>>().join(",");
            // Without a limit, Sierra returns the first 50 and says nothing of the rest.
            let query = [
                ("id", list),
                ("limit", ids.len().to_string()),
                ("fields", fields.into()),
            ];
            let asked = invocation.now();
            let judge = |reply: &Reply| {
                let (mut settled, mut unsettled) = (Vec::new(), Vec::new());
                let answered = reply.date().filter(|_| rereads < MAX_REREADS);
                for entry in entries(reply)? {
                    let stamps = Stamps::of(entry)?;
                    match stamps.id()? {
                        id if !ids.contains(&id) => {
                            let why = format_args!("record {id} came back and was not asked for");
                            return Err(Fault::misconfigured(why));
                        }
                        id if answered
                            .is_some_and(|at| stamps.edited_near(at, invocation.since(asked))) =>
                        {
                            unsettled.push(id)
                        }
                        id => settled.push(read(id, entry.get())),
                    }
                }
                Ok((settled, unsettled))
            };
            let (settled, unsettled) = self
                .client
                .call(
                    invocation,
                    &self.request(&[resource.plural()], &query),
                    judge,
                )
                .await?;
            records.extend(settled);
            ids = unsettled;
            if ids.is_empty() {
                break;
            }
            tokio::time::sleep(SETTLING.min(invocation.time_left())).await;
        }
        Ok(records)
    }

    /// Whether the server answers for these fields at all, tried on its first records and on one above `above`.
    /// Gives nothing if it has too few records to tell.
    pub async fn witness(
        &self,
        invocation: &Invocation,
        resource: Resource,
        fields: &str,
        above: u64,
    ) -> Option<Result<(), Fault>> {
        let refusal = match self.fetch_first(invocation, resource, 0, fields).await {
            Err(refusal) if refusal.kind == FaultKind::SuspectInput => refusal,
            answer => return Some(answer.map(drop)),
        };
        // The very first may be a bad one, and would then block the stream for good.
        match self
            .fetch_first(invocation, resource, above + 1, fields)
            .await
        {
            Ok(true) => return Some(Ok(())),
            Err(fault) if fault.kind != FaultKind::SuspectInput => return Some(Err(fault)),
            _ => {}
        }
        let mut from = 0;
        for _ in 1..WITNESSES {
            let Ok(Some(refused)) = self.first_live(invocation, resource, from, "id").await else {
                break;
            };
            from = refused + 1;
            match self.fetch_first(invocation, resource, from, fields).await {
                Ok(false) => return None,
                Err(fault) if fault.kind == FaultKind::SuspectInput => {}
                answer => return Some(answer.map(drop)),
            }
        }
        Some(Err(refusal))
    }

    /// Asks for the first live record from `from_id` up, to see whether the server answers for these fields at all.
    /// Gives whether there is one.
    pub async fn fetch_first(
        &self,
        invocation: &Invocation,
        resource: Resource,
        from_id: u64,
        fields: &str,
    ) -> Result<bool, Fault> {
        Ok(self
            .first_live(invocation, resource, from_id, fields)
            .await?
            .is_some())
    }

    async fn first_live(
        &self,
        invocation: &Invocation,
        resource: Resource,
        from_id: u64,
        fields: &str,
    ) -> Result<Option<u64>, Fault> {
        let from = format!("[{from_id},]");
        let query = [
            ("id", from),
            ("limit", "1".into()),
            ("deleted", "false".into()),
            ("fields", fields.into()),
        ];
        let request = self.request(&[resource.plural()], &query);
        self.client
            .call(invocation, &request, |reply| {
                entries(reply)?
                    .first()
                    .map(|entry| Stamps::of(entry)?.id())
                    .transpose()
            })
            .await
    }

    fn request(&self, path: &[&str], query: &[(&str, String)]) -> Request {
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
            ..Request::get(url)
        }
    }
}

/// A record number: digits only, and small enough that the next one exists.
pub fn parse_id(text: &str) -> Option<u64> {
    (text.len() <= 18 && text.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| text.parse().ok())?
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Stamps {
    id: serde_json::Value,
    #[serde(default)]
    updated_date: serde_json::Value,
    #[serde(default)]
    created_date: serde_json::Value,
    #[serde(default)]
    deleted_date: serde_json::Value,
}

impl Stamps {
    fn of(entry: &RawValue) -> Result<Self, Fault> {
        json::parse(entry.get().as_bytes()).map_err(|_| Fault::outage("an entry has no id"))
    }

    /// Whether the second of its last edit may not have been over during a call that took `took` until `answered`.
    /// Not so for a new record, which the poller does not name that soon.
    fn edited_near(&self, answered: Timestamp, took: Duration) -> bool {
        let edited = self
            .updated_date
            .as_str()
            .and_then(|text| text.parse::<Timestamp>().ok());
        let age = edited.map(|edited| answered.duration_since(edited).as_secs_f64());
        self.updated_date != self.created_date
            && age.is_some_and(|age| (-1.0..1.0 + took.as_secs_f64()).contains(&age))
    }

    fn id(&self) -> Result<u64, Fault> {
        parse_id(self.id.to_string().trim_matches('"'))
            .ok_or_else(|| Fault::outage("an entry's id is not a record number"))
    }
}

/// The cursor is the last id plus one, which skips nothing only if the page is in order and starts where it was told.
fn listing(entries: &[&RawValue], from_id: u64) -> Result<Vec<Listed>, Fault> {
    let mut lowest = from_id;
    let listed = entries.iter().map(|entry| {
        let stamps = Stamps::of(entry)?;
        let id = stamps.id()?;
        if id < lowest {
            return Err(Fault::misconfigured(format_args!(
                "record {id} is out of order, so paging by id is not safe"
            )));
        }
        lowest = id + 1;
        // A date that cannot be read is the record's problem, and a later stage parks it.
        let updated = stamps
            .updated_date
            .as_str()
            .and_then(|text| text.parse().ok());
        Ok(Listed {
            id,
            updated,
            deleted: stamps
                .deleted_date
                .as_str()
                .and_then(|text| text.parse().ok()),
        })
    });
    listed.collect()
}

#[derive(Default, Deserialize)]
struct Problem {
    code: Option<u32>,
    name: Option<String>,
}

impl Problem {
    fn of(reply: &Reply) -> Self {
        json::parse(&reply.body).unwrap_or_default()
    }
}

/// "Nothing matched" is a 200 with no entries or a 404 with code 107. Any other 404 is a wrong address.
fn entries(reply: &Reply) -> Result<Vec<&RawValue>, Fault> {
    #[derive(Deserialize)]
    struct List<'a> {
        #[serde(borrow)]
        entries: Vec<&'a RawValue>,
    }

    match reply.status {
        StatusCode::OK => reply.json().map(|list: List| list.entries),
        StatusCode::NOT_FOUND if Problem::of(reply).code == Some(NOT_FOUND) => Ok(Vec::new()),
        _ => Err(fault(reply)),
    }
}

fn fault(reply: &Reply) -> Fault {
    let Problem { code, name } = Problem::of(reply);
    let mut fault = reply.fault();
    if code == Some(THROTTLED) || name.as_deref() == Some("Rate exceeded for endpoint") {
        fault.kind = FaultKind::Outage;
    }
    if let Some(code) = code {
        // The name is one of a fixed set, unlike the description, which can quote data.
        fault.reason = format!(
            "{}, Sierra error {code} ({:.80})",
            fault.reason,
            name.unwrap_or_default()
        );
    }
    fault
}
