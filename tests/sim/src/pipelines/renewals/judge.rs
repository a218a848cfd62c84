//! What callers asked and were told, against what reached FOLIO.

use std::collections::BTreeMap;
use std::rc::Rc;

use jiff::Timestamp;
use serde_json::Value;
use shelfstream_harness::fixtures::renewals::Fixture;
use shelfstream_renewals::job::PATH;
use shelfstream_standins::folio::circulation::user_id;

use super::clients::{Clients, Submission};
use super::ledger::{Call, Ledger, RenewalBodies, SKEW, Timers};
use super::library::{LOANS, Library, RequestedEntry};
use super::outcomes::Case;
use crate::Remote;
use crate::injector::FaultInjector;
use crate::verdict::{Breach, Findings};

const LISTS: [(&str, &str); 3] = [
    ("success", "totalSuccess"),
    ("failure", "totalFailure"),
    ("error", "totalError"),
];

pub struct Judge<'a> {
    pub injector: &'a FaultInjector,
    pub fixture: &'a Fixture,
    pub remote: &'a Remote,
    pub renewal_bodies: RenewalBodies,
    pub library: Library,
    pub clients: Rc<Clients>,
    pub timers: Timers,
    pub concurrency: u64,
}

/// A job, and what was asked of it.
pub struct Job {
    pub entries: Vec<RequestedEntry>,
    /// When its caller first sent it.
    pub since: Timestamp,
    /// Every reply about it, and last the results as they are now.
    replies: Vec<Value>,
}

pub type Jobs = BTreeMap<String, Job>;

impl Job {
    fn of(submission: &Submission) -> Self {
        Self {
            entries: submission.entries.clone(),
            since: submission.first_sent,
            replies: submission.replies.clone(),
        }
    }

    pub fn page(&self) -> &Value {
        self.replies.last().unwrap_or(&Value::Null)
    }

    pub fn time(&self, name: &str) -> Option<Timestamp> {
        self.page()[name].as_str()?.parse().ok()
    }
}

