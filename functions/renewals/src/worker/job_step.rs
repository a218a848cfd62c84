//! One step of a job: settle the calls that have come back, count, and check the next group.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use shelfstream_delivery::{Fault, FaultKind, Invocation};
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use super::MAX_BASELINE_AGE;
use super::open_job::OpenJob;
use super::send::Outgoing;
use crate::batch::Entry;
use crate::call::{Call, Settlement};
use crate::folio::{Loan, MAX_TERMS, Permission};
use crate::job::Job;
use crate::outcome::{ErrorOutcome, List};
use crate::precheck::{Claim, Claims, Cleared, GroupRecords, items_named};
use crate::store::Store;
use crate::tenant::Tenant;

/// A halted job makes no calls, so it can end more entries at once.
const HALTED_GROUP: usize = 500;
/// For all the histories that one settling reads. No outcome depends on them, and the whole tenant is waiting.
const HISTORY_WAIT: Duration = Duration::from_secs(5);

pub(super) struct JobStep<'a> {
    tenant: &'a Tenant,
    invocation: &'a Invocation,
    open_job: &'a mut OpenJob,
}

impl<'a> JobStep<'a> {
    pub fn new(tenant: &'a Tenant, invocation: &'a Invocation, open_job: &'a mut OpenJob) -> Self {
        Self {
            tenant,
            invocation,
            open_job,
        }
    }

    /// The first half: ends and counts the calls that can be judged. The second half stores the count.
    pub async fn review(mut self) -> Result<(), Fault> {
        self.open_job.job.halt_if_overdue(self.invocation);
        match self.settle().await {
            Ok(()) => Ok(()),
            fault => self.record(fault).await,
        }
    }

    /// Fails, and so stalls the job, unless FOLIO answers a renewal of an item that cannot exist.
    pub async fn send_canary(mut self) -> Result<(), Fault> {
        let fault = match self.tenant.folio.permission(self.invocation, None).await {
            // A missing permission shows in the next call, and halts the job.
            Ok(Permission::MayRenew | Permission::MayNotRenew) => return Ok(()),
            Ok(Permission::NotLoggedIn) => Fault::new(
                FaultKind::Denied,
                "FOLIO does not accept the token that it issued",
            ),
            Err(fault) => fault,
        };
        self.record(Err(fault)).await
    }

    /// The second half: gives the entries that may be sent, none of which names an item in `unsettled`.
    pub async fn prepare(
        mut self,
        may_send: bool,
        unsettled: &BTreeSet<Uuid>,
    ) -> Result<Vec<Outgoing>, Fault> {
        let checked = self.next_group(may_send, unsettled).await;
        let cleared = self.record(checked).await?;
        Ok(self.open_job.hand_out(cleared, self.invocation.now()))
    }

    /// The last step under a lease, once no call is in flight.
    pub async fn leave(mut self) -> Result<(), Fault> {
        let sent = self.open_job.fault.take().map_or(Ok(()), Err);
        let settled = if self.open_job.has_new_answers {
            self.settle().await
        } else {
            Ok(())
        };
        let recorded = self.record(sent.and(settled)).await;
        recorded.and(self.open_job.store_unfinished(&self.tenant.store).await)
    }

    /// Stores what has ended, the totals, and the fault that holds the job up.
    async fn record<T>(&mut self, worked: Result<T, Fault>) -> Result<T, Fault> {
        let Tenant { name, store, .. } = self.tenant;
        let invocation = self.invocation;
        let closed = self.open_job.close_ended(store, invocation).await;
        let worked = worked.and_then(|value| closed.map(|()| value));
        if let Some(fault) = worked
            .as_ref()
            .err()
            .filter(|fault| !fault.is_pause() && self.open_job.job.pending() > 0)
        {
            self.open_job.job.stall(invocation.now(), fault);
        }
        let has_just_finished = self.open_job.has_just_finished();
        self.open_job.save(store).await?;
        if has_just_finished {
            let Job {
                id,
                success,
                failure,
                error,
                ..
            } = self.open_job.job;
            tracing::info!(tenant = name, job = %id, success, failure, error, "job finished");
        }
        worked
    }

