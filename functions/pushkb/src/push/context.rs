//! What every task of the push function works with.

use std::sync::Arc;
use std::time::Duration;

use shelfstream_delivery::http::Transport;
use shelfstream_delivery::parking::Parking;
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};
use uuid::Uuid;

use crate::PIPELINE;
use crate::store::Store;

/// FOLIO's column for the call-back address.
const MAX_OWN_URL_BYTES: usize = 255;

/// The stage at which a task parks records, and under which its batcher keeps what it has learnt.
pub(crate) fn stage(task: Uuid) -> String {
    format!("push/{task}")
}

/// The push function's settings and backends.
pub(super) struct PushContext {
    pub store: Store,
    pub transport: Arc<dyn Transport>,
    pub parking: Parking,
    pub own_url: String,
    pub chunk_size: usize,
    /// How long FOLIO may take over one request.
    pub timeout: Duration,
}

impl PushContext {
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        let own_url = settings.url("ACCESSIBLE_URL")?;
        let own_url = own_url.as_str().trim_end_matches('/').to_owned();
        if own_url.len() > MAX_OWN_URL_BYTES {
            return Err(SettingError {
                name: "ACCESSIBLE_URL",
                problem: format!("FOLIO stores at most {MAX_OWN_URL_BYTES} characters"),
            });
        }
        Ok(Self {
            store: Store::new(settings, backends)?,
            transport: backends.transport(),
            parking: Parking::new(PIPELINE, settings, backends)?,
            own_url,
            chunk_size: settings.number("CHUNK_SIZE", 1_000, 1..=5_000)?,
            timeout: settings.seconds("FOLIO_TIMEOUT_SECONDS", 300, 1..=800)?,
        })
    }

    /// A request starts only if its whole timeout fits in the invocation.
    pub fn require_time_for_request(&self, invocation: &Invocation) -> Result<(), Fault> {
        if invocation.time_left() <= self.timeout {
            return Err(Fault::out_of_time());
        }
        Ok(())
    }
}
