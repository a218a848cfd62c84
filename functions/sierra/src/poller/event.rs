//! What the poller can be asked to do.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::{Fault, json};
use shelfstream_records::{Resource, parse_instant};

use super::window::{Change, backfill_selection};
use crate::api::Selection;

/// The four feeds are {bibs, items} × {updates, deletes}.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Feed {
    /// Bibs or items.
    pub resource: Resource,
    /// Updates or deletes.
    pub change: Change,
}

impl Feed {
    /// All four.
    pub fn all() -> impl Iterator<Item = Self> {
        Resource::ALL.into_iter().flat_map(|resource| {
            [Change::Updates, Change::Deletes].map(|change| Self { resource, change })
        })
    }

    /// Such as `bibs-updates`.
    pub fn name(self) -> String {
        format!(
            "{}-{}",
            self.resource,
            if self.change == Change::Updates {
                "updates"
            } else {
                "deletes"
            }
        )
    }
}

/// A tick, or a request for a backfill.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Order {
    pub feeds: Vec<Feed>,
    pub backfill: Option<Backfill>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backfill {
    Everything,
    Between(Timestamp, Timestamp),
}

impl Backfill {
    /// An end that is not given is open. With neither, it is everything.
    pub fn spanning(from: Option<Timestamp>, to: Option<Timestamp>) -> Result<Self, Fault> {
        let within = |at: Timestamp| at.clamp(Timestamp::UNIX_EPOCH, LATEST);
        match (
            from.map_or(Timestamp::UNIX_EPOCH, within),
            to.map_or(LATEST, within),
        ) {
            _ if from.is_none() && to.is_none() => Ok(Self::Everything),
            (from, to) if from > to => Err(Fault::bad_input("the backfill ends before it starts")),
            (from, to) => Ok(Self::Between(from, to)),
        }
    }

    pub fn selection(self, feed: Feed, all_feeds: &[Feed]) -> Option<Selection> {
        let with_updates = all_feeds.contains(&Feed {
            change: Change::Updates,
            ..feed
        });
        match (self, feed.change) {
            (Self::Everything, Change::Updates) => Some(Selection::Everything),
            // A walk over everything includes the tombstones.
            (Self::Everything, Change::Deletes) if with_updates => None,
            (Self::Everything, Change::Deletes) => Some(backfill_selection(
                Change::Deletes,
                Timestamp::UNIX_EPOCH,
                LATEST,
            )),
            (Self::Between(from, to), change) => Some(backfill_selection(change, from, to)),
        }
    }
}

/// 2100-01-01, which stands for "no end".
const LATEST: Timestamp = Timestamp::constant(4_102_444_800, 0);

// A misspelt key must not turn a backfill into an ordinary tick.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Event {
    resource: Option<Resource>,
    change: Option<Change>,
    backfill: Option<serde_json::Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Range {
    from: String,
    to: Option<String>,
}

/// Events that are not in our own form: EventBridge's envelope, and the backfill event of NYPL's poller.
#[derive(Deserialize)]
struct Foreign {
    #[serde(rename = "detail-type")]
    detail_type: Option<String>,
    #[serde(default)]
    manual_job: bool,
    start_time: Option<String>,
    end_time: Option<String>,
}

impl Order {
    pub fn parse(text: &str) -> Result<Self, Fault> {
        let foreign: Foreign = json::event(text)?;
        if foreign.manual_job {
            let range = Range {
                from: foreign.start_time.unwrap_or_default(),
                to: foreign.end_time,
            };
            return Ok(Self {
                feeds: Feed::all().collect(),
                backfill: Some(range.checked()?),
            });
        }
        let event: Event = json::event(if foreign.detail_type.is_some() {
            "{}"
        } else {
            text
        })?;
        let wanted = |feed: &Feed| {
            event
                .resource
                .is_none_or(|resource| resource == feed.resource)
                && event.change.is_none_or(|change| change == feed.change)
        };
        let backfill = event
            .backfill
            .as_ref()
            .map(|backfill| match Range::deserialize(backfill) {
                Ok(range) => range.checked(),
                Err(_) if backfill == "everything" => Ok(Backfill::Everything),
                Err(error) => Err(Fault::bad_input(format_args!(
                    r#"backfill must be "everything" or {{"from": …, "to": …}}: {error}"#
                ))),
            });
        Ok(Self {
            feeds: Feed::all().filter(wanted).collect(),
            backfill: backfill.transpose()?,
        })
    }
}

impl Range {
    fn checked(self) -> Result<Backfill, Fault> {
        let instant = |name, text: &str| {
            parse_instant(text).map(|at| at.clamp(Timestamp::UNIX_EPOCH, LATEST)).ok_or_else(|| {
                Fault::bad_input(format_args!(
                    "the backfill's {name}, {text:?}, is not like 2026-01-31 or 2026-01-31T08:00:00Z"
                ))
            })
        };
        let from = instant("start", &self.from)?;
        let to = match &self.to {
            // A range that ends on a day includes that day.
            Some(day) if day.len() <= "2026-01-31".len() => {
                instant("end", day)? + jiff::SignedDuration::from_secs(86_399)
            }
            Some(to) => instant("end", to)?,
            None => LATEST,
        };
        Backfill::spanning(Some(from), Some(to))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn between(from: &str, to: &str) -> Option<Backfill> {
        Some(Backfill::Between(
            from.parse().unwrap(),
            to.parse().unwrap(),
        ))
    }

    #[test]
    fn an_event_narrows_the_feeds() {
        let names = |event| {
            Order::parse(event)
                .unwrap()
                .feeds
                .into_iter()
                .map(Feed::name)
                .collect::<Vec<_>>()
        };
        assert_eq!(
            names(r#"{"detail-type":"Scheduled Event","detail":{}}"#).len(),
            4
        );
        assert_eq!(
            names(r#"{"change":"deletes"}"#),
            ["bibs-deletes", "items-deletes"]
        );
        assert_eq!(
            names(r#"{"resource":"items","change":"updates"}"#),
            ["items-updates"]
        );
    }

    #[test]
    fn a_backfill_is_a_range_or_everything() {
        let backfill = |event| Order::parse(event).unwrap().backfill;
        assert_eq!(
            backfill(r#"{"backfill":"everything"}"#),
            Some(Backfill::Everything)
        );
        assert_eq!(
            backfill(r#"{"backfill":{"from":"2020-01-01","to":"2020-01-31"}}"#),
            between("2020-01-01T00:00:00Z", "2020-01-31T23:59:59Z")
        );
        assert_eq!(
            backfill(
                r#"{"manual_job":true,"start_time":"2020-01-01T00:00:00-05:00","end_time":"2020-01-02T00:00:00Z","start_offset":0}"#
            ),
            between("2020-01-01T05:00:00Z", "2020-01-02T00:00:00Z")
        );
    }

    #[test]
    fn a_mistake_is_named() {
        for (event, words) in [
            (r#"{"backfil":"everything"}"#, "unknown field `backfil`"),
            (r#"{"resource":"holdings"}"#, "resource: unknown variant"),
            (
                r#"{"backfill":{"from":"01/02/2020"}}"#,
                "start, \"01/02/2020\", is not like",
            ),
            (
                r#"{"backfill":{"from":"2021-01-01","to":"2020-01-01"}}"#,
                "ends before it starts",
            ),
            (r#"{"backfill":true}"#, "must be \"everything\" or"),
        ] {
            let reason = Order::parse(event).unwrap_err().reason;
            assert!(reason.contains(words), "{reason}");
        }
    }
}