    async fn next_group(
        &mut self,
        may_send: bool,
        unsettled: &BTreeSet<Uuid>,
    ) -> Result<Vec<Cleared>, Fault> {
        let store = &self.tenant.store;
        let halted = self.open_job.job.halted.clone();
        let size = match halted {
            Some(_) => HALTED_GROUP,
            None if may_send => self.tenant.group_size,
            None => return Ok(Vec::new()),
        };
        let room = size.saturating_sub(self.open_job.waiting().len());
        if self.open_job.job.take_up(room) > 0 {
            // Before any call: whoever comes after a crash looks for calls among the open entries only.
            self.open_job.save(store).await?;
            self.open_job.load(store).await?;
        }
        let waiting = self.open_job.waiting();
        let Some(reason) = halted else {
            return self.precheck(&waiting, unsettled).await;
        };
        for index in waiting {
            self.open_job.end(
                self.open_job
                    .outcome(index)
                    .error(ErrorOutcome::NotAttempted, &reason),
            );
        }
        Ok(Vec::new())
    }

    /// Reads the group's baselines, ends the entries that are certain to be refused, and claims the items.
    async fn precheck(
        &mut self,
        waiting: &[usize],
        unsettled: &BTreeSet<Uuid>,
    ) -> Result<Vec<Cleared>, Fault> {
        let Tenant { folio, store, .. } = self.tenant;
        let invocation = self.invocation;
        let group: BTreeMap<usize, &Entry> = waiting
            .iter()
            .filter_map(|at| Some((*at, self.open_job.entries.get(at)?)))
            .collect();
        let started = invocation.now();
        let mut records = GroupRecords::default();
        if let Err(fault) = records.read(folio, invocation, &group).await {
            let unreadable = |(index, entry)| records.unreadable(index, entry);
            let ends: Vec<_> = group.into_iter().filter_map(unreadable).collect();
            ends.into_iter().for_each(|ended| self.open_job.end(ended));
            return Err(fault);
        }
        let mut claims = store
            .claims(&records.item_ids(group.values().copied()))
            .await?;
        let job = &with_late_rivals(store, invocation, &self.open_job.job, &claims).await?;

        let mut cleared = Vec::new();
        let mut ends = Vec::new();
        let mut changed = Claims::new();
        for (index, entry) in group {
            // While a call on the item is in doubt, its count proves nothing either way.
            if items_named(&records.items, &entry.item)
                .iter()
                .any(|item| unsettled.contains(item))
            {
                continue;
            }
            // An entry that is refused for its count claims the item too, or a repeat of it would get through.
            let loan = match records.check(job, index, entry, &claims) {
                Ok(next) => Some(cleared.push_mut(next).loan),
                Err(ended) => ends.push_mut(*ended).outcome.id,
            };
            let Some(loan) = records
                .loans
                .found
                .iter()
                .find(|found| Some(found.id) == loan)
            else {
                continue;
            };
            let claim = Claim {
                job: job.id,
                index,
                loan: loan.id,
                renewal_count: loan.count(),
                at: invocation.now(),
            };
            let on_item = claims.entry(loan.item_id).or_default();
            if claim.enter(on_item) {
                changed.insert(loan.item_id, on_item.clone());
            }
        }
        store.save_claims(job, &changed).await?;
        // Finding a term that hangs has made the other baselines old. Without it, they are quick to read again.
        if invocation.since(started) >= MAX_BASELINE_AGE
            && ends.iter().any(|ended| ended.list == List::Error)
        {
            cleared.clear();
        }
        ends.into_iter().for_each(|ended| self.open_job.end(ended));
        Ok(cleared)
    }

