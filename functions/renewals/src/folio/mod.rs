//! One tenant's circulation, as far as renewals need it.

mod answer;
mod cql;
mod lookup;
mod search;

use std::sync::Arc;
use std::time::Duration;

use http::header::ACCEPT;
use http::{HeaderValue, StatusCode};
use serde_json::json;
use shelfstream_delivery::http::{Attempt, Client, Reply, Request, Transport};
use shelfstream_delivery::secret::Secret;
use shelfstream_delivery::{Fault, Invocation, random_id};
use shelfstream_folio::Gateway;
use uuid::Uuid;

pub(crate) use answer::Answer;
pub(crate) use cql::MAX_TERMS;
pub(crate) use lookup::{Collection, Item, Loan, User};
pub(crate) use search::{Lookup, Unfinished};

use self::search::QuerySizes;
use crate::pace::Load;

const READ_RETRIES: usize = 2;

pub(crate) struct Folio {
    gateway: Gateway,
    /// Logs in as the service account.
    service: Client,
    anonymous: Client,
    /// How long a renewal may take.
    pub timeout: Duration,
    /// How long any other request may take.
    read_timeout: Duration,
    query_sizes: QuerySizes,
}

/// What the gateway says of a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Permission {
    MayRenew,
    MayNotRenew,
    NotLoggedIn,
}

impl Folio {
    pub fn new(
        gateway: Gateway,
        transport: Arc<dyn Transport>,
        secret: Secret,
        timeout: Duration,
        read_timeout: Duration,
    ) -> Self {
        let service = gateway.client(transport.clone(), Some(secret));
        Self {
            gateway,
            service,
            anonymous: Client::new(transport),
            timeout,
            read_timeout,
            query_sizes: QuerySizes::default(),
        }
    }

    /// Asks for a renewal, once. It is a fault only if the request certainly never left.
    /// FOLIO's own logs show the request under `label`.
    pub async fn renew(
        &self,
        invocation: &Invocation,
        item: Uuid,
        user: Uuid,
        label: &str,
    ) -> Result<(Answer, Load), Fault> {
        let label = HeaderValue::from_str(label).map_err(Fault::misconfigured)?;
        let request = Request {
            timeout: self.timeout,
            ..self.renewal(item, user)
        }
        .header("x-okapi-request-id", label);
        match self.service.attempt(invocation, &request).await {
            Attempt::Answered(reply) => {
                let answer = Answer::of(&reply);
                let load = match answer {
                    Answer::Other {
                        status: 429 | 503, ..
                    } => Load::Overloaded(reply.retry_after(invocation.now())),
                    Answer::Other {
                        status: 401 | 403 | 422,
                        ..
                    } => Load::Coping,
                    Answer::Other { .. } => Load::Failing,
                    _ => Load::Coping,
                };
                Ok((answer, load))
            }
            Attempt::Unanswered(fault) => {
                tracing::warn!(reason = %fault, "a renewal went unanswered");
                Ok((Answer::Silence, Load::Failing))
            }
            Attempt::Unsent(fault) => Err(fault),
        }
    }

    /// Whether a caller's token may renew, or with none, the service account.
    ///
    /// It asks to renew an item that cannot exist. That changes nothing, needs no further permission, and puts the
    /// very question to Okapi and Eureka alike, which have no route in common for listing permissions.
    pub async fn permission(
        &self,
        invocation: &Invocation,
        token: Option<HeaderValue>,
    ) -> Result<Permission, Fault> {
        let item = random_id();
        let request = Request {
            harmless: true,
            timeout: self.read_timeout,
            retries: READ_RETRIES,
            ..self.renewal(item, item)
        };
        let judge = |reply: &Reply| {
            let says = |words: &str| {
                String::from_utf8_lossy(&reply.body)
                    .to_lowercase()
                    .contains(words)
            };
            match reply.status {
                StatusCode::UNPROCESSABLE_ENTITY if says(&item.to_string()) => {
                    Ok(Permission::MayRenew)
                }
                StatusCode::FORBIDDEN => Ok(Permission::MayNotRenew),
                StatusCode::UNAUTHORIZED => Ok(Permission::NotLoggedIn),
                // Okapi's answer to a token that it cannot parse.
                StatusCode::BAD_REQUEST if says("token") => Ok(Permission::NotLoggedIn),
                _ => Err(reply.fault()),
            }
        };
        match token {
            Some(token) => {
                self.anonymous
                    .call(invocation, &request.header("x-okapi-token", token), judge)
                    .await
            }
            None => self.service.call(invocation, &request, judge).await,
        }
    }

    fn renewal(&self, item: Uuid, user: Uuid) -> Request {
        let body = json!({"itemId": item, "userId": user}).to_string();
        accepting(self.gateway.post(&["circulation", "renew-by-id"], body))
    }
}

fn accepting(request: Request) -> Request {
    request.header(
        ACCEPT,
        HeaderValue::from_static("application/json, text/plain"),
    )
}
