//! Comparing, a page at a time: for each source GOKb with the cache and the cache with GOKb, and then each task.

mod orphans;
mod records;
mod tasks;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use shelfstream_delivery::operations::{Compared, Finding, Mismatch};
use shelfstream_delivery::{Fault, Invocation, json, random_id};
use uuid::Uuid;

use self::records::Reading;
use super::Operator;
use super::names::{self, Subject};
use crate::config::Config;
use crate::position::Position;

/// A change that has waited this long is no longer on its way.
const OVERDUE: Duration = Duration::from_secs(6 * 3_600);

/// Where a comparison is. It is stored between calls.
#[derive(Serialize, Deserialize)]
struct Place {
    /// The source or task.
    subject: Uuid,
    stage: Stage,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Stage {
    Records(Box<Reading>),
    Orphans {
        #[serde(rename = "survey")]
        check: SourceCheck,
        above: Position,
    },
    Task {
        above: Option<Position>,
    },
}

/// What the two stages of a source share.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct SourceCheck {
    /// Names the marks on the records that GOKb has.
    id: Uuid,
    /// The watermark at the start. What is above it has come from GOKb since.
    through: Position,
    mended: bool,
}

/// One call's work.
struct Comparison<'a> {
    operator: &'a Operator,
    invocation: &'a Invocation,
    config: &'a Config,
    /// Of the source or task.
    name: &'a str,
    repair: bool,
    page: Compared,
}

impl Comparison<'_> {
    fn found(&mut self, damage: Mismatch, id: &str, note: &str, repaired: bool) {
        self.page.findings.push(Finding {
            damage,
            id: id.into(),
            note: format!("{}: {note}", self.name),
            repaired,
        });
    }
}

async fn first_place(operator: &Operator, subject: Subject<'_>) -> Result<Place, Fault> {
    let stage = match subject {
        Subject::Task(_) => Stage::Task { above: None },
        Subject::Source(source) => {
            let through = operator.store.ingested(source.id()).await?.extent.watermark;
            Stage::Records(Box::new(Reading::new(SourceCheck {
                id: random_id(),
                through,
                mended: false,
            })))
        }
    };
    Ok(Place {
        subject: subject.id(),
        stage,
    })
}

pub(super) async fn page(
    operator: &Operator,
    invocation: &Invocation,
    place: Option<Value>,
    repair: bool,
) -> Result<Compared, Fault> {
    let lost =
        || Fault::bad_input("the comparison cannot go on from where it stopped; use --restart");
    let config = operator.store.registry.load().await?;
    let subjects = names::all(&config);
    let place: Place = match (place, subjects.first()) {
        (Some(place), _) => serde_json::from_value(place).map_err(|_| lost())?,
        (None, Some((_, first))) => first_place(operator, *first).await?,
        (None, None) => return Ok(Compared::default()),
    };
    let index = subjects
        .iter()
        .position(|(_, subject)| subject.id() == place.subject)
        .ok_or_else(lost)?;
    let (name, subject) = &subjects[index];
    let mut comparison = Comparison {
        operator,
        invocation,
        config: &config,
        name,
        repair,
        page: Compared::default(),
    };
    let stage = match (*subject, place.stage) {
        (Subject::Source(source), Stage::Records(reading)) => {
            Some(comparison.records(source, *reading).await?)
        }
        (Subject::Source(source), Stage::Orphans { check, above }) => {
            comparison.orphans(source, check, above).await?
        }
        (Subject::Task(task), Stage::Task { above }) => comparison.task(task, above).await?,
        _ => return Err(lost()),
    };
    let next = match (stage, subjects.get(index + 1)) {
        (Some(stage), _) => Some(Place {
            subject: place.subject,
            stage,
        }),
        (None, Some((_, following))) => Some(first_place(operator, *following).await?),
        (None, None) => None,
    };
    Ok(Compared {
        next: next.as_ref().map(json::value).transpose()?,
        ..comparison.page
    })
}
