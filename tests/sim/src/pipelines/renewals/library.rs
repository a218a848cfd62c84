//! The workload in FOLIO: loans, their traps, the lists that name them, and staff at the desk.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_harness::fixtures::renewals::Fixture;
use shelfstream_harness::renewals::SERVICE_USER;
use shelfstream_standins::Clock;
use shelfstream_standins::folio::circulation::{
    Circulation, SERVICE_PERMISSIONS, Trap, item_barcode, item_id, user_barcode, user_id,
};

use crate::injector::FaultInjector;
use crate::lock;

/// Few, so that batches meet. The item of this number does not exist.
pub const LOANS: usize = 24;

/// An entry of a batch.
#[derive(Clone, Debug)]
pub struct RequestedEntry {
    pub loan: usize,
    pub borrower: usize,
    pub expected: Option<u32>,
    pub json: Value,
}

/// What staff did to a loan.
#[derive(Clone)]
pub struct StaffEdit {
    pub loan: usize,
    pub at: Timestamp,
    /// The count and the due date after a renewal, or nothing after a return.
    pub saved: Option<(u32, String)>,
}

#[derive(Clone)]
pub struct Library {
    injector: FaultInjector,
    folio: Circulation,
    clock: Clock,
    staff_edits: Arc<Mutex<Vec<StaffEdit>>>,
}

impl Library {
    /// `patience` is how long a call is given to show in the loan.
    pub fn new(injector: &FaultInjector, fixture: &Fixture, patience: Duration) -> Self {
        let mut rng = injector.rng();
        let folio = fixture.folio.clone();
        let borrowers = [3, 8, LOANS][rng.usize(..3)];
        for n in 0..LOANS {
            folio.lend(n, rng.usize(..borrowers));
            let trap = trap(&mut rng, patience);
            injector.note(format_args!("loan {n} is {}, with {trap:?}", item_id(n)));
            folio.edit(n, |loan| loan.trap = trap);
        }
        Self {
            injector: injector.clone(),
            folio,
            clock: fixture.world.clock.clone(),
            staff_edits: Arc::default(),
        }
    }

    pub fn staff_edits(&self) -> Vec<StaffEdit> {
        lock(&self.staff_edits).clone()
    }

    /// A list in which some entries are wrong or repeated.
    pub fn batch(&self) -> Vec<RequestedEntry> {
        let mut rng = self.injector.rng();
        let first = rng.usize(..LOANS);
        let size = [1, 2, 4, 4, 8, 20][rng.usize(..6)];
        let entry = |at: usize| {
            let loan = if rng.u8(..8) == 0 {
                rng.usize(..=LOANS)
            } else {
                (first + at) % LOANS
            };
            let stored = self.folio.loan(loan % LOANS);
            let borrower = stored.borrower + usize::from(rng.u8(..25) == 0);
            let expected =
                (rng.u8(..4) == 0).then(|| stored.renewal_count + u32::from(rng.u8(..5) == 0));
            let item = if rng.bool() {
                ("itemId", item_id(loan))
            } else {
                ("itemBarcode", item_barcode(loan))
            };
            let user = if rng.bool() {
                ("userId", user_id(borrower))
            } else {
                ("userBarcode", user_barcode(borrower))
            };
            let json = json!({item.0: item.1, user.0: user.1, "expectedRenewalCount": expected});
            RequestedEntry {
                loan,
                borrower,
                expected,
                json,
            }
        };
        (0..size).map(entry).collect()
    }

    /// Renews a loan at the desk, or takes its item back.
    pub fn serve_a_borrower(&self) {
        let mut rng = self.injector.rng();
        let n = rng.usize(..LOANS);
        let saved = self.folio.edit(n, |loan| {
            loan.open &= rng.u8(..4) > 0;
            loan.open.then(|| {
                loan.renewal_count += 1;
                loan.due_date += Duration::from_secs(7 * 86_400);
                loan.saves.push("a colleague".into());
                (loan.renewal_count, loan.due())
            })
        });
        self.injector
            .note(format_args!("staff leave loan {n} at {saved:?}"));
        lock(&self.staff_edits).push(StaffEdit {
            loan: n,
            at: self.clock.now(),
            saved,
        });
    }

    /// An administrator's slip: for a while the service account may not renew.
    pub async fn withdraw_permission(&self, time: Duration) {
        self.folio.permit(SERVICE_USER, &SERVICE_PERMISSIONS[1..]);
        tokio::time::sleep(time).await;
        self.folio.permit(SERVICE_USER, &SERVICE_PERMISSIONS);
    }

    /// Removes the traps that are faults. Refusals stay.
    pub fn mend(&self) {
        for n in 0..LOANS {
            self.folio.edit(n, |loan| {
                loan.trap.take_if(|trap| !matches!(trap, Trap::Refuse(_)))
            });
        }
    }
}

fn trap(rng: &mut Rng, patience: Duration) -> Option<Trap> {
    let status = [401, 403, 422, 429, 500, 503, 504][rng.usize(..7)];
    Some(match rng.u8(..32) {
        0 | 1 => {
            Trap::Refuse(json!([{"message": "loan at maximum renewal number", "parameters": []}]))
        }
        2 => Trap::Refuse(
            json!([{"message": "Insufficient override permissions", "parameters": []}]),
        ),
        3 => Trap::NotSaved,
        4 => Trap::FailBeforeSave(status),
        5 => Trap::FailAfterSave(status),
        6 => Trap::Slow(patience.mul_f32(rng.f32() * 1.3)),
        7 => Trap::SameDueDate,
        _ => return None,
    })
}
