//! FOLIO's own faults: tokens that end, records that it fails on for good, and queries that are too long for it.

use std::time::Duration;

use fastrand::Rng;
use shelfstream_harness::fixtures::renewals::Fixture;
use shelfstream_harness::renewals::{DESK_USER, SERVICE_USER};
use shelfstream_standins::folio::circulation::{item_barcode, item_id, loan_id, user_id};
use shelfstream_standins::{Fault, Seen};

use super::ledger::RENEW;
use super::library::{LOANS, Library};
use crate::injected::InjectedFault::{EditDuringPaging, ExpiredToken, GatewayTimeout};
use crate::{Addresses, Remote, Sim};

const MAX_BAD_RECORDS: usize = 3;
const HIGHEST_SIZE_LIMIT: usize = 6;

/// A 403 for a renewal is how FOLIO says that a user may not renew.
const ADDRESSES: Addresses = Addresses {
    is_an_answer: |request, status| request.path == RENEW && status == 403,
    ..Addresses::PATHS
};

/// The barcodes or ids that a request asks for.
pub fn terms(request: &Seen) -> Vec<&str> {
    let list = request
        .param("query")
        .and_then(|query| query.split(['(', ')']).nth(1));
    let quoted = list.into_iter().flat_map(|list| list.split(" or "));
    quoted.map(|term| term.trim_matches('"')).collect()
}

/// What fails for good.
#[derive(Clone, Debug)]
enum Bad {
    /// Every query with this barcode or id.
    Term(String),
    /// Every renewal of the item with this id.
    Renewal(String),
    /// Every query with more terms than this.
    QueryOver(usize),
}

impl Bad {
    fn covers(&self, request: &Seen) -> bool {
        match self {
            Self::Term(term) => terms(request).contains(&term.as_str()),
            Self::Renewal(item) => {
                request.path == RENEW && String::from_utf8_lossy(&request.body).contains(item)
            }
            Self::QueryOver(most) => terms(request).len() > *most,
        }
    }
}

/// The faults that outlast the others.
#[derive(Clone)]
pub struct LastingFaults(Vec<(Bad, Fault)>);

impl LastingFaults {
    pub fn draw(sim: &Sim, fixture: &Fixture, slowest: Duration) -> Self {
        let injector = &sim.injector;
        let mut rng = injector.rng();
        let mut faults = Vec::new();
        let bad_records = (0..LOANS).filter_map(|_| injector.bad_record());
        for fault in bad_records.take(MAX_BAD_RECORDS) {
            let n = rng.usize(..LOANS);
            let bad = match rng.u8(..5) {
                0 => Bad::Term(item_barcode(n)),
                1 => Bad::Term(item_id(n)),
                2 => Bad::Term(loan_id(n)),
                3 => Bad::Term(user_id(fixture.folio.loan(n).borrower)),
                _ => Bad::Renewal(item_id(n)),
            };
            faults.push((bad, fault));
        }
        if let Some((most, fault)) = injector.size_limit(HIGHEST_SIZE_LIMIT, slowest) {
            faults.push((Bad::QueryOver(most), fault));
        }
        injector.note(format_args!("FOLIO fails for good on {faults:?}"));
        Self(faults)
    }

    /// How many of them cost a wait each time that they are met.
    pub fn slow(&self) -> u32 {
        let is_slow = |(bad, fault): &&(Bad, Fault)| {
            matches!(bad, Bad::Renewal(_))
                || matches!(fault, Fault::Hang | Fault::GatewayTimeout { .. })
        };
        self.0.iter().filter(is_slow).count() as u32
    }

    fn fault_for(&self, request: &Seen) -> Option<Fault> {
        let (_, fault) = self.0.iter().find(|(bad, _)| bad.covers(request))?;
        Some(fault.clone())
    }
}

/// The gateway gives up in the first half of the work.
fn early_gateway_timeout(rng: &mut Rng, slowest: Duration) -> Fault {
    let handled_after = slowest.mul_f32(rng.f32());
    Fault::GatewayTimeout {
        status: if rng.bool() { 408 } else { 504 },
        after: handled_after.mul_f32(rng.f32() / 2.0),
        handled_after,
    }
}

pub fn disturb(
    sim: &Sim,
    fixture: &Fixture,
    library: Library,
    lasting: LastingFaults,
    slowest: Duration,
) -> Remote {
    let injector = sim.injector.clone();
    let folio = fixture.folio.clone();
    let mut rng = injector.rng();
    let meddle = move |request: &Seen| {
        if rng.u8(..4) == 0 && injector.strikes(EditDuringPaging) {
            library.serve_a_borrower();
        }
        if injector.strikes(ExpiredToken) {
            folio.expire_tokens(SERVICE_USER);
            folio.expire_tokens(DESK_USER);
            if request.param("query").is_some() {
                // The stand-in would say the same. From here, it is on the judge's list of refusals.
                return Some(Fault::status(401));
            }
        }
        // Renewals are what is slow, so they meet a gateway's limit more often than other requests do.
        let is_renewal = request.header("x-okapi-request-id").is_some();
        if is_renewal && injector.first_of(&[GatewayTimeout; 4]).is_some() {
            return Some(early_gateway_timeout(&mut rng, slowest));
        }
        lasting.fault_for(request)
    };
    sim.disturb_addresses(ADDRESSES, fixture.folio.wire(), slowest, meddle)
}
