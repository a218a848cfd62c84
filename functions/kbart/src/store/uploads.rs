//! Each upload of a file is a run, with an id and a cursor of its own.

use std::time::Duration;

use futures::{Stream, TryStreamExt};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::cursor::{Cursor, Lease};
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::table::{Key, Query, Row, Write, sortable};
use shelfstream_delivery::{Fault, Run};

use super::{Provider, Store, days};
use crate::choose::{Class, Destination, Outcome};
use crate::line::{Column, Line};
use crate::name::Name;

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

/// Where a run is. It only moves forward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Phase {
    /// The file is being checked.
    #[default]
    Checking,
    /// Its lines are being sent to the matcher.
    Sending,
    /// Some of their outcomes are missing.
    Matching,
    /// They are being sent to the output streams.
    Publishing,
    /// The reports are being written.
    Reporting,
    /// Only the notice is left.
    Notifying,
    /// It is over.
    Done,
}

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Verdict {
    /// Every line is in the output streams.
    Published,
    /// It has search errors, or unreadable line messages.
    Blocked,
    /// The file, its name, its provider or its date is at fault.
    Refused,
    /// A later upload has taken its place.
    Superseded,
    /// Lines were missing for longer than a stream keeps them.
    Abandoned,
}

/// Counts of lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tally {
    /// All of them.
    pub lines: usize,
    /// Those with a PPN.
    pub with_ppn: usize,
    /// Those with an input error.
    pub input_errors: usize,
    /// Those with a search error.
    pub search_errors: usize,
    /// Those in the error list: both kinds of error, and ties that were let through.
    pub complaints: usize,
    /// Monographs with only a print record.
    pub from_print: usize,
    /// Monographs with no record.
    pub from_nothing: usize,
}

impl Tally {
    /// Counts a line.
    pub fn add(&mut self, line: &Line, outcome: &Outcome) {
        let to_create = |destination| &line[Column::Type] == "monograph" && outcome.destination == Some(destination);
        self.lines += 1;
        self.with_ppn += usize::from(outcome.best_ppn().is_some_and(|ppn| !ppn.is_empty()));
        self.input_errors += usize::from(outcome.failed(Class::Input));
        self.search_errors += usize::from(outcome.failed(Class::Search));
        self.complaints += usize::from(outcome.complaint().is_some());
        self.from_print += usize::from(to_create(Destination::PrintPpnSudoc));
        self.from_nothing += usize::from(to_create(Destination::NoPpnFoundSudoc));
    }
}

/// What is fixed when publishing starts, so that a line that is sent again is the same bytes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Publication {
    /// `ID_PROVIDER_PACKAGE`.
    pub package_id: i32,
    /// The schema id for each output stream.
    pub schema_ids: [u32; 4],
}

/// A run's cursor.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Progress {
    /// Where it is.
    pub phase: Phase,
    /// What the name says, and the provider as it was then, once the file is admitted.
    pub admitted: Option<(Name, Provider)>,
    /// The run of the version before, whose PPNs may be reused.
    pub previous: Option<String>,
    /// Whether it is read by ABES's rules. Both readings must agree, even if the setting changes between them.
    pub strict: bool,
    /// Its data rows.
    pub total: usize,
    /// How many of them are in the line stream.
    pub sent: usize,
    /// The lines from the first up to the first that has no outcome yet.
    pub matched: Tally,
    /// Set when publishing starts.
    pub publication: Publication,
    /// The lines that are in the output streams.
    pub published: Tally,
    /// The keys of its reports so far.
    pub reports: Vec<String>,
    /// How it ended.
    pub verdict: Option<Verdict>,
    /// Why, unless it was published.
    pub reason: Option<String>,
    /// When it last moved.
    pub moved_at: Option<Timestamp>,
    /// Whether it has been reported as stalled since then.
    pub stalled: bool,
}

impl Progress {
    /// Ends the run without publishing. What was matched is still reported.
    pub(crate) fn end(&mut self, verdict: Verdict, reason: impl ToString) {
        self.phase = if self.phase == Phase::Matching { Phase::Reporting } else { Phase::Notifying };
        (self.verdict, self.reason) = (Some(verdict), Some(reason.to_string()));
    }

