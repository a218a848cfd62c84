//! Asking once for what several concurrent tasks want to know.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::{Mutex, OnceCell};

pub struct Memo<V>(Mutex<HashMap<String, Arc<OnceCell<V>>>>);

impl<V> Default for Memo<V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<V: Clone> Memo<V> {
    /// The answer for `key`. `ask` runs only if nobody has asked yet.
    pub async fn get(&self, key: &str, ask: impl Future<Output = V>) -> V {
        let cell = self.0.lock().await.entry(key.into()).or_default().clone();
        cell.get_or_init(|| ask).await.clone()
    }
}
