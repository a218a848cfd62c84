//! Each upload of a file is a run, with an id and a cursor of its own.

use std::time::Duration;

use futures::{Stream, TryStreamExt};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::cursor::{Cursor, Lease};
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::table::{Key, Query, Row, Write, sortable};
use shelfstream_delivery::{Fault, Invocation};

use super::{Phase, RunProgress, Store, days};

const OPEN: &str = "open";
const UPLOADS: &str = "uploads";
/// How long lines that a stream did not confirm are given to arrive all the same.
const REST: Duration = Duration::from_secs(10);

/// What is known of an upload from the start.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Upload {
    /// The run's id. A repeated event gives the same one.
    pub run: String,
    /// The file's name as it came.
    pub file: String,
    /// When it was uploaded.
    pub received: Timestamp,
    /// Where its lines come from.
    pub source: Source,
}

/// Where an upload's lines come from.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", tag = "kind")]
pub enum Source {
    /// An object.
    S3 {
        /// Its bucket.
        bucket: String,
        /// Its key.
        key: String,
        /// Its ETag.
        tag: String,
        /// Its length.
        size: u64,
    },
    /// ABES's line messages.
    Kafka,
}

impl Upload {
    /// `identity` tells this upload from any other of the same file.
    pub(crate) fn new(file: &str, received: Timestamp, source: Source, identity: &str) -> Self {
        let hash = fingerprint(format!("{file}\n{received}\n{identity}").as_bytes());
        let run = format!("{}-{}", received.strftime("%Y%m%dT%H%M%SZ"), &hash[..12]);
        Self {
            run,
            file: file.into(),
            received,
            source,
        }
    }

    fn sort_key(&self) -> String {
        format!("{}#{}", sortable(self.received), self.run)
    }
}

/// A run whose lease we hold.
pub(crate) struct LeasedRun {
    lease: Lease<RunProgress>,
    /// Changes count once they are saved.
    pub progress: RunProgress,
}

impl LeasedRun {
    /// Stores the progress, as a sign of life.
    pub async fn advance(&mut self, invocation: &Invocation) -> Result<(), Fault> {
        self.progress.moved_at = Some(invocation.now());
        self.progress.stalled = false;
        self.save().await
    }

    pub async fn save(&mut self) -> Result<(), Fault> {
        self.lease.checkpoint(self.progress.clone()).await
    }

    /// Forgets changes that were not saved.
    pub fn revert(&mut self) {
        self.progress = self.lease.state().clone();
    }

    /// Gives the lease back, and passes `worked` on. A run that failed while publishing rests first, or its late lines
    /// could land after those of the next version.
    pub async fn finish(
        self,
        invocation: &Invocation,
        worked: Result<(), Fault>,
    ) -> Result<(), Fault> {
        let unconfirmed = worked.is_err() && self.lease.state().phase == Phase::Publishing;
        let rest = if unconfirmed { REST } else { Duration::ZERO };
        self.lease.finish_after(invocation, worked, rest).await
    }
}

impl Store {
    fn cursor(&self, run: &str) -> Cursor<RunProgress> {
        Cursor::new(self.table.clone(), &format!("run#{run}"))
    }

    /// From here on the scheduled functions see the upload through. Doing it twice is harmless.
    pub(crate) async fn open(&self, invocation: &Invocation, upload: &Upload) -> Result<(), Fault> {
        let row = |partition| Row::of(Key::new(partition, upload.sort_key()), upload);
        // In this order, so that no run goes on that `status` and `trace` do not know of.
        self.table
            .put(row(UPLOADS)?.expiring(invocation.now(), days(400)))
            .await?;
        self.table.put(row(OPEN)?).await
    }

    pub(crate) async fn close(&self, upload: &Upload) -> Result<(), Fault> {
        self.table
            .write_many(vec![Write::Delete(Key::new(OPEN, upload.sort_key()))])
            .await
    }

    /// The uploads that are not done, oldest first.
    pub async fn open_uploads(&self) -> Result<Vec<Upload>, Fault> {
        self.table.documents(Query::partition(OPEN)).await
    }

    /// The uploads of the last 400 days, newest first.
    pub fn uploads(&self) -> impl Stream<Item = Result<Upload, Fault>> + Send + '_ {
        self.table
            .rows(Query {
                descending: true,
                page_size: Some(100),
                ..Query::partition(UPLOADS)
            })
            .and_then(|row| async move { row.document() })
    }

    /// How far a run is.
    pub async fn progress(&self, run: &str) -> Result<RunProgress, Fault> {
        Ok(self.cursor(run).read().await?.state)
    }

    /// Why the last work on a run failed, if any has since it last moved.
    pub(crate) async fn last_error(&self, run: &str) -> Result<Option<String>, Fault> {
        let stored = self.cursor(run).read().await?;
        Ok(stored
            .last_error
            .filter(|(at, _)| Some(*at) >= stored.state.moved_at)
            .map(|(_, reason)| reason))
    }

    pub(crate) async fn lease_run(
        &self,
        invocation: &Invocation,
        upload: &Upload,
    ) -> Result<Option<LeasedRun>, Fault> {
        let lease = self.cursor(&upload.run).lease(invocation).await?;
        Ok(lease.map(|lease| LeasedRun {
            progress: lease.state().clone(),
            lease,
        }))
    }
}
