//! What an operator can ask of this pipeline.

mod clients;
mod compare;
mod doctor;
mod feeds;
mod parked;
mod resend;
mod target;
mod trace;
mod verify;

use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;
use serde_json::Value;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::operations::{
    BackfillRange, Check, Compared, CursorInfo, Installation, Operations, Shown, TraceEntry, Watch,
};
use shelfstream_delivery::parking::Parked;
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};
use shelfstream_records::PerResource;

use self::clients::{ResourceClients, needs};
use self::feeds::Feeds;
use self::parked::Stage;
pub use self::resend::resender;

const POLLER: &str = "sierra-poller";

/// Builds what `status` reads.
pub fn watch(settings: &Settings, backends: &dyn Backends) -> Result<Box<dyn Watch>, SettingError> {
    Ok(Box::new(Feeds(table(settings, backends)?)))
}

/// Builds the other commands. Any stage may be left to an existing installation, and only what needs it then fails.
pub fn start(
    installation: &Installation,
    backends: &dyn Backends,
) -> Result<Box<dyn Operations>, SettingError> {
    Ok(Box::new(Operator {
        feeds: installation
            .0
            .get(POLLER)
            .map(|poller| table(poller, backends))
            .transpose()?
            .map(Feeds),
        by_resource: PerResource::try_from_fn(|resource| {
            ResourceClients::new(resource, installation, backends)
        })?,
    }))
}

fn table(settings: &Settings, backends: &dyn Backends) -> Result<Arc<dyn Table>, SettingError> {
    Ok(backends.table(settings.text("TABLE")?))
}

struct Operator {
    feeds: Option<Feeds>,
    by_resource: PerResource<ResourceClients>,
}

impl Operator {
    fn feeds(&self) -> Result<&Feeds, Fault> {
        self.feeds.as_ref().ok_or_else(|| needs("poller"))
    }
}

#[async_trait]
impl Operations for Operator {
    async fn trace(&self, invocation: &Invocation, id: &str) -> Result<Vec<TraceEntry>, Fault> {
        let mut entries = Vec::new();
        for (resource, id) in target::parse(id)? {
            entries.extend(trace::trace(invocation, &self.by_resource[resource], id).await);
        }
        Ok(entries)
    }

    async fn doctor(&self, invocation: &Invocation) -> Vec<Check> {
        doctor::checks(invocation, &self.by_resource).await
    }

    fn concerns(&self, parked: &Parked, id: &str) -> bool {
        let (Ok(stage), Ok(targets)) = (Stage::named(&parked.stage), target::parse(id)) else {
            return false;
        };
        targets
            .iter()
            .any(|(resource, id)| *resource == stage.resource && id.to_string() == parked.id)
    }

    fn show(&self, parked: &Parked, payload: &[u8]) -> Shown {
        parked::show(parked, payload)
    }

    async fn retry(
        &self,
        invocation: &Invocation,
        parked: &Parked,
        payload: &[u8],
    ) -> Result<(), Fault> {
        let stage = Stage::named(&parked.stage)?;
        let clients = &self.by_resource[stage.resource];
        clients
            .request(invocation, [stage.id_in(payload, &clients.shape.source)?])
            .await
    }

    async fn retry_batch(
        &self,
        invocation: &Invocation,
        function: &str,
        messages: &[Message],
    ) -> Result<(), Fault> {
        resend::batch(invocation, &self.by_resource, function, messages).await
    }

    async fn verify(
        &self,
        invocation: &Invocation,
        place: Option<Value>,
        repair: bool,
    ) -> Result<Compared, Fault> {
        verify::page(invocation, &self.by_resource, place, repair).await
    }

    async fn backfill(&self, _run: &Invocation, span: &BackfillRange) -> Result<String, Fault> {
        self.feeds()?.backfill(span).await
    }

    async fn cursors(&self, invocation: &Invocation) -> Result<Vec<CursorInfo>, Fault> {
        match &self.feeds {
            Some(feeds) => feeds.cursors(invocation).await,
            None => Ok(Vec::new()),
        }
    }

    async fn set_cursor(&self, _run: &Invocation, name: &str, at: Timestamp) -> Result<(), Fault> {
        self.feeds()?.set(name, at).await
    }
}
