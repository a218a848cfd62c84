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
        #[derive(Deserialize)]
        struct Grant {
            access_token: String,
            #[serde(default)]
            expires_in: serde_json::Value,
        }

        let Credentials { key, secret } = self
            .secret
            .current(invocation, r#"{"key": "…", "secret": "…"}"#)
            .await?;
        let form = |pairs: &[(&str, &str)]| {
            let mut body = form_urlencoded::Serializer::new(String::new());
            let body = body
                .append_pair("grant_type", "client_credentials")
                .extend_pairs(pairs)
                .finish();
            Request {
                harmless: true,
                ..Request::post(self.url.clone(), "application/x-www-form-urlencoded", body)
            }
        };
        let request = match self.style {
            CredentialStyle::Form => form(&[("client_id", &key), ("client_secret", &secret)]),
            CredentialStyle::Basic => {
                let basic = format!(
                    "Basic {}",
                    BASE64_STANDARD.encode(format!("{key}:{secret}"))
                );
                form(&[]).header(AUTHORIZATION, sensitive(&basic)?)
            }
        };
        let grant: Grant = client
            .call(invocation, &request, |reply| match reply.status {
                StatusCode::BAD_REQUEST => Err(reply.fault().classed(FaultKind::Denied)),
                _ => reply.json(),
            })
            .await?;
        Token::bearer(
            &grant.access_token,
            Duration::from_secs(grant.expires_in.as_u64().unwrap_or(3600)),
        )
    }
}
