//! Sending a request until it is answered or it is clear that it will not be.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::StatusCode;
use jiff::Timestamp;
use tokio::sync::Mutex;

use super::{Login, Reply, Request, Retry, Token};
use crate::{Fault, FaultKind, Invocation, Origin, backoff};

/// A token is renewed this long before its end, or halfway through a very short life.
const RENEW_EARLY: Duration = Duration::from_secs(60);

/// A call ends with its second slow failure to answer. Five waits of 60 s would use up a whole invocation.
const MAX_TIME_OUTS: usize = 2;

/// The wire.
#[async_trait]
pub trait Transport: Send + Sync {
    /// One exchange, without following redirects. The fault is an outage if nothing was sent, no answer if the
    /// connection broke afterwards, and a refusal if the reply is over `max_reply_bytes`.
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault>;
}

/// The way to one remote system.
#[derive(Clone)]
pub struct Client {
    transport: Arc<dyn Transport>,
    session: Option<Arc<Session>>,
}

struct Session {
    login: Box<dyn Login>,
    /// Locked while logging in, so that concurrent calls share one login.
    token: Mutex<Option<(Timestamp, Token)>>,
}

/// What became of a request that was given one attempt.
pub enum Attempt {
    /// It was answered, with any status.
    Answered(Reply),
    /// It certainly never left.
    Unsent(Fault),
    /// It may have arrived, and may still take effect.
    Unanswered(Fault),
}

impl Client {
    /// A client that sends no credentials.
    pub fn new(transport: Arc<dyn Transport>) -> Self {
        Self {
            transport,
            session: None,
        }
    }

    /// A client that logs in when it first must, before its token ends, and after a 401.
    pub fn with_login(transport: Arc<dyn Transport>, login: impl Login + 'static) -> Self {
        Self {
            transport,
            session: Some(Arc::new(Session {
                login: Box::new(login),
                token: Mutex::new(None),
            })),
        }
    }

    /// Sends `request`, and again after a transient fault. `judge` says what a reply amounts to, a 200 included.
    pub async fn call<T>(
        &self,
        invocation: &Invocation,
        request: &Request,
        judge: impl Fn(&Reply) -> Result<T, Fault> + Send + Sync,
    ) -> Result<T, Fault> {
        let mut delays = backoff::delays(request.retries);
        let mut refused_token = None;
        let mut last_fault = None;
        let mut time_outs = 0;
        loop {
            let token = self.token(invocation, refused_token.as_ref()).await;
            let token = token.map_err(|fault| fault.or_cause(last_fault.take()))?;
            let started = invocation.now();
            let (mut fault, reply) = match self.exchange(invocation, request, token.as_ref()).await
            {
                Ok(reply)
                    if reply.status == StatusCode::UNAUTHORIZED
                        && token.is_some()
                        && refused_token.is_none() =>
                {
                    refused_token = token;
                    continue;
                }
                Ok(reply) => match judge(&reply) {
                    Ok(value) => return Ok(value),
                    Err(fault) => (fault, Some(reply)),
                },
                Err(fault) => (fault, None),
            };
            // Only two 401s in a row show that a new token does not help.
            refused_token = None;
            fault.reason = format!("{}: {}", request.describe(), fault.reason);
            if fault.kind == FaultKind::NoAnswer && invocation.since(started) >= request.timeout / 4
            {
                time_outs += 1;
            }
            let asked_wait = reply
                .as_ref()
                .and_then(|reply| reply.retry_after(invocation.now()));
            let wait = delays
                .next()
                .map(|delay| delay.max(asked_wait.unwrap_or_default()));
            match wait {
                Some(wait)
                    if is_transient(request, &fault, reply.as_ref())
                        && time_outs < MAX_TIME_OUTS
                        && wait.saturating_add(needs(request)) < invocation.time_left() =>
                {
                    tracing::warn!(reason = %fault, wait_ms = wait.as_millis() as u64, "request will be retried");
                    last_fault = Some(fault);
                    tokio::time::sleep(wait).await;
                }
                _ => return Err(fault.or_cause(last_fault)),
            }
        }
    }

