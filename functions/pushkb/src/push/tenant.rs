//! One tenant's tasks, taking turns under one lease.
//!
//! mod-agreements finds or creates packages without a lock, so it must never have two of our requests at once.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::Serialize;
use shelfstream_delivery::cursor::Ending;
use shelfstream_delivery::{Clock, Fault, FaultKind, Invocation, random_id};
use uuid::Uuid;

use super::ahead::{Ahead, Preparer};
use super::body::Composer;
use super::journal::{self, Session};
use super::line::{Line, is_refused_login};
use super::sender::Sender;
use super::worker::Worker;
use super::{Push, cursor, replay, retries};
use crate::config::{Compiled, Kind, Task, Tenant};
use crate::ingest::SETTLING_TIME;

/// FOLIO blocks an account after a few failed logins in a short time.
const LOGIN_PAUSE: Duration = Duration::from_secs(15 * 60);

/// The run with a later deadline. A tenant's lease is taken for it, so that FOLIO gets its time to finish a request
/// even if we die while waiting, or cannot note that there was no answer.
fn outlasting(invocation: &Invocation, by: Duration) -> Invocation {
    struct Same(Invocation);

    impl Clock for Same {
        fn now(&self) -> Timestamp {
            self.0.now()
        }
    }

    Invocation::until(
        Arc::new(Same(invocation.clone())),
        invocation.deadline() + by,
    )
}

/// A task with what it refers to.
pub(super) struct Job<'a> {
    pub task: &'a Task,
    pub name: String,
    pub kind: Kind,
    /// The source that holds its titles' packages.
    pub packages: Uuid,
    pub transform: Result<&'a Compiled, Fault>,
}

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
            ending: Ending::of(invocation, &name, Err(Fault::misconfigured(why))),
            task: name,
            id: task.id(),
            session: None,
        }
    }
}

impl Job<'_> {
    fn report(
        &self,
        invocation: &Invocation,
        worked: Result<bool, Fault>,
        session: Option<Session>,
    ) -> Report {
        Report {
            task: self.name.clone(),
            id: self.task.id(),
            ending: Ending::of(invocation, &self.name, worked),
            session,
        }
    }
}

pub(super) struct Visit<'a> {
    pub push: &'a Push,
    pub invocation: &'a Invocation,
    pub tenant: &'a Tenant,
}

