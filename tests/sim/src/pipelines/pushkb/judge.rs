//! GOKb's ledger against what each tenant applied, in order, and against what is parked.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use shelfstream_harness::fixtures::pushkb::Fixture;
use shelfstream_standins::folio::{Fate, Handled};
use shelfstream_standins::gokb::Kind;

use super::curators::Curators;
use super::operator::Tenant;
use super::traffic::{Push, Traffic, Version};
use crate::remote::Remote;
use crate::verdict::{Breach, Findings};

type Versions = BTreeMap<String, Vec<Value>>;

pub struct Judge<'a> {
    pub fixture: &'a Fixture,
    pub curators: &'a Curators,
    pub traffic: &'a Traffic,
    pub folio: &'a Remote,
    pub tenants: &'a [Tenant],
}

struct Parked {
    stage: String,
    id: String,
    payload: Value,
}

/// One tenant's evidence.
struct Case<'a> {
    tenant: &'a Tenant,
    versions: &'a Versions,
    /// The versions whose own content is invalid.
    invalid: &'a [Value],
    handled: Vec<Handled>,
    /// By ingest, or by one of the tenant's tasks.
    parked: Vec<&'a Parked>,
}

impl Judge<'_> {
    pub async fn findings(&self) -> Findings {
        let versions = self.curators.ledger().versions.clone();
        let invalid = self.curators.ledger().invalid.clone();
        let parked = self.parked().await;
        let mut findings = Findings::default();
        let nameless = self.fixture.gokb.records_without_uuid(Kind::Tipp);
        for record in &nameless {
            findings.require(
                parked.iter().any(|one| one.payload == *record),
                Breach::Lost,
                record,
            );
        }
        for tenant in self.tenants {
            let is_ours = |one: &&Parked| {
                one.stage.starts_with("ingest/")
                    || one.stage.ends_with(&tenant.packages.id)
                    || one.stage.ends_with(&tenant.titles.id)
            };
            let case = Case {
                tenant,
                versions: &versions,
                invalid: &invalid,
                handled: self.fixture.folio.handled(tenant.name),
                parked: parked.iter().filter(is_ours).collect(),
            };
            for kind in [Kind::Package, Kind::Tipp] {
                self.fixture
                    .gokb
                    .records(kind)
                    .iter()
                    .for_each(|(id, latest)| case.check_arrival(&mut findings, kind, id, latest));
            }
            case.check_order(&mut findings);
            self.check_removals(&mut findings, &case);
            for one in case
                .parked
                .iter()
                .filter(|one| !nameless.contains(&one.payload))
            {
                let has_cause = match one.payload {
                    // It left the cache while it waited for a retry, so it had been parked before.
                    Value::Null => self.some_version_was_refused(&case, &one.id),
                    _ => self.was_refused(&case, &one.payload),
                };
                findings.require(
                    has_cause,
                    Breach::Misparked,
                    format_args!("{}: {}, {}", tenant.name, one.id, one.payload["name"]),
                );
            }
            let peak = self.fixture.folio.peak_in_flight(tenant.name);
            findings.require(
                peak <= 1,
                Breach::Harmful,
                format_args!("{} had {peak} pushes at once", tenant.name),
            );
        }
        for task in self.fixture.get("/dutycycletasks").await["content"]
            .as_array()
            .into_iter()
            .flatten()
        {
            let pending = task["additionalData"]["temporaryTasksPending"]
                .as_u64()
                .unwrap_or_default();
            findings.require(
                pending == 0,
                Breach::Stuck,
                format_args!("{} has temporary tasks pending", task["id"]),
            );
        }
        findings
    }

    async fn parked(&self) -> Vec<Parked> {
        let all = self
            .fixture
            .world
            .parked("pushkb")
            .await
            .into_iter()
            .filter(|(parked, _)| !parked.reason.is_empty());
        all.map(|(parked, payload)| Parked {
            stage: parked.stage,
            id: parked.id,
            payload: serde_json::from_slice(&payload).unwrap_or_default(),
        })
        .collect()
    }

    /// Whether this very version is invalid or was refused, which is the only cause for parking it.
    fn was_refused(&self, case: &Case, record: &Value) -> bool {
        let alone = [Version::of(record)];
        let holds_only_it = |push: Push| push.tenant == case.tenant.name && push.records == alone;
        case.invalid.contains(record)
            || case.handlings(record).any(|one| one.fate == Fate::Skipped)
            || case.was_partly_removed(record)
            || self
                .folio
                .refused_twice(|request| Push::of(request).is_some_and(holds_only_it))
    }

    fn some_version_was_refused(&self, case: &Case, id: &str) -> bool {
        let mut versions = case.versions.get(id).into_iter().flatten();
        versions.any(|record| self.was_refused(case, record))
    }

    /// A removal that FOLIO confirmed is not sent again, unless the title has been live or someone asked for it.
    fn check_removals(&self, findings: &mut Findings, case: &Case) {
        let tenant = case.tenant.name;
        let mut last = BTreeMap::<&str, &Handled>::new();
        // A change of transform starts afresh, and a record that was parked may have been retried.
        if case.tenant.used_v1 {
            return;
        }
        let chunks = self.fixture.folio.chunks(tenant);
        for again in case.handled.iter().filter(|one| one.fate == Fate::Removed) {
            let Some(first) = last.insert(&again.id, again) else {
                continue;
            };
            let [from, to] = [first, again]
                .map(|one| case.number(&one.id, "name", &one.name).unwrap_or_default());
            let has_been_live = case.versions[&again.id]
                .iter()
                .take(to)
                .skip(from)
                .any(|one| !is_deleted(one));
            let chunk_id = chunks[first.chunk].chunk_id.as_deref().unwrap_or_default();
            let excused = has_been_live
                || self.some_version_was_refused(case, &again.id)
                || self.traffic.success_may_be_hidden(tenant, chunk_id);
            findings.require(
                excused,
                Breach::Harmful,
                format_args!("{tenant}: {} was removed again", again.id),
            );
        }
    }
}

