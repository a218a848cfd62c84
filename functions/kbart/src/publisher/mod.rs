//! The publisher: the barrier, and everything behind it.
//!
//! On each tick it counts the outcomes of every open run, from where it stopped up to the first that is missing.
//! Only a run with none missing is published. No counter is ever incremented in place, so no repeat can upset a total.

pub mod avro;
mod notices;
pub(crate) mod output;
pub(crate) mod reports;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::TryStreamExt;
use serde_json::Value;
use shelfstream_delivery::cursor::{Ending, Worked};
use shelfstream_delivery::notice::Topic;
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings, json};

use self::output::Output;
use self::reports::Reports;
use crate::store::{
    Claim, LeasedRun, Phase, Publication, RunProgress, Scored, Source, Store, Tally, Upload,
    Verdict,
};

const BATCH_BYTES: usize = 1 << 20;
const COUNTED_PER_CHECKPOINT: usize = 10_000;
/// A day more than the line stream keeps a record.
const ABANDON_AFTER: Duration = Duration::from_secs(8 * 86_400);

/// Builds the publisher.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    Ok(Box::new(Publisher {
        store: Store::new(settings, backends)?,
        output: Output::new(settings, backends)?,
        reports: Reports::new(settings, backends)?,
        topic: backends.topic(settings.text("NOTICE_TOPIC")?),
        first_package_id: settings.number("FIRST_PACKAGE_ID", 1, 1..=i32::MAX as usize)? as i32,
        stall_after: settings.seconds("STALL_SECONDS", 1_800, 60..=604_800)?,
        batch_lines: crate::batch_lines(settings)?,
    }))
}

struct Publisher {
    store: Store,
    output: Output,
    reports: Reports,
    topic: Arc<dyn Topic>,
    first_package_id: i32,
    stall_after: Duration,
    batch_lines: usize,
}

#[async_trait]
impl Function for Publisher {
    async fn invoke(&self, _tick: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let mut endings = BTreeMap::new();
        for upload in self.store.open_uploads().await? {
            invocation
                .metrics
                .longest("Lag", invocation.since(upload.received));
            let ending = Ending::report(
                invocation,
                &upload.run,
                self.work_on(invocation, &upload).await,
            );
            endings.insert(upload.run, ending);
        }
        Ending::raise(endings.iter().map(|(id, ending)| (id.as_str(), ending)))?;
        json::value(&endings)
    }
}

fn expired() -> Fault {
    Fault::misconfigured(
        "outcomes that were counted are gone from the table, which keeps them for 30 days",
    )
}

impl Publisher {
    async fn work_on(&self, invocation: &Invocation, upload: &Upload) -> Result<Worked, Fault> {
        invocation.proceed()?;
        let seen = self.store.progress(&upload.run).await?;
        if seen.phase < Phase::Matching
            && (seen.stalled || idle(invocation, upload, &seen) < self.stall_after)
        {
            // It is the intake's, whom a lease of ours would only turn away.
            if seen.stalled {
                invocation.metrics.count("Stalled", 1);
            }
            return Ok(Worked::Busy);
        }
        let Some(mut leased) = self.store.lease_run(invocation, upload).await? else {
            return Ok(Worked::Busy);
        };
        let worked = self.work(invocation, upload, &mut leased).await;
        leased.revert();
        let watched = self
            .watch(invocation, upload, &mut leased, worked.as_ref().err())
            .await;
        leased.finish(invocation, worked.and(watched)).await?;
        Ok(Worked::Done)
    }

    async fn work(
        &self,
        invocation: &Invocation,
        upload: &Upload,
        leased: &mut LeasedRun,
    ) -> Result<(), Fault> {
        if leased.progress.phase == Phase::Matching {
            self.count(invocation, upload, leased).await?;
            if leased.progress.matched.lines == leased.progress.total {
                self.decide(invocation, upload, leased).await?;
            } else {
                self.give_up_if_hopeless(invocation, upload, leased).await?;
            }
        }
        while leased.progress.phase == Phase::Publishing {
            self.publish_batch(invocation, upload, leased).await?;
        }
        if leased.progress.phase == Phase::Reporting {
            self.reports
                .write(invocation, &self.store, upload, leased)
                .await?;
            leased.progress.phase = Phase::Notifying;
            leased.advance(invocation).await?;
        }
        if leased.progress.phase == Phase::Notifying {
            self.topic
                .notify(&notices::ended(
                    upload,
                    &leased.progress,
                    &self.reports.bucket,
                ))
                .await?;
            leased.progress.phase = Phase::Done;
            leased.advance(invocation).await?;
            let published = leased.progress.verdict == Some(Verdict::Published);
            invocation.metrics.count(
                if published {
                    "FilesPublished"
                } else {
                    "FilesNotPublished"
                },
                1,
            );
            tracing::info!(run = upload.run, verdict = ?leased.progress.verdict, "file ended");
        }
        if leased.progress.phase == Phase::Done {
            self.store.close(upload).await?;
        }
        Ok(())
    }

