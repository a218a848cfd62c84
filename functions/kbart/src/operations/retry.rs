//! Putting line messages back on the line stream. A line's first outcome stands, so a repeat changes no total.

use std::collections::BTreeMap;

use shelfstream_delivery::consume::Message;
use shelfstream_delivery::parking::Parked;
use shelfstream_delivery::publish::{Entry, publish};
use shelfstream_delivery::{Fault, Run};

use super::Operator;
use super::status::state;
use crate::matcher::kafka;
use crate::message::LineMessage;
use crate::store::{Phase, Progress};

const ADVICE: &str = "upload the file again, then drop this";

/// Why the matcher would pass the line over though it has no outcome. Sending it would only make it vanish.
fn too_late(id: &str, progress: &Progress) -> Option<Fault> {
    (progress.phase > Phase::Matching && progress.matched.lines < progress.total)
        .then(|| Fault::rejected(format_args!("run {id} takes no more lines ({}); {ADVICE}", state(progress))))
}

fn unreadable(fault: Fault) -> Fault {
    Fault::rejected(format_args!("{fault}; {ADVICE}"))
}

impl Operator {
    /// What the matcher would only park again is refused, and so stays where it is.
    pub(super) async fn resend_parked(&self, run: &Run, parked: &Parked, payload: &[u8]) -> Result<(), Fault> {
        let message = if parked.stage == kafka::STAGE {
            let (file, produced, message) = kafka::reread(payload).map_err(unreadable)?;
            LineMessage { run: kafka::run_at(&self.store, &file, produced).await?, ..message }
        } else {
            LineMessage::decode(payload, |_| None).map_err(unreadable)?
        };
        let id = message.run_id().to_owned();
        let progress = self.store.progress(&id).await?;
        if progress.total != message.total {
            return Err(unreadable(Fault::rejected("the message belongs to no run that has its number of lines")));
        }
        too_late(&id, &progress).map_or(Ok(()), Err)?;
        publish(run, &*self.lines, &[Entry::new(format!("{id}_{}", message.index), message.encode())?]).await
    }

    /// Messages that cannot be read are sent too, for the matcher to park one by one.
    pub(super) async fn resend_batch(&self, run: &Run, messages: &[Message]) -> Result<(), Fault> {
        let (mut entries, mut ended) = (Vec::new(), BTreeMap::new());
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
        publish(run, &*self.lines, &entries).await?;
        let Some(why) = ended.into_values().flatten().next() else { return Ok(()) };
        Err(Fault::rejected(format_args!("{} of {} lines were sent again; {why}", entries.len(), messages.len())))
    }
}
