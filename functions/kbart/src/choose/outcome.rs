//! What becomes of a line.

use serde::{Deserialize, Serialize};

use crate::line::{Column, Line};

/// Keeps a stored line well within a row, however long its cells are.
const MAX_MESSAGE_CHARS: usize = 6_000;

/// The decision on a line, or the error that stood in its way.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    /// The PPN. It is empty for a tie in a forced file.
    pub ppn: Option<String>,
    /// Nothing for a line in error or a bypassed one.
    pub destination: Option<Destination>,
    /// What the line report says of a line without an electronic record.
    pub note: Option<String>,
    /// The error.
    pub error: Option<LineError>,
}

/// What was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Destination {
    /// An electronic record, or a tie in a forced file.
    BestPpnBacon,
    /// Only a print record.
    PrintPpnSudoc,
    /// Nothing.
    NoPpnFoundSudoc,
}

/// Why there is no decision.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LineError {
    /// What it means for the file.
    pub class: Class,
    /// What happened.
    pub kind: Kind,
    /// The same in words.
    pub message: String,
}

/// What an error means for the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    /// It blocks a file that is not forced.
    Search,
    /// The line is published without a PPN.
    Input,
}

/// The kinds of error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// Several electronic records are equally good.
    ElectronicTie,
    /// There are several print records and no electronic one.
    PrintTie,
    /// A look-up by identifier or DOI failed, or a record could not be fetched.
    Service,
    /// The URL was needed, and has no usable host.
    BadUrl,
    /// A record is not UNIMARC XML.
    BadRecord,
    /// The date does not start with a year.
    BadYear,
    /// The search by date, author and title failed.
    DatFailure,
}

impl LineError {
    /// `what` happened to `line`.
    pub(super) fn new(kind: Kind, what: &str, line: &Line) -> Self {
        use Column::*;
        let mut message = format!(
            "{what} [ publication title : {} / publication_type : {}",
            &line[Title], &line[Type]
        );
        for column in [
            OnlineId, PrintId, OnlineDate, PrintDate, FirstDate, LastDate, Url,
        ] {
            if !line[column].is_empty() {
                message += &format!(" / {} : {}", column.name(), &line[column]);
            }
        }
        message += if kind == Kind::PrintTie { " ] " } else { " ]" };
        let class = match kind {
            Kind::ElectronicTie | Kind::PrintTie | Kind::Service => Class::Search,
            Kind::BadUrl | Kind::BadRecord | Kind::BadYear | Kind::DatFailure => Class::Input,
        };
        Self {
            class,
            kind,
            message: message.chars().take(MAX_MESSAGE_CHARS).collect(),
        }
    }
}

impl Outcome {
    /// The line has this electronic record.
    pub fn best(ppn: &str) -> Self {
        Self {
            ppn: Some(ppn.into()),
            destination: Some(Destination::BestPpnBacon),
            ..Self::default()
        }
    }

    /// The outcome of a line that is not scored, because it has a PPN or its file is bypassed.
    pub fn unscored(line: &Line, bypassed: bool) -> Option<Self> {
        line.ppn
            .as_deref()
            .filter(|_| line.has_ppn())
            .map(Self::best)
            .or_else(|| bypassed.then(Self::default))
    }

    /// The PPN that is published with the line. A print record's is not.
    pub fn best_ppn(&self) -> Option<&str> {
        self.ppn
            .as_deref()
            .filter(|_| self.destination == Some(Destination::BestPpnBacon))
    }

    /// `ELECTRONIQUE` or `IMPRIME`, if there is a PPN.
    pub fn support(&self) -> Option<&'static str> {
        let support = if self.best_ppn().is_some() {
            "ELECTRONIQUE"
        } else {
            "IMPRIME"
        };
        self.ppn
            .as_ref()
            .filter(|ppn| !ppn.is_empty())
            .map(|_| support)
    }

    /// Whether it has an error of that class.
    pub fn failed(&self, class: Class) -> bool {
        self.error
            .as_ref()
            .is_some_and(|error| error.class == class)
    }

    /// What someone should look at: an error, or a tie that was let through.
    pub fn complaint(&self) -> Option<&str> {
        let tie = self.note.as_deref().filter(|_| self.best_ppn() == Some(""));
        self.error
            .as_ref()
            .map(|error| error.message.as_str())
            .or(tie)
    }
}
