//! What the operator can see and do.

mod cursors;
mod doctor;
mod names;
mod retry;
mod status;
mod trace;
mod verify;
mod writer;

use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;
use serde_json::Value;
use shelfstream_delivery::http::Transport;
use shelfstream_delivery::operations::{
    BackfillRange, Check, Compared, CursorInfo, Installation, Operations, TraceEntry, Watch,
};
use shelfstream_delivery::parking::Parked;
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};

use crate::cache::Cache;
use crate::ingest::gokb::Reader;
use crate::store::Store;

/// Builds the view of the pipeline's state.
pub fn watch(settings: &Settings, backends: &dyn Backends) -> Result<Box<dyn Watch>, SettingError> {
    Ok(Box::new(status::Watcher {
        table: backends.table(settings.text("TABLE")?),
        cache: Cache::new(settings, backends)?,
    }))
}

/// Builds the operator's commands.
pub fn start(
    installation: &Installation,
    backends: &dyn Backends,
) -> Result<Box<dyn Operations>, SettingError> {
    let ingest = installation.of("pushkb-ingest")?;
    let push = installation.of("pushkb-push")?;
    Ok(Box::new(Operator {
        store: Store::new(push, backends)?,
        transport: backends.transport(),
        reader: Reader::new(ingest, backends)?,
    }))
}

struct Operator {
    store: Store,
    transport: Arc<dyn Transport>,
    reader: Reader,
}

#[async_trait]
impl Operations for Operator {
    async fn trace(&self, invocation: &Invocation, id: &str) -> Result<Vec<TraceEntry>, Fault> {
        self.trace_entries(invocation, id).await
    }

    async fn doctor(&self, invocation: &Invocation) -> Vec<Check> {
        self.checks(invocation).await
    }

    async fn retry(
        &self,
        invocation: &Invocation,
        parked: &Parked,
        payload: &[u8],
    ) -> Result<(), Fault> {
        self.resubmit(invocation, parked, payload).await
    }

    async fn verify(
        &self,
        invocation: &Invocation,
        place: Option<Value>,
        repair: bool,
    ) -> Result<Compared, Fault> {
        verify::page(self, invocation, place, repair).await
    }

    async fn backfill(&self, _: &Invocation, span: &BackfillRange) -> Result<String, Fault> {
        self.queue_backfill(span).await
    }

    async fn cursors(&self, _: &Invocation) -> Result<Vec<CursorInfo>, Fault> {
        self.places().await
    }

    async fn set_cursor(
        &self,
        invocation: &Invocation,
        name: &str,
        at: Timestamp,
    ) -> Result<(), Fault> {
        self.take_over(invocation, name, at).await
    }
}
