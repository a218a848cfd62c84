//! The intake: checks an uploaded file whole, then reads it again and sends its lines to the matcher.
//!
//! An S3 event opens a run. A scheduled tick goes on with runs that an earlier invocation did not finish.

mod event;
mod reading;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use serde_json::Value;
use shelfstream_delivery::backpressure::Behind;
use shelfstream_delivery::cursor::{Ending, Worked};
use shelfstream_delivery::files::Files;
use shelfstream_delivery::heartbeat::Heartbeat;
use shelfstream_delivery::publish::{Entry, Stream, publish};
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings, json};

use self::reading::{Reading, StoredFile};
use crate::file::{Findings, Problem};
use crate::message::LineMessage;
use crate::publisher::reports::Reports;
use crate::store::{LeasedRun, Phase, Source, Store, Upload, Verdict};

const BATCH_BYTES: usize = 1 << 20;
const MATCHER: &str = "kbart-matcher";
const REPLACED: &str = "the file was replaced or removed while it was being read";

/// Builds the intake.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let bucket = settings.text("UPLOAD_BUCKET")?;
    Ok(Box::new(Intake {
        store: Store::new(settings, backends)?,
        heartbeats: backends.table(settings.text("TABLE")?),
        bucket: bucket.into(),
        uploads: backends.files(bucket),
        reports: Reports::new(settings, backends)?,
        lines: backends.stream(settings.text("LINE_STREAM")?),
        strict: settings.flag("STRICT")?,
        batch_lines: crate::batch_lines(settings)?,
    }))
}

struct Intake {
    store: Store,
    heartbeats: Arc<dyn Table>,
    bucket: String,
    uploads: Arc<dyn Files>,
    reports: Reports,
    lines: Arc<dyn Stream>,
    strict: bool,
    batch_lines: usize,
}

#[async_trait]
impl Function for Intake {
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let uploads = match event::uploads(event)? {
            None => self.store.open_uploads().await?,
            Some(uploads) => {
                for upload in &uploads {
                    if matches!(&upload.source, Source::S3 { bucket, .. } if *bucket != self.bucket)
                    {
                        return Err(Fault::bad_input(format_args!(
                            "the event is not about the bucket {}",
                            self.bucket
                        )));
                    }
                    self.store.open(invocation, upload).await?;
                }
                uploads
            }
        };
        // An open run cannot be lost, so its faults do not fail the invocation: that is kept for an event that could be.
        let mut endings = BTreeMap::new();
        for upload in &uploads {
            endings.insert(
                &upload.run,
                Ending::report(
                    invocation,
                    &upload.run,
                    self.work_on(invocation, upload).await,
                ),
            );
        }
        json::value(&endings)
    }
}

impl Intake {
    async fn work_on(&self, invocation: &Invocation, upload: &Upload) -> Result<Worked, Fault> {
        invocation.proceed()?;
        let Source::S3 { key, tag, size, .. } = &upload.source else {
            return Ok(Worked::Done);
        };
        if self.store.progress(&upload.run).await?.phase > Phase::Sending {
            return Ok(Worked::Done);
        }
        let Some(mut leased) = self.store.lease_run(invocation, upload).await? else {
            return Ok(Worked::Busy);
        };
        let object = StoredFile {
            files: &*self.uploads,
            name: &upload.file,
            key,
            tag,
            size: *size,
        };
        let worked = async {
            if leased.progress.phase == Phase::Checking {
                self.check(invocation, upload, object, &mut leased).await?;
            }
            if leased.progress.phase == Phase::Sending {
                self.send(invocation, upload, object, &mut leased).await?;
            }
            Ok(())
        };
        let worked = worked.await;
        leased.finish(invocation, worked).await?;
        Ok(Worked::Done)
    }

    async fn check(
        &self,
        invocation: &Invocation,
        upload: &Upload,
        object: StoredFile<'_>,
        leased: &mut LeasedRun,
    ) -> Result<(), Fault> {
        let progress = &mut leased.progress;
        progress.strict = self.strict;
        self.store.admit(upload, progress).await?;
        let mut problems = Vec::from_iter(progress.reason.clone().map(|message| Problem {
            line: None,
            message,
        }));
        if problems.is_empty() {
            let mut reading = Reading::new(object, self.strict);
            while reading.next_line(invocation).await?.is_some() {}
            match reading.findings() {
                None => progress.end(Verdict::Superseded, REPLACED),
                Some(findings) if findings.accepted() => {
                    progress.phase = Phase::Sending;
                    progress.total = findings.rows;
                    progress.reports.extend(
                        self.reports
                            .list(upload, "warnings", &findings.warnings.summary())
                            .await?,
                    );
                }
                Some(Findings {
                    problems: found, ..
                }) => {
                    problems = found.summary();
                    let reason = format!(
                        "Format du fichier incorrect. Problems: {}. The first: {}",
                        found.count, problems[0]
                    );
                    progress.end(Verdict::Refused, reason);
                }
            }
        }
        progress
            .reports
            .extend(self.reports.list(upload, "bad", &problems).await?);
        leased.advance(invocation).await
    }

    /// Lines that an earlier invocation sent are read past, since a line's place in the bytes depends on all before it.
    async fn send(
        &self,
        invocation: &Invocation,
        upload: &Upload,
        object: StoredFile<'_>,
        leased: &mut LeasedRun,
    ) -> Result<(), Fault> {
        self.yield_to_matcher(invocation, leased).await?;
        let file = leased.progress.admitted()?.0.file();
        let total = leased.progress.total;
        let mut reading = Reading::new(object, leased.progress.strict);
        let mut batch = Vec::new();
        let mut bytes = 0;
        for index in 0..total {
            let Some(line) = reading.next_line(invocation).await? else {
                leased.progress.end(Verdict::Superseded, REPLACED);
                return leased.advance(invocation).await;
            };
            if index < leased.progress.sent {
                continue;
            }
            let message = LineMessage {
                run: Some(upload.run.clone()),
                index,
                total,
                line,
            }
            .encode();
            bytes += message.len();
            batch.push(Entry::new(format!("{file}_{}", index + 2), message)?);
            if batch.len() == self.batch_lines || bytes >= BATCH_BYTES || index + 1 == total {
                invocation.proceed()?;
                publish(invocation, &*self.lines, &batch).await?;
                invocation.metrics.count("Sent", batch.len());
                batch = Vec::new();
                bytes = 0;
                leased.progress.sent = index + 1;
                if leased.progress.sent == total {
                    leased.progress.phase = Phase::Matching;
                }
                leased.advance(invocation).await?;
                if leased.progress.phase == Phase::Sending {
                    self.yield_to_matcher(invocation, leased).await?;
                }
            }
        }
        Ok(())
    }

    /// Pauses the run while the matcher is behind. Sudoc can need longer for the lines than the stream keeps them.
    async fn yield_to_matcher(
        &self,
        invocation: &Invocation,
        leased: &mut LeasedRun,
    ) -> Result<(), Fault> {
        let behind = Behind::among(
            &[MATCHER],
            &Heartbeat::all(&*self.heartbeats).await?,
            invocation.now(),
        );
        let Some(behind) = behind else {
            return if leased.progress.waiting.take().is_some() {
                leased.save().await
            } else {
                Ok(())
            };
        };
        leased.progress.waiting = Some(behind.to_string());
        // Waiting for a matcher that is getting on is not a stall.
        if behind.failing {
            leased.save().await?
        } else {
            leased.advance(invocation).await?
        }
        Err(Fault::waiting(behind))
    }
}
