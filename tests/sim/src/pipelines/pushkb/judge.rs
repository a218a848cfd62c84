//! GOKb's ledger against what each tenant applied, in order, and against what is parked.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use shelfstream_harness::fixtures::pushkb::Fixture;
use shelfstream_standins::folio::{Fate, Handled};
use shelfstream_standins::gokb::Kind;

use super::curators::Curators;
use super::operator::Tenant;
use super::traffic::Traffic;
use crate::verdict::{Breach, Findings};

type Versions = BTreeMap<String, Vec<Value>>;

pub struct Judge<'a> {
    pub fixture: &'a Fixture,
    pub curators: &'a Curators,
    pub traffic: &'a Traffic,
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
    handled: Vec<Handled>,
    /// By ingest, or by one of the tenant's tasks.
    parked: Vec<&'a Parked>,
}

impl Judge<'_> {
    pub async fn findings(&self) -> Findings {
        let (versions, spoilt) = {
            let ledger = self.curators.ledger();
            (ledger.versions.clone(), ledger.spoilt.clone())
        };
        let (mut findings, parked) = (Findings::default(), self.parked().await);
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
                    || tenant.tasks.iter().any(|task| one.stage.ends_with(task))
            };
            let (handled, parked) = (
                self.fixture.folio.handled(tenant.name),
                parked.iter().filter(is_ours).collect(),
            );
            let case = Case {
                tenant,
                versions: &versions,
                handled,
                parked,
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
                let has_cause = spoilt.contains(&one.id) || self.looked_bad(&case, &one.id);
                findings.require(
                    has_cause,
                    Breach::Misparked,
                    format_args!("{}: {}", tenant.name, one.id),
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

    /// Whether FOLIO's answers could not be told from those to a bad record: it failed twice on this one alone, or
    /// carried out only some of the removals that this one came with.
    fn looked_bad(&self, case: &Case, id: &str) -> bool {
        let theirs = case
            .handled
            .iter()
            .filter(|one| one.id == id && one.fate != Fate::Stored);
        let partly_removed = theirs.map(|one| one.chunk).any(|chunk| {
            let removed: BTreeSet<bool> = case
                .handled
                .iter()
                .filter(|one| one.chunk == chunk)
                .map(|one| one.fate == Fate::Removed)
                .collect();
            removed.len() == 2
        });
        partly_removed || self.traffic.times_framed(case.tenant.name, id) >= 2
    }

    /// A removal that FOLIO confirmed is not sent again, unless the title has been live or someone asked for it.
    fn check_removals(&self, findings: &mut Findings, case: &Case) {
        let (tenant, mut last) = (case.tenant.name, BTreeMap::<&str, &Handled>::new());
        // A change of transform starts afresh, and a record that was parked may have been retried.
        if case.tenant.transforms[0] {
            return;
        }
        let (chunks, spoilt) = (
            self.fixture.folio.chunks(tenant),
            self.curators.ledger().spoilt.clone(),
        );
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
            let held_up = chunks[first.chunk].ids.iter().any(|id| spoilt.contains(id));
            let excused = has_been_live
                || held_up
                || self.looked_bad(case, &again.id)
                || self.traffic.may_be_forgotten(tenant, chunk_id);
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
    /// Which of a record's versions has this text in `field`.
    fn number(&self, id: &str, field: &str, text: &Option<String>) -> Option<usize> {
        self.versions
            .get(id)?
            .iter()
            .position(|version| version[field].as_str() == text.as_deref())
    }

    fn check_arrival(&self, findings: &mut Findings, kind: Kind, id: &str, latest: &Value) {
        let Tenant {
            name,
            transforms: [first, second],
            resend_from,
            ..
        } = *self.tenant;
        let (may_be_live, may_be_removed) =
            (first || !is_deleted(latest), second && is_deleted(latest));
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
                    && Some(last.at) >= resend_from[kind as usize]
            }
        });
        let stands_for_it =
            |payload: &Value| payload == latest || (may_be_removed && is_deleted(payload));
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
        let (tenant, mut newest) = (self.tenant.name, BTreeMap::new());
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