    pub(crate) fn admitted(&self) -> Result<&(Name, Provider), Fault> {
        self.admitted.as_ref().ok_or_else(|| Fault::misconfigured("the run has got past its checks without a provider"))
    }
}

impl Upload {
    /// `identity` tells this upload from any other of the same file.
    pub(crate) fn new(file: &str, received: Timestamp, source: Source, identity: &str) -> Self {
        let hash = fingerprint(format!("{file}\n{received}\n{identity}").as_bytes());
        let run = format!("{}-{}", received.strftime("%Y%m%dT%H%M%SZ"), &hash[..12]);
        Self { run, file: file.into(), received, source }
    }

    fn sort_key(&self) -> String {
        format!("{}#{}", sortable(self.received), self.run)
    }
}

/// A run whose lease we hold.
pub(crate) struct Held {
    lease: Lease<Progress>,
    /// Changes count once they are saved.
    pub progress: Progress,
}

impl Held {
    /// Stores the progress, as a sign of life.
    pub async fn advance(&mut self, run: &Run) -> Result<(), Fault> {
        (self.progress.moved_at, self.progress.stalled) = (Some(run.now()), false);
        self.save().await
    }

    pub async fn save(&mut self) -> Result<(), Fault> {
        self.lease.checkpoint(self.progress.clone()).await
    }

    /// Forgets changes that were not saved.
    pub fn revert(&mut self) {
        self.progress = self.lease.state().clone();
    }

    /// A run that failed while publishing rests first, or its late lines could land after those of the next version.
    pub async fn release(self, run: &Run, worked: Result<(), Fault>) -> Result<bool, Fault> {
        let unconfirmed = worked.is_err() && self.lease.state().phase == Phase::Publishing;
        let released = self.lease.release_after(run, &worked, if unconfirmed { REST } else { Duration::ZERO }).await;
        worked.and(released).map(|()| true)
    }
}

impl Store {
    fn cursor(&self, run: &str) -> Cursor<Progress> {
        Cursor::new(self.table.clone(), &format!("run#{run}"))
    }

    /// From here on the scheduled functions see the upload through. Doing it twice is harmless.
    pub(crate) async fn open(&self, run: &Run, upload: &Upload) -> Result<(), Fault> {
        let row = |partition| Row::of(Key::new(partition, upload.sort_key()), upload);
        // In this order, so that no run goes on that `status` and `trace` do not know of.
        self.table.put(row(UPLOADS)?.expiring(run.now(), days(400))).await?;
        self.table.put(row(OPEN)?).await
    }

    pub(crate) async fn close(&self, upload: &Upload) -> Result<(), Fault> {
        self.table.write_many(vec![Write::Delete(Key::new(OPEN, upload.sort_key()))]).await
    }

    /// The uploads that are not done, oldest first.
    pub async fn open_uploads(&self) -> Result<Vec<Upload>, Fault> {
        self.table.documents(Query::partition(OPEN)).await
    }

    /// The uploads of the last 400 days, newest first.
    pub fn uploads(&self) -> impl Stream<Item = Result<Upload, Fault>> + Send + '_ {
        self.table
            .rows(Query { descending: true, page_size: Some(100), ..Query::partition(UPLOADS) })
            .and_then(|row| async move { row.document() })
    }

    /// How far a run is.
    pub async fn progress(&self, run: &str) -> Result<Progress, Fault> {
        Ok(self.cursor(run).read().await?.state)
    }

    /// Why the last work on a run failed, if any has since it last moved.
    pub(crate) async fn last_error(&self, run: &str) -> Result<Option<String>, Fault> {
        let stored = self.cursor(run).read().await?;
        Ok(stored.last_error.filter(|(at, _)| Some(*at) >= stored.state.moved_at).map(|(_, reason)| reason))
    }

    pub(crate) async fn hold(&self, run: &Run, upload: &Upload) -> Result<Option<Held>, Fault> {
        let lease = self.cursor(&upload.run).lease(run).await?;
        Ok(lease.map(|lease| Held { progress: lease.state().clone(), lease }))
    }
}
