//! One tenant's tasks, in rotation under one lease.
//!
//! mod-agreements finds or creates packages without a lock, so it must never have two of our requests at once.

use std::collections::VecDeque;
use std::time::Duration;

use futures::future::join;
use jiff::Timestamp;
use serde::Serialize;
use shelfstream_delivery::batch::Batcher;
use shelfstream_delivery::cursor::{Ending, Worked};
use shelfstream_delivery::{Fault, FaultKind, Invocation, Origin, random_id};
use uuid::Uuid;

use super::body::Composer;
use super::client::TenantClient;
use super::context::{PushContext, stage};
use super::journal::{self, Session, SessionLog};
use super::progress::cursor;
use super::read_ahead::{ReadAhead, TaskContext};
use super::sender::Sender;
use super::sink::SessionState;
use super::worker::{Step, Worker};
use super::{replay, retries};
use crate::config::{Compiled, Kind, Task, Tenant};
use crate::ingest::SETTLING_TIME;

/// FOLIO blocks an account after a few failed logins in a short time.
const LOGIN_PAUSE: Duration = Duration::from_secs(15 * 60);

/// A task with what it refers to.
pub(super) struct ResolvedTask<'a> {
    pub task: &'a Task,
    pub name: String,
    pub kind: Kind,
    /// The source that holds its titles' packages.
    pub packages: Uuid,
    pub transform: Result<&'a Compiled, Fault>,
}

/// One task's part of the function's reply.
#[derive(Serialize)]
pub(super) struct Report {
    pub task: String,
    id: Uuid,
    #[serde(flatten)]
    pub ending: Ending,
    session: Option<Session>,
}

impl Report {
    pub fn unrunnable(invocation: &Invocation, task: &Task, why: &str) -> Self {
        let name = format!("push task {}", task.id());
        Self {
            ending: Ending::report(invocation, &name, Err(Fault::misconfigured(why))),
            task: name,
            id: task.id(),
            session: None,
        }
    }
}

/// One invocation's work for one tenant.
#[derive(Clone, Copy)]
pub(super) struct TenantPush<'a> {
    pub context: &'a PushContext,
    pub invocation: &'a Invocation,
    pub tenant: &'a Tenant,
}

/// How the rotation of a tenant's tasks ended.
#[derive(Default)]
struct Rotation {
    reports: Vec<Report>,
    /// A fault that stopped all of them.
    halted_by: Option<Fault>,
    /// How long everyone must be kept out, because something that we sent may still take effect.
    rest: Duration,
}

