//! Credentials, which live in Secrets Manager and in memory, and nowhere else.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;

use crate::{Fault, Invocation};

/// How long a rotated secret's old value can stay in use when nothing refuses it.
pub const CACHE_LIFE: Duration = Duration::from_secs(300);

/// Secrets Manager.
#[async_trait]
pub trait Vault: Send + Sync {
    /// The secret's current text.
    async fn read(&self, name: &str) -> Result<String, Fault>;
    /// Creates the secret, or gives it a new value.
    async fn write(&self, name: &str, value: &str) -> Result<(), Fault>;
    /// Removes the secret at once, if it exists.
    async fn remove(&self, name: &str) -> Result<(), Fault>;
}

/// One secret, read when first needed and then cached.
pub struct Secret {
    vault: Arc<dyn Vault>,
    name: String,
    cached: Mutex<Option<(Timestamp, String)>>,
}

impl Secret {
    /// The secret with that name or ARN.
    pub fn new(vault: Arc<dyn Vault>, name: impl Into<String>) -> Self {
        Self {
            vault,
            name: name.into(),
            cached: Mutex::new(None),
        }
    }

    /// The text, as read less than `max_age` ago.
    pub async fn text(&self, invocation: &Invocation, max_age: Duration) -> Result<String, Fault> {
        let mut cached = self.cached.lock().await;
        match &*cached {
            Some((read_at, text)) if invocation.since(*read_at) < max_age => Ok(text.clone()),
            _ => Ok(cached
                .insert((invocation.now(), self.vault.read(&self.name).await?))
                .1
                .clone()),
        }
    }

    /// The current value of a JSON secret. `shape` tells the operator what it should look like.
    pub async fn current<T: DeserializeOwned>(
        &self,
        invocation: &Invocation,
        shape: &str,
    ) -> Result<T, Fault> {
        // The parser's own message could quote the secret.
        serde_json::from_str(&self.text(invocation, Duration::ZERO).await?).map_err(|_| {
            Fault::misconfigured(format_args!(
                "the secret {} must be JSON of the form {shape}",
                self.name
            ))
        })
    }
}