    /// Sends `request` at most once, for an effect that must not be repeated: even a 401 can have been relayed from
    /// behind the gateway. After one, the next request logs in afresh.
    pub async fn attempt(&self, invocation: &Invocation, request: &Request) -> Attempt {
        let token = match self.token(invocation, None).await {
            Ok(token) => token,
            Err(fault) => return Attempt::Unsent(fault),
        };
        match self.exchange(invocation, request, token.as_ref()).await {
            Ok(reply) => {
                if let (StatusCode::UNAUTHORIZED, Some(session), Some(token)) =
                    (reply.status, &self.session, token)
                {
                    session
                        .token
                        .lock()
                        .await
                        .take_if(|(_, held)| held.value == token.value);
                }
                Attempt::Answered(reply)
            }
            Err(mut fault) => {
                fault.reason = format!("{}: {}", request.describe(), fault.reason);
                match fault.kind {
                    FaultKind::Outage => Attempt::Unsent(fault),
                    FaultKind::OutOfTime if !request.harmless => Attempt::Unsent(fault),
                    _ => Attempt::Unanswered(fault),
                }
            }
        }
    }

    async fn token(
        &self,
        invocation: &Invocation,
        refused: Option<&Token>,
    ) -> Result<Option<Token>, Fault> {
        let Some(session) = &self.session else {
            return Ok(None);
        };
        let mut held = session.token.lock().await;
        if let Some((issued, token)) = &*held
            && invocation.since(*issued) < token.life - RENEW_EARLY.min(token.life / 2)
            && refused.is_none_or(|refused| refused.value != token.value)
        {
            return Ok(Some(token.clone()));
        }
        *held = None;
        let issued = invocation.now();
        let token = session
            .login
            .log_in(invocation, &Self::new(self.transport.clone()))
            .await
            .map_err(of_login)?;
        Ok(Some(held.insert((issued, token)).1.clone()))
    }

    async fn exchange(
        &self,
        invocation: &Invocation,
        request: &Request,
        token: Option<&Token>,
    ) -> Result<Reply, Fault> {
        let left = invocation.time_left();
        if left <= needs(request) {
            return Err(Fault::out_of_time());
        }
        let mut request = request.clone();
        if let Some(token) = token {
            request
                .headers
                .insert(token.header.clone(), token.value.clone());
        }
        match tokio::time::timeout(request.timeout.min(left), self.transport.exchange(&request))
            .await
        {
            Ok(reply) => reply,
            Err(_) if left < request.timeout => Err(Fault::out_of_time()),
            Err(_) => Err(Fault::new(
                FaultKind::NoAnswer,
                format_args!("no reply within {:?}", request.timeout),
            )),
        }
    }
}

fn is_transient(request: &Request, fault: &Fault, reply: Option<&Reply>) -> bool {
    if request.retry == Retry::WhenBusy && fault.may_depend_on_request() {
        return false;
    }
    match fault.kind {
        FaultKind::Outage => true,
        FaultKind::NoAnswer => request.harmless,
        FaultKind::SuspectInput => {
            request.harmless && reply.is_some_and(|reply| reply.status.is_server_error())
        }
        _ => false,
    }
}

/// Whatever went wrong in logging in, it was not the fault of the records that are waiting.
fn of_login(fault: Fault) -> Fault {
    if !fault.may_depend_on_request() {
        return fault;
    }
    let kind = match fault.kind {
        FaultKind::SuspectInput | FaultKind::BadInput | FaultKind::NoAnswer => FaultKind::Outage,
        other => other,
    };
    fault.classed(kind).caused_by(Origin::Login)
}

/// The time that must be left for a request to start.
fn needs(request: &Request) -> Duration {
    if request.harmless {
        Duration::ZERO
    } else {
        request.timeout
    }
}
