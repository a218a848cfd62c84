//! The librarian's ledger against the notices, the reports and the output streams.

use std::collections::BTreeSet;

use shelfstream_delivery::operations::Operations;
use shelfstream_harness::fixtures::kbart::Fixture;
use shelfstream_harness::kbart::title;
use shelfstream_harness::world::World;
use shelfstream_kbart::operations::watch;
use shelfstream_standins::Seen;

use super::arrivals::Arrivals;
use super::endings::{self, Ending};
use super::librarian::{Librarian, Upload};
use super::output::{OutputStreams, Published};
use super::sudoc::asks_about;
use super::titles::Expected;
use crate::Remote;
use crate::injected::InjectedFault::{
    self, AddressDown, BadRecord, GatewayTimeout, Hang, NoConnection, SlowReply,
};
use crate::injector::FaultInjector;
use crate::verdict::{Breach, Findings};

/// What can make an attempt end in a time-out.
const SLOW: [InjectedFault; 5] = [Hang, SlowReply, GatewayTimeout, BadRecord, AddressDown];

pub struct Judge<'a> {
    injector: &'a FaultInjector,
    fixture: &'a Fixture,
    sudoc: &'a Remote,
    librarian: &'a Librarian,
    arrivals: &'a Arrivals,
    operations: Box<dyn Operations>,
    output: OutputStreams,
}

impl<'a> Judge<'a> {
    pub fn new(
        injector: &'a FaultInjector,
        fixture: &'a Fixture,
        sudoc: &'a Remote,
        librarian: &'a Librarian,
        arrivals: &'a Arrivals,
    ) -> Self {
        Self {
            injector,
            fixture,
            sudoc,
            librarian,
            arrivals,
            operations: fixture.operations(&[]),
            output: OutputStreams::watch(&fixture.world.aws),
        }
    }

    /// `strays` are the messages that must be parked.
    pub async fn findings(&self, strays: &BTreeSet<Vec<u8>>) -> Findings {
        let uploads = self.librarian.uploads().clone();
        let mut findings = Findings::default();
        let endings = endings::read(self.fixture, &*self.operations, &uploads, &mut findings).await;
        let ended = || uploads.iter().zip(&endings);
        let out: Vec<&Upload> = ended()
            .filter_map(|(upload, ending)| {
                ending
                    .as_ref()
                    .filter(|ending| ending.state == "published")
                    .and(Some(upload))
            })
            .collect();
        let mut published = Vec::new();
        for (upload, ending) in ended() {
            let Some(ending) = ending else {
                let told = self.arrivals.was_given_up(upload.at);
                findings.require(
                    told,
                    Breach::Lost,
                    format_args!("there is no word of {upload:?}"),
                );
                findings.parked += upload.titles.len();
                continue;
            };
            let expectations = self.expectations(upload, ending, &mut findings);
            check_state(&mut findings, upload, ending, &expectations, &uploads, &out);
            let is_out = ending.state == "published";
            let delivered = expectations
                .iter()
                .filter(|expected| is_out && !expected.is_error())
                .count();
            findings.delivered += delivered;
            findings.parked += expectations.len() - delivered;
            if is_out || ending.state == "blocked" {
                check_reports(&mut findings, upload, ending, &expectations);
            }
            published.extend(is_out.then(|| Published {
                upload,
                run: &ending.run,
                expectations,
            }));
        }
        self.output.check(&mut findings, published);
        self.check_leftovers(&mut findings, strays).await;
        findings
    }

    /// Each line has its right answer, unless the errors list it and Sudoc's ledger bears that out.
    fn expectations(
        &self,
        upload: &Upload,
        ending: &Ending,
        findings: &mut Findings,
    ) -> Vec<Expected> {
        let mut expectations: Vec<Expected> = upload
            .titles
            .iter()
            .map(|title| title.expected(upload.bypassed()))
            .collect();
        for (index, words) in ending.complaints().into_iter().filter(|_| !upload.flawed()) {
            let Some(expected) = expectations
                .get_mut(index)
                .filter(|expected| !expected.is_error())
            else {
                continue;
            };
            let title = upload.titles[index].number();
            findings.require(
                self.was_refused(title, words),
                Breach::Misparked,
                format_args!("{} blames title {title}: {words}", ending.run),
            );
            let input = words.contains("dat2ppn") || words.contains("not a UNIMARC record");
            *expected = if input {
                Expected::InputError
            } else {
                Expected::SearchError
            };
        }
        expectations
    }

