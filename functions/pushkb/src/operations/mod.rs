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
    Check, Compared, Installation, Operations, Place, Sighting, Span, Watch,
};
use shelfstream_delivery::parking::Parked;
use shelfstream_delivery::{Edges, Fault, Run, SettingError, Settings};

use crate::cache::Cache;
use crate::ingest::gokb::Reader;
use crate::store::Store;

/// Builds the view of the pipeline's state.
pub fn watch(settings: &Settings, edges: &dyn Edges) -> Result<Box<dyn Watch>, SettingError> {
    Ok(Box::new(status::Watcher {
        table: edges.table(settings.text("TABLE")?),
        cache: Cache::new(settings, edges)?,
    }))
}

/// Builds the operator's commands.
pub fn start(
    installation: &Installation,
    edges: &dyn Edges,
) -> Result<Box<dyn Operations>, SettingError> {
    let (ingest, push) = (
        installation.of("pushkb-ingest")?,
        installation.of("pushkb-push")?,
    );
    Ok(Box::new(Operator {
        store: Store::new(push, edges)?,
        transport: edges.transport(),
        reader: Reader::new(ingest, edges)?,
    }))
}

struct Operator {
    store: Store,
    transport: Arc<dyn Transport>,
    reader: Reader,
}

#[async_trait]
impl Operations for Operator {
    async fn trace(&self, run: &Run, id: &str) -> Result<Vec<Sighting>, Fault> {
        self.sightings(run, id).await
    }

    async fn doctor(&self, run: &Run) -> Vec<Check> {
        self.checks(run).await
    }

    async fn retry(&self, run: &Run, parked: &Parked, payload: &[u8]) -> Result<(), Fault> {
        self.resubmit(run, parked, payload).await
    }

    async fn verify(
        &self,
        run: &Run,
        place: Option<Value>,
        repair: bool,
    ) -> Result<Compared, Fault> {
        verify::page(self, run, place, repair).await
    }

    async fn backfill(&self, _: &Run, span: &Span) -> Result<String, Fault> {
        self.queue_backfill(span).await
    }

    async fn cursors(&self, _: &Run) -> Result<Vec<Place>, Fault> {
        self.places().await
    }

    async fn set_cursor(&self, run: &Run, name: &str, at: Timestamp) -> Result<(), Fault> {
        self.take_over(run, name, at).await
    }
}
