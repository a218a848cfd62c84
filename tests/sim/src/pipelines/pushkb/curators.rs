//! The workload: curators at work in GOKb, and a ledger of every version that they made.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_harness::fixtures::pushkb::{Fixture, slim_title};
use shelfstream_standins::folio::Folio;
use shelfstream_standins::gokb::{Gokb, Kind, package_uuid, tipp_uuid};
use shelfstream_standins::{Clock, Fault};

use super::SLOWEST;
use super::traffic::Version;
use crate::injector::FaultInjector;
use crate::lock;

/// Records are few, so that edits meet.
const TITLES: u64 = 14;
pub const PACKAGES: u64 = 4;
/// How many records FOLIO can come to refuse in a run, and how many more versions can fail any request that holds them.
const MAX_BAD: usize = 2;

#[derive(Clone)]
pub struct Curators {
    injector: FaultInjector,
    gokb: Gokb,
    folio: Folio,
    /// GOKb's.
    clock: Clock,
    tenants: &'static [&'static str],
    /// How late an edit can be indexed.
    overlap_seconds: u64,
    ledger: Arc<Mutex<Ledger>>,
}

pub struct Ledger {
    rng: Rng,
    /// Every state of each record, oldest first. Each has a name of its own, which is a package's description too.
    pub versions: BTreeMap<String, Vec<Value>>,
    /// The records that have been made bad for FOLIO's module.
    spoilt: BTreeSet<String>,
    /// The versions whose own content is invalid.
    pub invalid: Vec<Value>,
    /// What a request gets if it holds one of these versions.
    pub failing: BTreeMap<Version, Fault>,
}

