//! Sending a request until it is answered or it is clear that it will not be.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::StatusCode;
use jiff::Timestamp;
use tokio::sync::Mutex;

use super::{Login, Reply, Request, Token};
use crate::{Fault, FaultKind, Invocation, backoff};

/// A token is renewed this long before its end, or halfway through a very short life.
const RENEW_EARLY: Duration = Duration::from_secs(60);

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
        loop {
            let token = self.token(invocation, refused_token.as_ref()).await?;
            let (mut fault, server_error, asked_wait) =
                match self.exchange(invocation, request, token.as_ref()).await {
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
                        Err(fault) => (
                            fault,
                            reply.status.is_server_error(),
                            reply.retry_after(invocation.now()),
                        ),
                    },
                    Err(fault) => (fault, false, None),
                };
            fault.reason = format!("{}: {}", request.describe(), fault.reason);
            let transient = match fault.kind {
                FaultKind::Outage => true,
                FaultKind::NoAnswer => request.harmless,
                FaultKind::SuspectInput => request.harmless && server_error,
                _ => false,
            };
            let wait = delays
                .next()
                .map(|delay| delay.max(asked_wait.unwrap_or_default()));
            match wait {
                Some(wait)
                    if transient
                        && wait.saturating_add(needs(request)) < invocation.time_left() =>
                {
                    tracing::warn!(reason = %fault, wait_ms = wait.as_millis() as u64, "request will be retried");
                    tokio::time::sleep(wait).await;
                }
                _ => return Err(fault),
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
            .map_err(|fault| match fault.kind {
                // Whatever went wrong in logging in, it was not the fault of the records that are waiting.
                FaultKind::SuspectInput | FaultKind::BadInput | FaultKind::NoAnswer => {
                    fault.classed(FaultKind::Outage)
                }
                _ => fault,
            })?;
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

/// The time that must be left for a request to start.
fn needs(request: &Request) -> Duration {
    if request.harmless {
        Duration::ZERO
    } else {
        request.timeout
    }
}
