//! Getting a token. Each login reads its secret afresh: the token is the cache, so a 401 also picks up a rotation.

use std::time::Duration;

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue, StatusCode};
use serde::Deserialize;
use url::{Url, form_urlencoded};

use super::{Client, Request};
use crate::secret::{CACHE_LIFE, Secret};
use crate::{Fault, FaultKind, Invocation};

/// For client credentials, when the server does not say.
const USUAL_LIFE: Duration = Duration::from_secs(3_600);

/// A header that proves who we are.
#[derive(Clone)]
pub struct Token {
    pub(super) header: HeaderName,
    pub(super) value: HeaderValue,
    pub(super) life: Duration,
}

impl Token {
    /// A token that is sent as `header: value`, and is good for `life` from when it was asked for.
    pub fn new(header: HeaderName, value: &str, life: Duration) -> Result<Self, Fault> {
        Ok(Self {
            header,
            value: sensitive(value)?,
            life,
        })
    }

    fn bearer(token: &str, life: Duration) -> Result<Self, Fault> {
        Self::new(AUTHORIZATION, &format!("Bearer {}", token.trim()), life)
    }
}

fn sensitive(text: &str) -> Result<HeaderValue, Fault> {
    let mut value = HeaderValue::from_str(text)
        .map_err(|_| Fault::misconfigured("a token cannot be sent in a header"))?;
    value.set_sensitive(true);
    Ok(value)
}

/// One way of logging in.
#[async_trait]
pub trait Login: Send + Sync {
    /// Gets a new token, using a client that sends none.
    async fn log_in(&self, invocation: &Invocation, client: &Client) -> Result<Token, Fault>;
}

/// A bearer token that is itself the secret.
pub struct StoredToken(pub Secret);

#[async_trait]
impl Login for StoredToken {
    async fn log_in(&self, invocation: &Invocation, _: &Client) -> Result<Token, Fault> {
        let token = self.0.text(invocation, Duration::ZERO).await?;
        // Sent as a bearer, a client's key and secret would end up in the other side's logs.
        if serde_json::from_str::<serde_json::Map<_, _>>(&token).is_ok() {
            return Err(Fault::misconfigured(
                "the secret holds JSON, not a token; is the token URL missing?",
            ));
        }
        Token::bearer(&token, CACHE_LIFE)
    }
}

/// Where a token endpoint wants the client's key and secret.
#[derive(Clone, Copy)]
pub enum CredentialStyle {
    /// In an `Authorization: Basic` header.
    Basic,
    /// In the form body.
    Form,
}

/// OAuth 2 client credentials.
pub struct ClientCredentials {
    /// The token endpoint.
    pub url: Url,
    /// Holds `{"key": "…", "secret": "…"}`.
    pub secret: Secret,
    /// How to present them.
    pub style: CredentialStyle,
}

#[async_trait]
impl Login for ClientCredentials {
    async fn log_in(&self, invocation: &Invocation, client: &Client) -> Result<Token, Fault> {
        #[derive(Deserialize)]
        struct Credentials {
            key: String,
            secret: String,
        }
        let Credentials { key, secret } = self
            .secret
            .current(invocation, r#"{"key": "…", "secret": "…"}"#)
            .await?;
        let request =
            |fields: &[(&str, &str)]| token_request(&self.url, "client_credentials", fields);
        let request = match self.style {
            CredentialStyle::Form => request(&[("client_id", &key), ("client_secret", &secret)]),
            CredentialStyle::Basic => {
                let pair = BASE64_STANDARD.encode(format!("{key}:{secret}"));
                request(&[]).header(AUTHORIZATION, sensitive(&format!("Basic {pair}"))?)
            }
        };
        fetch_token(invocation, client, &request, USUAL_LIFE).await
    }
}

/// OAuth 2's password grant.
pub struct PasswordGrant {
    /// The token endpoint.
    pub url: Url,
    /// Holds `{"clientId": "…", "clientSecret": "…", "username": "…", "password": "…"}`.
    pub secret: Secret,
    /// The scopes to ask for, with spaces between them.
    pub scope: &'static str,
}

#[async_trait]
impl Login for PasswordGrant {
    async fn log_in(&self, invocation: &Invocation, client: &Client) -> Result<Token, Fault> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Account {
            client_id: String,
            client_secret: String,
            username: String,
            password: String,
        }
        let shape = r#"{"clientId": "…", "clientSecret": "…", "username": "…", "password": "…"}"#;
        let account: Account = self.secret.current(invocation, shape).await?;
        let fields = [
            ("client_id", account.client_id.as_str()),
            ("client_secret", &account.client_secret),
            ("username", &account.username),
            ("password", &account.password),
            ("scope", self.scope),
        ];
        let request = token_request(&self.url, "password", &fields);
        fetch_token(invocation, client, &request, CACHE_LIFE).await
    }
}

fn token_request(url: &Url, grant_type: &str, fields: &[(&str, &str)]) -> Request {
    let body = form_urlencoded::Serializer::new(String::new())
        .append_pair("grant_type", grant_type)
        .extend_pairs(fields)
        .finish();
    Request {
        harmless: true,
        ..Request::post(url.clone(), "application/x-www-form-urlencoded", body)
    }
}

/// `default_life` is for a reply that does not say how long its token is good for.
async fn fetch_token(
    invocation: &Invocation,
    client: &Client,
    request: &Request,
    default_life: Duration,
) -> Result<Token, Fault> {
    #[derive(Deserialize)]
    struct Grant {
        access_token: String,
        #[serde(default)]
        expires_in: serde_json::Value,
    }
    let grant: Grant = client
        .call(invocation, request, |reply| match reply.status {
            StatusCode::BAD_REQUEST => Err(reply.fault().classed(FaultKind::Denied)),
            _ => reply.json(),
        })
        .await?;
    // Some servers send `"300"` for `300`.
    let seconds = match &grant.expires_in {
        serde_json::Value::String(text) => text.trim().parse().ok(),
        other => other.as_u64(),
    };
    Token::bearer(
        &grant.access_token,
        seconds.map_or(default_life, Duration::from_secs),
    )
}