impl Judge<'_> {
    pub async fn findings(&self) -> Findings {
        let mut findings = Findings::default();
        let mut jobs = self.jobs(&mut findings);
        self.add_unanswered(&mut jobs).await;
        for (id, job) in &mut jobs {
            job.replies
                .push(self.fixture.get(&format!("{PATH}/{id}/results")).await.body);
        }
        let ledger = self.ledger();
        for (id, job) in &jobs {
            check_replies(&mut findings, id, job);
            for (index, entry) in job.entries.iter().enumerate() {
                let calls = Vec::from_iter(
                    ledger
                        .calls
                        .iter()
                        .filter(|call| call.job == *id && call.index == index),
                );
                let once = matches!(calls[..], [] | [_])
                    || matches!(calls[..], [first, _] if first.bounced());
                findings.require(
                    once,
                    Breach::Doubled,
                    format_args!("entry {index} of {id} was sent as {calls:?}"),
                );
                let Some((list, outcome)) =
                    outcomes(job.page()).find(|(_, one)| one["index"] == index)
                else {
                    findings.breach(
                        Breach::Lost,
                        format_args!("entry {index} of {id} has no outcome"),
                    );
                    continue;
                };
                Case {
                    injector: self.injector,
                    remote: self.remote,
                    ledger: &ledger,
                    jobs: &jobs,
                    id,
                    index,
                    entry,
                    lent_to: self.borrower(entry.loan),
                    calls,
                    outcome,
                }
                .judge(&mut findings, list);
            }
        }
        self.check_calls(&mut findings, &ledger, &jobs);
        findings
    }

    fn ledger(&self) -> Ledger {
        Ledger::read(
            &self.fixture.folio,
            &self.renewal_bodies,
            self.library.staff_edits(),
            self.timers,
        )
    }

    fn borrower(&self, loan: usize) -> Option<usize> {
        (loan < LOANS).then(|| self.fixture.folio.loan(loan).borrower)
    }

    /// The jobs that callers were told of.
    fn jobs(&self, findings: &mut Findings) -> Jobs {
        let mut jobs = Jobs::new();
        for (n, submission) in self.clients.submissions.borrow().iter().enumerate() {
            findings.require(
                submission.is_over,
                Breach::Stuck,
                format_args!("batch {n} is not accepted"),
            );
            submission
                .surprises
                .iter()
                .for_each(|surprise| findings.breach(Breach::Invented, surprise));
            if let Some(id) = submission
                .replies
                .first()
                .and_then(|reply| reply["jobId"].as_str())
            {
                jobs.insert(id.into(), Job::of(submission));
            }
        }
        jobs
    }

    /// A caller who had no key and got no answer can have made one job, which only its calls reveal.
    async fn add_unanswered(&self, jobs: &mut Jobs) {
        let is_unanswered =
            |submission: &&Submission| submission.key.is_none() && submission.replies.is_empty();
        let mut unanswered: Vec<Job> = self
            .clients
            .submissions
            .borrow()
            .iter()
            .filter(is_unanswered)
            .map(Job::of)
            .collect();
        let calls = self.ledger().calls;
        for id in calls.iter().map(|call| &call.job) {
            if jobs.contains_key(id) {
                continue;
            }
            let progress = self.fixture.get(&format!("{PATH}/{id}")).await.body;
            let submitted = progress["submittedAt"]
                .as_str()
                .and_then(|text| text.parse::<Timestamp>().ok());
            let fits = |job: &Job| {
                progress["totalEntries"] == job.entries.len()
                    && submitted.is_some_and(|at| job.since < at + SKEW)
                    && calls
                        .iter()
                        .filter(|call| call.job == *id)
                        .all(|call| is_asked(call, &job.entries, job.since))
            };
            jobs.extend(
                unanswered
                    .iter()
                    .rposition(fits)
                    .map(|at| (id.clone(), unanswered.remove(at))),
            );
        }
    }

    fn check_calls(&self, findings: &mut Findings, ledger: &Ledger, jobs: &Jobs) {
        let is_traceable = |call: &&Call| {
            jobs.get(&call.job)
                .is_some_and(|job| ledger.is_traceable(call, job.since))
        };
        let traceable = Vec::from_iter(ledger.calls.iter().filter(is_traceable));
        for call in &ledger.calls {
            let Some(job) = jobs
                .get(&call.job)
                .filter(|job| is_asked(call, &job.entries, job.since))
            else {
                findings.breach(Breach::Invented, format_args!("nobody asked for {call:?}"));
                continue;
            };
            let earlier = || {
                traceable
                    .iter()
                    .filter(|other| other.at <= call.at && !std::ptr::eq(**other, call))
            };
            let in_hand = Vec::from_iter(earlier().filter(|other| other.ended() > call.at));
            let crowded = in_hand.len() as u64 >= self.concurrency
                || in_hand.iter().any(|one| one.user == call.user);
            findings.require(
                !crowded,
                Breach::Crowded,
                format_args!("{call:?} joined {in_hand:?}"),
            );

            let expected = job.entries[call.index].expected;
            let submitted = job.time("submittedAt").unwrap_or(job.since);
            let possible = expected.is_none_or(|count| {
                ledger
                    .counts(call.loan, job.since, call.at)
                    .contains(&count)
            });
            findings.require(
                possible,
                Breach::Invented,
                format_args!("{call:?} expected the count {expected:?}"),
            );
            for first in earlier().filter(|first| first.loan == call.loan) {
                let Some((count, _)) = first.saved() else {
                    continue;
                };
                // A slow call can have put an older count back.
                let stands = ledger
                    .saves(call.loan)
                    .iter()
                    .all(|(at, saved)| *at < first.ended() || saved.0 >= *count);
                // A caller who names the count asks for a renewal from that count, whoever else has renewed.
                let is_unwanted =
                    expected.map_or(first.at > submitted + SKEW, |expected| expected < *count);
                let repeats = first.job == call.job || (stands && is_unwanted);
                findings.require(
                    !repeats,
                    Breach::Doubled,
                    format_args!("{call:?} repeats {first:?}"),
                );
            }
        }
    }
}

fn is_asked(call: &Call, entries: &[RequestedEntry], since: Timestamp) -> bool {
    call.at >= since
        && entries
            .get(call.index)
            .is_some_and(|to| to.loan == call.loan && call.user == user_id(to.borrower))
}

fn outcomes(page: &Value) -> impl Iterator<Item = (&'static str, &Value)> {
    let list = |(list, _)| {
        page[list]
            .as_array()
            .into_iter()
            .flatten()
            .map(move |outcome| (list, outcome))
    };
    LISTS.into_iter().flat_map(list)
}

/// The job must be done, and no reply may have said anything that the last one takes back.
fn check_replies(findings: &mut Findings, id: &str, job: &Job) {
    let last = job.page();
    findings.require(
        last["status"] == "done",
        Breach::Stuck,
        format_args!("job {id} is not done"),
    );
    for reply in &job.replies {
        findings.require(
            reply["jobId"] == id,
            Breach::Doubled,
            format_args!("one key gave {id} and {}", reply["jobId"]),
        );
        for outcome in outcomes(reply) {
            let stands = outcomes(last).any(|now| now == outcome);
            findings.require(
                stands,
                Breach::Stale,
                format_args!("job {id} took back {outcome:?}"),
            );
        }
        if reply["status"] == "done" && reply["success"].is_array() {
            let adds_up = |(list, total): &(&str, &str)| {
                reply[total] == reply[list].as_array().map_or(0, Vec::len)
            };
            let whole = outcomes(reply).count() == job.entries.len() && LISTS.iter().all(adds_up);
            findings.require(
                whole,
                Breach::Lost,
                format_args!("the lists and totals differ in {reply}"),
            );
        }
    }
}
