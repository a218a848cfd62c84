//! The work under a tenant's lease: rounds in which each job takes a step, while the pool makes the calls.

use std::time::Duration;

use shelfstream_delivery::cursor::Lease;
use shelfstream_delivery::{Fault, Invocation};

use super::call_pool::CallPool;
use super::job_step::JobStep;
use super::open_job::OpenJob;
use super::{IDLE, InlineJob, POLL};
use crate::pace::Pace;
use crate::tenant::Tenant;

/// The jobs share this much of the pool's time before a new one is noticed.
const ROUND: Duration = Duration::from_secs(15);

/// Changes whenever a call starts or ends, or an entry is counted.
#[derive(PartialEq)]
struct Activity {
    starts_and_ends: usize,
    pending: usize,
}

pub(super) struct LeaseSession<'a> {
    tenant: &'a Tenant,
    invocation: &'a Invocation,
    inline_job: Option<InlineJob>,
    lease: &'a mut Lease<Pace>,
    /// Every unfinished job, since even those that take no step can hold items and places.
    open_jobs: Vec<OpenJob>,
    pool: CallPool<'a>,
}

impl<'a> LeaseSession<'a> {
    pub fn new(
        tenant: &'a Tenant,
        invocation: &'a Invocation,
        inline_job: Option<InlineJob>,
        lease: &'a mut Lease<Pace>,
    ) -> Self {
        let pool = CallPool::new(tenant, invocation, inline_job, lease.state().clone());
        Self {
            tenant,
            invocation,
            inline_job,
            lease,
            open_jobs: Vec::new(),
            pool,
        }
    }

    /// However the rounds end, the calls in flight are heard out and what is known of them is stored.
    pub async fn work(mut self) -> Result<(), Fault> {
        let mut outcome = self.rounds().await;
        self.pool.return_unsent();
        self.pool.drain().await;
        self.collect();
        for at in self.ours() {
            let step = JobStep::new(self.tenant, self.invocation, &mut self.open_jobs[at]);
            outcome = worse(outcome, step.leave().await);
        }
        worse(outcome, self.store_pace().await)
    }

    async fn rounds(&mut self) -> Result<(), Fault> {
        loop {
            self.pool
                .during(follow_queue(
                    self.tenant,
                    self.invocation,
                    &mut self.open_jobs,
                ))
                .await?;
            let ours = self.ours();
            if ours.is_empty() {
                return Ok(());
            }
            let share = (ROUND / ours.len() as u32).max(POLL);
            let before = self.activity();
            let mut faults = Vec::new();
            for at in ours {
                self.collect();
                if let Some(fault) = self
                    .open_jobs
                    .iter()
                    .find_map(|open_job| open_job.fault.clone())
                {
                    return Err(fault);
                }
                if !self.pool.is_open() {
                    return Err(faults.pop().unwrap_or_else(Fault::out_of_time));
                }
                match self.step(at).await {
                    Err(fault) if fault.is_pause() => return Err(fault),
                    // The other jobs still take their step.
                    other => faults.extend(other.err()),
                }
                self.pool.run_until_low(share).await;
                self.store_pace().await?;
            }
            let moved = self.activity() != before;
            match faults.pop() {
                Some(fault) if !moved && self.pool.is_idle() => return Err(fault),
                Some(fault) => self.invocation.report(&self.tenant.name, &fault),
                None => {}
            }
            if !moved {
                self.wait().await;
            }
        }
    }

    /// Settles the job's calls, and gives the pool its next group.
    async fn step(&mut self, at: usize) -> Result<(), Fault> {
        let tenant = self.tenant;
        let invocation = self.invocation;
        let review = JobStep::new(tenant, invocation, &mut self.open_jobs[at]).review();
        self.pool.during(review).await?;
        self.hold_borrowers();
        let unsettled = self
            .open_jobs
            .iter()
            .flat_map(OpenJob::unsettled_items)
            .collect();

        let open_job = &mut self.open_jobs[at];
        if open_job.job.halted.is_some() && !open_job.out.is_empty() {
            self.pool.return_unsent();
        }
        let may_send = self.pool.has_room(open_job.out.len());
        if may_send && self.pool.pace.needs_canary() && open_job.has_entries_to_send() {
            let canary = JobStep::new(tenant, invocation, open_job).send_canary();
            self.pool.during(canary).await?;
            self.pool.pace.note_clear_answer();
        }
        let prepare = JobStep::new(tenant, invocation, open_job).prepare(may_send, &unsettled);
        let outgoing = self.pool.during(prepare).await?;
        self.pool.add(outgoing);
        Ok(())
    }

    /// Gives the jobs back the entries that the pool is done with.
    fn collect(&mut self) {
        for entry in self.pool.take_returned() {
            if let Some(open_job) = self
                .open_jobs
                .iter_mut()
                .find(|open_job| open_job.job.id == entry.job.id)
            {
                open_job.take_back(entry);
            }
        }
        self.hold_borrowers();
    }

    fn hold_borrowers(&mut self) {
        self.pool.hold(
            self.open_jobs
                .iter()
                .flat_map(OpenJob::calls)
                .map(|(_, call)| call),
        );
    }

    /// The places of the jobs that take steps.
    fn ours(&self) -> Vec<usize> {
        let is_ours = |at: &usize| {
            self.inline_job
                .is_none_or(|inline_job| inline_job.job == self.open_jobs[*at].job.id)
        };
        (0..self.open_jobs.len()).filter(is_ours).collect()
    }

    fn activity(&self) -> Activity {
        let jobs = self.open_jobs.iter();
        Activity {
            starts_and_ends: self.pool.starts_and_ends,
            pending: jobs.map(|open_job| open_job.job.pending()).sum(),
        }
    }

    /// Waits before the next round, but no longer than the calls in flight take.
    async fn wait(&mut self) {
        if self.pool.is_idle() {
            tokio::time::sleep(IDLE).await;
        } else {
            tokio::time::timeout(IDLE, self.pool.drain())
                .await
                .unwrap_or_default();
        }
    }

    async fn store_pace(&mut self) -> Result<(), Fault> {
        if self.pool.pace == *self.lease.state() {
            return Ok(());
        }
        let checkpoint = self.lease.checkpoint(self.pool.pace.clone());
        self.pool.during(checkpoint).await
    }
}

/// Opens each new job, and drops those that have finished.
async fn follow_queue(
    tenant: &Tenant,
    invocation: &Invocation,
    open_jobs: &mut Vec<OpenJob>,
) -> Result<(), Fault> {
    let (jobs, finished) = tenant.store.queue(invocation).await?;
    open_jobs.retain(|open_job| jobs.iter().any(|job| job.id == open_job.job.id));
    for id in finished {
        tenant.store.dequeue(id).await?;
    }
    for job in jobs {
        if open_jobs.iter().all(|open_job| open_job.job.id != job.id) {
            open_jobs.push(OpenJob::open(&tenant.store, job).await?);
        }
    }
    // Small batches first, since someone is probably waiting for them.
    open_jobs.sort_by_key(|OpenJob { job, .. }| (job.entries, job.submitted_at, job.id));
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
