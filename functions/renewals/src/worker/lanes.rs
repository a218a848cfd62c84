//! Making a group's calls: a few at a time, and one at a time for each borrower.

use std::collections::BTreeSet;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use jiff::Timestamp;
use shelfstream_delivery::{Fault, Run};
use uuid::Uuid;

use super::has_time;
use super::turn::Turn;
use crate::call::Call;
use crate::folio::Answer;
use crate::job::Job;
use crate::outcome::Outcome;
use crate::pace::Load;
use crate::precheck::Cleared;
use crate::store::{Slot, Stage};
use crate::tenant::Tenant;

/// What unsettled calls keep from others.
#[derive(Clone, Default)]
pub(super) struct Holds {
    pub items: BTreeSet<Uuid>,
    /// The borrowers of calls that FOLIO may still be working on. Each takes up one of the tenant's places.
    pub users: Vec<Uuid>,
}

impl Holds {
    pub fn of<'a>(calls: impl Iterator<Item = &'a Call>, now: Timestamp) -> Self {
        let mut holds = Self::default();
        calls.for_each(|call| holds.add(call, now));
        holds
    }

    pub fn add(&mut self, call: &Call, now: Timestamp) {
        self.items.insert(call.item);
        self.users.extend(call.may_be_running(now).then_some(call.user));
    }
}

impl Turn<'_> {
    /// How many calls may be in flight now.
    pub(super) fn places(&self, holds: &Holds) -> usize {
        let most = self.tenant.concurrency;
        self.pace.allowed(most, self.run.now()).min(most.saturating_sub(holds.users.len()))
    }

    /// Sends what it can of `cleared`. After a fault it starts no more, and still hears out those in flight.
    pub(super) async fn dispatch(&mut self, mut cleared: Vec<Cleared>, mut holds: Holds) -> Result<(), Fault> {
        let (tenant, run, job) = (self.tenant, self.run, self.desk.job.clone());
        let until = (run.now() + self.share).min(self.until.unwrap_or(Timestamp::MAX));
        let (mut flying, mut busy, mut outcome) = (FuturesUnordered::new(), BTreeSet::new(), Ok(()));
        let mut stopped = false;
        loop {
            while !stopped && flying.len() < self.places(&holds) && run.now() < until && has_time(tenant, run) {
                let is_free = |next: &Cleared| !busy.contains(&next.user) && !holds.users.contains(&next.user);
                let Some(next) = cleared.iter().position(is_free).map(|at| cleared.remove(at)) else { break };
                let Some(mut slot) = self.desk.slots.get(&next.index).cloned() else { continue };
                let (entry, job) = (self.desk.outcome(next.index), &job);
                busy.insert(next.user);
                flying.push(async move {
                    let mut load = None;
                    let sent = send(tenant, run, job, &next, entry, &mut slot, &mut load).await;
                    (next, slot, load, sent)
                });
            }
            let Some((sent, slot, load, result)) = flying.next().await else { return outcome };
            busy.remove(&sent.user);
            if let Some(load) = load {
                self.pace.note(load, tenant.concurrency, run.now());
            }
            if let Stage::Sent(call) = &slot.stage {
                holds.add(call, run.now());
                // Settling finds out whether it was this loan, or the service account's permission.
                stopped |= matches!(call.answer, Some(Answer::Other { status: 403, .. }));
            }
            self.desk.slots.insert(sent.index, slot);
            stopped |= result.is_err();
            outcome = outcome.and(result);
        }
    }
}

/// Stores the intent, makes the call, and stores what was heard.
async fn send(
    tenant: &Tenant,
    run: &Run,
    job: &Job,
    cleared: &Cleared,
    entry: Outcome,
    slot: &mut Slot,
    load: &mut Option<Load>,
) -> Result<(), Fault> {
    let Stage::Waiting { second_try } = slot.stage else { return Ok(()) };
    let Cleared { index, loan, item, user, baseline } = cleared.clone();
    let settles_at = run.now() + tenant.folio.timeout + tenant.settling;
    let mut call = Call { loan, item, user, baseline, second_try, settles_at, answer: None };
    tenant.store.advance(job, index, slot, Stage::Sent(call.clone())).await?;
    let (answer, heard) = match tenant.folio.renew(run, item, user).await {
        Ok(answered) => answered,
        Err(unsent) => {
            tenant.store.advance(job, index, slot, Stage::Waiting { second_try }).await?;
            return Err(unsent);
        }
    };
    run.metrics.count("RenewalCalls", 1);
    *load = Some(heard);
    (call.answer, call.settles_at) = (Some(answer), run.now() + tenant.settling);
    let stage = call.refused(entry).map_or(Stage::Sent(call), |ended| Stage::Ended(Box::new(ended)));
    tenant.store.advance(job, index, slot, stage).await
}
