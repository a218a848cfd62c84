//! Whether the service's copy is the one that the pipeline would have left there.

use std::collections::BTreeSet;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use serde_json::{Map, Value, json};
use shelfstream_delivery::operations::Mismatch;
use shelfstream_records::{Record, Version, either, parse_instant};

/// The service works these out from the MARC fields, which are compared.
const DERIVED: [&str; 2] = ["standardNumbers", "controlNumber"];
/// The service fills these in when Sierra gives none.
const STAMPED: [&str; 2] = ["updatedDate", "createdDate"];
/// Covers the slower schedule, the poller's lag and the streams.
const IN_TRANSIT_SECONDS: i64 = 10 * 60;

/// How a copy is wrong.
#[derive(Debug)]
pub struct Difference {
    pub damage: Mismatch,
    /// Names fields, and quotes none.
    pub note: String,
    /// Whether a service that keeps the newer copy would keep this one.
    pub ahead: bool,
}

pub fn difference(current: &Record, held: Option<&Value>) -> Option<Difference> {
    let Some(held) = held else {
        let note = format!(
            "the service lacks Sierra's {}",
            if current.is_deleted() {
                "tombstone"
            } else {
                "record"
            }
        );
        return Some(Difference {
            damage: Mismatch::Missing,
            note,
            ahead: false,
        });
    };
    let stale = |note: &str, ahead| {
        Some(Difference {
            damage: Mismatch::Stale,
            note: note.into(),
            ahead,
        })
    };
    let Ok(held) = Record::from_json(current.resource(), held.to_string().as_bytes()) else {
        return stale("the service's copy does not fit the schema", true);
    };
    match (current.is_deleted(), held.is_deleted()) {
        (true, false) => return stale("deleted in Sierra, and alive in the service", false),
        (false, true) => return stale("alive in Sierra, and deleted in the service", true),
        _ => {}
    }
    let fields = differing_fields(&content(current), &content(&held)).join(", ");
    let edited = either!(&held, r => r.updated_date.as_deref()).and_then(digits_as_utc);
    match edited.is_some_and(|at| Version::Edited(at) > Version::of(current)) {
        _ if fields.is_empty() => None,
        true => stale(
            &format!("differs in {fields}; the service's copy is dated after Sierra's"),
            true,
        ),
        false => stale(&format!("differs in {fields}"), false),
    }
}

/// What to add to a difference that the pipeline may be about to mend. `now` is on Sierra's clock.
pub fn caveat(current: &Record, now: Timestamp) -> &'static str {
    let within = |date: Option<&str>, seconds| {
        date.and_then(parse_instant)
            .is_some_and(|at| now.duration_since(at).as_secs() < seconds)
    };
    if within(
        either!(current, r => r.updated_date.as_deref()),
        IN_TRANSIT_SECONDS,
    ) {
        "; it changed in the last few minutes, and may be on its way"
    // A deletion has only a date, in an unknown zone.
    } else if within(
        either!(current, r => r.deleted_date.as_deref()),
        36 * 3_600 + IN_TRANSIT_SECONDS,
    ) {
        "; it was deleted in the last day or so, and may be on its way"
    } else {
        ""
    }
}

fn content(record: &Record) -> Value {
    let mut content = json!(record);
    if let Some(fields) = content.as_object_mut() {
        fields.retain(|name, value| !DERIVED.contains(&name.as_str()) && *value != false);
    }
    pruned(content)
}

/// Services differ in how they write "nothing", and in whether a number stays one.
fn pruned(value: Value) -> Value {
    let pruned = match value {
        Value::Object(fields) => {
            let fields = fields
                .into_iter()
                .map(|(name, value)| (name, pruned(value)));
            Value::Object(fields.filter(|(_, value)| !value.is_null()).collect())
        }
        Value::Array(members) => members
            .into_iter()
            .map(pruned)
            .filter(|member| !member.is_null())
            .collect(),
        Value::Number(number) => number.to_string().into(),
        other => other,
    };
    let empty = pruned == ""
        || pruned.as_array().is_some_and(Vec::is_empty)
        || pruned.as_object().is_some_and(Map::is_empty);
    if empty { Value::Null } else { pruned }
}

fn differing_fields(current: &Value, held: &Value) -> Vec<String> {
    let names: BTreeSet<&String> = [current, held]
        .into_iter()
        .filter_map(Value::as_object)
        .flat_map(Map::keys)
        .collect();
    let same = |name: &str| match (&current[name], &held[name]) {
        (Value::Null, _) if STAMPED.contains(&name) => true,
        (Value::String(current), Value::String(held))
            if STAMPED.contains(&name) || name == "duedate" =>
        {
            let instant = parse_instant(current);
            current == held
                || (instant.is_some()
                    && [parse_instant(held), digits_as_utc(held)].contains(&instant))
        }
        (current @ Value::Object(_), held) if name == "status" => {
            differing_fields(current, held).is_empty()
        }
        (current, held) => current == held,
    };
    names
        .into_iter()
        .filter(|name| !same(name))
        .cloned()
        .collect()
}

/// An existing service gives back UTC's digits with New York's offset.
fn digits_as_utc(text: &str) -> Option<Timestamp> {
    let civil = text.parse::<DateTime>().ok();
    civil
        .and_then(|civil| TimeZone::UTC.to_timestamp(civil).ok())
        .or_else(|| parse_instant(text))
}

#[cfg(test)]
mod tests {
    use shelfstream_records::Resource;

    use super::*;

    fn note(current: &Value, held: &Value) -> Option<String> {
        let current = Record::from_json(Resource::Items, current.to_string().as_bytes()).unwrap();
        difference(&current, Some(held)).map(|difference| difference.note)
    }

    #[test]
    fn a_services_own_habits_are_no_difference() {
        let current = json!({"id": "1", "updatedDate": "2012-03-08T20:58:41Z", "varFields": [{}], "fixedFields": {}});
        for updated in [
            "2012-03-08T20:58:41-05:00",
            "2012-03-08T15:58:41-05:00",
            "2012-03-08T20:58:41+00:00",
        ] {
            let held = json!({"id": "1", "updatedDate": updated, "createdDate": "2020-01-01", "deleted": false, "fixedFields": []});
            assert_eq!(note(&current, &held), None);
        }
        let earlier =
            json!({"id": "1", "updatedDate": "2012-03-08T20:58:40-05:00", "barcode": "3"});
        assert_eq!(
            note(&current, &earlier).unwrap(),
            "differs in barcode, updatedDate"
        );
    }

    #[test]
    fn content_counts_however_deep() {
        let item = |value: Value| json!({"id": "1", "status": {"code": value.to_string()}, "fixedFields": {"66": {"value": value}}});
        assert_eq!(
            note(&item(json!(0)), &item(json!(7))).unwrap(),
            "differs in fixedFields, status"
        );
    }
}
