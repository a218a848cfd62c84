//! Recording how an update ended, and deciding between another attempt and parking.

use std::time::Duration;

use shelfstream_delivery::batch::{Decision, Evidence, Probe, decide};
use shelfstream_delivery::parking::ParkRequest;
use shelfstream_delivery::{Fault, FaultKind, random_id};

use super::PathBatch;
use super::check_path::Outcome;
use super::failure::{Failure, Scope};
use super::model_update::ModelUpdate;
use crate::fedora::Answer;
use crate::queue::{Queued, Work};
use crate::status::{Action, Address, ConflictGuard, Entry, Saved, Standing, Status};

const LONGEST_WAIT: Duration = Duration::from_secs(3_600);
/// A larger `source` stays in the document only.
const MAX_SOURCE_BYTES: usize = 16 * 1024;

impl PathBatch<'_> {
    pub(super) async fn record(
        &self,
        guard: &ConflictGuard<'_>,
        update: &mut ModelUpdate<'_>,
    ) -> Result<(), Fault> {
        let mut status = self.status(update);
        match (update.failure.clone(), &update.finding.outcome) {
            (Some(failure), _) => self.fail(update, &failure, &mut status).await?,
            (None, Outcome::Unbind) => {
                let mut blank = Entry {
                    token: update.entry.token.clone(),
                    ..Entry::new(status.path, &status.model)
                };
                return guard.save(self.invocation, &mut blank).await.map(drop);
            }
            (None, outcome) => {
                if let Outcome::Exclude {
                    action, message, ..
                } = outcome
                {
                    status.action = *action;
                    status.message = Some(message.clone());
                }
                update.entry.holdings = update.wanted();
                update.entry.record.standing = update.standing();
                update.entry.record.failing_since = None;
                update.entry.record.failed_read = None;
                update.entry.record.failed_write = None;
                update.entry.record.unsettled = false;
                update.entry.record.roles_from = status
                    .db_id
                    .as_ref()
                    .and_then(|id| update.written.get(id)?.roles_from.clone());
            }
        }
        let metric = match status.action {
            Action::Updated => "Updated",
            Action::Deleted => "Deleted",
            Action::Ignored => "Ignored",
            Action::Error => "Errors",
        };
        if let Some(Status {
            update_status_id,
            created,
            update_count,
            ..
        }) = update.entry.record.status
        {
            status = Status {
                update_status_id,
                created,
                update_count: update_count + 1,
                ..status
            };
        }
        update.entry.record.status = Some(status);
        if guard.save(self.invocation, &mut update.entry).await? == Saved::Stored {
            self.invocation.metrics.count(metric, 1);
        }
        Ok(())
    }

    /// The row as it is if the index was updated.
    fn status(
        &self,
        ModelUpdate {
            check,
            finding,
            written,
            ..
        }: &ModelUpdate,
    ) -> Status {
        let share = if let Outcome::Index(share) = &finding.outcome {
            Some(share)
        } else {
            None
        };
        let db_id = share.map(|share| &share.document).or(written.keys().next());
        let source = share.and_then(|share| share.source());
        Status {
            update_status_id: random_id(),
            created: self.invocation.now(),
            updated: self.invocation.now(),
            path: check.event.path.clone(),
            model: finding.model.clone(),
            event_id: check.event.event_id.clone(),
            event_timestamp: check.event.event_timestamp,
            update_types: check.event.update_types.clone(),
            container_types: check.types.clone(),
            workflow_types: check.workflows.clone(),
            action: Action::Updated,
            message: None,
            transform_service: finding.fetched.clone(),
            db_response: db_id
                .and_then(|id| written.get(id))
                .map(|written| written.response.clone()),
            db_id: db_id.cloned(),
            validate_response_id: None,
            source: source
                .filter(|source| source.to_string().len() <= MAX_SOURCE_BYTES)
                .cloned(),
            update_count: 1,
            retry_at: None,
        }
    }

    async fn fail(
        &self,
        update: &mut ModelUpdate<'_>,
        failure: &Failure,
        status: &mut Status,
    ) -> Result<(), Fault> {
        let invocation = self.invocation;
        let fault = &failure.fault;
        // Descendants go by this, and need not wait for the index.
        if update.standing() == Standing::Forbidden {
            update.entry.record.standing = Standing::Forbidden;
        }
        status.action = Action::Error;
        status.message = Some(match fault.detail.as_deref() {
            None | Some("") => fault.reason.clone(),
            Some(detail) => format!("{}\n{detail}", fault.reason),
        });
        let decision = decide(fault, evidence(update, failure));
        let record = &mut update.entry.record;
        match update.probe {
            Probe::Passed => record.failed_read = failure.address_in_doubt().cloned(),
            Probe::Failed | Probe::Inconclusive => record.failed_read = None,
            Probe::Untried => {}
        }
        let failing = invocation.since(*record.failing_since.get_or_insert(invocation.now()));
        let mut wait = (failing / 2).min(LONGEST_WAIT);
        if decision == Decision::Park {
            self.park(update, fault).await?;
            if self.can_wait_for_an_operator(update, failure).await {
                return Ok(());
            }
        } else {
            invocation.report(update.path().as_str(), fault);
            // The next attempt will tell more, so it need not wait.
            if update.probe == Probe::Passed || update.retry_at_once {
                wait = Duration::ZERO;
            }
        }
        status.retry_at = Some(invocation.now() + wait);
        Ok(())
    }

    async fn park(&self, update: &ModelUpdate<'_>, fault: &Fault) -> Result<(), Fault> {
        let event = update.check.event;
        // Stamped with the event's time, so that a repeat of the event parks nothing new.
        let payload = Queued::write(Work::Check(event.unconditional()), event.event_timestamp)?;
        let request = ParkRequest {
            stage: format!("worker/{}", update.finding.model),
            id: event.path.to_string(),
            payload: payload.into(),
        };
        self.worker
            .parking
            .park(self.invocation, request, fault)
            .await
    }

    /// Whether the path is known to be there and readable, and its roles are right. If not, it is still retried after
    /// it is parked: behind a 502 there may be a 403, and the document must not stay public.
    async fn can_wait_for_an_operator(&self, update: &ModelUpdate<'_>, failure: &Failure) -> bool {
        if update.roles_in_doubt {
            return false;
        }
        match (&update.finding.outcome, &failure.scope) {
            (Outcome::Index(_), _) => true,
            (Outcome::Failed(_), _) if failure.fault.kind == FaultKind::BadInput => true,
            (Outcome::Failed(_), Scope::Read(Address::Model(_))) => {
                let answer = self.reader.head_at_gateway(update.path()).await;
                matches!(answer, Ok(Answer::Found(_)))
            }
            _ => false,
        }
    }
}

/// Each attempt that fails to read a path ends with a canary. So the path is parked when, say, its transform answers
/// 502 at 12:00 and 12:01, and serves another path both times.
fn evidence(update: &ModelUpdate, failure: &Failure) -> Evidence {
    let (probe, failed_alone_before) = match &failure.scope {
        Scope::Read(address) => (
            update.probe,
            update.entry.record.failed_read.as_ref() == Some(address),
        ),
        Scope::Isolated => (Probe::Passed, true),
        Scope::Shared => (Probe::Untried, false),
    };
    Evidence {
        records: 1,
        write: false,
        probe,
        failed_alone_before,
        // A path that waits holds nothing up, so time alone is no reason to park it.
        failing_for: Duration::ZERO,
    }
}
