//! What is written to S3 about a run.

use std::sync::Arc;

use futures::TryStreamExt;
use shelfstream_delivery::files::{Files, Writer};
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};
use shelfstream_sheet::write::{csv_row, tsv_row};

use crate::file::Problem;
use crate::line::{Column, Line};
use crate::name::Name;
use crate::store::{LeasedRun, RunProgress, Scored, Store, Upload, Verdict};

const TEXT: &str = "text/plain; charset=utf-8";
const LIST_HEADER: &str = "LINE\tMESSAGE\t\n";

pub(crate) struct Reports {
    pub bucket: String,
    files: Arc<dyn Files>,
}

/// A report with something to say of each line.
#[derive(Clone, Copy)]
enum Report {
    Lines,
    Errors,
    Kbart,
}

impl Report {
    fn header(self) -> String {
        match self {
            Self::Lines => format!("{},bestPpn,errorType\n", Column::NAMES.join(",")),
            Self::Errors => LIST_HEADER.into(),
            Self::Kbart => Line::kbart_header(),
        }
    }

    fn row(self, Scored { line, outcome, .. }: &Scored) -> String {
        match self {
            Self::Lines => {
                let last = [
                    outcome.best_ppn(),
                    outcome.complaint().or(outcome.note.as_deref()),
                ];
                csv_row(
                    Column::ALL
                        .map(|column| &line[column])
                        .into_iter()
                        .chain(last.map(Option::unwrap_or_default)),
                )
            }
            Self::Errors => outcome
                .complaint()
                .map(|message| list_row(Some(line.number), message))
                .unwrap_or_default(),
            Self::Kbart => line.kbart_row(outcome.best_ppn()),
        }
    }
}

fn list_row(line: Option<usize>, message: &str) -> String {
    tsv_row([
        line.map_or("-1".into(), |line| line.to_string()),
        message.replace(['\r', '\n'], " "),
    ])
}

/// The file's name without its ending. One that was refused for its name can be anything.
fn stem(upload: &Upload) -> String {
    let tamed = || {
        upload
            .file
            .chars()
            .take(100)
            .map(|c| {
                if c.is_ascii_alphanumeric() || c == '-' {
                    c
                } else {
                    '_'
                }
            })
            .collect()
    };
    Name::parse(&upload.file, false).map_or_else(|_| tamed(), |name| name.stem())
}

fn key(upload: &Upload, prefix: &str, ending: &str) -> String {
    format!(
        "{stem}/{}/{prefix}{stem}.{ending}",
        upload.run,
        stem = stem(upload)
    )
}

/// The execution report. A line that never arrived counts as an input error.
pub(super) fn execution(progress: &RunProgress) -> String {
    let total = progress.total;
    let matched = progress.matched;
    let input = matched.input_errors + total.saturating_sub(matched.lines);
    let search = matched.search_errors;
    let forced = progress
        .admitted
        .as_ref()
        .is_some_and(|(name, _)| name.forced());
    format!(
        "TOTAL LINES : {total}\nLINES OK : {}\nLINES WITH INPUT DATA ERRORS : {input}\n\
         LINES WITH ERRORS IN BESTPPN SEARCH : {search}\nFORCE_OPTION : {forced}\n",
        total.saturating_sub(input + search)
    )
}

impl Reports {
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        let bucket = settings.text("REPORT_BUCKET")?;
        Ok(Self {
            bucket: bucket.into(),
            files: backends.files(bucket),
        })
    }

    /// Writes a list of problems, if there are any, and gives its key.
    pub async fn list(
        &self,
        upload: &Upload,
        ending: &str,
        problems: &[Problem],
    ) -> Result<Option<String>, Fault> {
        if problems.is_empty() {
            return Ok(None);
        }
        let key = key(upload, "", ending);
        let rows: String = problems
            .iter()
            .map(|problem| list_row(problem.line, &problem.message))
            .collect();
        self.files
            .store(&key, TEXT, format!("{LIST_HEADER}{rows}").into())
            .await?;
        Ok(Some(key))
    }

    /// Writes the reports of a run that was matched, apart from those that are there already.
    pub(super) async fn write(
        &self,
        invocation: &Invocation,
        store: &Store,
        upload: &Upload,
        leased: &mut LeasedRun,
    ) -> Result<(), Fault> {
        let RunProgress {
            matched,
            total,
            verdict,
            ..
        } = leased.progress;
        // What no line's own error explains.
        let reason = leased
            .progress
            .reason
            .clone()
            .filter(|_| matched.lines < total || verdict == Some(Verdict::Refused));
        let reports = [
            (
                Report::Lines,
                key(upload, "rapport_", "tsv.csv"),
                "text/csv; charset=utf-8",
                true,
            ),
            (
                Report::Errors,
                key(upload, "", "bad"),
                TEXT,
                matched.complaints > 0 || reason.is_some(),
            ),
            (
                Report::Kbart,
                key(upload, "", "tsv"),
                "text/tab-separated-values; charset=utf-8",
                verdict == Some(Verdict::Published),
            ),
        ];
        for (report, key, media_type, wanted) in reports {
            if !wanted || leased.progress.reports.contains(&key) {
                continue;
            }
            let mut writer = Writer::new(&*self.files, &key, media_type);
            writer.write(report.header().as_bytes()).await?;
            if let (Report::Errors, Some(reason)) = (report, &reason) {
                writer.write(list_row(None, reason).as_bytes()).await?;
            }
            let mut lines = store.lines(&upload.run, 0..total);
            let mut written = 0;
            while let Some(scored) = lines.try_next().await? {
                invocation.proceed()?;
                writer.write(report.row(&scored).as_bytes()).await?;
                written += 1;
            }
            if written < matched.lines {
                return Err(super::expired());
            }
            writer.finish().await?;
            leased.progress.reports.push(key);
            leased.advance(invocation).await?;
        }
        let key = key(upload, "", "log");
        self.files
            .store(&key, TEXT, execution(&leased.progress).into())
            .await?;
        leased.progress.reports.push(key);
        Ok(())
    }
}
