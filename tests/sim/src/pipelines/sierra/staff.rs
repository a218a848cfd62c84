//! The workload: cataloguers at work in Sierra, and a ledger of every version that they made.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_harness::fixtures::sierra::Fixture;
use shelfstream_standins::Clock;
use shelfstream_standins::platform::Platform;
use shelfstream_standins::sierra::{Kind, Sierra};

use crate::injector::FaultInjector;
use crate::lock;

/// Bibs and items share these numbers, and are few, so that edits meet.
pub const IDS: std::ops::RangeInclusive<u64> = 1..=14;
/// Items move between this many bibs.
pub const BIBS: u64 = 3;
/// How often a record can go bad in a run.
const MAX_SPOILT: usize = 2;
const RECENT: usize = 8;

#[derive(Clone)]
pub struct Staff {
    injector: FaultInjector,
    sierra: Sierra,
    platform: Platform,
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
    /// Records that some stage had reason to park.
    pub spoilt: BTreeSet<(Kind, u64)>,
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
            spoilt: BTreeSet::new(),
        };
        let (injector, sierra, platform) = (
            injector.clone(),
            fixture.sierra.clone(),
            fixture.platform.clone(),
        );
        Self {
            injector,
            sierra,
            platform,
            clock,
            overlap_seconds,
            ledger: Arc::new(Mutex::new(ledger)),
        }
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
            spoilt,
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
            if rng.u8(..40) == 0 && spoilt.len() < MAX_SPOILT {
                spoilt.insert((kind, id));
                match rng.u8(..3) {
                    0 => record["varFields"] = "not a list".into(),
                    1 => self.sierra.break_record(kind, id),
                    // The stand-in does not tell bibs from items.
                    _ => {
                        self.platform.refuse(id);
                        spoilt.extend([(Kind::Bib, id), (Kind::Item, id)]);
                    }
                }
            }
            self.sierra.put(kind, record);
        }
        let record = self.sierra.record(kind, id).expect("it was just stored");
        self.injector
            .note(format_args!("Sierra now has the {kind:?} {record}"));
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
        let (created, text) = (
            last["createdDate"].as_str().unwrap_or(&updated),
            format!("version {number}"),
        );
        let mut record = json!({"id": id.to_string(), "createdDate": created, "updatedDate": updated, "deleted": false});
        match kind {
            Kind::Bib => record["title"] = text.into(),
            Kind::Item => {
                (record["callNumber"], record["bibIds"]) =
                    (text.into(), json!([rng.u64(1..=BIBS).to_string()]));
            }
        }
        record
    }
}
