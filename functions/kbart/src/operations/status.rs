//! How the latest files are doing.

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use shelfstream_delivery::operations::{Recent, Status, Watch};
use shelfstream_delivery::{Fault, Invocation};

use crate::publisher::output::left_out;
use crate::store::{Phase, RunProgress, Store, Upload};

const RECENT_FILES: usize = 10;

#[async_trait]
impl Watch for Store {
    async fn status(&self, invocation: &Invocation) -> Result<Status, Fault> {
        let open = self.open_uploads().await?;
        let mut facts = vec![("Unfinished files".into(), open.len().to_string())];
        facts.extend(
            open.first()
                .map(|oldest| ("Oldest unfinished file".into(), oldest.file.clone())),
        );
        let mut recent = Vec::new();
        for upload in self
            .uploads()
            .take(RECENT_FILES)
            .try_collect::<Vec<Upload>>()
            .await?
        {
            let progress = self.progress(&upload.run).await?;
            recent.push(Recent {
                at: upload.received,
                name: upload.file,
                state: state(&progress),
                note: note(&progress),
            });
        }
        let lag_seconds = open
            .first()
            .map(|oldest| invocation.since(oldest.received).as_secs());
        Ok(Status {
            lag_seconds,
            facts,
            recent,
            ..Status::default()
        })
    }
}

/// The verdict of a run that is over, or else what it is doing.
pub(super) fn state(progress: &RunProgress) -> String {
    match progress.verdict {
        Some(verdict) if progress.phase == Phase::Done => format!("{verdict:?}").to_lowercase(),
        _ if progress.stalled => "stalled".into(),
        _ => format!("{:?}", progress.phase).to_lowercase(),
    }
}

/// Why it was not published, its totals so far, and what it waits for or was left out of.
pub(super) fn note(progress: &RunProgress) -> String {
    let RunProgress {
        total,
        sent,
        matched,
        published,
        ..
    } = progress;
    let totals = match progress.phase {
        Phase::Checking => Some("not checked yet".into()),
        Phase::Sending => Some(format!("{sent} of {total} lines sent to the matcher")),
        Phase::Matching => Some(format!(
            "the first {} of {total} lines matched",
            matched.lines
        )),
        Phase::Publishing => Some(format!("{} of {total} lines published", published.lines)),
        _ if matched.lines == 0 => None,
        _ => Some(format!(
            "lines: {total}, with a PPN: {}, input errors: {}, search errors: {}",
            matched.with_ppn, matched.input_errors, matched.search_errors
        )),
    };
    let waiting = progress
        .waiting
        .as_ref()
        .filter(|_| progress.phase == Phase::Sending);
    let waiting = waiting.map(|why| format!("The rest wait, because {why}"));
    [
        progress.reason.clone(),
        totals,
        waiting,
        streams_off(progress),
    ]
    .into_iter()
    .flatten()
    .collect::<Vec<_>>()
    .join(". ")
}

pub(super) fn streams_off(progress: &RunProgress) -> Option<String> {
    left_out(progress).map(|streams| format!("Streams that were off: {streams}"))
}
