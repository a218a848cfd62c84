//! Sending a spilled batch again. Its records are fetched afresh, so that an old copy cannot replace a newer one.

use async_trait::async_trait;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::spill::Resend;
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};
use shelfstream_records::PerResource;

use super::clients::ResourceClients;
use super::parked::Stage;

/// Builds what the redrive function uses.
pub fn resender(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Resend>, SettingError> {
    let by_resource = PerResource::try_from_fn(|resource| {
        ResourceClients::for_requests(resource, settings, backends)
    })?;
    Ok(Box::new(Resender {
        by_resource,
        runs_retriever: settings.optional("RUN_RETRIEVER") != Some("false"),
    }))
}

struct Resender {
    by_resource: PerResource<ResourceClients>,
    /// Whether the retriever is ours. Another installation's leaves no trace of how it is.
    runs_retriever: bool,
}

#[async_trait]
impl Resend for Resender {
    async fn resend(
        &self,
        invocation: &Invocation,
        function: &str,
        messages: &[Message],
    ) -> Result<(), Fault> {
        batch(invocation, &self.by_resource, function, messages).await
    }

    fn passes_through(&self, function: &str) -> Option<String> {
        function
            .strip_suffix("-poster")
            .filter(|_| self.runs_retriever)
            .map(|stem| format!("{stem}-retriever"))
    }
}

pub(super) async fn batch(
    invocation: &Invocation,
    by_resource: &PerResource<ResourceClients>,
    function: &str,
    messages: &[Message],
) -> Result<(), Fault> {
    let stage = Stage::named(function)?;
    let clients = &by_resource[stage.resource];
    let mut ids = Vec::new();
    let mut left = Vec::new();
    for message in messages {
        match stage.id_in(&message.data, &clients.shape.source) {
            Ok(id) => ids.push(id),
            Err(fault) => left.push((&message.sequence, fault)),
        }
    }
    let sent = ids.len();
    clients.request(invocation, ids).await?;
    let Some((sequence, fault)) = left.first() else {
        return Ok(());
    };
    Err(Fault::bad_input(format_args!(
        "{sent} of {} messages were sent again, and the batch stays parked for the rest; the first is {sequence}: {fault}",
        messages.len()
    )))
}
