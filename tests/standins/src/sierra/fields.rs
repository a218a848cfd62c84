//! The `fields` parameter.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::Kind;
use super::api::Error;
use super::record::Record;

const COMMON: &[&str] = &["id", "updatedDate", "createdDate", "deletedDate", "deleted"];
const BIB_DEFAULT: &[&str] = &[
    "suppressed",
    "lang",
    "title",
    "author",
    "materialType",
    "bibLevel",
    "publishYear",
    "catalogDate",
    "country",
];
const BIB_ON_REQUEST: &[&str] = &[
    "normTitle",
    "normAuthor",
    "locations",
    "orders",
    "available",
    "fixedFields",
    "varFields",
];
const ITEM_DEFAULT: &[&str] = &[
    "bibIds",
    "location",
    "status",
    "barcode",
    "callNumber",
    "volumes",
];
const ITEM_ON_REQUEST: &[&str] = &[
    "suppressed",
    "itemType",
    "isRequestable",
    "fixedFields",
    "varFields",
];

/// The fields that a request asked for.
pub(super) struct Fields<'a> {
    on_request: &'static [&'static str],
    named: Vec<&'a str>,
    /// `fields=,`: everything except `deletedDate`.
    pub(super) wildcard: bool,
}

impl<'a> Fields<'a> {
    pub(super) fn parse(kind: Kind, list: Option<&'a str>) -> Result<Self, Error> {
        let (default, on_request) = match kind {
            Kind::Bib => (BIB_DEFAULT, BIB_ON_REQUEST),
            Kind::Item => (ITEM_DEFAULT, ITEM_ON_REQUEST),
        };
        let wildcard = list == Some(",");
        let named: Vec<_> = if wildcard {
            Vec::new()
        } else {
            list.unwrap_or("default").split(',').collect()
        };
        let known = |name| {
            [&["default"], COMMON, default, on_request]
                .iter()
                .any(|set| set.contains(name))
        };
        match named.iter().find(|name| !known(name)) {
            Some(name) => Err(Error::invalid("fields", name)),
            None => Ok(Self {
                on_request,
                named,
                wildcard,
            }),
        }
    }

    pub(super) fn only_id_and_dates(&self) -> bool {
        !self.wildcard && self.named.iter().all(|name| COMMON.contains(name))
    }

    pub(super) fn project<'r>(&self, record: &'r Record) -> BTreeMap<&'r str, &'r RawValue> {
        let fields = record
            .fields
            .iter()
            .map(|(key, value)| (key.as_str(), &**value));
        let mut shown: BTreeMap<_, _> = fields.filter(|(key, _)| self.wants(key)).collect();
        for (key, empty) in [("fixedFields", "{}"), ("varFields", "[]")] {
            if record.deleted && self.wants(key) {
                shown
                    .entry(key)
                    .or_insert(serde_json::from_str(empty).expect("an empty collection is JSON"));
            }
        }
        shown
    }

    fn wants(&self, key: &str) -> bool {
        if self.wildcard {
            return key != "deletedDate";
        }
        key == "id"
            || self.named.contains(&key)
            || (self.named.contains(&"default") && !self.on_request.contains(&key))
    }
}
