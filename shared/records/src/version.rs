//! Which of two copies of a record is the newer.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use shelfstream_delivery::table::sortable;

use crate::{Record, either};

/// A copy's age. Later variants and later instants win.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// A live record that does not say when it was edited.
    Undated,
    /// A live record.
    Edited(Timestamp),
    /// Sierra dates a deletion to the day only, so it cannot be compared with that day's edits. It need not be:
    /// a deleted record is never edited again.
    Deleted,
}

impl Version {
    /// The version of a record.
    pub fn of(record: &Record) -> Self {
        if record.is_deleted() {
            return Self::Deleted;
        }
        either!(record, r => r.updated_date.as_deref())
            .and_then(parse_instant)
            .map_or(Self::Undated, Self::Edited)
    }

    /// Text that sorts as versions do.
    pub fn sortable(self) -> String {
        match self {
            Self::Undated => "0".into(),
            Self::Edited(at) => format!("1{}", sortable(at)),
            Self::Deleted => "2".into(),
        }
    }
}

/// Reads an ISO 8601 instant or date from the year 0 on. One without an offset is in UTC.
pub fn parse_instant(text: &str) -> Option<Timestamp> {
    let civil = || {
        TimeZone::UTC
            .to_timestamp(text.parse::<DateTime>().ok()?)
            .ok()
    };
    text.parse()
        .ok()
        .or_else(civil)
        .filter(|at| TimeZone::UTC.to_datetime(*at).year() >= 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn instants_are_true_whatever_their_spelling() {
        let utc = |text| parse_instant(text).map(|at| at.to_string());
        assert_eq!(
            utc("2012-03-08T20:58:41-05:00").unwrap(),
            "2012-03-09T01:58:41Z"
        );
        assert_eq!(utc("2012-03-08 20:58:41").unwrap(), "2012-03-08T20:58:41Z");
        assert_eq!(utc("2012-03-08").unwrap(), "2012-03-08T00:00:00Z");
        assert_eq!(
            ["0000-00-00", "yesterday", "-000001-01-01T00:00:00Z"].map(utc),
            [None, None, None]
        );
    }

    #[test]
    fn stored_versions_sort_as_versions_do() {
        let edited = |text| Version::Edited(parse_instant(text).unwrap());
        let versions = [
            Version::Undated,
            edited("1999-01-01"),
            edited("9999-01-01"),
            Version::Deleted,
        ];
        assert!(versions.is_sorted());
        assert!(versions.map(Version::sortable).is_sorted());
    }
}
