//! Recording how a step ended, and deciding between another attempt and parking.

use std::time::Duration;

use shelfstream_delivery::batch::PATIENCE;
use shelfstream_delivery::parking::ParkRequest;
use shelfstream_delivery::{Fault, FaultKind, random_id};

use super::Round;
use super::look::Outcome;
use super::step::Step;
use crate::fedora::Answer;
use crate::models::Model;
use crate::queue::{Queued, Work};
use crate::status::{Action, Entry, Fence, Standing, Status};

const LONGEST_WAIT: Duration = Duration::from_secs(3_600);
/// A larger `source` stays in the document only.
const MAX_SOURCE_BYTES: usize = 16 * 1024;

impl Round<'_> {
    pub(super) async fn record(&self, fence: &Fence<'_>, step: &mut Step<'_>) -> Result<(), Fault> {
        let mut status = self.status(step);
        match (step.fault.clone(), &step.finding.outcome) {
            (Some(fault), _) => self.fail(step, &fault, &mut status).await?,
            (None, Outcome::Unbind) => {
                let mut blank = Entry {
                    token: step.entry.token.clone(),
                    ..Entry::new(status.path, &status.model)
                };
                return fence.save(self.invocation, &mut blank).await.map(drop);
            }
            (None, outcome) => {
                if let Outcome::Exclude {
                    action, message, ..
                } = outcome
                {
                    (status.action, status.message) = (*action, Some(message.clone()));
                }
                step.entry.holdings = step.wanted();
                step.entry.record.standing = step.standing();
                step.entry.record.failing_since = None;
                step.entry.record.unsettled = false;
                step.entry.record.roles_from = status
                    .db_id
                    .as_ref()
                    .and_then(|id| step.written.get(id)?.roles_from.clone());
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
        }) = step.entry.record.status
        {
            status = Status {
                update_status_id,
                created,
                update_count: update_count + 1,
                ..status
            };
        }
        step.entry.record.status = Some(status);
        if fence.save(self.invocation, &mut step.entry).await? {
            self.invocation.metrics.count(metric, 1);
        }
        Ok(())
    }

    /// The row of a step that updated the index.
    fn status(
        &self,
        Step {
            look,
            finding,
            written,
            ..
        }: &Step,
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
            path: look.notice.path.clone(),
            model: finding.model.clone(),
            event_id: look.notice.event_id.clone(),
            event_timestamp: look.notice.event_timestamp,
            update_types: look.notice.update_types.clone(),
            container_types: look.types.clone(),
            workflow_types: look.workflows.clone(),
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
        step: &mut Step<'_>,
        fault: &Fault,
        status: &mut Status,
    ) -> Result<(), Fault> {
        let (invocation, notice) = (self.invocation, step.look.notice);
        // Descendants go by this, and need not wait for the index.
        if step.standing() == Standing::Forbidden {
            step.entry.record.standing = Standing::Forbidden;
        }
        let failing = invocation.since(
            *step
                .entry
                .record
                .failing_since
                .get_or_insert(invocation.now()),
        );
        status.action = Action::Error;
        status.message = Some(
            fault
                .detail
                .as_ref()
                .filter(|detail| !detail.is_empty())
                .map_or_else(
                    || fault.reason.clone(),
                    |detail| format!("{}\n{detail}", fault.reason),
                ),
        );
        let at_fault = match (fault.kind, self.models.named(&step.finding.model)) {
            (FaultKind::BadInput, _) => true,
            (FaultKind::SuspectInput, Some(model)) if failing >= PATIENCE => {
                self.witnesses
                    .get(&model.name, self.serves_others(model))
                    .await
            }
            _ => false,
        };
        if at_fault {
            // Stamped with the event's time, so that a repeat of the event parks nothing new.
            let payload = Queued::write(Work::Look(notice.clone()), notice.event_timestamp)?.into();
            let parcel = ParkRequest {
                stage: format!("worker/{}", step.finding.model),
                id: notice.path.to_string(),
                payload,
            };
            return self.worker.parking.park(invocation, parcel, fault).await;
        }
        invocation.report(notice.path.as_str(), fault);
        status.retry_at = Some(invocation.now() + (failing / 2).min(LONGEST_WAIT));
        Ok(())
    }

    /// Whether the model's source answers for a path that it is known to have served. If it refuses that too, or
    /// there is none, the trouble is taken to be the source's own.
    async fn serves_others(&self, model: &Model) -> bool {
        let Some(witness) = self.worker.statuses.witness(model).await else {
            return false;
        };
        matches!(
            self.visit.fetch(&witness, model.transform.as_deref()).await,
            Ok(Answer::Found(_))
        )
    }
}
