//! Logging in to Fedora and the search server.

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::AUTHORIZATION;
use serde::Deserialize;
use shelfstream_delivery::http::{Client, Login, Token};
use shelfstream_delivery::secret::{CACHE_LIFE, Secret};
use shelfstream_delivery::{Fault, Invocation};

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
