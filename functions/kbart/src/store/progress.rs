//! How far a run is, and how it ended.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::Fault;

use super::Provider;
use crate::choose::{Class, Destination, Outcome};
use crate::line::{Column, Line};
use crate::name::Name;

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
    /// Every line is in those of the output streams that are on.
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
        let to_create = |destination| {
            &line[Column::Type] == "monograph" && outcome.destination == Some(destination)
        };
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
    /// The output streams that were off then, or have been since.
    #[serde(default)]
    pub off: [bool; 4],
}

/// A run's cursor.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct RunProgress {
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
    /// Why the intake is holding the rest back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting: Option<String>,
    /// The lines from the first up to the first that has no outcome yet.
    pub matched: Tally,
    /// Set when publishing starts.
    pub publication: Publication,
    /// The lines that are in those of the output streams that are on.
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

impl RunProgress {
    /// Ends the run without publishing. What was matched is still reported.
    pub(crate) fn end(&mut self, verdict: Verdict, reason: impl ToString) {
        self.phase = if self.phase == Phase::Matching {
            Phase::Reporting
        } else {
            Phase::Notifying
        };
        self.verdict = Some(verdict);
        self.reason = Some(reason.to_string());
    }

    pub(crate) fn admitted(&self) -> Result<&(Name, Provider), Fault> {
        self.admitted.as_ref().ok_or_else(|| {
            Fault::misconfigured("the run has got past its checks without a provider")
        })
    }
}