impl Curators {
    /// Also fills GOKb with some records, many of them in one second.
    pub fn new(
        injector: &FaultInjector,
        fixture: &Fixture,
        clock: Clock,
        tenants: &'static [&'static str],
        overlap_seconds: u64,
    ) -> Self {
        let ledger = Ledger {
            rng: injector.rng(),
            versions: BTreeMap::new(),
            spoilt: BTreeSet::new(),
            invalid: Vec::new(),
            failing: BTreeMap::new(),
        };
        let curators = Self {
            injector: injector.clone(),
            gokb: fixture.gokb.clone(),
            folio: fixture.folio.clone(),
            clock,
            tenants,
            overlap_seconds,
            ledger: Arc::new(Mutex::new(ledger)),
        };
        curators.fill(fixture);
        curators
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        lock(&self.ledger)
    }

    fn fill(&self, fixture: &Fixture) {
        let mut rng = self.injector.rng();
        let mut records: Vec<_> = (0..PACKAGES).map(|n| (Kind::Package, n)).collect();
        records.extend((0..rng.u64(1..=TITLES)).map(|n| (Kind::Tipp, n)));
        rng.shuffle(&mut records);
        for (kind, n) in records {
            let record = version(kind, n, n % PACKAGES, 0, fixture.at(rng.u64(..6)));
            if n > 0 {
                self.maybe_fail_requests_with(&mut rng, &record);
            }
            self.put(kind, record);
        }
        match rng.u8(..10) {
            0 => self.gokb.put(
                Kind::Tipp,
                json!({"name": "No uuid", "lastUpdatedDisplay": fixture.at(3)}),
            ),
            1 => {
                let undated = version(Kind::Tipp, TITLES, 0, 0, Timestamp::constant(-1, 0));
                self.ledger().invalid.push(undated.clone());
                self.put(Kind::Tipp, undated);
            }
            _ => {}
        }
    }

    /// A few changes, or a bulk update of many records in one second.
    pub fn work(&self) {
        let changes = self
            .ledger()
            .rng
            .choice([1, 1, 2, 3, 10])
            .unwrap_or_default();
        (0..changes).for_each(|_| self.change_one());
    }

    pub fn change_one(&self) {
        let mut rng = self.ledger().rng.fork();
        let (kind, n) = if rng.u8(..4) == 0 {
            (Kind::Package, rng.u64(..PACKAGES))
        } else {
            (Kind::Tipp, rng.u64(..=TITLES))
        };
        let uuid = if kind == Kind::Package {
            package_uuid(n)
        } else {
            tipp_uuid(n)
        };
        let earlier = self
            .ledger()
            .versions
            .get(&uuid)
            .cloned()
            .unwrap_or_default();
        // The first of each kind stays sound. With no record that FOLIO takes, a bad one looks like an outage.
        let may_spoil = n > 0;
        if kind == Kind::Tipp && may_spoil && rng.u8(..20) == 0 {
            self.injector.note(format_args!("GOKb expunges {uuid}"));
            return self.gokb.expunge(kind, &uuid);
        }
        // Indexed late, but stamped no earlier than the version before it.
        let late = if rng.u8(..4) == 0 {
            rng.u64(..=self.overlap_seconds * 9 / 10)
        } else {
            0
        };
        let before = earlier
            .last()
            .and_then(|last| last["lastUpdatedDisplay"].as_str()?.parse().ok());
        let updated =
            (self.clock.now() - Duration::from_secs(late)).max(before.unwrap_or_default());
        let package = if rng.u8(..8) == 0 {
            rng.u64(..PACKAGES)
        } else {
            n % PACKAGES
        };
        let mut record = version(kind, n, package, earlier.len(), updated);
        if kind == Kind::Tipp && may_spoil {
            record["status"] = [
                "Deleted", "Deleted", "Retired", "Current", "Current", "Current",
            ][rng.usize(..6)]
            .into();
        }
        if may_spoil && rng.u8(..16) == 0 && self.ledger().spoilt.len() < MAX_BAD {
            self.spoil(&mut rng, kind, &uuid, &mut record);
        } else if may_spoil {
            self.maybe_fail_requests_with(&mut rng, &record);
        }
        self.put(kind, record);
    }

    /// The record's other versions stay good.
    fn maybe_fail_requests_with(&self, rng: &mut Rng, record: &Value) {
        if self.ledger().failing.len() >= MAX_BAD {
            return;
        }
        let Some(mut fault) = self.injector.bad_record() else {
            return;
        };
        if rng.u8(..8) == 0 {
            // FOLIO stores it, but only after we have given up.
            fault = Fault::Delay(SLOWEST);
        }
        let version = Version::of(record);
        self.injector
            .note(format_args!("a push with {version:?} gets {fault:?}"));
        self.ledger().failing.insert(version, fault);
    }

    /// FOLIO's reply has no sign of a title that fails while being saved, or of a package that fails validation, and
    /// the manual says so. Those two are left out.
    fn spoil(&self, rng: &mut Rng, kind: Kind, uuid: &str, record: &mut Value) {
        self.ledger().spoilt.insert(uuid.into());
        let (field, text) = match (kind, rng.u8(..3)) {
            (Kind::Package, 0) => ("name", ""),
            (Kind::Tipp, 0) => ("url", ""),
            (Kind::Tipp, 1) => ("publicationType", "Database"),
            _ => {
                for tenant in self.tenants {
                    match kind {
                        Kind::Package => self.folio.throw_on(tenant, uuid),
                        Kind::Tipp => self.folio.invalid(tenant, uuid),
                    }
                }
                return;
            }
        };
        record[field] = text.into();
        self.ledger().invalid.push(record.clone());
    }

    fn put(&self, kind: Kind, record: Value) {
        self.injector.note(format_args!("GOKb now has {record}"));
        let uuid = record["uuid"].as_str().unwrap_or_default().to_owned();
        self.ledger()
            .versions
            .entry(uuid)
            .or_default()
            .push(record.clone());
        self.gokb.put(kind, record);
    }
}

/// A small record, since size plays no part in what is judged.
fn version(kind: Kind, n: u64, package: u64, number: usize, updated: Timestamp) -> Value {
    let name = format!("{kind:?} {n} version {number}");
    let updated = Timestamp::constant(updated.as_second(), 0);
    let mut record = match kind {
        Kind::Package => {
            json!({"uuid": package_uuid(n), "description": name, "lastUpdatedDisplay": updated})
        }
        Kind::Tipp => slim_title(n, package, updated),
    };
    record["name"] = name.into();
    record["status"] = "Current".into();
    record
}
