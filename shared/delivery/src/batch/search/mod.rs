//! Sending a batch, request by request, as [`decide`] says. It stores nothing.

mod probe;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use super::history::Doubt;
use super::server::Shared;
use super::{Access, BatchSink, Bisection, Decision, Evidence, Probe, Sent, Stopped, decide};
use crate::http::Retry;
use crate::{Fault, FaultKind, Invocation, Origin, backoff};

/// How often a record is sent again before it is parked, after a fault that the HTTP client does not retry. If one of
/// two servers behind an address is broken, every second request fails, and the canary can get the good one.
const CONFIRMATIONS: usize = 2;
/// The same, once the server has both taken and failed the same record.
const CONFIRMATIONS_IF_ERRATIC: usize = 7;

/// Doubts, by the place in the batch of the record that each is about.
pub(super) type Doubts = BTreeMap<usize, Doubt>;

pub(super) struct Search<'a, S: BatchSink> {
    invocation: &'a Invocation,
    shared: &'a Shared,
    sink: &'a mut S,
    items: &'a [S::Item],
    /// The first record that is not settled.
    position: usize,
    /// The search among the records from `position` on.
    doubt: Doubt,
    /// What earlier deliveries left about other records, and what this one leaves.
    doubts: Doubts,
    probe: Probe,
    /// A record of this batch that has gone through.
    accepted: Option<usize>,
    /// Records further on that have gone through as probes.
    passed_as_probes: BTreeSet<usize>,
    /// Whether the server has both taken and failed the same record.
    erratic: bool,
    /// The fault that is being looked into.
    failure: Option<Fault>,
    at_fault: Vec<(usize, Fault)>,
}

impl<'a, S: BatchSink> Search<'a, S> {
    pub fn new(
        invocation: &'a Invocation,
        shared: &'a Shared,
        sink: &'a mut S,
        items: &'a [S::Item],
    ) -> Self {
        Self {
            invocation,
            shared,
            sink,
            items,
            position: 0,
            doubt: Doubt::default(),
            doubts: Doubts::new(),
            probe: Probe::Untried,
            accepted: None,
            passed_as_probes: BTreeSet::new(),
            erratic: false,
            failure: None,
            at_fault: Vec::new(),
        }
    }

    /// Goes on from where earlier deliveries stopped.
    pub fn resuming(self, doubts: Doubts) -> Self {
        Self { doubts, ..self }
    }

    /// Gives what became of the records, and the doubts that are left for the next delivery.
    pub async fn run(mut self) -> (Sent, Doubts) {
        let mut stopped = None;
        while self.position < self.items.len() && stopped.is_none() {
            stopped = self.step().await.err().map(|fault| Stopped {
                settled: self.position,
                fault: fault.or_cause(self.failure.take().map(unresolved)),
            });
        }
        if stopped.is_some() && self.doubt.bisection.is_searching() {
            self.doubts.insert(self.position, self.doubt);
        }
        let sent = Sent {
            at_fault: self.at_fault,
            stopped,
        };
        (sent, self.doubts)
    }

    /// Sends the next request, and acts on its outcome.
    async fn step(&mut self) -> Result<(), Fault> {
        match self.doubts.get(&self.position).copied() {
            Some(Doubt { parked: true, .. }) => {
                self.position += 1;
                return Ok(());
            }
            Some(earlier) => {
                self.doubts.remove(&self.position);
                self.doubt = earlier;
                self.check_server().await?;
            }
            None => {}
        }
        if self.doubt.failed_alone && self.probe == Probe::Untried {
            self.send_probe().await?;
        }
        // A part that fails is an answer in itself. Only the first request, and the one that can park, are repeated.
        let is_part = self.doubt.bisection.is_searching() && !self.doubt.failed_alone;
        let retry = if is_part {
            Retry::WhenBusy
        } else {
            Retry::Always
        };
        let range = self.next_range();
        self.wait_for_server().await?;
        let started = self.invocation.now();
        let mut outcome = self.send(range.clone(), retry).await;
        let took = self.invocation.since(started);
        if self.doubt.failed_alone && self.probe == Probe::Passed {
            outcome = self.confirm(outcome).await;
        }
        if range.len() == 1 && self.passed_as_probes.contains(&range.start) {
            // It has arrived, whatever the server says now.
            self.erratic |= outcome.as_ref().is_err_and(Fault::may_depend_on_request);
            outcome = outcome.or_else(|fault| {
                if fault.may_depend_on_request() {
                    Ok(())
                } else {
                    Err(fault)
                }
            });
        }
        match outcome {
            Ok(()) => {
                self.note_success(range, took);
                Ok(())
            }
            Err(fault) => self.handle_failure(range.len(), fault, took).await,
        }
    }

    /// Sends a record that is about to be parked again, until it goes through or has had its attempts.
    async fn confirm(&mut self, mut outcome: Result<(), Fault>) -> Result<(), Fault> {
        let attempts = if self.erratic {
            CONFIRMATIONS_IF_ERRATIC
        } else {
            CONFIRMATIONS
        };
        for delay in backoff::delays(attempts) {
            let is_write = self.sink.access() != Access::Read;
            let had_one_attempt = outcome.as_ref().is_err_and(|fault| match fault.kind {
                FaultKind::Denied | FaultKind::Misconfigured => fault.may_depend_on_request(),
                FaultKind::SuspectInput => is_write && fault.origin == Origin::Request,
                _ => false,
            });
            if !had_one_attempt || delay >= self.invocation.time_left() {
                break;
            }
            tokio::time::sleep(delay).await;
            let again = self
                .send(self.position..self.position + 1, Retry::WhenBusy)
                .await;
            outcome = again.map_err(|fault| fault.or_cause(outcome.err()));
        }
        self.erratic |= outcome.is_ok();
        outcome
    }

