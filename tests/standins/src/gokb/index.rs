//! The records of one kind, in order of time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use jiff::Timestamp;
use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};

/// The `second` of a record with no timestamp, which puts it after all others.
pub(super) const UNDATED: i64 = i64::MAX;

/// One version of a record. Scrolls share it, so a snapshot costs one pointer a record.
pub(super) struct Entry {
    pub(super) json: Box<RawValue>,
    pub(super) second: i64,
    /// Its place in the order of first insertion.
    pub(super) serial: usize,
    has_uuid: bool,
}

impl Entry {
    pub(super) fn value(&self) -> Value {
        serde_json::from_str(self.json.get()).expect("a stored record is JSON")
    }
}

#[derive(Default)]
pub(super) struct Index {
    by_time: BTreeMap<(i64, usize), Arc<Entry>>,
    by_uuid: BTreeMap<String, Arc<Entry>>,
    puts: usize,
}

impl Index {
    pub(super) fn put(&mut self, record: &Value) {
        self.puts += 1;
        let uuid = record["uuid"].as_str().filter(|uuid| !uuid.is_empty());
        let time = record["lastUpdatedDisplay"]
            .as_str()
            .and_then(|text| text.parse::<Timestamp>().ok());
        let entry = Arc::new(Entry {
            json: to_raw_value(record).expect("JSON serialises"),
            second: time.map_or(UNDATED, |time| time.as_second()),
            serial: uuid
                .and_then(|uuid| self.remove(uuid))
                .map_or(self.puts, |old| old.serial),
            has_uuid: uuid.is_some(),
        });
        self.by_uuid
            .extend(uuid.map(|uuid| (uuid.to_owned(), entry.clone())));
        self.by_time.insert((entry.second, entry.serial), entry);
    }

    pub(super) fn remove(&mut self, uuid: &str) -> Option<Arc<Entry>> {
        let old = self.by_uuid.remove(uuid)?;
        self.by_time.remove(&(old.second, old.serial))
    }

    pub(super) fn get(&self, uuid: &str) -> Option<Value> {
        self.by_uuid.get(uuid).map(|entry| entry.value())
    }

    /// Oldest first. With no `seconds`, everything, undated records included.
    pub(super) fn select(&self, seconds: Option<Range<i64>>) -> Vec<Arc<Entry>> {
        match seconds {
            None => self.by_time.values().cloned().collect(),
            Some(range) if range.is_empty() => Vec::new(),
            Some(range) => self
                .by_time
                .range((range.start, 0)..(range.end, 0))
                .map(|(_, e)| e.clone())
                .collect(),
        }
    }

    pub(super) fn records(&self) -> BTreeMap<String, Value> {
        self.by_uuid
            .iter()
            .map(|(uuid, entry)| (uuid.clone(), entry.value()))
            .collect()
    }

    pub(super) fn without_uuid(&self) -> Vec<Value> {
        self.by_time
            .values()
            .filter(|entry| !entry.has_uuid)
            .map(|entry| entry.value())
            .collect()
    }
}
