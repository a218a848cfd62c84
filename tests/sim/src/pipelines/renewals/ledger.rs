//! Every renewal that was sent to FOLIO, and everything that happened to its loans.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value;
use shelfstream_standins::folio::circulation::{Circulation, Handled, item_id};

use super::library::{LOANS, StaffEdit};
use crate::lock;

/// More than two functions' clocks can differ by.
pub const SKEW: Duration = Duration::from_secs(1);
pub const RENEW: &str = "/circulation/renew-by-id";

/// The bodies of the requests to renew, which the wire's own log does not keep.
pub struct RenewalBodies(Arc<Mutex<Vec<Value>>>);

impl RenewalBodies {
    /// It must come before any fault, so that it also sees the requests that get no further.
    pub fn on(folio: &Circulation) -> Self {
        let bodies = Arc::<Mutex<Vec<Value>>>::default();
        let renewal_bodies = Self(bodies.clone());
        folio.wire().intercept(move |request| {
            if request.path == RENEW {
                lock(&bodies).push(serde_json::from_slice(&request.body).unwrap_or_default());
            }
            None
        });
        renewal_bodies
    }
}

/// A request to renew a loan.
#[derive(Debug)]
pub struct Call {
    /// With `index`, the entry that the request says it is for. The judge checks that against the batch.
    pub job: String,
    pub index: usize,
    pub loan: usize,
    pub user: Value,
    pub at: Timestamp,
    /// The status of the reply, even a lost one.
    pub status: Option<u16>,
    /// Absent unless it got past the gateway.
    pub handled: Option<Handled>,
}

impl Call {
    pub fn saved(&self) -> Option<&(u32, String)> {
        self.handled.as_ref()?.saved.as_ref()
    }

    /// Whether it was turned away for its token, which is the one reason to send it again.
    pub fn bounced(&self) -> bool {
        self.status == Some(401) && self.saved().is_none()
    }

    pub fn ended(&self) -> Timestamp {
        self.handled.as_ref().map_or(self.at, |handled| handled.at)
    }
}

/// Both from the start of a call.
#[derive(Clone, Copy)]
pub struct Timers {
    /// How long its answer is waited for.
    pub call: Duration,
    /// How long it is given to show in the loan.
    pub patience: Duration,
}

pub struct Ledger {
    /// In order of arrival.
    pub calls: Vec<Call>,
    pub staff_edits: Vec<StaffEdit>,
    pub timers: Timers,
}

impl Ledger {
    pub fn read(
        folio: &Circulation,
        renewal_bodies: &RenewalBodies,
        staff_edits: Vec<StaffEdit>,
        timers: Timers,
    ) -> Self {
        let mut work = folio.ledger();
        let items = Vec::from_iter((0..LOANS).map(item_id));
        let requests = folio.wire().requests();
        let bodies = lock(&renewal_bodies.0).clone();
        let mut calls = Vec::new();
        // From the last, so that work is not credited to an earlier request that stopped at the gateway.
        for (request, body) in requests
            .iter()
            .filter(|request| request.path == RENEW)
            .rev()
            .zip(bodies.iter().rev())
        {
            // The others are the checks of callers, which name no item that exists.
            let Some(loan) = items.iter().position(|item| body["itemId"] == *item) else {
                continue;
            };
            let id = request.header("x-okapi-request-id");
            let is_its = |done: &Handled| {
                done.request_id.as_deref() == id && done.loan == loan && done.at >= request.at
            };
            let handled = work.iter().rposition(is_its).map(|at| work.remove(at));
            let (job, index) = id.and_then(|id| id.rsplit_once('-')).unwrap_or_default();
            let job = job.into();
            let index = index.parse().unwrap_or(usize::MAX);
            let user = body["userId"].clone();
            calls.push(Call {
                job,
                index,
                loan,
                user,
                at: request.at,
                status: request.status,
                handled,
            });
        }
        calls.reverse();
        Self {
            calls,
            staff_edits,
            timers,
        }
    }

    pub fn calls_on(&self, loan: usize) -> impl Iterator<Item = &Call> {
        self.calls.iter().filter(move |call| call.loan == loan)
    }

    /// Whether FOLIO finished with it within the time that a call is given.
    pub fn is_timely(&self, call: &Call) -> bool {
        call.ended() + SKEW < call.at + self.timers.patience
    }

    /// Whether a client could know when this call was over. FOLIO offers only the loan's count, so it could not if the
    /// call was late, or if anything that no client can wait for changed the count after the job's start at `since`.
    pub fn is_traceable(&self, call: &Call, since: Timestamp) -> bool {
        let by_staff =
            |edit: &StaffEdit| edit.saved.is_some() && (since..=call.ended()).contains(&edit.at);
        let by_a_late_call =
            |other: &Call| !self.is_timely(other) && other.at <= call.at && other.ended() >= since;
        !self
            .staff_edits
            .iter()
            .any(|edit| edit.loan == call.loan && by_staff(edit))
            && !self.calls_on(call.loan).any(by_a_late_call)
    }

    /// The counts and due dates that were saved to a loan, with when, oldest first.
    pub fn saves(&self, loan: usize) -> Vec<(Timestamp, &(u32, String))> {
        let by_staff = self.staff_edits.iter().filter(|edit| edit.loan == loan);
        let by_staff = by_staff.filter_map(|edit| Some((edit.at, edit.saved.as_ref()?)));
        let by_calls = self
            .calls_on(loan)
            .filter_map(|call| Some((call.ended(), call.saved()?)));
        let mut saves: Vec<_> = by_staff.chain(by_calls).collect();
        saves.sort();
        saves
    }

    /// Every count that a loan had from one instant to another.
    pub fn counts(&self, loan: usize, from: Timestamp, to: Timestamp) -> Vec<u32> {
        let saves = self.saves(loan);
        let before = saves
            .iter()
            .rfind(|(at, _)| *at < from)
            .map_or(0, |(_, saved)| saved.0);
        let during = saves
            .iter()
            .filter(|(at, _)| (from..=to).contains(at))
            .map(|(_, saved)| saved.0);
        during.chain([before]).collect()
    }

    pub fn was_returned(&self, loan: usize, by: Timestamp) -> bool {
        self.staff_edits
            .iter()
            .any(|edit| edit.loan == loan && edit.saved.is_none() && edit.at <= by)
    }
}
