//! Reading parked payloads, for an operator and for a retry.

use serde_json::{Value, json};
use shelfstream_delivery::Fault;
use shelfstream_delivery::operations::Shown;
use shelfstream_delivery::parking::Parked;
use shelfstream_records::{Hop, Record, Resource, decode_id};

use crate::api::parse_id;
use crate::shape::PATRON_FIELDS;

const WITHHELD: &str = "(withheld)";
/// A patron's record number is longer than this. A status, a line or a column is seldom.
const MAX_SHOWN_DIGITS: usize = 4;

/// Where something was parked.
#[derive(Clone, Copy)]
pub struct Stage {
    pub resource: Resource,
    /// Whether its messages are records, and not ids.
    posts: bool,
}

impl Stage {
    /// From `poster/bibs`, `sierra-bib-poster` or `mapping/sierra-bib-poster`.
    pub fn named(name: &str) -> Result<Self, Fault> {
        let stages = Resource::ALL
            .into_iter()
            .flat_map(|resource| ["poller", "retriever", "poster"].map(|role| (resource, role)));
        let mut named = stages.filter(|(resource, role)| {
            name == format!("{role}/{resource}")
                || name.ends_with(&format!("sierra-{}-{role}", resource.singular()))
        });
        let stage = named.next().map(|(resource, role)| Self {
            resource,
            posts: role == "poster",
        });
        stage
            .ok_or_else(|| Fault::bad_input(format_args!("{name} is not a stage of this pipeline")))
    }

    /// The record number in a payload. The parked id will not do, as it can be a sequence number.
    pub fn id_in(self, payload: &[u8], source: &str) -> Result<u64, Fault> {
        let id = if self.posts {
            let record = Record::from_avro(self.resource, Hop::PostRequest, payload).ok();
            if record
                .as_ref()
                .is_some_and(|record| record.source() != source)
            {
                return Err(Fault::bad_input(format_args!(
                    "the record's nyplSource is not {source}, so Sierra cannot be asked for it; have its own source send it again"
                )));
            }
            record.map(|record| record.id().to_owned())
        } else {
            let in_json = || {
                Some(
                    serde_json::from_slice::<Value>(payload).ok()?["id"]
                        .to_string()
                        .trim_matches('"')
                        .into(),
                )
            };
            decode_id(payload).ok().or_else(in_json)
        };
        id.as_deref().and_then(parse_id).ok_or_else(|| {
            Fault::bad_input(
                "the payload holds no Sierra record number, so there is nothing to fetch; look at it, then drop it",
            )
        })
    }
}

pub fn show(parked: &Parked, payload: &[u8]) -> Shown {
    let resource = Stage::named(&parked.stage).map_or(Resource::Items, |stage| stage.resource);
    // An item that strayed onto the bibs' stream is still an item.
    let record = |resource| {
        Record::from_avro(resource, Hop::PostRequest, payload)
            .ok()
            .map(|record| json!(record))
    };
    let readable = record(resource)
        .or_else(|| record(Resource::Items))
        .or_else(|| {
            serde_json::from_slice::<Value>(payload)
                .ok()
                .filter(|json| json.is_object() || json.is_array())
        })
        .or_else(|| decode_id(payload).ok().map(|id| json!({"id": id})));
    let shown = match (readable, resource) {
        (Some(json), _) => without_patrons(json),
        (None, Resource::Bibs) => Shown::plain(parked, payload).payload,
        (None, Resource::Items) => format!(
            "{} bytes that cannot be decoded, withheld as they may hold patron numbers",
            payload.len()
        )
        .into(),
    };
    let detail = |words: &String| {
        if resource == Resource::Items {
            masked(words, &parked.id)
        } else {
            words.clone()
        }
    };
    Shown {
        detail: parked.detail.as_ref().map(detail),
        payload: shown,
    }
}

/// Any JSON, less the patron numbers of the items in it.
pub fn without_patrons(json: Value) -> Value {
    let member = |(name, value): (String, Value)| {
        let value = match value {
            _ if name != "fixedFields" && name != "fixed_fields" => without_patrons(value),
            Value::Null => Value::Null,
            // Fields that were once a plain list count from 0, and their numbers say nothing.
            Value::Object(mut fields) if !fields.contains_key("0") => {
                let patrons = fields
                    .iter_mut()
                    .filter(|(number, _)| PATRON_FIELDS.contains(&number.as_str()));
                patrons.for_each(|(_, field)| *field = WITHHELD.into());
                Value::Object(fields)
            }
            _ => WITHHELD.into(),
        };
        (name, value)
    };
    match json {
        Value::Object(members) => Value::Object(members.into_iter().map(member).collect()),
        Value::Array(members) => members.into_iter().map(without_patrons).collect(),
        other => other,
    }
}

/// Whoever refused an item may have quoted it, in any form, so every long number but its own goes.
fn masked(words: &str, id: &str) -> String {
    let runs = words
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit())
        .map(String::from_utf8_lossy);
    let is_secret = |run: &str| {
        run.len() > MAX_SHOWN_DIGITS && run != id && run.starts_with(|c: char| c.is_ascii_digit())
    };
    runs.map(|run| {
        if is_secret(&run) {
            WITHHELD.into()
        } else {
            run
        }
    })
    .collect()
}
