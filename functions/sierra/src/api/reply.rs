//! Reading Sierra's replies.

use std::borrow::Cow;
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::value::RawValue;
use shelfstream_delivery::http::Reply;
use shelfstream_delivery::{Fault, FaultKind, Origin, json};

use super::{Listed, parse_id};

const NOT_FOUND: u32 = 107;
const RATE_EXCEEDED: u32 = 138;

/// An entry's id and dates.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Stamps {
    id: serde_json::Value,
    #[serde(default)]
    updated_date: serde_json::Value,
    #[serde(default)]
    deleted_date: serde_json::Value,
}

impl Stamps {
    pub fn of(entry: &RawValue) -> Result<Self, Fault> {
        json::parse(entry.get().as_bytes()).map_err(|_| unusable("an entry has no id"))
    }

    /// Whether the second of its last edit may not have been over when Sierra read it.
    ///
    /// Say that the reply is dated 10:00:07 and the call took 2 s. The date is cut to the second, so Sierra read the
    /// record no earlier than 10:00:05. An edit of 10:00:04 was over by then, and one of 10:00:05 or later may not
    /// have been. One that is dated well after the reply comes from a wrong clock, and waiting would not help.
    pub fn edited_near(&self, answered: Timestamp, took: Duration) -> bool {
        let edited = self
            .updated_date
            .as_str()
            .and_then(|text| text.parse::<Timestamp>().ok());
        let age = edited.map(|edited| answered.duration_since(edited).as_secs_f64());
        age.is_some_and(|age| (-1.0..1.0 + took.as_secs_f64()).contains(&age))
    }

    pub fn id(&self) -> Result<u64, Fault> {
        parse_id(self.id.to_string().trim_matches('"'))
            .ok_or_else(|| unusable("an entry's id is not a record number"))
    }
}

fn unusable(why: &str) -> Fault {
    Fault::outage(why).caused_by(Origin::Request)
}

/// The cursor is the last id plus one, which skips nothing only if the page is in order and starts where it was told.
pub(super) fn listing(entries: &[&RawValue], from_id: u64) -> Result<Vec<Listed>, Fault> {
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

/// Hands a list's entries to `read`. "Nothing matched" is a 200 with no entries or a 404 with code 107. Any other 404
/// is a wrong address.
pub(super) fn with_entries<T>(
    reply: &Reply,
    read: impl FnOnce(&[&RawValue]) -> Result<T, Fault>,
) -> Result<T, Fault> {
    #[derive(Deserialize)]
    struct List<'a> {
        #[serde(borrow)]
        entries: Vec<&'a RawValue>,
    }

    match reply.status {
        StatusCode::OK => match reply.json::<List>() {
            Ok(list) => read(&list.entries),
            Err(fault) => read(&as_utf8(reply).ok_or(fault)?.json::<List>()?.entries),
        },
        StatusCode::NOT_FOUND if Problem::of(reply).code == Some(NOT_FOUND) => read(&[]),
        _ => Err(fault(reply)),
    }
}

/// The reply with U+FFFD for each byte that is not UTF-8, if it has any. A title with a Latin-1 "é" then arrives with
/// one wrong character, which is better than not at all.
fn as_utf8(reply: &Reply) -> Option<Reply> {
    match String::from_utf8_lossy(&reply.body) {
        Cow::Borrowed(_) => None,
        Cow::Owned(text) => Some(Reply {
            status: reply.status,
            headers: HeaderMap::new(),
            body: text.into(),
        }),
    }
}

/// The fault, if the reply says that our calls have reached Sierra's limit. It can come with any error status.
pub(super) fn rate_limit(reply: &Reply) -> Option<Fault> {
    if reply.status.is_success() {
        return None;
    }
    let Problem { code, name } = Problem::of(reply);
    let limited =
        code == Some(RATE_EXCEEDED) || name.as_deref() == Some("Rate exceeded for endpoint");
    limited.then(|| {
        fault(reply)
            .classed(FaultKind::Outage)
            .caused_by(Origin::Elsewhere)
    })
}

pub(super) fn fault(reply: &Reply) -> Fault {
    let Problem { code, name } = Problem::of(reply);
    let mut fault = reply.fault();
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
