//! Putting one question to Sudoc, and finding out whether a failure is the question's or the service's.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use shelfstream_delivery::batch::{self, Access, BatchSink, Canary};
use shelfstream_delivery::http::{Client, Reply, Request, Retry};
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::{Fault, FaultKind, Invocation};

/// How many blank replies in a row mean "no match".
const BLANKS_BELIEVED: usize = 4;

/// What a reply says, when it is no failure.
pub(super) enum Heard<T> {
    /// An answer with a record in it.
    Found(T),
    /// "No match", in words that only a working service has.
    NoMatch,
    /// A 404 for a record. It is absent, unless the address has stopped serving records.
    NotFound,
    /// An empty 200 about a DOI. ABES takes it for "no match", but a failing proxy gives the same.
    Blank,
}

impl<T> Heard<T> {
    /// Whether a service that is down could have said the same.
    fn is_ambiguous(&self) -> bool {
        matches!(self, Self::NotFound | Self::Blank)
    }
}

/// For each made-up canary, the latest question of its kind that found a record. That makes a better canary: a
/// question without a match can be answered while the records themselves are out of reach.
#[derive(Default)]
pub(super) struct Canaries(Mutex<HashMap<String, Request>>);

impl Canaries {
    fn lock(&self) -> MutexGuard<'_, HashMap<String, Request>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The same for two requests that ask the same.
pub(super) fn identity(request: &Request) -> String {
    fingerprint(&[request.url.as_str().as_bytes(), &request.body].join(&b'\n'))
}

/// One question, and the way to ask it.
pub(super) struct Question<'a, T> {
    pub invocation: &'a Invocation,
    pub client: &'a Client,
    pub canaries: &'a Canaries,
    pub request: Request,
    /// A question that the same service answers whenever it is healthy, with "no match".
    pub made_up_canary: Request,
    pub judge: &'a (dyn Fn(&Reply) -> Result<Heard<T>, Fault> + Send + Sync),
}

impl<T: Send> Question<'_, T> {
    /// Asks, with the request's own retries. A failure is not looked into.
    pub async fn ask(&self) -> Result<Heard<T>, Fault> {
        self.call(&self.request, Retry::Always).await
    }

    /// Asks until it is clear who is at fault. The fault is [`FaultKind::BadInput`] if the question is.
    ///
    /// Say that one ISBN draws 502. It is asked five times, a canary passes, it is asked five times more, and the
    /// canary passes again: the question is at fault. Had either canary failed, the service would be.
    pub async fn ask_conclusively(&self) -> Result<Heard<T>, Fault> {
        let mut sink = Asking {
            question: self,
            heard: Heard::NoMatch,
        };
        let requests = std::slice::from_ref(&self.request);
        let sent = batch::send_all(self.invocation, &mut sink, requests, 1).await;
        if let Some((_, fault)) = sent.finished()?.pop() {
            return Err(self.confirm_blame(fault).await);
        }
        if sink.heard.is_ambiguous() && self.proven_canary().is_some() {
            self.send_canary().await?;
        }
        if let Heard::Found(_) = sink.heard {
            let kind = identity(&self.made_up_canary);
            self.canaries.lock().insert(kind, self.request.clone());
        }
        Ok(sink.heard)
    }

    /// The policy has blamed the question. A line's outcome is written once, and can block a whole file, so two more
    /// things must hold: the attempts had their time, and the service did not go down again after the first canary.
    async fn confirm_blame(&self, fault: Fault) -> Fault {
        if fault.kind == FaultKind::BadInput {
            // Sudoc has said in words what is wrong with it.
            return fault;
        }
        if self.invocation.time_left() < self.request.timeout {
            return fault.classed(FaultKind::Outage);
        }
        match self.send_canary().await {
            Ok(()) => fault.classed(FaultKind::BadInput),
            Err(outage) => outage.or_cause(Some(fault.classed(FaultKind::Outage))),
        }
    }

    /// Another question to this service that has found a record.
    fn proven_canary(&self) -> Option<Request> {
        let canaries = self.canaries.lock();
        let latest = canaries.get(&identity(&self.made_up_canary))?;
        (identity(latest) != identity(&self.request)).then(|| latest.clone())
    }

    /// Fails if the service is down.
    async fn send_canary(&self) -> Result<(), Fault> {
        let proven = self.proven_canary();
        let canary = proven.as_ref().unwrap_or(&self.made_up_canary);
        match self.call(canary, Retry::WhenBusy).await {
            Ok(heard) if heard.is_ambiguous() && proven.is_some() => {
                Err(Fault::outage(format_args!(
                    "{}: no answer with a record, even where it had one",
                    self.made_up_canary.describe()
                )))
            }
            Ok(_) => Ok(()),
            Err(fault) if fault.is_pause() => Err(fault),
            Err(fault) => Err(fault.classed(FaultKind::Outage)),
        }
    }

    /// Sends `request`, and again while the reply is blank.
    async fn call(&self, request: &Request, retry: Retry) -> Result<Heard<T>, Fault> {
        let request = Request {
            retry,
            ..request.clone()
        };
        for _ in 0..BLANKS_BELIEVED {
            match self
                .client
                .call(self.invocation, &request, self.judge)
                .await?
            {
                Heard::Blank => {}
                heard => return Ok(heard),
            }
        }
        Ok(Heard::Blank)
    }
}

/// A question as a batch of one.
struct Asking<'a, T> {
    question: &'a Question<'a, T>,
    /// The reply, once the batch has gone through.
    heard: Heard<T>,
}

#[async_trait]
impl<T: Send> BatchSink for Asking<'_, T> {
    type Item = Request;

    fn access(&self) -> Access {
        Access::Read
    }

    async fn send(&mut self, requests: &[Request], retry: Retry) -> Result<(), Fault> {
        for request in requests {
            self.heard = self.question.call(request, retry).await?;
        }
        Ok(())
    }

    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        self.question.send_canary().await?;
        Ok(Canary::Accepted)
    }
}
