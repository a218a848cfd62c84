//! What people are told. The subjects are those of ABES's mails, so that mail filters keep working.

use shelfstream_delivery::notice::Notice;

use super::output::left_out;
use super::reports::execution;
use crate::store::{Phase, RunProgress, Upload, Verdict};

fn heading(upload: &Upload, state: &str) -> String {
    format!(
        "file: {}\nrun: {}\nstate: {state}\n",
        upload.file.escape_debug(),
        upload.run
    )
}

fn problem_notice(upload: &Upload, body: &str) -> Notice {
    Notice::new(&format!("[KBART2BACON : erreurs] {}", upload.file), body)
}

pub(super) fn ended(upload: &Upload, progress: &RunProgress, bucket: &str) -> Notice {
    let verdict = progress.verdict.map_or("ended".into(), |verdict| {
        format!("{verdict:?}").to_lowercase()
    });
    let mut body = heading(upload, &verdict);
    body.extend(
        progress
            .reason
            .iter()
            .map(|reason| format!("reason: {reason}\n")),
    );
    body.extend(left_out(progress).map(|streams| format!("streams that were off: {streams}\n")));
    body.extend(
        progress
            .reports
            .iter()
            .map(|key| format!("report: s3://{bucket}/{key}\n")),
    );
    if !matches!(
        progress.verdict,
        Some(Verdict::Published | Verdict::Blocked)
    ) {
        return problem_notice(upload, &body);
    }
    let found = format!(
        "Nombre de best ppn trouvé : {}/{}",
        progress.matched.with_ppn, progress.total
    );
    let body = format!("{body}\n{}{found}\n", execution(progress));
    Notice::new(
        &format!("[KBART2BACON : Rapport BestPPN]  {}", upload.file),
        &body,
    )
}

pub(super) fn stalled(
    upload: &Upload,
    progress: &RunProgress,
    minutes: u64,
    last_error: Option<String>,
) -> Notice {
    let RunProgress {
        total,
        sent,
        matched,
        published,
        ..
    } = progress;
    let place = match progress.phase {
        Phase::Checking => "the file has not been checked".into(),
        Phase::Sending => {
            let waiting = progress
                .waiting
                .as_ref()
                .map(|why| format!("; the rest wait, because {why}"));
            format!(
                "{sent} of {total} lines are sent to the matcher{}",
                waiting.unwrap_or_default()
            )
        }
        Phase::Matching if matched.lines < *total => {
            format!(
                "data row {} of {total} has no outcome; see the matcher's log and the parked records",
                matched.lines + 1
            )
        }
        Phase::Matching | Phase::Publishing => {
            format!("{} of {total} lines are published", published.lines)
        }
        _ => "the reports are not written".into(),
    };
    let mut body = format!(
        "{}reason: no progress for {minutes} minutes; {place}\n",
        heading(upload, "stalled")
    );
    body.extend(last_error.map(|error| format!("error: {error}\n")));
    problem_notice(upload, &body)
}