fn is_deleted(record: &Value) -> bool {
    record["status"] == "Deleted"
}

impl Case<'_> {
    /// Each time that FOLIO's module had this version.
    fn handlings(&self, record: &Value) -> impl Iterator<Item = &Handled> {
        let is_it = |one: &&Handled| {
            record["uuid"] == one.id && record["name"].as_str() == one.name.as_deref()
        };
        self.handled.iter().filter(is_it)
    }

    /// Whether this version came in a request of whose removals FOLIO carried out only some. Its reply does not say
    /// which, and the manual says that all are parked.
    fn was_partly_removed(&self, record: &Value) -> bool {
        self.handlings(record).any(|own| {
            let request = self.handled.iter().filter(|one| one.chunk == own.chunk);
            let removed: BTreeSet<bool> = request.map(|one| one.fate == Fate::Removed).collect();
            removed.len() == 2
        })
    }

    /// Which of a record's versions has this text in `field`.
    fn number(&self, id: &str, field: &str, text: &Option<String>) -> Option<usize> {
        self.versions
            .get(id)?
            .iter()
            .position(|version| version[field].as_str() == text.as_deref())
    }

    fn check_arrival(&self, findings: &mut Findings, kind: Kind, id: &str, latest: &Value) {
        let name = self.tenant.name;
        let may_be_live = self.tenant.used_v1 || !is_deleted(latest);
        let may_be_removed = self.tenant.used_v2 && is_deleted(latest);
        let task = match kind {
            Kind::Package => &self.tenant.packages,
            Kind::Tipp => &self.tenant.titles,
        };
        let last = self
            .handled
            .iter()
            .rfind(|one| one.id == id && matches!(one.fate, Fate::Stored | Fate::Removed));
        let arrived = last.is_some_and(|last| match last.fate {
            // One removal stands for all the edits that follow it.
            Fate::Removed => may_be_removed,
            _ => {
                may_be_live
                    && latest["name"].as_str() == last.name.as_deref()
                    && Some(last.at) >= task.resend_from
            }
        });
        // A removal that was parked in doubt is noted as done, and so holds back the edits that follow it.
        let stands_for_it = |payload: &Value| {
            payload == latest || (may_be_removed && self.was_partly_removed(payload))
        };
        if arrived {
            findings.delivered += 1;
        } else if self
            .parked
            .iter()
            .any(|one| one.id == id && stands_for_it(&one.payload))
        {
            findings.parked += 1;
        } else {
            findings.breach(
                Breach::Lost,
                format_args!("{name}: {id}, {}; the last was {last:?}", latest["name"]),
            );
        }
    }

    /// Of each record, and of the packages' headers that titles carry.
    fn check_order(&self, findings: &mut Findings) {
        let tenant = self.tenant.name;
        let mut newest = BTreeMap::new();
        for one in self.handled.iter().filter(|one| one.fate != Fate::Skipped) {
            let own = Some((one.id.as_str(), self.number(&one.id, "name", &one.name)))
                .filter(|_| one.fate != Fate::Discarded);
            let header = one.description.as_ref().map(|_| {
                let numbered =
                    |id| Some((id, Some(self.number(id, "description", &one.description)?)));
                self.versions
                    .keys()
                    .map(String::as_str)
                    .find_map(numbered)
                    .unwrap_or(("a header", None))
            });
            for (id, number) in own.into_iter().chain(header) {
                findings.require(
                    number.is_some(),
                    Breach::Invented,
                    format_args!("{tenant}: {one:?}"),
                );
                let before = newest.insert(id, number).flatten();
                findings.require(
                    before <= number,
                    Breach::Stale,
                    format_args!("{tenant}: {id}: {number:?} over {before:?}"),
                );
            }
        }
    }
}
