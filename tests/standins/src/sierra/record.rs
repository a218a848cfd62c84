//! A stored record, with the values that queries filter on.

use std::collections::BTreeMap;

use jiff::Timestamp;
use jiff::civil::Date;
use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};

pub(super) struct Record {
    /// Kept as text, which is a tenth the size of a `Value` and needs no work to serve.
    pub(super) fields: BTreeMap<String, Box<RawValue>>,
    /// Outlives deletion, although a tombstone does not show it. So does `created`.
    pub(super) updated: Option<Timestamp>,
    pub(super) created: Option<Timestamp>,
    pub(super) deleted_on: Option<Date>,
    pub(super) deleted: bool,
    pub(super) suppressed: bool,
    pub(super) bib_ids: Vec<u64>,
}

impl Record {
    pub(super) fn new(value: &Value, previous: Option<&Self>) -> Self {
        let time = |key: &str| value[key].as_str().and_then(|text| text.parse().ok());
        let fields = value.as_object().expect("a record is an object").iter();
        let bib_ids = value["bibIds"].as_array().into_iter().flatten();
        Self {
            fields: fields
                .map(|(key, field)| (key.clone(), to_raw_value(field).expect("JSON serialises")))
                .collect(),
            updated: time("updatedDate").or_else(|| previous?.updated),
            created: time("createdDate").or_else(|| previous?.created),
            deleted_on: value["deletedDate"]
                .as_str()
                .and_then(|text| text.parse().ok()),
            deleted: value["deleted"] == true,
            suppressed: value["suppressed"] == true,
            bib_ids: bib_ids.filter_map(|id| id.as_str()?.parse().ok()).collect(),
        }
    }

    pub(super) fn value(&self) -> Value {
        serde_json::to_value(&self.fields).expect("stored fields are JSON")
    }
}
