//! Sending a spilled batch again. Its records are fetched afresh, so that an old copy cannot replace a newer one.

use async_trait::async_trait;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::spill::Resend;
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};
use shelfstream_records::Resource;

use super::line::Line;
use super::parked::Stage;

/// Builds what the redrive function uses.
pub fn resender(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Resend>, SettingError> {
    let line = |resource| Line::for_requests(resource, settings, backends);
    let lines = [line(Resource::Bibs)?, line(Resource::Items)?];
    Ok(Box::new(Resender {
        lines,
        runs_retriever: settings.optional("RUN_RETRIEVER") != Some("false"),
    }))
}

struct Resender {
    lines: [Line; 2],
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
        batch(invocation, &self.lines, function, messages).await
    }

    fn passes_through(&self, function: &str) -> Option<String> {
        function
            .strip_suffix("-poster")
            .filter(|_| self.runs_retriever)
            .map(|line| format!("{line}-retriever"))
    }
}

pub(super) async fn batch(
    invocation: &Invocation,
    lines: &[Line; 2],
    function: &str,
    messages: &[Message],
) -> Result<(), Fault> {
    let stage = Stage::named(function)?;
    let line = &lines[stage.resource as usize];
    let (mut ids, mut left) = (Vec::new(), Vec::new());
    for message in messages {
        match stage.id_in(&message.data, &line.shape.source) {
            Ok(id) => ids.push(id),
            Err(fault) => left.push((&message.sequence, fault)),
        }
    }
    let sent = ids.len();
    line.request(invocation, ids).await?;
    let Some((sequence, fault)) = left.first() else {
        return Ok(());
    };
    Err(Fault::bad_input(format_args!(
        "{sent} of {} messages were sent again, and the batch stays parked for the rest; the first is {sequence}: {fault}",
        messages.len()
    )))
}
