//! One entry's call.

use std::sync::Arc;

use jiff::Timestamp;
use shelfstream_delivery::{Fault, Invocation};

use crate::call::Call;
use crate::folio::Answer;
use crate::job::Job;
use crate::outcome::Outcome;
use crate::pace::Load;
use crate::precheck::Cleared;
use crate::store::{EntryState, Stage};
use crate::tenant::Tenant;

/// An entry that has passed the pre-check, and what has become of it since.
pub(super) struct Outgoing {
    pub job: Arc<Job>,
    pub cleared: Cleared,
    pub checked_at: Timestamp,
    pub outcome: Outcome,
    pub state: EntryState,
    pub load: Option<Load>,
    pub fault: Option<Fault>,
}

impl Outgoing {
    /// Its call, if that was made and is yet to be settled.
    pub fn call(&self) -> Option<&Call> {
        self.state.stage.call()
    }

    /// After a 403, settling finds out whether it was this loan, or the service account's permission.
    pub fn stops_others(&self) -> bool {
        self.fault.is_some() || self.call().is_some_and(Call::was_forbidden)
    }

    pub async fn send(mut self, tenant: &Tenant, invocation: &Invocation) -> Self {
        self.fault = self.try_sending(tenant, invocation).await.err();
        self
    }

    /// Stores the intent, makes the call, and stores what was heard if that is news.
    async fn try_sending(&mut self, tenant: &Tenant, invocation: &Invocation) -> Result<(), Fault> {
        let Tenant { folio, store, .. } = tenant;
        let job = &*self.job;
        let state = &mut self.state;
        let Stage::Waiting { second_try } = state.stage else {
            return Ok(());
        };
        let Cleared {
            index,
            loan,
            item,
            user,
            baseline,
        } = self.cleared.clone();
        // A slow login can hold the call back, so the deadline is all that is certain about when it ends.
        let settles_at = invocation.deadline() + tenant.settling;
        let mut call = Call {
            loan,
            item,
            user,
            baseline,
            second_try,
            settles_at,
            answer: None,
        };
        store.intend(job, index, state, &call).await?;
        let started = invocation.now();
        let (answer, load) = match folio
            .renew(invocation, item, user, &format!("{}-{index}", job.id))
            .await
        {
            Ok(answered) => answered,
            Err(unsent) => {
                state.set(Stage::Waiting { second_try });
                return store.advance(job, index, state).await.and(Err(unsent));
            }
        };
        invocation.metrics.count("RenewalCalls", 1);
        self.load = Some(load);
        // A gateway that gives up after 10 s must not leave FOLIO less time than we would have, with 65 s.
        let waited_until = match answer {
            Answer::Other {
                status: 408 | 504, ..
            } => invocation.now().max(started + folio.timeout),
            _ => invocation.now(),
        };
        call.settles_at = waited_until + tenant.settling;
        call.answer = Some(answer);
        let is_news = !call.went_as_intended();
        state.set(
            call.refused(self.outcome.clone())
                .map_or(Stage::Sent(call), |ended| Stage::Ended(Box::new(ended))),
        );
        if is_news {
            store.advance(job, index, state).await
        } else {
            Ok(())
        }
    }
}