    /// A record that an earlier delivery left a doubt about starts a request of its own.
    fn next_range(&self) -> Range<usize> {
        let size = self.doubt.bisection.size(self.shared.size());
        let next_doubt = self.doubts.range(self.position + 1..).next();
        let end = next_doubt.map_or(self.items.len(), |(place, _)| *place);
        self.position..end.min(self.position.saturating_add(size))
    }

    fn note_success(&mut self, range: Range<usize>, took: Duration) {
        let was_searching = self.doubt.bisection.is_searching();
        let size = &mut self.shared.server().size;
        match self.doubt.bisection.passed(range.len()) {
            Some(working_size) => size.lower(working_size, self.doubt.failed_after),
            None if was_searching => {}
            None => size.passed(range.len(), took, self.shared.max_records),
        }
        if !self.doubt.bisection.is_searching() {
            self.doubt = Doubt::none(self.doubt.bisection);
        }
        self.position = range.end;
        self.accepted = Some(range.start);
        self.probe = Probe::Passed;
        self.failure = None;
    }

    async fn handle_failure(
        &mut self,
        records: usize,
        fault: Fault,
        took: Duration,
    ) -> Result<(), Fault> {
        if !fault.may_depend_on_request() {
            return Err(fault);
        }
        self.failure = Some(fault.clone());
        let mut decision = decide(&fault, self.evidence(records));
        if decision == Decision::Probe {
            if let Err(other) = self.send_probe().await {
                if other.kind == FaultKind::OutOfTime {
                    // Otherwise a request that takes most of an invocation to fail would never be made smaller.
                    self.doubt
                        .note_failure(records, &fault, took, self.invocation.now());
                }
                return Err(other);
            }
            decision = decide(&fault, self.evidence(records));
        }
        if decision == Decision::Park {
            self.blame(fault);
            return Ok(());
        }
        self.doubt
            .note_failure(records, &fault, took, self.invocation.now());
        match decision {
            Decision::Split => Ok(()),
            Decision::Confirm => {
                self.probe = Probe::Untried;
                Ok(())
            }
            Decision::Retry => Err(server_fault(fault)),
            _ => Err(fault),
        }
    }

    fn evidence(&self, records: usize) -> Evidence {
        Evidence {
            records,
            write: self.sink.access() != Access::Read,
            probe: self.probe,
            failed_alone_before: self.doubt.failed_alone,
            failing_for: self.failing_for(),
        }
    }

    fn failing_for(&self) -> Duration {
        let since = self.doubt.since;
        since.map_or(Duration::ZERO, |since| self.invocation.since(since))
    }

    fn blame(&mut self, fault: Fault) {
        if self.may_still_be_running(&fault) {
            // Finding it took several deliveries. If the batch comes again whole, that must not start over.
            self.doubts
                .insert(self.position, Doubt::parked(self.invocation.now()));
        } else {
            self.failure = None;
        }
        self.at_fault.push((self.position, fault));
        self.position += 1;
        self.doubt = Doubt::none(Bisection::from_one());
    }

    async fn send(&mut self, range: Range<usize>, retry: Retry) -> Result<(), Fault> {
        self.invocation.proceed()?;
        let outcome = self.sink.send(&self.items[range], retry).await;
        outcome.inspect_err(|fault| self.note_unanswered(fault))
    }

    fn may_still_be_running(&self, fault: &Fault) -> bool {
        self.sink.access() != Access::Read && fault.kind == FaultKind::NoAnswer
    }

    fn note_unanswered(&self, fault: &Fault) {
        if let (Access::Write { settling_time }, FaultKind::NoAnswer) =
            (self.sink.access(), fault.kind)
        {
            self.shared.server().busy_until = Some(self.invocation.now() + settling_time);
        }
    }

    /// Waits until no unanswered write can still be running.
    async fn wait_for_server(&mut self) -> Result<(), Fault> {
        let wait = self.shared.busy_for(self.invocation);
        if wait.is_zero() {
            return Ok(());
        }
        if wait >= self.invocation.time_left() {
            return Err(Fault::outage(
                "a write that got no answer may still be running",
            ));
        }
        tokio::time::sleep(wait).await;
        Ok(())
    }
}

/// A refusal that was still being looked into must not be taken for a record's fault further up.
fn unresolved(fault: Fault) -> Fault {
    match fault.kind {
        FaultKind::SuspectInput | FaultKind::BadInput => fault.classed(FaultKind::Outage),
        _ => fault,
    }
}

/// The same for one that is known to be the server's.
fn server_fault(fault: Fault) -> Fault {
    match fault.kind {
        FaultKind::SuspectInput | FaultKind::BadInput => {
            Fault::outage(format_args!("every record tried is refused: {fault}"))
        }
        _ => fault,
    }
}
