//! Sierra's ledger against what the service stored, serves and broadcast.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use shelfstream_delivery::Backends;
use shelfstream_delivery::payload::Payloads;
use shelfstream_harness::fixtures::sierra::Fixture;
use shelfstream_harness::judge::{Verdict, same_sierra_record};
use shelfstream_standins::sierra::Kind;

use super::parked::{Cause, Evidence};
use super::staff::BIBS;
use crate::verdict::{Breach, Findings};

type Versions = BTreeMap<(Kind, u64), Vec<Value>>;
type Records = BTreeMap<String, Value>;

pub struct Judge<'a> {
    fixture: &'a Fixture,
    /// Whether the service is an existing one, which keeps whichever copy comes last.
    existing: bool,
    /// Every record that our service has stored, in order.
    stored: Vec<Value>,
}

impl<'a> Judge<'a> {
    pub fn new(fixture: &'a Fixture, existing: bool) -> Self {
        fixture.world.aws.keep_history("catalog");
        Self {
            fixture,
            existing,
            stored: Vec::new(),
        }
    }

    pub async fn findings(&mut self, evidence: &Evidence<'_>) -> Findings {
        let versions = evidence.staff.ledger().versions.clone();
        let mut findings = Findings::default();
        self.read_history().await;
        for kind in [Kind::Bib, Kind::Item] {
            let parked = self.excused(kind, evidence, &mut findings).await;
            let truth: Records = self
                .fixture
                .sierra
                .records(kind)
                .into_iter()
                .map(|(id, r)| (id.to_string(), r))
                .collect();
            let mut compare = |place: &str, copies: Records, counted: bool| {
                let verdict = Verdict::of(&truth, &copies, &parked, same_sierra_record);
                let verdict = if counted {
                    verdict
                } else {
                    Verdict {
                        delivered: 0,
                        parked: Vec::new(),
                        ..verdict
                    }
                };
                findings.add(&format!("{place}: {kind:?}"), &verdict);
            };
            let sent = if self.existing {
                self.accepted(kind)
            } else {
                self.fixture.broadcast(kind)
            };
            // A consumer of the stream settles repeats by version, so the newest must be there and need not be last.
            compare(
                "among what was sent on",
                newest(kind, &sent, &versions),
                self.existing,
            );
            if !self.existing {
                let served = self.served(kind).await;
                compare("in the service", served.clone(), true);
                check_order(&mut findings, kind, &self.stored, &versions);
                self.check_links(&mut findings, &served).await;
            }
            for copy in sent
                .iter()
                .filter(|copy| number(kind, copy, &versions).is_none())
            {
                findings.breach(Breach::Invented, format_args!("Sierra never had {copy}"));
            }
        }
        findings
    }

    async fn read_history(&mut self) {
        let aws = &self.fixture.world.aws;
        let payloads = Payloads::new(aws.bucket("catalog"), "");
        for row in aws
            .take_history("catalog")
            .iter()
            .filter(|row| row.text("version").is_some())
        {
            let body = payloads
                .load(row)
                .await
                .and_then(|body| body.inflate())
                .expect("a stored record has a body");
            self.stored
                .push(serde_json::from_slice(&body).expect("a stored record is JSON"));
        }
    }

    /// The ids whose latest version is parked with cause.
    async fn excused(
        &self,
        kind: Kind,
        evidence: &Evidence<'_>,
        findings: &mut Findings,
    ) -> BTreeSet<String> {
        let mut excused = BTreeSet::new();
        for (parked, payload) in self.fixture.world.parked("sierra").await {
            if !parked.stage.ends_with(kind.resource()) {
                continue;
            }
            match evidence.cause(kind, &parked, &payload) {
                Cause::Latest(id) => drop(excused.insert(id.to_string())),
                Cause::Earlier => {}
                Cause::None => findings.breach(
                    Breach::Misparked,
                    format_args!("{} {}: {}", parked.stage, parked.id, parked.reason),
                ),
            }
        }
        excused
    }

    fn accepted(&self, kind: Kind) -> Vec<Value> {
        let posts = self
            .fixture
            .platform
            .posts()
            .into_iter()
            .filter(|post| post.kind == kind && post.status == 200);
        posts.flat_map(|post| post.records()).collect()
    }

    /// Through the list route, and so through an index.
    async fn served(&self, kind: Kind) -> Records {
        let mut records = Records::new();
        for deleted in [false, true] {
            records.extend(
                self.list(&format!("{}?limit=100&deleted={deleted}", kind.resource()))
                    .await,
            );
        }
        records
    }

    async fn list(&self, target: &str) -> Records {
        let mut answer = self.fixture.get(target).await;
        assert!(
            [200, 404].contains(&answer.status),
            "{target} gave {answer:?}"
        );
        let records: Vec<Value> =
            serde_json::from_value(answer.body["data"].take()).unwrap_or_default();
        records
            .into_iter()
            .map(|record| (id(&record), record))
            .collect()
    }

    /// Each stored item must be found under its bib.
    async fn check_links(&self, findings: &mut Findings, served: &Records) {
        for bib in (1..=BIBS).map(|bib| bib.to_string()) {
            let mut items = served
                .values()
                .filter(|item| item["bibIds"][0] == bib)
                .map(id)
                .peekable();
            if items.peek().is_some() {
                let found = self.list(&format!("bibs/sierra-nypl/{bib}/items")).await;
                for item in items.filter(|item| !found.contains_key(item)) {
                    findings.breach(
                        Breach::Lost,
                        format_args!("item {item} is not listed under bib {bib}"),
                    );
                }
            }
        }
    }
}

fn id(record: &Value) -> String {
    record["id"].as_str().unwrap_or_default().into()
}

/// Which of its record's versions a copy is.
fn number(kind: Kind, copy: &Value, versions: &Versions) -> Option<usize> {
    versions
        .get(&(kind, id(copy).parse().ok()?))?
        .iter()
        .position(|version| same_sierra_record(version, copy))
}

fn newest(kind: Kind, copies: &[Value], versions: &Versions) -> Records {
    let mut copies = copies.to_vec();
    copies.sort_by_cached_key(|copy| number(kind, copy, versions));
    copies.into_iter().map(|copy| (id(&copy), copy)).collect()
}

fn check_order(findings: &mut Findings, kind: Kind, stored: &[Value], versions: &Versions) {
    let mut latest = BTreeMap::new();
    for copy in stored
        .iter()
        .filter(|copy| copy["nyplType"] == kind.resource().trim_end_matches('s'))
    {
        let id = id(copy);
        let number = number(kind, copy, versions);
        findings.require(
            number.is_some(),
            Breach::Invented,
            format_args!("Sierra never had the stored {copy}"),
        );
        let before = latest.insert(id.clone(), number).flatten();
        findings.require(
            before <= number,
            Breach::Stale,
            format_args!("{kind:?} {id}: {number:?} over {before:?}"),
        );
    }
}
