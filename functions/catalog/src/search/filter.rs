//! What a list request asks for.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use jiff::fmt::temporal::Pieces;
use shelfstream_delivery::table::sortable;
use shelfstream_records::{Record, Resource};

use crate::keys::{self, Column};
use crate::normalize::{MAX_KEY_BYTES, is_key};

const DEFAULT_LIMIT: usize = 25;
pub const MAX_VALUES: usize = 500;

/// What a query parameter filters on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Field {
    Column(Column),
    Source,
    Deleted,
    /// A standard number or a bib id.
    Link,
    /// Accepted, though these records have no such field.
    Absent,
}

/// A resource's filters. Of several ranges, the first in this order sorts the list.
pub fn filters(resource: Resource) -> Vec<(&'static str, Field)> {
    let mut filters = vec![
        ("id", Field::Column(Column::Id)),
        ("updatedDate", Field::Column(Column::Updated)),
        ("createdDate", Field::Column(Column::Created)),
        ("nyplSource", Field::Source),
        ("deleted", Field::Deleted),
    ];
    let code = Field::Column(Column::Code);
    filters.extend(match resource {
        Resource::Bibs => vec![
            ("controlNumber", code),
            ("standardNumber", Field::Link),
            ("barcode", Field::Absent),
        ],
        Resource::Items => vec![("barcode", code), ("bibId", Field::Link)],
    });
    filters
}

/// A condition on one field, in comparable values.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Filter {
    AnyOf(BTreeSet<String>),
    Null,
    /// Both ends are inclusive.
    Between(String, String),
    AtLeast(String),
    /// Strictly, as clients of `[,b]` have always had it.
    Below(String),
}

impl Filter {
    fn parse(
        text: &str,
        comparable: impl Fn(&str) -> Result<String, String>,
    ) -> Result<Self, String> {
        let Some(range) = text
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        else {
            return if text == "null" {
                Ok(Self::Null)
            } else {
                values(text, comparable).map(Self::AnyOf)
            };
        };
        // Any other text is compared by a fingerprint, which has no place in the order.
        let comparable = |end| {
            if !is_key(end) {
                return Err(format!(
                    "the end of a range may have {MAX_KEY_BYTES} bytes, and no control characters"
                ));
            }
            comparable(end)
        };
        match range.split(',').map(str::trim).collect::<Vec<_>>()[..] {
            ["", ""] => Err("a range needs at least one end".into()),
            [from, ""] => Ok(Self::AtLeast(comparable(from)?)),
            ["", to] => Ok(Self::Below(comparable(to)?)),
            [from, to] => Ok(Self::Between(comparable(from)?, comparable(to)?)),
            _ => Err("a range is [from,to], [from,] or [,to]".into()),
        }
    }

    pub fn holds(&self, value: Option<&str>) -> bool {
        let Some(value) = value else {
            return *self == Self::Null;
        };
        match self {
            Self::AnyOf(values) => values.contains(value),
            Self::Null => false,
            Self::Between(from, to) => (from.as_str()..=to.as_str()).contains(&value),
            Self::AtLeast(from) => value >= from.as_str(),
            Self::Below(to) => value < to.as_str(),
        }
    }

    pub fn is_range(&self) -> bool {
        !matches!(self, Self::AnyOf(_) | Self::Null)
    }

    /// The stretches of an index whose entries pass.
    pub fn ranges(&self) -> Vec<KeyRange<'_>> {
        let only = |value| KeyRange {
            value,
            from: keys::before(value),
            to: Some(keys::after(value)),
        };
        let range = |from, to| {
            vec![KeyRange {
                value: None,
                from: keys::before(Some(from)),
                to,
            }]
        };
        match self {
            Self::AnyOf(values) => values
                .iter()
                .map(|value| only(Some(value.as_str())))
                .collect(),
            Self::Null => vec![only(None)],
            Self::Between(from, to) if from > to => Vec::new(),
            Self::Between(from, to) => range(from.as_str(), Some(keys::after(Some(to)))),
            Self::AtLeast(from) => range(from.as_str(), None),
            Self::Below(to) => range("", Some(keys::before(Some(to)))),
        }
    }
}

/// Sort keys of an index, both inclusive.
pub struct KeyRange<'a> {
    /// The one value that its entries have, if there is one.
    pub value: Option<&'a str>,
    pub from: String,
    pub to: Option<String>,
}

fn values(
    list: &str,
    comparable: impl Fn(&str) -> Result<String, String>,
) -> Result<BTreeSet<String>, String> {
    if list.split(',').count() > MAX_VALUES {
        return Err(format!("a list may have {MAX_VALUES} values"));
    }
    list.split(',')
        .map(str::trim)
        .filter(|value| !value.is_empty())
        .map(comparable)
        .collect()
}