    /// Whether the question that `complaint` names is about `title`, was given all its attempts, and was itself
    /// refused while its service was up.
    fn was_refused(&self, title: usize, complaint: &str) -> bool {
        let is_named = |request: &Seen| complaint.contains(&format!("{}:", request.path));
        let requests = self.fixture.sudoc.wire().requests();
        let asked = requests.iter().filter(|request| is_named(request)).count();
        // A call has five attempts, but ends at its second slow one. Sudoc does not see those that found no connection.
        let attempts = if SLOW.iter().any(|fault| self.injector.has_struck(*fault)) {
            4
        } else if self.injector.has_struck(NoConnection) {
            6
        } else {
            10
        };
        let is_its_own = |request: &Seen| is_named(request) && asks_about(request, title);
        asked >= attempts && self.sudoc.refused_twice(is_its_own)
    }

    async fn check_leftovers(&self, findings: &mut Findings, strays: &BTreeSet<Vec<u8>>) {
        let world = &self.fixture.world;
        let parked: BTreeSet<Vec<u8>> = world
            .parked("kbart")
            .await
            .into_iter()
            .map(|(_, payload)| payload)
            .collect();
        findings.require(
            parked.is_superset(strays),
            Breach::Lost,
            "a stray message is not parked",
        );
        findings.require(
            parked.is_subset(strays),
            Breach::Misparked,
            "a sound message is parked",
        );
        let watch =
            watch(&World::settings("kbart", &[]), &world.aws).expect("the settings are there");
        let status = watch
            .status(&world.invocation())
            .await
            .expect("the status meets no faults");
        findings.require(
            status.lag_seconds.is_none(),
            Breach::Stuck,
            format_args!("{:?}", status.facts),
        );
    }
}

/// An upload that is not published must have its cause. `out` are those that are.
fn check_state(
    findings: &mut Findings,
    upload: &Upload,
    ending: &Ending,
    expectations: &[Expected],
    all: &[Upload],
    out: &[&Upload],
) {
    let rivals = || out.iter().filter(|other| other.package == upload.package);
    let blocked = expectations.contains(&Expected::SearchError) && !upload.forced();
    let replaces = |other: &Upload| {
        other.at > upload.at && other.key() == upload.key() && other.edition != upload.edition
    };
    let (just, breach) = match &*ending.state {
        "published" => (!blocked && !upload.flawed(), Breach::Premature),
        "blocked" => (blocked, Breach::Misparked),
        "refused" => (
            upload.flawed() || rivals().any(|other| other.day > upload.day),
            Breach::Misparked,
        ),
        "superseded" => {
            let overtaken = rivals().any(|other| other.day == upload.day && other.at > upload.at);
            (
                overtaken || (upload.folder.is_some() && all.iter().any(replaces)),
                Breach::Misparked,
            )
        }
        _ => (false, Breach::Misparked),
    };
    findings.require(
        just,
        breach,
        format_args!("{} is {}: {upload:?}", ending.run, ending.state),
    );
    if ending.state == "refused" && upload.folder.is_some() {
        let explained = ending
            .report("bad")
            .is_some_and(|errors| upload.flawed() || errors.contains("plus récent"));
        findings.require(
            explained,
            Breach::Lost,
            format_args!("no report says why {} is refused", ending.run),
        );
    }
}

fn check_reports(
    findings: &mut Findings,
    upload: &Upload,
    ending: &Ending,
    expectations: &[Expected],
) {
    let mut require = |kept: bool, report: &str| {
        let found = ending.report(report);
        findings.require(
            kept,
            Breach::Lost,
            format_args!("the .{report} of {} is {found:?}", ending.run),
        );
    };
    let rows = |report: &str| ending.report(report).unwrap_or_default().lines().skip(1);
    let errors = (0..expectations.len()).filter(|&index| expectations[index].is_error());
    require(ending.complaints().into_keys().eq(errors), "bad");
    require(rows("csv").count() == expectations.len(), "csv");
    let total = format!("TOTAL LINES : {}\n", expectations.len());
    require(
        ending
            .report("log")
            .is_some_and(|log| log.starts_with(&total)),
        "log",
    );
    let ends = |row: &str| {
        Some((
            row.split_once('\t')?.0.to_owned(),
            row.rsplit_once('\t')?.1.to_owned(),
        ))
    };
    let lines = upload
        .titles
        .iter()
        .zip(expectations)
        .filter(|_| ending.state == "published");
    require(
        rows("tsv")
            .map(ends)
            .eq(lines
                .map(|(line, expected)| Some((title(line.number()), expected.ppn().to_owned())))),
        "tsv",
    );
}
