//! The filters and paging of a list request.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use jiff::Timestamp;
use jiff::civil::Date;

use super::Kind;
use super::api::Error;
use super::record::Record;
use crate::clock::has_form;

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: usize = 2000;

#[derive(PartialEq)]
pub(super) enum Ids {
    Range(RangeInclusive<u64>),
    List(BTreeSet<u64>),
}

pub(super) struct Query {
    pub(super) ids: Ids,
    pub(super) updated: Option<RangeInclusive<Timestamp>>,
    created: Option<RangeInclusive<Timestamp>>,
    pub(super) deleted_on: Option<RangeInclusive<Date>>,
    pub(super) deleted: Option<bool>,
    suppressed: Option<bool>,
    bib_ids: Option<BTreeSet<u64>>,
    limit: usize,
    pub(super) offset: Option<usize>,
}

impl Query {
    pub(super) fn parse(kind: Kind, pairs: &[(String, String)]) -> Result<Self, Error> {
        let mut query = Self {
            ids: Ids::Range(0..=u64::MAX),
            updated: None,
            created: None,
            deleted_on: None,
            deleted: None,
            suppressed: None,
            bib_ids: None,
            limit: DEFAULT_LIMIT,
            offset: None,
        };
        for (name, text) in pairs {
            let parsed = match name.as_str() {
                "id" => ids(text).map(|ids| query.ids = ids),
                "updatedDate" => times(text).map(|range| query.updated = Some(range)),
                "createdDate" => times(text).map(|range| query.created = Some(range)),
                "deletedDate" => dates(text).map(|range| query.deleted_on = Some(range)),
                "deleted" => text.parse().ok().map(|flag| query.deleted = Some(flag)),
                "suppressed" => text.parse().ok().map(|flag| query.suppressed = Some(flag)),
                "bibIds" if kind == Kind::Item => list(text).map(|ids| query.bib_ids = Some(ids)),
                "limit" => text
                    .parse()
                    .ok()
                    .filter(|n| (1..=MAX_LIMIT).contains(n))
                    .map(|n| query.limit = n),
                "offset" => text.parse().ok().map(|n| query.offset = Some(n)),
                "fields" => Some(()),
                _ => return Err(Error::unknown_parameter(name)),
            };
            parsed.ok_or_else(|| Error::invalid(name, text))?;
        }
        Ok(query)
    }

    /// The page, in ascending order of id.
    pub(super) fn page<'r>(
        &self,
        records: &'r BTreeMap<u64, Record>,
        cap: usize,
    ) -> Vec<(&'r u64, &'r Record)> {
        let candidates: Box<dyn Iterator<Item = _>> = match &self.ids {
            Ids::Range(range) if range.is_empty() => return Vec::new(),
            Ids::Range(range) => Box::new(records.range(range.clone())),
            Ids::List(ids) => Box::new(ids.iter().filter_map(|id| records.get_key_value(id))),
        };
        let matching = candidates.filter(|(_, record)| self.matches(record));
        matching
            .skip(self.offset.unwrap_or(0))
            .take(self.limit.min(cap))
            .collect()
    }

    fn matches(&self, record: &Record) -> bool {
        within(self.updated.as_ref(), record.updated)
            && within(self.created.as_ref(), record.created)
            && within(self.deleted_on.as_ref(), record.deleted_on)
            && self.deleted.is_none_or(|flag| flag == record.deleted)
            && self.suppressed.is_none_or(|flag| flag == record.suppressed)
            && self
                .bib_ids
                .as_ref()
                .is_none_or(|ids| record.bib_ids.iter().any(|id| ids.contains(id)))
    }
}

fn within<T: PartialOrd>(range: Option<&RangeInclusive<T>>, value: Option<T>) -> bool {
    range.is_none_or(|range| value.is_some_and(|value| range.contains(&value)))
}

fn ids(text: &str) -> Option<Ids> {
    if !text.starts_with('[') {
        return list(text).map(Ids::List);
    }
    range(
        text,
        |end| if end.is_empty() { Some(0) } else { number(end) },
        u64::MAX,
    )
    .map(Ids::Range)
}

fn list(text: &str) -> Option<BTreeSet<u64>> {
    (text.split(',').count() <= MAX_LIMIT).then(|| text.split(',').map(number).collect())?
}

pub(super) fn number(text: &str) -> Option<u64> {
    text.bytes()
        .all(|byte| byte.is_ascii_digit())
        .then(|| text.parse().ok())?
}

fn times(text: &str) -> Option<RangeInclusive<Timestamp>> {
    let time = |text: &str| {
        let digits = text
            .strip_suffix('Z')
            .or_else(|| text.strip_suffix("+00:00"))?;
        has_form(digits, "0000-00-00T00:00:00").then(|| text.parse().ok())?
    };
    range(text, time, Timestamp::MAX)
}

fn dates(text: &str) -> Option<RangeInclusive<Date>> {
    let date = |text: &str| has_form(text, "0000-00-00").then(|| text.parse().ok())?;
    date(text)
        .map(|day| day..=day)
        .or_else(|| range(text, date, Date::MAX))
}

/// `[from,to]` or `[from,]`.
fn range<T>(text: &str, parse: impl Fn(&str) -> Option<T>, max: T) -> Option<RangeInclusive<T>> {
    let (from, to) = text.strip_prefix('[')?.strip_suffix(']')?.split_once(',')?;
    Some(parse(from)?..=if to.is_empty() { max } else { parse(to)? })
}