    async fn count(
        &self,
        invocation: &Invocation,
        upload: &Upload,
        leased: &mut LeasedRun,
    ) -> Result<(), Fault> {
        let start = leased.progress.matched.lines;
        let mut lines = self.store.lines(&upload.run, start..leased.progress.total);
        while let Some(scored) = lines
            .try_next()
            .await?
            .filter(|scored| scored.index == leased.progress.matched.lines)
        {
            leased.progress.matched.add(&scored.line, &scored.outcome);
            if leased
                .progress
                .matched
                .lines
                .is_multiple_of(COUNTED_PER_CHECKPOINT)
            {
                leased.advance(invocation).await?;
                invocation.proceed()?;
            }
        }
        if leased.progress.matched.lines > start {
            leased.advance(invocation).await
        } else {
            Ok(())
        }
    }

    async fn decide(
        &self,
        invocation: &Invocation,
        upload: &Upload,
        leased: &mut LeasedRun,
    ) -> Result<(), Fault> {
        let name = leased.progress.admitted()?.0.clone();
        let tally = leased.progress.matched;
        if tally.search_errors > 0 && !name.forced() {
            let reason = format!(
                "search errors: {}; correct those lines, or add _FORCE to the name",
                tally.search_errors
            );
            leased.progress.end(Verdict::Blocked, reason);
            return leased.advance(invocation).await;
        }
        let schema_ids = self
            .output
            .schema_ids(invocation, name.bypassed(), tally)
            .await?;
        match self.store.claim(upload, &name).await? {
            Claim::Wait => return Ok(()),
            Claim::Denied(verdict, reason) => leased.progress.end(verdict, reason),
            Claim::Granted => {
                let package_id = self.store.package_id(&name, self.first_package_id).await?;
                leased.progress.phase = Phase::Publishing;
                leased.progress.publication = Publication {
                    package_id,
                    schema_ids,
                    off: self.output.off(),
                };
            }
        }
        leased.advance(invocation).await
    }

    /// Ends a run whose missing lines came as unreadable messages, or can no longer come.
    async fn give_up_if_hopeless(
        &self,
        invocation: &Invocation,
        upload: &Upload,
        leased: &mut LeasedRun,
    ) -> Result<(), Fault> {
        let overdue = idle(invocation, upload, &leased.progress) >= ABANDON_AFTER;
        let unreadable = if let Source::Kafka = upload.source {
            self.store.spoiled(&upload.run).await?
        } else {
            0
        };
        if !overdue && unreadable == 0 {
            return Ok(());
        }
        let mut tally: Tally = leased.progress.matched;
        let total = leased.progress.total;
        let mut lines = self.store.lines(&upload.run, tally.lines..total);
        while let Some(scored) = lines.try_next().await? {
            invocation.proceed()?;
            tally.add(&scored.line, &scored.outcome);
        }
        match total - tally.lines {
            0 => return Ok(()),
            missing if missing <= unreadable => {
                leased.progress.end(
                    Verdict::Blocked,
                    format_args!("unreadable line messages: {unreadable}; they are parked"),
                );
            }
            missing if overdue => {
                leased.progress.end(
                    Verdict::Abandoned,
                    format_args!("lines that never came: {missing}; upload the file again"),
                );
            }
            _ => return Ok(()),
        }
        leased.progress.matched = tally;
        leased.advance(invocation).await
    }

    async fn publish_batch(
        &self,
        invocation: &Invocation,
        upload: &Upload,
        leased: &mut LeasedRun,
    ) -> Result<(), Fault> {
        invocation.proceed()?;
        let start = leased.progress.published.lines;
        let total = leased.progress.total;
        let mut lines = self.store.lines(&upload.run, start..total);
        let mut batch = Vec::<Scored>::new();
        let mut bytes = 0;
        while batch.len() < self.batch_lines.min(total - start) && bytes < BATCH_BYTES {
            let scored = lines
                .try_next()
                .await?
                .filter(|scored| scored.index == start + batch.len())
                .ok_or_else(expired)?;
            bytes += scored.line.weight();
            batch.push(scored);
        }
        self.store
            .offer(
                invocation,
                &upload.run,
                &leased.progress.admitted()?.0,
                &batch,
            )
            .await?;
        self.output
            .send(invocation, &mut leased.progress, &batch)
            .await?;
        invocation.metrics.count("Published", batch.len());
        if leased.progress.published.lines == total {
            leased.progress.phase = Phase::Reporting;
            leased.progress.verdict = Some(Verdict::Published);
        }
        leased.advance(invocation).await
    }

    /// Says once that a run has stopped moving. It stays open, and goes on when the cause is gone.
    async fn watch(
        &self,
        invocation: &Invocation,
        upload: &Upload,
        leased: &mut LeasedRun,
        fault: Option<&Fault>,
    ) -> Result<(), Fault> {
        let idle = idle(invocation, upload, &leased.progress);
        if idle < self.stall_after || leased.progress.phase == Phase::Done {
            return Ok(());
        }
        invocation.metrics.count("Stalled", 1);
        if leased.progress.stalled {
            return Ok(());
        }
        tracing::error!(run = upload.run, phase = ?leased.progress.phase, "file stalled");
        let error = fault
            .map(|fault| fault.reason.clone())
            .or(self.store.last_error(&upload.run).await?);
        self.topic
            .notify(&notices::stalled(
                upload,
                &leased.progress,
                idle.as_secs() / 60,
                error,
            ))
            .await?;
        leased.progress.stalled = true;
        leased.save().await
    }
}

fn idle(invocation: &Invocation, upload: &Upload, progress: &RunProgress) -> Duration {
    invocation.since(progress.moved_at.unwrap_or(upload.received))
}
