//! Whether what is parked had to be, judged by its payload.

use serde_json::Value;
use shelfstream_delivery::parking::Parked;
use shelfstream_harness::judge::same_sierra_record;
use shelfstream_records::{Hop, Record, decode_id};
use shelfstream_standins::Seen;
use shelfstream_standins::sierra::Kind;

use super::staff::{NOT_A_LIST, Staff};
use crate::Remote;

/// The two servers' failures, and the versions that there were.
pub struct Evidence<'a> {
    pub sierra: &'a Remote,
    pub service: &'a Remote,
    pub staff: &'a Staff,
}

/// What a parked record amounts to.
pub enum Cause {
    /// The record's latest version was itself refused, and is what a retry would send.
    Latest(u64),
    /// An earlier version was. That excuses nothing that came after it.
    Earlier,
    /// Nothing was wrong with it, or its payload is not the record.
    None,
}

impl Evidence<'_> {
    pub fn cause(&self, kind: Kind, parked: &Parked, payload: &[u8]) -> Cause {
        let (Ok(id), false) = (parked.id.parse(), parked.reason.is_empty()) else {
            return Cause::None;
        };
        if parked.stage.starts_with("poster/") {
            let resource = kind.resource().parse().expect("a kind names a resource");
            let Ok(record) = Record::from_avro(resource, Hop::PostRequest, payload) else {
                return Cause::None;
            };
            let copy = serde_json::json!(record);
            self.of_version(kind, id, |version| {
                let only_it = |request: &Seen| {
                    request.path.ends_with(kind.resource())
                        && matches!(&posted(request)[..], [only] if same_sierra_record(version, only))
                };
                same_sierra_record(version, &copy) && self.service.refused_twice(only_it)
            })
        } else if decode_id(payload).is_ok_and(|asked| asked == parked.id) {
            self.of_id(kind, id)
        } else {
            let copy: Value = serde_json::from_slice(payload).unwrap_or_default();
            self.of_version(kind, id, |version| {
                version["varFields"] == NOT_A_LIST && same_sierra_record(&copy, version)
            })
        }
    }

    fn of_version(&self, kind: Kind, id: u64, is_it: impl Fn(&Value) -> bool) -> Cause {
        match self
            .staff
            .ledger()
            .versions
            .get(&(kind, id))
            .map(Vec::as_slice)
        {
            Some([.., latest]) if is_it(latest) => Cause::Latest(id),
            Some(versions) if versions.iter().any(is_it) => Cause::Earlier,
            _ => Cause::None,
        }
    }

    /// An id stands for whichever version Sierra had when it was asked.
    fn of_id(&self, kind: Kind, id: u64) -> Cause {
        let spellings = [id.to_string(), format!("[{id},{id}]")];
        let only_it = |request: &Seen| {
            request.path.ends_with(kind.resource())
                && spellings.iter().any(|ids| request.param("id") == Some(ids))
        };
        if !self.sierra.refused_twice(only_it) {
            return Cause::None;
        }
        match self.staff.ledger().changed_at.get(&(kind, id)) {
            Some(changed)
                if self
                    .sierra
                    .failed(|request| only_it(request) && request.at >= *changed) =>
            {
                Cause::Latest(id)
            }
            _ => Cause::Earlier,
        }
    }
}

/// The records in a post to the service.
pub fn posted(request: &Seen) -> Vec<Value> {
    serde_json::from_slice(&request.body).unwrap_or_default()
}
