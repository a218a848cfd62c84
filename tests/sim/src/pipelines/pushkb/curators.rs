//! The workload: curators at work in GOKb, and a ledger of every version that they made.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_harness::fixtures::pushkb::{Fixture, slim_title};
use shelfstream_standins::Clock;
use shelfstream_standins::folio::Folio;
use shelfstream_standins::gokb::{Gokb, Kind, package_uuid, tipp_uuid};

use super::REQUEST_TIMEOUT;
use crate::injector::FaultInjector;
use crate::lock;

/// Records are few, so that edits meet.
const TITLES: u64 = 14;
pub const PACKAGES: u64 = 4;
/// How many records can go bad in a run.
const MAX_SPOILT: usize = 2;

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
    may_hang: bool,
    /// Every state of each record, oldest first. Each has a name of its own, which is a package's description too.
    pub versions: BTreeMap<String, Vec<Value>>,
    /// Records that some stage had reason to park.
    pub spoilt: BTreeSet<String>,
}

impl Curators {
    /// Also fills GOKb with some records, many of them in one second.
    pub fn new(
        injector: &FaultInjector,
        fixture: &Fixture,
        clock: Clock,
        tenants: &'static [&'static str],
        overlap_seconds: u64,
        may_hang: bool,
    ) -> Self {
        let ledger = Ledger {
            rng: injector.rng(),
            may_hang,
            versions: BTreeMap::new(),
            spoilt: BTreeSet::new(),
        };
        let (injector, gokb, folio) = (
            injector.clone(),
            fixture.gokb.clone(),
            fixture.folio.clone(),
        );
        let curators = Self {
            injector,
            gokb,
            folio,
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
            self.put(
                kind,
                version(kind, n, n % PACKAGES, 0, fixture.at(rng.u64(..6))),
            );
        }
        match rng.u8(..10) {
            0 => self.gokb.put(
                Kind::Tipp,
                json!({"name": "No uuid", "lastUpdatedDisplay": fixture.at(3)}),
            ),
            1 => {
                self.put(
                    Kind::Tipp,
                    version(Kind::Tipp, TITLES, 0, 0, Timestamp::constant(-1, 0)),
                );
                self.ledger().spoilt.insert(tipp_uuid(TITLES));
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
        if may_spoil && rng.u8(..16) == 0 && self.ledger().spoilt.len() < MAX_SPOILT {
            self.spoil(&mut rng, kind, &uuid, &mut record);
        }
        self.put(kind, record);
    }

    /// FOLIO's reply has no sign of a title that fails while being saved, or of a package that fails validation, and
    /// the manual says so. Those two are left out.
    fn spoil(&self, rng: &mut Rng, kind: Kind, uuid: &str, record: &mut Value) {
        self.ledger().spoilt.insert(uuid.into());
        let everywhere =
            |trouble: &dyn Fn(&str)| self.tenants.iter().for_each(|tenant| trouble(tenant));
        match (kind, rng.u8(..3)) {
            _ if std::mem::take(&mut self.ledger().may_hang) => {
                everywhere(&|tenant| {
                    self.folio
                        .hang_on(tenant, uuid, REQUEST_TIMEOUT + Duration::from_secs(2))
                });
            }
            (Kind::Package, 0) => record["name"] = "".into(),
            (Kind::Package, _) => everywhere(&|tenant| self.folio.throw_on(tenant, uuid)),
            (Kind::Tipp, 0) => record["url"] = "".into(),
            (Kind::Tipp, 1) => record["publicationType"] = "Database".into(),
            (Kind::Tipp, _) => everywhere(&|tenant| self.folio.invalid(tenant, uuid)),
        }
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
    (record["name"], record["status"]) = (name.into(), "Current".into());
    record
}
