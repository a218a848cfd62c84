//! One holding of a tenant's lease: rounds in which each job has a turn, while the lanes make the calls.

use std::time::Duration;

use shelfstream_delivery::cursor::Lease;
use shelfstream_delivery::{Fault, Invocation};

use super::desk::Desk;
use super::lanes::Lanes;
use super::turn::Turn;
use super::{Errand, IDLE, POLL};
use crate::pace::Pace;
use crate::tenant::Tenant;

/// The jobs share this much of the lanes' time before a new one is noticed.
const ROUND: Duration = Duration::from_secs(15);

pub(super) struct Shift<'a> {
    tenant: &'a Tenant,
    invocation: &'a Invocation,
    errand: Option<Errand>,
    lease: &'a mut Lease<Pace>,
    /// Every unfinished job, since even those that get no turn can hold items and places.
    desks: Vec<Desk>,
    lanes: Lanes<'a>,
}

impl<'a> Shift<'a> {
    pub fn new(
        tenant: &'a Tenant,
        invocation: &'a Invocation,
        errand: Option<Errand>,
        lease: &'a mut Lease<Pace>,
    ) -> Self {
        let lanes = Lanes::new(tenant, invocation, errand, lease.state().clone());
        Self {
            tenant,
            invocation,
            errand,
            lease,
            desks: Vec::new(),
            lanes,
        }
    }

    /// However the rounds end, the calls in flight are heard out and what is known of them is stored.
    pub async fn work(mut self) -> Result<(), Fault> {
        let mut outcome = self.rounds().await;
        self.lanes.recall();
        self.lanes.run_dry().await;
        self.collect();
        for at in self.ours() {
            let left = Turn {
                tenant: self.tenant,
                invocation: self.invocation,
                desk: &mut self.desks[at],
            }
            .leave()
            .await;
            outcome = worse(outcome, left);
        }
        worse(outcome, self.store_pace().await)
    }

    async fn rounds(&mut self) -> Result<(), Fault> {
        loop {
            self.lanes
                .during(follow_queue(self.tenant, self.invocation, &mut self.desks))
                .await?;
            let ours = self.ours();
            if ours.is_empty() {
                return Ok(());
            }
            let (share, before, mut faults) = (
                (ROUND / ours.len() as u32).max(POLL),
                self.progress(),
                Vec::new(),
            );
            for at in ours {
                self.collect();
                if let Some(fault) = self.desks.iter().find_map(|desk| desk.fault.clone()) {
                    return Err(fault);
                }
                if !self.lanes.are_open() {
                    return Err(faults.pop().unwrap_or_else(Fault::out_of_time));
                }
                match self.turn(at).await {
                    Err(fault) if fault.is_pause() => return Err(fault),
                    // The other jobs still get their turn.
                    other => faults.extend(other.err()),
                }
                self.lanes.run_low(share).await;
                self.store_pace().await?;
            }
            let moved = self.progress() != before;
            match faults.pop() {
                Some(fault) if !moved && self.lanes.are_idle() => return Err(fault),
                Some(fault) => self.invocation.report(&self.tenant.name, &fault),
                None => {}
            }
            match (moved, self.lanes.are_idle()) {
                (true, _) => {}
                (false, true) => tokio::time::sleep(IDLE).await,
                (false, false) => tokio::time::timeout(IDLE, self.lanes.run_dry())
                    .await
                    .unwrap_or_default(),
            }
        }
    }

    async fn turn(&mut self, at: usize) -> Result<(), Fault> {
        let (tenant, invocation, desk) = (self.tenant, self.invocation, &mut self.desks[at]);
        self.lanes
            .during(
                Turn {
                    tenant,
                    invocation,
                    desk,
                }
                .review(),
            )
            .await?;
        self.hold_borrowers();
        let in_hand = self.desks.iter().flat_map(Desk::items_in_hand).collect();
        let desk = &mut self.desks[at];
        if desk.job.halted.is_some() && !desk.out.is_empty() {
            self.lanes.recall();
        }
        let may_send = self.lanes.have_room(desk.out.len());
        let outgoing = self
            .lanes
            .during(
                Turn {
                    tenant,
                    invocation,
                    desk,
                }
                .prepare(may_send, &in_hand),
            )
            .await?;
        self.lanes.add(outgoing);
        Ok(())
    }

    /// Gives the jobs back what the lanes are done with.
    fn collect(&mut self) {
        for entry in self.lanes.take_returned() {
            if let Some(desk) = self
                .desks
                .iter_mut()
                .find(|desk| desk.job.id == entry.job.id)
            {
                desk.take_back(entry);
            }
        }
        self.hold_borrowers();
    }

    fn hold_borrowers(&mut self) {
        self.lanes.hold(
            self.desks
                .iter()
                .flat_map(Desk::calls)
                .map(|(_, call)| call),
        );
    }

    /// The desks that get turns.
    fn ours(&self) -> Vec<usize> {
        let is_ours = |at: &usize| {
            self.errand
                .is_none_or(|errand| errand.job == self.desks[*at].job.id)
        };
        (0..self.desks.len()).filter(is_ours).collect()
    }

    /// Changes whenever a call starts or ends, or an entry is counted.
    fn progress(&self) -> (usize, usize) {
        (
            self.lanes.movements,
            self.desks.iter().map(|desk| desk.job.pending()).sum(),
        )
    }

    async fn store_pace(&mut self) -> Result<(), Fault> {
        if self.lanes.pace == *self.lease.state() {
            return Ok(());
        }
        let checkpoint = self.lease.checkpoint(self.lanes.pace.clone());
        self.lanes.during(checkpoint).await
    }
}

/// Opens a desk for each new job, and clears away those that have finished.
async fn follow_queue(
    tenant: &Tenant,
    invocation: &Invocation,
    desks: &mut Vec<Desk>,
) -> Result<(), Fault> {
    let (jobs, spent) = tenant.store.queue(invocation).await?;
    desks.retain(|desk| jobs.iter().any(|job| job.id == desk.job.id));
    for id in spent {
        tenant.store.dequeue(id).await?;
    }
    for job in jobs {
        if desks.iter().all(|desk| desk.job.id != job.id) {
            desks.push(Desk::open(&tenant.store, job).await?);
        }
    }
    // Small batches first, since someone is probably waiting for them.
    desks.sort_by_key(|Desk { job, .. }| (job.entries, job.submitted_at, job.id));
    Ok(())
}

/// An orderly stop must not hide a fault that follows it.
fn worse(first: Result<(), Fault>, second: Result<(), Fault>) -> Result<(), Fault> {
    if first.as_ref().is_err_and(Fault::is_pause) {
        second.and(first)
    } else {
        first.and(second)
    }
}