fn flag(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err("it must be true or false".into()),
    }
}

fn column_value(column: Column, text: &str) -> Result<String, String> {
    // The plus of an offset arrives as a space when a client has not encoded it.
    let with_plus = text
        .rsplit_once(' ')
        .map(|(time, offset)| format!("{time}+{offset}"));
    let value = |text: &str| column.comparable(text).or_else(|| end_of_time(text));
    value(text)
        .or_else(|| value(&with_plus?))
        .ok_or_else(|| format!("{text:.40} is not an ISO 8601 time"))
}

/// Clients write `9999-12-31` for "no end", which is a day past the last instant that a record can have.
fn end_of_time(text: &str) -> Option<String> {
    Pieces::parse(text)
        .is_ok_and(|time| time.date().year() == 9999)
        .then(|| sortable(Timestamp::MAX))
}

/// A list request. All of its filters must hold.
#[derive(Debug)]
pub struct Search {
    pub resource: Resource,
    pub columns: Vec<(Column, Filter)>,
    pub source: Option<Filter>,
    pub deleted: Option<Filter>,
    pub links: Option<BTreeSet<String>>,
    pub offset: usize,
    pub limit: usize,
    pub with_total: bool,
}

impl Search {
    /// Reads the paging parameters alone.
    pub fn paged(resource: Resource, query: &BTreeMap<String, String>) -> Result<Self, String> {
        let number = |name| match query.get(name).filter(|text| !text.is_empty()) {
            Some(text) => text
                .parse::<usize>()
                .map(Some)
                .map_err(|_| unusable(name, "it must be a whole number")),
            None => Ok(None),
        };
        let unlimited = resource == Resource::Bibs && given(query, "standardNumber").is_some();
        Ok(Self {
            resource,
            columns: Vec::new(),
            source: None,
            deleted: None,
            links: None,
            offset: number("offset")?.unwrap_or(0),
            limit: match number("limit")? {
                None if !unlimited => DEFAULT_LIMIT,
                None | Some(0) => usize::MAX,
                Some(limit) => limit,
            },
            with_total: given(query, "includeTotalCount")
                .is_some_and(|text| flag(text) == Ok(true)),
        })
    }

    pub fn parse(resource: Resource, query: &BTreeMap<String, String>) -> Result<Self, String> {
        let mut search = Self::paged(resource, query)?;
        let by_bib = resource == Resource::Items && given(query, "bibId").is_some();
        for (name, field) in filters(resource) {
            if let Some(text) = given(query, name)
                .filter(|_| !by_bib || matches!(field, Field::Link | Field::Source))
            {
                search
                    .add(field, text)
                    .map_err(|why| unusable(name, &why))?;
            }
        }
        Ok(search)
    }

    fn add(&mut self, field: Field, text: &str) -> Result<(), String> {
        let verbatim = |text: &str| Ok(text.to_owned());
        match field {
            Field::Column(column) => self.columns.push((
                column,
                Filter::parse(text, |text| column_value(column, text))?,
            )),
            Field::Source => self.source = Some(Filter::parse(text, verbatim)?),
            Field::Deleted => {
                self.deleted = Some(Filter::parse(text, |text| Ok(flag(text)?.to_string()))?)
            }
            Field::Link => self.links = Some(values(text, verbatim)?),
            Field::Absent if text == "null" => {}
            Field::Absent => self.source = Some(Filter::AnyOf(BTreeSet::new())),
        }
        Ok(())
    }

    pub fn admits_source(&self, source: &str) -> bool {
        self.source
            .as_ref()
            .is_none_or(|filter| filter.holds(Some(source)))
    }

    pub fn admits_deleted(&self, deleted: bool) -> bool {
        self.deleted
            .as_ref()
            .is_none_or(|filter| filter.holds(Some(&deleted.to_string())))
    }

    pub fn admits(&self, record: &Record) -> bool {
        let linked = |wanted: &BTreeSet<String>| {
            keys::linked_values(record)
                .iter()
                .any(|value| wanted.contains(value))
        };
        self.admits_source(record.source())
            && self.admits_deleted(record.is_deleted())
            && self.links.as_ref().is_none_or(linked)
            && self
                .columns
                .iter()
                .all(|(column, filter)| filter.holds(column.of(record).as_deref()))
    }
}

/// Clients rely on an empty value or a `0` being ignored.
fn given<'a>(query: &'a BTreeMap<String, String>, name: &str) -> Option<&'a str> {
    query
        .get(name)
        .map(String::as_str)
        .filter(|text| !matches!(*text, "" | "0"))
}

fn unusable(name: &str, why: &str) -> String {
    format!("The parameter {name} cannot be used: {why}.")
}