    /// Reads the loans of the calls that have come back, and ends those that can be judged.
    async fn settle(&mut self) -> Result<(), Fault> {
        let Tenant { folio, store, .. } = self.tenant;
        let invocation = self.invocation;
        self.open_job.has_new_answers = false;
        self.open_job.load(store).await?;
        let mut sent: Vec<(usize, Call)> = self
            .open_job
            .calls()
            .map(|(index, call)| (index, call.clone()))
            .collect();
        // A few calls over a full query are not worth one of their own while more are to come.
        let full = sent.len() - sent.len() % MAX_TERMS;
        if full > 0
            && !self.open_job.out.is_empty()
            && sent[full..].iter().all(|(_, call)| call.went_as_intended())
        {
            sent.truncate(full);
            self.open_job.has_new_answers = true;
        }
        let ids: BTreeSet<_> = sent.iter().map(|(_, call)| call.loan_to_read()).collect();
        let read_at = invocation.now();
        let unfinished = match folio.loans(invocation, &ids).await {
            Ok(loans) => return self.judge_calls(sent, &loans.found, read_at).await,
            Err(unfinished) => unfinished,
        };
        // A halted job has to end, even if that leaves its calls unknown.
        if self.open_job.job.halted.is_some() && !unfinished.fault.is_pause() {
            return self.judge_calls(sent, &[], read_at).await;
        }
        sent.retain(|(_, call)| unfinished.failed.contains(&call.loan_to_read().to_string()));
        self.judge_calls(sent, &[], read_at).await?;
        Err(unfinished.fault)
    }

    /// Ends the calls that `loans`, which were asked for at `read_at`, decide. A loan that is not there could not be read.
    async fn judge_calls(
        &mut self,
        sent: Vec<(usize, Call)>,
        loans: &[Loan],
        read_at: Timestamp,
    ) -> Result<(), Fault> {
        let Tenant { folio, store, .. } = self.tenant;
        let invocation = self.invocation;
        let mut forbidden = false;
        let enough = Instant::now() + HISTORY_WAIT;
        for (index, call) in sent {
            let stored = loans.iter().find(|loan| loan.id == call.loan_to_read());
            match call.settle(self.open_job.outcome(index), stored, read_at) {
                Settlement::Ended(mut ended) => {
                    if ended.outcome.recovered && Instant::now() < enough {
                        let renewer =
                            folio.renewer(invocation, call.loan, call.baseline.renewal_count);
                        ended.outcome.renewed_by = timeout_at(enough, renewer).await.ok().flatten();
                    }
                    forbidden |= call.was_forbidden();
                    self.open_job.end(*ended);
                }
                Settlement::Again => self.open_job.try_again(store, index).await?,
                Settlement::InDoubt => {}
            }
        }
        self.open_job.close_ended(store, invocation).await?;
        if forbidden
            && self.open_job.job.halted.is_none()
            && folio.permission(invocation, None).await? == Permission::MayNotRenew
        {
            self.open_job.job.halted =
                Some("The service account lacks circulation.renew-by-id.post".into());
        }
        Ok(())
    }
}

/// Two jobs that come at once can each miss the other in the queue. Such a rival was still running after `job` came.
async fn with_late_rivals(
    store: &Store,
    invocation: &Invocation,
    job: &Job,
    claims: &Claims,
) -> Result<Job, Fault> {
    let is_doubtful = |claim: &&Claim| claim.may_follow(job) && !job.rivals.contains(&claim.job);
    let doubtful: BTreeSet<Uuid> = claims
        .values()
        .flatten()
        .filter(is_doubtful)
        .map(|claim| claim.job)
        .collect();
    let mut job = job.clone();
    for id in doubtful {
        if store
            .job(invocation, id)
            .await?
            .is_some_and(|other| other.finished_at.is_none_or(|at| at > job.submitted_at))
        {
            job.rivals.push(id);
        }
    }
    Ok(job)
}
