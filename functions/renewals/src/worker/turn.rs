//! One job's turn: settle the calls that are out, check a group, send it, settle again, and count.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use shelfstream_delivery::{Fault, Run};
use tokio::time::{Instant, timeout_at};

use super::dispatch::Holds;
use crate::batch::{Entry, Name};
use crate::call::{Call, Settlement};
use crate::folio::{Answer, Standing};
use crate::job::Job;
use crate::outcome::{Ended, List, Mishap, Outcome};
use crate::pace::Pace;
use crate::precheck::{Claim, Claims, Cleared, Survey, items_named};
use crate::store::{Slot, Stage, Store};
use crate::tenant::Tenant;

/// A halted job makes no calls, so it can end more entries at once.
const HALTED_GROUP: usize = 500;
/// For all the histories that one settling reads. No outcome depends on them, and the whole tenant is waiting.
const HISTORY_WAIT: Duration = Duration::from_secs(5);

/// A job with its open entries.
pub(super) struct Desk {
    pub job: Job,
    pub slots: BTreeMap<usize, Slot>,
    /// Read when the job's turn comes.
    entries: BTreeMap<usize, Entry>,
}

impl Desk {
    pub async fn open(store: &Store, job: Job) -> Result<Self, Fault> {
        let slots = store.slots(&job, &Vec::from_iter(job.open.iter().copied())).await?;
        Ok(Self { job, slots, entries: BTreeMap::new() })
    }

    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        self.sent().map(|(_, call)| call)
    }

    fn sent(&self) -> impl Iterator<Item = (usize, &Call)> {
        self.slots.iter().filter_map(|(index, slot)| match &slot.stage {
            Stage::Sent(call) => Some((*index, call)),
            _ => None,
        })
    }

    fn waiting(&self) -> Vec<usize> {
        let waiting = self.slots.iter().filter(|(_, slot)| matches!(slot.stage, Stage::Waiting { .. }));
        waiting.map(|(index, _)| *index).collect()
    }

    pub fn outcome(&self, index: usize) -> Outcome {
        self.entries.get(&index).map_or(Outcome { index, ..Outcome::default() }, |entry| Outcome::of(index, entry))
    }
}

pub(super) struct Turn<'a> {
    pub tenant: &'a Tenant,
    pub run: &'a Run,
    pub desk: &'a mut Desk,
    pub pace: &'a mut Pace,
    /// What the tenant's other jobs hold.
    pub others: Holds,
    /// For how long calls are started.
    pub share: Duration,
    pub until: Option<Timestamp>,
}

