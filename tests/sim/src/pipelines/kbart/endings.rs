//! How each upload ended, as its librarian is told: by a notice, and the reports that it names.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use shelfstream_delivery::operations::Operations;
use shelfstream_harness::fixtures::kbart::Fixture;

use super::librarian::{UPLOADING, Upload};
use crate::verdict::{Breach, Findings};

pub struct Ending {
    pub run: String,
    pub state: String,
    /// Each report's text, by the last part of its key.
    reports: BTreeMap<String, String>,
}

impl Ending {
    pub fn report(&self, ending: &str) -> Option<&str> {
        self.reports.get(ending).map(String::as_str)
    }

    /// The list of errors, by data row.
    pub fn complaints(&self) -> BTreeMap<usize, &str> {
        let rows = self
            .report("bad")
            .unwrap_or_default()
            .lines()
            .filter_map(|row| row.split_once('\t'));
        rows.filter_map(|(line, words)| Some((line.parse::<usize>().ok()?.checked_sub(2)?, words)))
            .collect()
    }
}

fn values<'a>(notice: &'a str, label: &'a str) -> impl Iterator<Item = &'a str> {
    notice
        .lines()
        .filter_map(move |line| line.strip_prefix(label))
}

/// For each upload, its ending if it has one. It must not have two.
pub async fn read(
    fixture: &Fixture,
    operations: &dyn Operations,
    uploads: &[Upload],
    findings: &mut Findings,
) -> Vec<Option<Ending>> {
    let places = places(fixture, operations, uploads).await;
    let mut endings = Vec::from_iter(uploads.iter().map(|_| None));
    // A notice may come twice.
    for notice in BTreeSet::from_iter(fixture.notices()) {
        let [run, state] =
            ["run: ", "state: "].map(|label| values(&notice, label).collect::<String>());
        let Some(&place) = places.get(&run) else {
            findings.breach(
                Breach::Invented,
                format_args!("no upload can be traced to {notice:?}"),
            );
            continue;
        };
        if state == "stalled" {
            continue;
        }
        let mut reports = BTreeMap::new();
        for key in values(&notice, "report: s3://reports/") {
            let text = fixture.world.aws.object("reports", key);
            findings.require(
                text.is_some(),
                Breach::Lost,
                format_args!("the report {key} is not there"),
            );
            let ending = key.rsplit('.').next().unwrap_or_default();
            reports.extend(text.map(|text| {
                (
                    ending.to_owned(),
                    String::from_utf8_lossy(&text).into_owned(),
                )
            }));
        }
        let first = endings[place]
            .replace(Ending {
                run,
                state,
                reports,
            })
            .is_none();
        findings.require(
            first,
            Breach::Invented,
            format_args!("upload {place} ended a second time: {notice:?}"),
        );
    }
    endings
}

/// Which upload each run is of, by the time that `trace` gives for it.
async fn places(
    fixture: &Fixture,
    operations: &dyn Operations,
    uploads: &[Upload],
) -> BTreeMap<String, usize> {
    let mut places = BTreeMap::new();
    for name in BTreeSet::from_iter(uploads.iter().map(Upload::name)) {
        for entry in operations
            .trace(&fixture.world.invocation(), &name)
            .await
            .expect("a trace meets no faults")
        {
            let traced = &entry.data["upload"];
            let received = traced["received"]
                .as_str()
                .and_then(|time| time.parse::<Timestamp>().ok());
            let during = |upload: &Upload| {
                received.is_some_and(|time| (upload.at..upload.at + UPLOADING).contains(&time))
            };
            let place = uploads
                .iter()
                .position(|upload| upload.name() == name && during(upload));
            places.extend(traced["run"].as_str().map(String::from).zip(place));
        }
    }
    places
}
