//! A tenant's calls: a few at a time, and one at a time for each borrower.
//!
//! Calls move only while something here is awaited, so every other wait goes through [`CallPool::during`].

use std::pin::pin;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use jiff::Timestamp;
use shelfstream_delivery::Invocation;
use uuid::Uuid;

use super::send::Outgoing;
use super::{InlineJob, MAX_BASELINE_AGE, has_time};
use crate::call::Call;
use crate::pace::Pace;
use crate::tenant::Tenant;

pub(super) struct CallPool<'a> {
    tenant: &'a Tenant,
    invocation: &'a Invocation,
    /// No call is started after this.
    until: Timestamp,
    pub pace: Pace,
    /// The borrowers of calls that FOLIO may still be working on. Each takes up one of the tenant's places.
    held: Vec<Uuid>,
    /// Goes up whenever a call starts or ends.
    pub starts_and_ends: usize,
    /// Checked, and waiting for a place.
    ready: Vec<Outgoing>,
    in_flight: FuturesUnordered<BoxFuture<'a, Outgoing>>,
    /// The borrowers of the calls in flight.
    busy: Vec<Uuid>,
    /// Sent or not, these are for their jobs to take back.
    returned: Vec<Outgoing>,
}

impl<'a> CallPool<'a> {
    pub fn new(
        tenant: &'a Tenant,
        invocation: &'a Invocation,
        inline_job: Option<InlineJob>,
        pace: Pace,
    ) -> Self {
        let until = inline_job.map_or(Timestamp::MAX, |inline_job| inline_job.until);
        Self {
            tenant,
            invocation,
            until,
            pace,
            held: Vec::new(),
            starts_and_ends: 0,
            ready: Vec::new(),
            in_flight: FuturesUnordered::new(),
            busy: Vec::new(),
            returned: Vec::new(),
        }
    }

    /// Whether there is time to start another call.
    pub fn is_open(&self) -> bool {
        self.invocation.now() < self.until && has_time(self.tenant, self.invocation)
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }

    /// How many calls may be in flight now.
    fn capacity(&self) -> usize {
        let most = self.tenant.concurrency;
        self.pace
            .allowed(most, self.invocation.now())
            .min(most.saturating_sub(self.held.len()))
            .min(self.max_in_flight())
    }

    /// Whether a job that has `entries` here already may add a group.
    pub fn has_room(&self, entries: usize) -> bool {
        self.capacity() > 0
            && entries
                <= self
                    .tenant
                    .group_size
                    .max(self.max_in_flight() + self.reserve())
    }

    /// Takes note of the unsettled calls that the jobs have.
    pub fn hold<'c>(&mut self, calls: impl Iterator<Item = &'c Call>) {
        let now = self.invocation.now();
        let borrower = |call: &Call| call.may_be_running(now).then_some(call.user);
        self.held = calls.filter_map(borrower).collect();
        self.held.extend(
            self.returned
                .iter()
                .filter_map(Outgoing::call)
                .filter_map(borrower),
        );
    }

    pub fn add(&mut self, entries: Vec<Outgoing>) {
        self.ready.extend(entries);
        self.fill();
    }

    /// Starts none of the calls that are waiting.
    pub fn return_unsent(&mut self) {
        self.returned.append(&mut self.ready);
    }

    pub fn take_returned(&mut self) -> Vec<Outgoing> {
        std::mem::take(&mut self.returned)
    }

    /// Keeps the calls going until `work` is done.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                Some(entry) = self.in_flight.next() => self.complete(entry),
                done = &mut work => return done,
            }
        }
    }

    /// Keeps the calls going until it is time to prepare more. After `share`, the rest make way for another job's.
    pub async fn run_until_low(&mut self, share: Duration) {
        let started = self.invocation.now();
        while self.ready.len() > self.reserve()
            && self.in_flight.len() >= self.capacity()
            && !self.is_idle()
        {
            self.complete_next().await;
            if self.invocation.since(started) >= share {
                self.returned
                    .extend(self.ready.drain(self.reserve().min(self.ready.len())..));
            }
        }
    }

    /// Keeps the calls going until there are none.
    pub async fn drain(&mut self) {
        while !self.is_idle() {
            self.complete_next().await;
        }
    }

    /// The most calls that are ever in flight.
    fn max_in_flight(&self) -> usize {
        self.tenant.concurrency.min(self.tenant.group_size)
    }

    /// Enough entries to keep every place busy while the next group is checked.
    fn reserve(&self) -> usize {
        2 * self.max_in_flight()
    }

    /// Waits for one call to end.
    async fn complete_next(&mut self) {
        if let Some(entry) = self.in_flight.next().await {
            self.complete(entry);
        }
    }

    fn complete(&mut self, entry: Outgoing) {
        let user = entry.cleared.user;
        let now = self.invocation.now();
        self.starts_and_ends += 1;
        self.busy.retain(|busy| *busy != user);
        self.held.extend(
            entry
                .call()
                .filter(|call| call.may_be_running(now))
                .map(|call| call.user),
        );
        if let Some(load) = entry.load {
            self.pace.note(load, self.tenant.concurrency, now);
            match entry.call() {
                Some(call) if call.has_unclear_answer() => self.pace.note_unclear_answer(),
                _ => self.pace.note_clear_answer(),
            }
        }
        self.returned.push(entry);
        self.fill();
    }

    fn fill(&mut self) {
        let tenant = self.tenant;
        let invocation = self.invocation;
        if !self.is_open()
            || self.pace.needs_canary()
            || self.returned.iter().any(Outgoing::stops_others)
        {
            return self.return_unsent();
        }
        self.returned.extend(self.ready.extract_if(.., |entry| {
            invocation.since(entry.checked_at) >= MAX_BASELINE_AGE
        }));
        while self.in_flight.len() < self.capacity() {
            let is_free = |user: &Uuid| !self.busy.contains(user) && !self.held.contains(user);
            let Some(at) = self
                .ready
                .iter()
                .position(|entry| is_free(&entry.cleared.user))
            else {
                break;
            };
            let entry = self.ready.remove(at);
            self.starts_and_ends += 1;
            self.busy.push(entry.cleared.user);
            self.in_flight.push(entry.send(tenant, invocation).boxed());
        }
        // Only the end of a call would start them.
        if self.is_idle() {
            self.return_unsent();
        }
    }
}