impl Turn<'_> {
    /// Gives whether any entry ended.
    pub async fn take(mut self) -> Result<bool, Fault> {
        let (store, run) = (&self.tenant.store, self.run);
        self.desk.job.lose_patience(run);
        let size = if self.desk.job.halted.is_some() { HALTED_GROUP } else { self.tenant.group_size };
        let room = size.saturating_sub(self.desk.waiting().len());
        let taken = self.desk.job.take_up(room);
        if !taken.is_empty() {
            // Before any call: whoever comes after a crash looks for calls among the open entries only.
            store.save(&self.desk.job).await?;
            let slots = store.slots(&self.desk.job, &taken).await?;
            self.desk.slots.extend(slots);
        }
        let saved = self.desk.job.clone();
        let worked = self.work().await;
        let moved = self.count();
        let job = &mut self.desk.job;
        if let Some(fault) = worked.as_ref().err().filter(|fault| !fault.is_pause()) {
            job.stall(run.now(), fault);
        }
        if *job != saved {
            store.save(job).await?;
        }
        if job.finished_at.is_some() {
            let Job { success, failure, error, .. } = *job;
            tracing::info!(tenant = self.tenant.name, job = %job.id, success, failure, error, "job finished");
        }
        worked.map(|()| moved)
    }

    async fn work(&mut self) -> Result<(), Fault> {
        self.desk.entries = self.tenant.store.entries(&self.desk.job).await?;
        self.settle().await?;
        let waiting = self.desk.waiting();
        if let Some(reason) = &self.desk.job.halted {
            let ends = waiting.iter().map(|index| self.desk.outcome(*index).error(Mishap::NotAttempted, reason));
            return self.end(ends.collect()).await;
        }
        let mut holds = self.others.clone();
        self.desk.calls().for_each(|call| holds.add(call, self.run.now()));
        if waiting.is_empty() || self.places(&holds) == 0 {
            return Ok(());
        }
        let cleared = self.precheck(&waiting, &holds).await?;
        if cleared.is_empty() {
            return Ok(());
        }
        let sent = self.dispatch(cleared, holds).await;
        sent.and(self.settle().await)
    }

    /// Reads the group's baselines, ends the entries that are certain to be refused, and claims the items.
    async fn precheck(&mut self, waiting: &[usize], holds: &Holds) -> Result<Vec<Cleared>, Fault> {
        let (Tenant { folio, store, .. }, run, job) = (self.tenant, self.run, &self.desk.job);
        let group: Vec<(&usize, &Entry)> =
            waiting.iter().filter_map(|at| self.desk.entries.get_key_value(at)).collect();
        let mut barcodes = BTreeSet::new();
        for (_, entry) in &group {
            if let Name::Barcode(barcode) = &entry.item {
                barcodes.insert(barcode.clone());
            }
        }
        let items = folio.items(run, barcodes).await?;
        let (mut ids, mut by_user_barcode) = (BTreeSet::new(), BTreeSet::new());
        for (_, entry) in &group {
            let named = items_named(&items, &entry.item);
            if matches!(entry.user, Name::Barcode(_)) {
                by_user_barcode.extend(named.iter().copied());
            }
            ids.extend(named);
        }
        let loans = folio.open_loans(run, &ids).await?;
        let borrowers: BTreeSet<_> = loans
            .found
            .iter()
            .filter(|loan| by_user_barcode.contains(&loan.item_id))
            .filter_map(|loan| loan.user_id)
            .collect();
        let survey = Survey { users: folio.users(run, &borrowers).await?, items, loans };
        let mut claims = store.claims(&ids).await?;

        let (mut cleared, mut ends, mut changed) = (Vec::new(), Vec::new(), Claims::new());
        for (&index, entry) in group {
            // While a call on the item is in doubt, its count proves nothing either way.
            if items_named(&survey.items, &entry.item).iter().any(|item| holds.items.contains(item)) {
                continue;
            }
            // An entry that is refused for its count claims the item too, or a repeat of it would get through.
            let loan = match survey.check(job, index, entry, &claims) {
                Ok(next) => Some(cleared.push_mut(next).loan),
                Err(ended) => ends.push_mut(*ended).outcome.id,
            };
            let Some(loan) = survey.loans.found.iter().find(|found| Some(found.id) == loan) else { continue };
            let claim = Claim { job: job.id, index, loan: loan.id, renewal_count: loan.count(), at: run.now() };
            let on_item = claims.entry(loan.item_id).or_default();
            if claim.enter(on_item) {
                changed.insert(loan.item_id, on_item.clone());
            }
        }
        store.save_claims(job, &changed).await?;
        self.end(ends).await?;
        Ok(cleared)
    }

    /// Reads the loans of all calls that are out, and ends those that can be judged.
    async fn settle(&mut self) -> Result<(), Fault> {
        let (Tenant { folio, store, .. }, run) = (self.tenant, self.run);
        let sent: Vec<(usize, Call)> = self.desk.sent().map(|(index, call)| (index, call.clone())).collect();
        let ids: BTreeSet<_> = sent.iter().map(|(_, call)| call.loan_to_read()).collect();
        let read_at = run.now();
        let loans = match folio.loans(run, &ids).await {
            Ok(loans) => loans.found,
            // A halted job has to end, even if that leaves its calls unknown.
            Err(fault) if self.desk.job.halted.is_some() && !fault.is_pause() => Vec::new(),
            Err(fault) => return Err(fault),
        };
        let (mut ends, mut forbidden) = (Vec::new(), false);
        let enough = Instant::now() + HISTORY_WAIT;
        for (index, call) in sent {
            let stored = loans.iter().find(|loan| loan.id == call.loan_to_read());
            match call.settle(self.desk.outcome(index), stored, read_at) {
                Settlement::Ended(mut ended) => {
                    if ended.outcome.recovered && Instant::now() < enough {
                        let renewer = folio.renewer(run, call.loan, call.baseline.renewal_count);
                        ended.outcome.renewed_by = timeout_at(enough, renewer).await.ok().flatten();
                    }
                    forbidden |= matches!(call.answer, Some(Answer::Other { status: 403, .. }));
                    ends.push(*ended);
                }
                Settlement::Again => {
                    if let Some(slot) = self.desk.slots.get_mut(&index) {
                        store.advance(&self.desk.job, index, slot, Stage::Waiting { second_try: true }).await?;
                    }
                }
                Settlement::InDoubt => {}
            }
        }
        self.end(ends).await?;
        if forbidden && folio.standing(run, None).await? == Standing::MayNotRenew {
            self.desk.job.halted = Some("The service account lacks circulation.renew-by-id.post".into());
        }
        Ok(())
    }

    async fn end(&mut self, ends: Vec<Ended>) -> Result<(), Fault> {
        self.tenant.store.end(&self.desk.job, &ends).await?;
        for ended in ends {
            if let Some(slot) = self.desk.slots.get_mut(&ended.outcome.index) {
                slot.stage = Stage::Ended(Box::new(ended));
            }
        }
        Ok(())
    }

    /// Closes the entries whose end is stored, and gives whether there were any.
    fn count(&mut self) -> bool {
        let (Desk { job, slots, .. }, run) = (&mut *self.desk, self.run);
        let before = slots.len();
        slots.retain(|index, slot| {
            let Stage::Ended(ended) = &slot.stage else { return true };
            job.close(*index, ended.list, run.now());
            let metric = match ended.list {
                List::Success => "Renewed",
                List::Failure => "RenewalsRefused",
                List::Error => "RenewalErrors",
            };
            run.metrics.count(metric, 1);
            false
        });
        slots.len() < before
    }
}