impl Visit<'_> {
    /// Works on the tenant's tasks until they are done, or have failed, or time is up.
    pub async fn serve(&self, jobs: &[Job<'_>]) -> Vec<Report> {
        let (mut reports, mut due) = (Vec::new(), Vec::new());
        for job in jobs {
            match self.has_work(job.task).await {
                Ok(true) => due.push(job),
                idle => reports.push(job.report(self.invocation, idle.map(|_| true), None)),
            }
        }
        if !due.is_empty() {
            match self.serve_due(&due).await {
                Ok(Some(served)) => reports.extend(served),
                kept_out => reports.extend(due.iter().map(|job| {
                    job.report(
                        self.invocation,
                        kept_out.as_ref().map(|_| false).map_err(Fault::clone),
                        None,
                    )
                })),
            }
        }
        reports
    }

    /// Looks without a lease, so that an idle tick writes nothing.
    async fn has_work(&self, task: &Task) -> Result<bool, Fault> {
        let progress = cursor(self.push.store.table.clone(), task.id())
            .read()
            .await?
            .state;
        Ok(!progress.paused
            && (!progress.replays.is_empty()
                || progress
                    .lane
                    .next(
                        self.push
                            .store
                            .committed(task.source)
                            .await?
                            .extent
                            .watermark,
                    )
                    .is_some()
                || !replay::queue(self.push.store.table.clone(), task.id())
                    .read()
                    .await?
                    .state
                    .is_empty()
                || !retries::pending(&*self.push.store.table, task.id(), 1)
                    .await?
                    .is_empty()))
    }

    async fn serve_due(&self, jobs: &[&Job<'_>]) -> Result<Option<Vec<Report>>, Fault> {
        let Self {
            push,
            invocation,
            tenant,
        } = *self;
        let line = Line::to(push, tenant)?;
        let Some(mut turn) = push
            .store
            .registry
            .turn(tenant.id())
            .lease(&outlasting(invocation, push.timeout))
            .await?
        else {
            return Ok(None);
        };
        if let Some(next) = turn
            .state()
            .map(|refused| refused + LOGIN_PAUSE)
            .filter(|next| *next > invocation.now())
        {
            let why = format!(
                "FOLIO refused the user name or password; the next try is at {next:.0}, or with a new password"
            );
            return turn
                .finish(invocation, Err(Fault::new(FaultKind::Denied, why)))
                .await
                .map(|()| None);
        }

        let (mut reports, mut working) = (Vec::new(), VecDeque::new());
        for job in jobs {
            match self.begin(job, &line).await {
                Ok(Some(worker)) => working.push_back((job, worker)),
                kept_out => reports.push(job.report(invocation, kept_out.map(|_| false), None)),
            }
        }
        // Set by a fault that the tenant's other tasks must not walk into.
        let mut halted: Result<(), Fault> = Ok(());
        let (mut rest, mut ahead) = (Duration::ZERO, Ahead::default());
        while let Some((job, mut worker)) = working.pop_front() {
            let stepped = match &halted {
                Ok(()) => {
                    worker
                        .step(
                            std::mem::take(&mut ahead),
                            working.front().map(|(_, next)| next),
                        )
                        .await
                }
                Err(fault) => Err(fault.clone()),
            };
            if worker.sender.unanswered.is_some() {
                rest = push.timeout;
                halted = Err(Fault::new(
                    FaultKind::NoAnswer,
                    "the tenant has left a request unanswered",
                ));
            } else if let Err(
                denied @ Fault {
                    kind: FaultKind::Denied,
                    ..
                },
            ) = &stepped
            {
                halted = Err(denied.clone());
            } else if worker.sender.note_in_doubt {
                rest = SETTLING_TIME;
            }
            match stepped {
                Ok(Some(read)) => {
                    ahead = read;
                    working.push_back((job, worker));
                }
                ended => reports.push(self.end(job, worker, ended.map(drop)).await),
            }
        }
        if halted.as_ref().is_err_and(is_refused_login)
            && let Err(fault) = turn.checkpoint(Some(invocation.now())).await
        {
            invocation.report(&tenant.name, &fault);
        }
        turn.release_after(invocation, &halted, rest).await?;
        Ok(Some(reports))
    }

    async fn begin<'a>(
        &'a self,
        job: &'a Job<'_>,
        line: &'a Line,
    ) -> Result<Option<Worker<'a>>, Fault> {
        let Self {
            push, invocation, ..
        } = *self;
        let (task, kind, transform) = (job.task, job.kind, job.transform.clone()?);
        let session = Session {
            id: random_id(),
            started: invocation.now(),
            ..Session::default()
        };
        let Some(lease) = cursor(push.store.table.clone(), task.id())
            .lease(invocation)
            .await?
        else {
            return Ok(None);
        };
        if let Err(fault) = session
            .save(invocation, &*push.store.table, task.id())
            .await
        {
            return lease
                .release(invocation, &Err(fault.clone()))
                .await
                .and(Err(fault));
        }
        let composer = Composer {
            push,
            task,
            kind,
            transform,
            packages: job.packages,
            session: session.id,
            temporary: None,
        };
        let mut sender = Sender::new(
            Preparer {
                invocation,
                line,
                composer,
            },
            session,
        );
        sender.witness.clone_from(&lease.state().witness);
        Ok(Some(Worker { lease, sender }))
    }

    async fn end(&self, job: &Job<'_>, worker: Worker<'_>, outcome: Result<(), Fault>) -> Report {
        let Self {
            push, invocation, ..
        } = *self;
        let error = outcome
            .as_ref()
            .err()
            .filter(|fault| !fault.is_pause())
            .map(|fault| fault.reason.clone());
        journal::enter(invocation, &*push.store.table, worker.sender.unwritten).await;
        let session = Session {
            ended: Some(invocation.now()),
            error,
            ..worker.sender.session
        };
        invocation.metrics.count("Settled", session.settled);
        invocation.metrics.count("Dropped", session.dropped);
        invocation.metrics.count("Unaccounted", session.unaccounted);
        let Session {
            id,
            requests,
            settled,
            dropped,
            paused,
            unaccounted,
            ..
        } = session;
        tracing::info!(task = job.name, session = %id, requests, settled, dropped, paused, unaccounted, "session ended");
        let saved = session
            .save(invocation, &*push.store.table, job.task.id())
            .await;
        let released = worker.lease.release(invocation, &outcome).await;
        job.report(
            invocation,
            outcome.and(saved).and(released).map(|()| true),
            Some(session),
        )
    }
}
