//! Logging in to FOLIO. Okapi and Eureka have the same login route, and differ only in how they refuse.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderName, HeaderValue, StatusCode};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::http::{Client, Login, Reply, Request, Token, Transport, Url, join};
use shelfstream_delivery::secret::Secret;
use shelfstream_delivery::{Fault, FaultKind, Invocation, Origin, json};

const TENANT: HeaderName = HeaderName::from_static("x-okapi-tenant");
const ACCESS_COOKIE: &str = "folioAccessToken=";
/// FOLIO's usual lifetime, for a reply that states none.
const DEFAULT_LIFE: Duration = Duration::from_secs(600);

/// A FOLIO user, as its secret holds it.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub struct Credentials {
    /// The user's name.
    pub username: String,
    /// The password.
    pub password: String,
}

/// One tenant behind one gateway.
#[derive(Clone)]
pub struct Gateway {
    base: Url,
    tenant: HeaderValue,
}

impl Gateway {
    /// The tenant `tenant` at the Okapi or Kong address `base`.
    pub fn new(base: Url, tenant: &str) -> Result<Self, Fault> {
        let tenant = HeaderValue::from_str(tenant)
            .map_err(|_| Fault::misconfigured("the tenant id cannot be sent in a header"))?;
        Ok(Self { base, tenant })
    }

    /// A GET from this tenant.
    pub fn get(&self, path: &[&str]) -> Request {
        Request::get(join(&self.base, path)).header(TENANT, self.tenant.clone())
    }

    /// A POST of JSON to this tenant.
    pub fn post(&self, path: &[&str], body: String) -> Request {
        Request::post(join(&self.base, path), "application/json", body)
            .header(TENANT, self.tenant.clone())
    }

    /// A client that logs in with the [`Credentials`] in `secret`, or not at all.
    pub fn client(&self, transport: Arc<dyn Transport>, secret: Option<Secret>) -> Client {
        self.client_with(transport, secret, false)
    }

    /// The same for checking a password: a login is not repeated even after a server error.
    pub fn probing_client(&self, transport: Arc<dyn Transport>, secret: Option<Secret>) -> Client {
        self.client_with(transport, secret, true)
    }

    fn client_with(
        &self,
        transport: Arc<dyn Transport>,
        secret: Option<Secret>,
        once: bool,
    ) -> Client {
        match secret {
            Some(secret) => Client::with_login(
                transport,
                PasswordLogin {
                    gateway: self.clone(),
                    secret,
                    once,
                },
            ),
            None => Client::new(transport),
        }
    }
}

/// Logs in afresh each time. A refresh token is single-use on Okapi, so one lost reply would strand it.
struct PasswordLogin {
    gateway: Gateway,
    secret: Secret,
    once: bool,
}

#[async_trait]
impl Login for PasswordLogin {
    async fn log_in(&self, invocation: &Invocation, client: &Client) -> Result<Token, Fault> {
        let credentials: Credentials = self
            .secret
            .current(invocation, r#"{"username": "…", "password": "…"}"#)
            .await?;
        let request = self
            .gateway
            .post(&["authn", "login-with-expiry"], json::text(&credentials)?);
        let retries = if self.once { 0 } else { request.retries };
        client
            .call(
                invocation,
                &Request {
                    harmless: true,
                    retries,
                    ..request
                },
                |reply| token(reply, invocation.now()),
            )
            .await
    }
}

fn token(reply: &Reply, now: Timestamp) -> Result<Token, Fault> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Expiry {
        access_token_expiration: Timestamp,
    }

    match reply.status {
        StatusCode::UNAUTHORIZED | StatusCode::UNPROCESSABLE_ENTITY => {
            return Err(
                Fault::new(FaultKind::Denied, "FOLIO refused the user name or password")
                    .caused_by(Origin::Login),
            );
        }
        StatusCode::BAD_REQUEST => {
            return Err(Fault::misconfigured("HTTP 400; is the tenant id right?"));
        }
        status if !status.is_success() => return Err(reply.fault()),
        _ => {}
    }
    let mut cookies = reply
        .headers
        .get_all(SET_COOKIE)
        .into_iter()
        .filter_map(|value| value.to_str().ok());
    let cookie = cookies.find(|cookie| cookie.starts_with(ACCESS_COOKIE));
    let mut parts = cookie
        .ok_or_else(|| Fault::outage("the login reply sets no access token"))?
        .split(';')
        .map(str::trim);
    let pair = parts.next().unwrap_or_default();
    let max_age = parts.find_map(|part| {
        part.to_ascii_lowercase()
            .strip_prefix("max-age=")?
            .parse()
            .ok()
    });
    // The stated expiry is on FOLIO's clock, so it is measured against FOLIO's.
    let stated = || {
        let end = reply.json::<Expiry>().ok()?.access_token_expiration;
        Duration::try_from(end.duration_since(reply.date().unwrap_or(now))).ok()
    };
    Token::new(
        COOKIE,
        pair,
        stated()
            .or(max_age.map(Duration::from_secs))
            .unwrap_or(DEFAULT_LIFE),
    )
}
