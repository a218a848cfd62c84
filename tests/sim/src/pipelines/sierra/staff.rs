//! The workload: cataloguers at work in Sierra, and a ledger of every version that they made.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_harness::fixtures::sierra::Fixture;
use shelfstream_harness::judge::same_sierra_record;
use shelfstream_standins::sierra::{Kind, Sierra};
use shelfstream_standins::{Clock, Fault, Seen};

use crate::injector::FaultInjector;
use crate::lock;

/// Bibs and items share these numbers, and are few, so that edits meet.
pub const IDS: std::ops::RangeInclusive<u64> = 1..=14;
/// Items move between this many bibs.
pub const BIBS: u64 = 3;
/// How many versions Sierra or the service can fail on in a run.
const MAX_BAD: usize = 2;
/// What makes a record fit no schema.
pub const NOT_A_LIST: &str = "not a list";
const RECENT: usize = 8;

#[derive(Clone)]
pub struct Staff {
    injector: FaultInjector,
    sierra: Sierra,
    /// Sierra's.
    clock: Clock,
    /// How late an edit can be committed.
    overlap_seconds: u64,
    ledger: Arc<Mutex<Ledger>>,
}

pub struct Ledger {
    rng: Rng,
    /// The records changed so far, the latest last.
    recent: Vec<(Kind, u64)>,
    /// Every state of each record, oldest first.
    pub versions: BTreeMap<(Kind, u64), Vec<Value>>,
    /// When each record was last changed, by Sierra's clock.
    pub changed_at: BTreeMap<(Kind, u64), Timestamp>,
    /// The versions that Sierra or the service fails on.
    bad: Vec<BadVersion>,
}

/// A version of a record that makes every request fail that holds it.
struct BadVersion {
    kind: Kind,
    id: u64,
    record: Value,
    place: Place,
    fault: Fault,
}

/// Which requests a bad version fails.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// Those for Sierra's whole records.
    Fetch,
    /// Those for a range of Sierra's ids.
    Listing,
    /// Both.
    Sierra,
    /// Posts to the service.
    Service,
}

impl Staff {
    pub fn new(
        injector: &FaultInjector,
        fixture: &Fixture,
        clock: Clock,
        overlap_seconds: u64,
    ) -> Self {
        let ledger = Ledger {
            rng: injector.rng(),
            recent: Vec::new(),
            versions: BTreeMap::new(),
            changed_at: BTreeMap::new(),
            bad: Vec::new(),
        };
        Self {
            injector: injector.clone(),
            sierra: fixture.sierra.clone(),
            clock,
            overlap_seconds,
            ledger: Arc::new(Mutex::new(ledger)),
        }
    }

    /// What Sierra answers in place of a page of these records, if one of them is bad now.
    pub fn fault_in_sierra(&self, request: &Seen, kind: Kind, ids: &[u64]) -> Option<Fault> {
        let is_range = request.param("id").is_some_and(|ids| ids.starts_with('['));
        let is_whole = request
            .param("fields")
            .is_some_and(|fields| fields.contains("varFields") || fields.contains("default"));
        let ledger = self.ledger();
        let is_hit = |bad: &&BadVersion| {
            let fails = match bad.place {
                Place::Fetch => is_whole,
                Place::Listing => is_range,
                Place::Sierra => true,
                Place::Service => false,
            };
            fails
                && bad.kind == kind
                && ids.contains(&bad.id)
                && ledger.versions[&(kind, bad.id)].last() == Some(&bad.record)
        };
        ledger.bad.iter().find(is_hit).map(|bad| bad.fault.clone())
    }

    /// What the service answers to a post of these records, if one of them is bad.
    pub fn fault_in_service(&self, request: &Seen, posted: &[Value]) -> Option<Fault> {
        let is_hit = |bad: &&BadVersion| {
            bad.place == Place::Service
                && request.path.ends_with(bad.kind.resource())
                && posted
                    .iter()
                    .any(|copy| same_sierra_record(&bad.record, copy))
        };
        self.ledger()
            .bad
            .iter()
            .find(is_hit)
            .map(|bad| bad.fault.clone())
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        lock(&self.ledger)
    }

    /// A few changes, or a bulk update of many records in one second.
    pub fn work(&self) {
        let changes = self
            .ledger()
            .rng
            .choice([0, 1, 1, 3, 12])
            .unwrap_or_default();
        let kind = self
            .ledger()
            .rng
            .choice([Kind::Bib, Kind::Item])
            .unwrap_or(Kind::Bib);
        for _ in 0..changes {
            let id = self.ledger().rng.u64(IDS);
            self.change(kind, id);
        }
        self.revise(|_, _| true);
    }

    /// Changes one of the latest records again, while its last version may still be on its way.
    pub fn revise(&self, eligible: impl Fn(Kind, u64) -> bool) {
        let picked = {
            let Ledger { rng, recent, .. } = &mut *self.ledger();
            let latest = recent
                .iter()
                .rev()
                .take(RECENT)
                .filter(|(kind, id)| eligible(*kind, *id));
            rng.choice(Vec::from_iter(latest.copied()))
        };
        picked
            .into_iter()
            .for_each(|(kind, id)| self.change(kind, id));
    }

    fn change(&self, kind: Kind, id: u64) {
        let Ledger {
            rng,
            recent,
            versions,
            changed_at,
            bad,
        } = &mut *self.ledger();
        recent.push((kind, id));
        let versions = versions.entry((kind, id)).or_default();
        let last = versions.last().cloned().unwrap_or_default();
        if last["deleted"] == true {
            return;
        }
        if !last.is_null() && rng.u8(..6) == 0 {
            self.sierra.delete(kind, id);
        } else {
            let mut record = self.version(rng, kind, id, &last, versions.len());
            if rng.u8(..100) == 0 {
                record["varFields"] = NOT_A_LIST.into();
            }
            self.sierra.put(kind, record);
        }
        let record = self.sierra.record(kind, id).expect("it was just stored");
        self.injector
            .note(format_args!("Sierra now has the {kind:?} {record}"));
        if bad.len() < MAX_BAD
            && let Some(fault) = self.injector.bad_record()
        {
            let place = [
                Place::Fetch,
                Place::Listing,
                Place::Sierra,
                Place::Service,
                Place::Service,
            ][rng.usize(..5)];
            bad.push(BadVersion {
                kind,
                id,
                record: record.clone(),
                place,
                fault,
            });
        }
        changed_at.insert((kind, id), self.clock.now());
        versions.push(record);
    }

    /// A small record, since size plays no part in what is judged.
    fn version(&self, rng: &mut Rng, kind: Kind, id: u64, last: &Value, number: usize) -> Value {
        let now = self.clock.now().as_second();
        let before = last["updatedDate"]
            .as_str()
            .and_then(|text| text.parse::<Timestamp>().ok());
        // Committed late, but stamped after the version before it.
        let late = if rng.u8(..8) == 0 {
            rng.u64(..=self.overlap_seconds / 2) as i64
        } else {
            0
        };
        let second = before.map_or(now, |before| {
            (now - late).max(before.as_second() + 1).min(now)
        });
        let updated = format!("{:.0}", Timestamp::constant(second, 0));
        let created = last["createdDate"].as_str().unwrap_or(&updated);
        let text = format!("version {number}");
        let mut record = json!({"id": id.to_string(), "createdDate": created, "updatedDate": updated, "deleted": false});
        match kind {
            Kind::Bib => record["title"] = text.into(),
            Kind::Item => {
                record["callNumber"] = text.into();
                record["bibIds"] = json!([rng.u64(1..=BIBS).to_string()]);
            }
        }
        record
    }
}