impl<'a> TenantPush<'a> {
    /// Works on the tenant's tasks until they are done, or have failed, or time is up.
    pub async fn serve(self, tasks: &[ResolvedTask<'_>]) -> Vec<Report> {
        let mut reports = Vec::new();
        let mut due = Vec::new();
        for task in tasks {
            match self.has_work(task.task).await {
                Ok(true) => due.push(task),
                Ok(false) => reports.push(self.report(task, Ok(Worked::Done))),
                Err(fault) => reports.push(self.report(task, Err(fault))),
            }
        }
        if !due.is_empty() {
            let served = self.serve_under_lease(&due).await;
            reports.extend(served.unwrap_or_else(|fault| self.report_all(&due, Err(fault))));
        }
        reports
    }

    /// Looks without a lease, so that an idle tick writes nothing.
    async fn has_work(self, task: &Task) -> Result<bool, Fault> {
        let store = &self.context.store;
        let progress = cursor(store.table.clone(), task.id()).read().await?.state;
        if progress.paused {
            return Ok(false);
        }
        if !progress.replays.is_empty() {
            return Ok(true);
        }
        let watermark = store.committed(task.source).await?.extent.watermark;
        let replays = replay::queue(store.table.clone(), task.id());
        Ok(progress.lane.next(watermark).is_some()
            || !replays.read().await?.state.is_empty()
            || !retries::pending(&*store.table, task.id(), 1)
                .await?
                .is_empty())
    }

    async fn serve_under_lease(self, tasks: &[&ResolvedTask<'_>]) -> Result<Vec<Report>, Fault> {
        let Self {
            context,
            invocation,
            tenant,
        } = self;
        let client = TenantClient::new(context, tenant)?;
        // It outlasts the invocation, so that FOLIO gets its time to finish a request even if we die while waiting.
        let tenant_lease = context.store.registry.tenant_lease(tenant.id());
        let Some(mut tenant_lease) = tenant_lease
            .lease_beyond(invocation, context.timeout)
            .await?
        else {
            return Ok(self.report_all(tasks, Ok(Worked::Busy)));
        };
        if let Some(fault) = login_pause(*tenant_lease.state(), invocation.now()) {
            tenant_lease
                .release(invocation, &Err(fault.clone()))
                .await
                .ok();
            return Err(fault);
        }
        let Rotation {
            reports,
            halted_by,
            rest,
        } = self.rotate(tasks, &client).await;
        if halted_by.as_ref().is_some_and(is_refused_login)
            && let Err(fault) = tenant_lease.checkpoint(Some(invocation.now())).await
        {
            invocation.report(&tenant.name, &fault);
        }
        // The tasks' reports hold the fault already, and only a failure to give the lease back is news.
        let outcome = halted_by.clone().map_or(Ok(()), Err);
        match tenant_lease.finish_after(invocation, outcome, rest).await {
            Err(fault) if halted_by.is_none() => Err(fault),
            _ => Ok(reports),
        }
    }

    /// Gives each task one step at a time, until none has any left.
    async fn rotate(self, tasks: &[&ResolvedTask<'_>], client: &TenantClient) -> Rotation {
        let mut rotation = Rotation::default();
        let mut working = VecDeque::new();
        for &task in tasks {
            match self.begin_session(task, client).await {
                Ok(Some(worker)) => working.push_back((task, worker)),
                Ok(None) => rotation.reports.push(self.report(task, Ok(Worked::Busy))),
                Err(fault) => rotation.reports.push(self.report(task, Err(fault))),
            }
        }
        let mut ahead = ReadAhead::default();
        while let Some((task, mut worker)) = working.pop_front() {
            let next = working.front().map(|(_, next)| next);
            let step = match &rotation.halted_by {
                Some(fault) => Err(fault.clone()),
                None => worker.step(std::mem::take(&mut ahead), next).await,
            };
            if client.may_be_busy(self.invocation) {
                let why = "the tenant has left a request unanswered";
                rotation.halted_by = Some(Fault::new(FaultKind::NoAnswer, why));
                rotation.rest = rotation.rest.max(self.context.timeout);
            } else if let Some(fault) = step.as_ref().err().filter(|fault| is_refused_login(fault))
            {
                rotation.halted_by = Some(fault.clone());
            }
            if worker.sender.state.note_in_doubt {
                rotation.rest = rotation.rest.max(SETTLING_TIME);
            }
            let outcome = match step {
                Ok(Step::Worked(read)) => {
                    ahead = *read;
                    working.push_back((task, worker));
                    continue;
                }
                Ok(Step::Idle) => Ok(()),
                Err(fault) => Err(fault),
            };
            rotation
                .reports
                .push(self.end_session(task, worker, outcome).await);
        }
        rotation
    }

    /// Gives nothing if another worker has the task's lease.
    async fn begin_session(
        self,
        resolved: &'a ResolvedTask<'_>,
        client: &'a TenantClient,
    ) -> Result<Option<Worker<'a>>, Fault> {
        let Self {
            context,
            invocation,
            ..
        } = self;
        let task = resolved.task;
        let table = &context.store.table;
        let session = Session {
            id: random_id(),
            started: invocation.now(),
            ..Session::default()
        };
        let composer = Composer {
            push: context,
            task,
            kind: resolved.kind,
            transform: resolved.transform.clone()?,
            packages: resolved.packages,
            session: session.id,
            temporary: None,
        };
        let Some(lease) = cursor(table.clone(), task.id()).lease(invocation).await? else {
            return Ok(None);
        };
        let (saved, batcher) = join(
            session.save(invocation, &**table, task.id()),
            Batcher::load(
                invocation,
                &context.parking,
                stage(task.id()),
                context.chunk_size,
            ),
        )
        .await;
        let batcher = match saved.and(batcher) {
            Ok(batcher) => batcher,
            Err(fault) => return lease.finish(invocation, Err(fault)).await.map(|()| None),
        };
        let sender = Sender {
            task: TaskContext {
                invocation,
                client,
                composer,
            },
            batcher,
            state: SessionState {
                log: SessionLog::new(session),
                canary: lease.state().canary.clone(),
                note_in_doubt: false,
            },
        };
        Ok(Some(Worker { lease, sender }))
    }

    async fn end_session(
        self,
        task: &ResolvedTask<'_>,
        worker: Worker<'_>,
        outcome: Result<(), Fault>,
    ) -> Report {
        let invocation = self.invocation;
        let table = &*self.context.store.table;
        let mut log = worker.sender.state.log;
        journal::write(invocation, table, log.take_row()).await;
        let failure = outcome.as_ref().err().filter(|fault| !fault.is_pause());
        let session = Session {
            ended: Some(invocation.now()),
            error: failure.map(|fault| fault.reason.clone()),
            ..log.session
        };
        invocation.metrics.count("Settled", session.settled);
        invocation.metrics.count("Dropped", session.dropped);
        invocation.metrics.count("Unaccounted", session.unaccounted);
        tracing::info!(
            task = task.name,
            session = %session.id,
            requests = session.requests,
            settled = session.settled,
            dropped = session.dropped,
            paused = session.paused,
            unaccounted = session.unaccounted,
            "session ended"
        );
        let saved = session.save(invocation, table, task.task.id()).await;
        let outcome = worker.lease.finish(invocation, outcome).await.and(saved);
        Report {
            session: Some(session),
            ..self.report(task, outcome.map(|()| Worked::Done))
        }
    }

    fn report(self, task: &ResolvedTask<'_>, worked: Result<Worked, Fault>) -> Report {
        Report {
            task: task.name.clone(),
            id: task.task.id(),
            ending: Ending::report(self.invocation, &task.name, worked),
            session: None,
        }
    }

    fn report_all(self, tasks: &[&ResolvedTask<'_>], worked: Result<Worked, Fault>) -> Vec<Report> {
        tasks
            .iter()
            .map(|task| self.report(task, worked.clone()))
            .collect()
    }
}

/// Whether the password was turned down. A push that is denied costs the account nothing, and may be one title's fault.
fn is_refused_login(fault: &Fault) -> bool {
    fault.kind == FaultKind::Denied && fault.origin == Origin::Login
}

/// The fault to give in place of a login, if the last one was `refused` only a short time ago.
fn login_pause(refused: Option<Timestamp>, now: Timestamp) -> Option<Fault> {
    let next = refused? + LOGIN_PAUSE;
    let why = format!(
        "FOLIO refused the user name or password; the next try is at {next:.0}, or with a new password"
    );
    (now < next).then(|| Fault::new(FaultKind::Denied, why))
}
