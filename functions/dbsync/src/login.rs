//! Logging in to Fedora, the gateway and the search server.

use std::time::Duration;

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::StatusCode;
use http::header::AUTHORIZATION;
use serde::Deserialize;
use shelfstream_delivery::http::{Client, Login, Request, Token, Url};
use shelfstream_delivery::secret::{CACHE_LIFE, Secret};
use shelfstream_delivery::{Fault, FaultKind, Invocation};

/// HTTP Basic.
pub struct Basic(pub Secret);

#[async_trait]
impl Login for Basic {
    async fn log_in(&self, invocation: &Invocation, _: &Client) -> Result<Token, Fault> {
        #[derive(Deserialize)]
        struct Account {
            username: String,
            password: String,
        }
        let Account { username, password } = self
            .0
            .current(invocation, r#"{"username": "…", "password": "…"}"#)
            .await?;
        let pair = BASE64_STANDARD.encode(format!("{username}:{password}"));
        Token::new(AUTHORIZATION, &format!("Basic {pair}"), CACHE_LIFE)
    }
}

/// OAuth 2's password grant, as fin's Keycloak takes it.
pub struct PasswordGrant {
    pub url: Url,
    pub secret: Secret,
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
        #[derive(Deserialize)]
        struct Grant {
            access_token: String,
            expires_in: Option<u32>,
        }
        let shape = r#"{"clientId": "…", "clientSecret": "…", "username": "…", "password": "…"}"#;
        let account: Account = self.secret.current(invocation, shape).await?;
        let form = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs([
                ("grant_type", "password"),
                ("client_id", &account.client_id),
                ("client_secret", &account.client_secret),
                ("username", &account.username),
                ("password", &account.password),
                ("scope", "roles openid profile email"),
            ])
            .finish();
        let request = Request {
            harmless: true,
            ..Request::post(self.url.clone(), "application/x-www-form-urlencoded", form)
        };
        let grant: Grant = client
            .call(invocation, &request, |reply| match reply.status {
                StatusCode::BAD_REQUEST => Err(reply.fault().classed(FaultKind::Denied)),
                _ => reply.json(),
            })
            .await?;
        let life = grant
            .expires_in
            .map_or(CACHE_LIFE, |seconds| Duration::from_secs(seconds.into()));
        Token::new(
            AUTHORIZATION,
            &format!("Bearer {}", grant.access_token),
            life,
        )
    }
}
