//! Whether one entry's outcome is true, and whether an error had a cause.

use jiff::Timestamp;
use serde_json::Value;
use shelfstream_delivery::table::Key;
use shelfstream_standins::folio::circulation::{item_barcode, item_id, loan_id, user_id};

use super::folio::terms;
use super::judge::{Job, Jobs};
use super::ledger::{Call, Ledger, SKEW};
use super::library::RequestedEntry;
use crate::Remote;
use crate::injected::InjectedFault::OperatorReset;
use crate::injector::FaultInjector;
use crate::verdict::{Breach, Findings};

const NO_PERMISSION: &str = "The service account lacks circulation.renew-by-id.post";

pub struct Case<'a> {
    pub injector: &'a FaultInjector,
    pub remote: &'a Remote,
    pub ledger: &'a Ledger,
    pub jobs: &'a Jobs,
    pub id: &'a str,
    pub index: usize,
    pub entry: &'a RequestedEntry,
    /// The loan's true borrower, if the item exists.
    pub lent_to: Option<usize>,
    /// Those that were sent for this entry.
    pub calls: Vec<&'a Call>,
    pub outcome: &'a Value,
}

impl Case<'_> {
    pub fn judge(&self, findings: &mut Findings, list: &str) {
        let saved = self.call().is_some_and(|call| call.saved().is_some());
        let (is_true, has_cause) = match (list, self.outcome["outcome"].as_str()) {
            ("success", _) => (self.is_renewed(), true),
            ("failure", _) => (!saved && self.is_refused(), true),
            (_, Some("notAttempted")) => (self.call().is_none(), self.could_not_be_attempted()),
            (_, Some("notSaved")) => (!saved || self.was_overwritten(), self.was_turned_down()),
            (_, outcome) => (outcome == Some("unknown"), self.is_unknowable()),
        };
        let Self {
            index,
            id,
            outcome,
            calls,
            ..
        } = self;
        let words =
            format_args!("entry {index} of {id} is in {list} as {outcome}, after {calls:?}");
        findings.require(is_true, Breach::Invented, words);
        findings.require(has_cause, Breach::Misparked, words);
        *if list == "error" {
            &mut findings.parked
        } else {
            &mut findings.delivered
        } += 1;
    }

    fn job(&self) -> &Job {
        &self.jobs[self.id]
    }

    /// The latest that the outcome can have been decided.
    fn until(&self) -> Timestamp {
        self.job()
            .time("finishedAt")
            .map_or(Timestamp::MAX, |at| at + SKEW)
    }

    /// The call that the outcome must account for.
    fn call(&self) -> Option<&Call> {
        self.calls.last().copied().filter(|call| !call.bounced())
    }

    fn message(&self) -> &str {
        self.outcome["message"].as_str().unwrap_or_default()
    }

    /// Whether queries for this barcode or id alone failed, while their address was up.
    fn was_refused(&self, term: &str) -> bool {
        self.remote
            .refused_twice(|request| terms(request) == [term])
    }

    /// No fault lasts for the hour after which a job gives up, so only a missing permission may halt one.
    fn is_halted_with_cause(&self) -> bool {
        // A worker that is killed can have stored the cause in the entry, and not yet in the job.
        let names_it =
            self.message() == NO_PERMISSION || self.job().page()["lastError"] == NO_PERMISSION;
        names_it && self.injector.has_struck(OperatorReset)
    }

    /// What the message says could not be read must itself have been refused.
    fn could_not_be_attempted(&self) -> bool {
        let loan = self.entry.loan;
        let unread = self
            .message()
            .strip_prefix("FOLIO fails when asked for this entry's ");
        match unread {
            Some("item") => self.was_refused(&item_barcode(loan)),
            Some("loan") => self.was_refused(&item_id(loan)),
            Some("borrower") => self
                .lent_to
                .is_some_and(|borrower| self.was_refused(&user_id(borrower))),
            _ => self.is_halted_with_cause(),
        }
    }

    /// The loan must have been stored as reported, and by this entry's call. Only a renewal that no client can wait
    /// for may pass for ours, and the outcome must then say `recovered` unless FOLIO itself claimed the save.
    fn is_renewed(&self) -> bool {
        let Self {
            ledger,
            outcome,
            entry,
            ..
        } = self;
        let since = self.job().since;
        let as_reported = |(at, (count, due)): &(Timestamp, &(u32, String))| {
            *at >= since && outcome["renewalCount"] == *count && outcome["dueDate"] == *due
        };
        let by_staff = ledger
            .staff_edits
            .iter()
            .any(|one| one.loan == entry.loan && one.saved.is_some() && one.at >= since);
        let by_a_stray = ledger.calls_on(entry.loan).any(|call| {
            let is_stray = self
                .jobs
                .get(&call.job)
                .is_some_and(|job| !ledger.is_traceable(call, job.since));
            is_stray && call.saved().is_some() && call.ended() >= since
        });
        let is_ours = match self.call() {
            Some(call) if call.saved().is_some() => true,
            call => {
                let claimed = call.is_some_and(|call| call.status == Some(200));
                (by_staff || by_a_stray) && (claimed || outcome["recovered"] == true)
            }
        };
        is_ours
            && outcome["id"] == loan_id(entry.loan)
            && ledger.saves(entry.loan).iter().any(as_reported)
    }

    fn is_refused(&self) -> bool {
        let Self { ledger, entry, .. } = self;
        let job = self.job();
        let counts = ledger.counts(entry.loan, job.since, self.until());
        let names_it =
            |entries: &[RequestedEntry]| entries.iter().any(|other| other.loan == entry.loan);
        match (self.outcome["errors"][0]["code"].as_str(), self.call()) {
            (Some("NO_OPEN_LOAN"), _) => {
                self.lent_to.is_none() || ledger.was_returned(entry.loan, self.until())
            }
            (_, Some(call)) => {
                call.handled
                    .as_ref()
                    .and_then(|work| work.refused_with.as_ref())
                    == Some(&self.outcome["errors"])
            }
            (Some("ITEM_BARCODE_NOT_FOUND"), _) => self.lent_to.is_none(),
            (Some("ITEM_CHECKED_OUT_TO_DIFFERENT_USER"), _) => self.lent_to != Some(entry.borrower),
            (Some("DUPLICATE_ENTRY"), _) => {
                let is_sound = self.lent_to == Some(entry.borrower);
                names_it(&job.entries[..self.index])
                    || (is_sound && names_it(&job.entries[self.index + 1..]))
            }
            (Some("RENEWAL_COUNT_MISMATCH"), _) => entry
                .expected
                .is_some_and(|at| counts.iter().any(|now| *now != at)),
            (Some("RENEWED_BY_ANOTHER_BATCH"), _) => {
                let message = self.outcome["errors"][0]["message"]
                    .as_str()
                    .unwrap_or_default();
                let rival = self.jobs.iter().find(|(id, _)| message.contains(*id));
                // A job is unknown to the judge if its caller got no answer and it made no call.
                let fits =
                    rival.is_none_or(|(id, rival)| id != self.id && names_it(&rival.entries));
                let before = self.outcome["baseline"]["renewalCount"]
                    .as_u64()
                    .unwrap_or(u64::MAX);
                fits && entry.expected.is_none()
                    && counts.iter().any(|now| u64::from(*now) > before)
            }
            _ => false,
        }
    }

    /// FOLIO has no lock, so a slow call can put back an older count after ours was saved.
    fn was_overwritten(&self) -> bool {
        let Some((call, (count, _))) = self
            .call()
            .and_then(|call| call.saved().map(|saved| (call, saved)))
        else {
            return false;
        };
        let undoes = |other: &Call| {
            other.ended() > call.ended() && other.saved().is_some_and(|saved| saved.0 < *count)
        };
        self.ledger.calls_on(call.loan).any(undoes)
    }

    fn was_turned_down(&self) -> bool {
        match self.call() {
            Some(call) => matches!(call.status, Some(200 | 403 | 422)),
            None => self.calls.len() == 2,
        }
    }

    /// A save within the time that a call is given must be found, and a clear answer that arrived must be used.
    fn is_unknowable(&self) -> bool {
        if self.message().ends_with("cannot be read") {
            return self.was_refused(&loan_id(self.entry.loan)) || self.is_halted_with_cause();
        }
        // That can leave the entry's stored intent without its call, or without the answer.
        let row = Key::new(
            format!("job#{}", self.id),
            format!("entry#{:05}", self.index),
        );
        let unheard = self.injector.was_interrupted(&row);
        let Some(call) = self.calls.last() else {
            return unheard;
        };
        if call.saved().is_some() {
            return !self.ledger.is_timely(call) || self.was_overwritten();
        }
        let is_clear = call.bounced()
            || call
                .handled
                .as_ref()
                .is_some_and(|work| work.refused_with.is_some());
        // A slow refusal finds its client gone.
        let was_slow = call.ended() + SKEW >= call.at + self.ledger.timers.call;
        let label = format!("{}-{}", self.id, self.index);
        let answer_was_lost = self
            .remote
            .failed(|request| request.header("x-okapi-request-id") == Some(&label));
        !is_clear || unheard || was_slow || answer_was_lost
    }
}
