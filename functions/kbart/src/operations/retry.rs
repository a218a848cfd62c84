//! Putting line messages back on the line stream. A line's first outcome stands, so a repeat changes no total.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::parking::Parked;
use shelfstream_delivery::publish::{Entry, Stream, publish};
use shelfstream_delivery::spill::Resend;
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};

use super::status::state;
use crate::matcher::kafka;
use crate::message::LineMessage;
use crate::store::{Phase, RunProgress, Store};

const ADVICE: &str = "upload the file again, then drop this";

/// Why the matcher would pass the line over though it has no outcome. Sending it would only make it vanish.
fn too_late(id: &str, progress: &RunProgress) -> Option<Fault> {
    (progress.phase > Phase::Matching && progress.matched.lines < progress.total).then(|| {
        Fault::bad_input(format_args!(
            "run {id} takes no more lines ({}); {ADVICE}",
            state(progress)
        ))
    })
}

fn unreadable(fault: Fault) -> Fault {
    Fault::bad_input(format_args!("{fault}; {ADVICE}"))
}

/// Builds what the redrive function uses.
pub fn resender(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Resend>, SettingError> {
    Ok(Box::new(Resender::new(settings, backends)?))
}

pub(super) struct Resender {
    store: Store,
    lines: Arc<dyn Stream>,
}

impl Resender {
    pub(super) fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self {
            store: Store::new(settings, backends)?,
            lines: backends.stream(settings.text("LINE_STREAM")?),
        })
    }

    /// What the matcher would only park again is refused, and so stays where it is.
    pub(super) async fn resend_parked(
        &self,
        invocation: &Invocation,
        parked: &Parked,
        payload: &[u8],
    ) -> Result<(), Fault> {
        let message = if parked.stage == kafka::STAGE {
            let (file, produced, message) = kafka::reread(payload).map_err(unreadable)?;
            LineMessage {
                run: kafka::run_at(&self.store, &file, produced).await?,
                ..message
            }
        } else {
            LineMessage::decode(payload, |_| None).map_err(unreadable)?
        };
        let id = message.run_id().to_owned();
        let progress = self.store.progress(&id).await?;
        if progress.total != message.total {
            return Err(unreadable(Fault::bad_input(
                "the message belongs to no run that has its number of lines",
            )));
        }
        too_late(&id, &progress).map_or(Ok(()), Err)?;
        publish(
            invocation,
            &*self.lines,
            &[Entry::new(
                format!("{id}_{}", message.index),
                message.encode(),
            )?],
        )
        .await
    }
}

#[async_trait]
impl Resend for Resender {
    /// Messages that cannot be read are sent too, for the matcher to park one by one.
    async fn resend(
        &self,
        invocation: &Invocation,
        _function: &str,
        messages: &[Message],
    ) -> Result<(), Fault> {
        let mut entries = Vec::new();
        let mut ended = BTreeMap::new();
        for Message { sequence, data } in messages {
            if let Ok(message) = LineMessage::decode(data, |_| None) {
                let id = message.run_id();
                if !ended.contains_key(id) {
                    ended.insert(id.to_owned(), too_late(id, &self.store.progress(id).await?));
                }
                if ended[id].is_some() {
                    continue;
                }
            }
            entries.push(Entry::new(sequence, data.clone())?);
        }
        publish(invocation, &*self.lines, &entries).await?;
        let Some(why) = ended.into_values().flatten().next() else {
            return Ok(());
        };
        Err(Fault::bad_input(format_args!(
            "{} of {} lines were sent again; {why}",
            entries.len(),
            messages.len()
        )))
    }
}
