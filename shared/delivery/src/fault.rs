//! The one vocabulary for everything that is not success.

use std::fmt;

/// Why something did not go through. [`crate::batch::decide`] says what follows from it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FaultKind {
    /// The other side is down or throttling.
    Outage,
    /// The request left and no reply came, so it may still take effect.
    NoAnswer,
    /// Our credentials were not accepted.
    Denied,
    /// An address, a setting or stored data is wrong, and someone has to act.
    Misconfigured,
    /// The invocation's time is used up.
    OutOfTime,
    /// Bulk work is held back, because the function that reads its stream is behind.
    Waiting,
    /// An operator, or a later worker, has changed the cursor under us.
    Fenced,
    /// Turned down, perhaps for a record's sake and perhaps not. [`crate::batch`] finds out.
    SuspectInput,
    /// The input is certainly at fault.
    BadInput,
}

#[allow(non_upper_case_globals)]
impl FaultKind {
    /// The earlier name of [`FaultKind::SuspectInput`].
    #[deprecated = "renamed to `SuspectInput`"]
    pub const Refused: Self = Self::SuspectInput;
    /// The earlier name of [`FaultKind::BadInput`].
    #[deprecated = "renamed to `BadInput`"]
    pub const Rejected: Self = Self::BadInput;
}

impl fmt::Debug for FaultKind {
    // These are Lambda's `errorType` and a log line's `kind`, which users' filters match.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Outage => "Outage",
            Self::NoAnswer => "NoAnswer",
            Self::Denied => "Denied",
            Self::Misconfigured => "Misconfigured",
            Self::OutOfTime => "OutOfTime",
            Self::Waiting => "Waiting",
            Self::Fenced => "Fenced",
            Self::SuspectInput => "Refused",
            Self::BadInput => "Rejected",
        })
    }
}

/// Which request a fault is about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    /// The server had the request itself, and failed it for a reason other than being busy.
    Request,
    /// The server failed the login that came before it.
    Login,
    /// Anything else: no connection, 429 or 503, AWS, or our own settings.
    #[default]
    Elsewhere,
}

/// A failure, with a reason that is safe to log.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Fault {
    /// What to do about it.
    pub kind: FaultKind,
    /// Our own words. Never holds a secret or a record's content.
    pub reason: String,
    /// The other side's words. They can quote a record, so they are stored with a parked record and never logged.
    pub detail: Option<String>,
    /// Which request it is about.
    pub origin: Origin,
}

const MAX_REASON_CHARS: usize = 1_000;
const MAX_DETAIL_CHARS: usize = 2_000;

impl Fault {
    /// A fault of the given kind.
    pub fn new(kind: FaultKind, reason: impl fmt::Display) -> Self {
        Self {
            kind,
            reason: reason.to_string().chars().take(MAX_REASON_CHARS).collect(),
            detail: None,
            origin: Origin::Elsewhere,
        }
    }

    /// See [`FaultKind::Outage`].
    pub fn outage(reason: impl fmt::Display) -> Self {
        Self::new(FaultKind::Outage, reason)
    }

    /// See [`FaultKind::Misconfigured`].
    pub fn misconfigured(reason: impl fmt::Display) -> Self {
        Self::new(FaultKind::Misconfigured, reason)
    }

    /// See [`FaultKind::SuspectInput`].
    pub fn suspect_input(reason: impl fmt::Display) -> Self {
        Self::new(FaultKind::SuspectInput, reason)
    }

    /// See [`FaultKind::BadInput`].
    pub fn bad_input(reason: impl fmt::Display) -> Self {
        Self::new(FaultKind::BadInput, reason)
    }

    /// The earlier name of [`Fault::suspect_input`].
    #[deprecated = "renamed to `suspect_input`"]
    pub fn refused(reason: impl fmt::Display) -> Self {
        Self::suspect_input(reason)
    }

    /// The earlier name of [`Fault::bad_input`].
    #[deprecated = "renamed to `bad_input`"]
    pub fn rejected(reason: impl fmt::Display) -> Self {
        Self::bad_input(reason)
    }

    /// See [`FaultKind::OutOfTime`].
    pub fn out_of_time() -> Self {
        Self::new(FaultKind::OutOfTime, "the invocation's time is used up")
    }

    /// See [`FaultKind::Waiting`].
    pub fn waiting(reason: impl fmt::Display) -> Self {
        Self::new(FaultKind::Waiting, reason)
    }

    /// Adds words that must stay out of logs.
    pub fn with_detail(mut self, detail: impl fmt::Display) -> Self {
        self.detail = Some(detail.to_string().chars().take(MAX_DETAIL_CHARS).collect());
        self
    }

    /// The same fault, classed differently.
    pub fn classed(mut self, kind: FaultKind) -> Self {
        self.kind = kind;
        self
    }

    /// The same fault, with another origin.
    pub fn caused_by(mut self, origin: Origin) -> Self {
        self.origin = origin;
        self
    }

    /// Whether a request with other records, or fewer, might have gone through. One record can draw a 502 from a
    /// function that it crashes, or a 403 from a firewall.
    pub fn may_depend_on_request(&self) -> bool {
        use FaultKind::{BadInput, NoAnswer, SuspectInput};
        self.origin == Origin::Request || matches!(self.kind, BadInput | SuspectInput | NoAnswer)
    }

    /// This fault, unless time ran out while `cause` was being retried. A pause is for work that was going well.
    pub fn or_cause(self, cause: Option<Self>) -> Self {
        cause
            .filter(|_| self.kind == FaultKind::OutOfTime)
            .unwrap_or(self)
    }

    /// Whether this is an orderly stop, from which the next tick resumes, and so no cause for alarm.
    pub fn is_pause(&self) -> bool {
        matches!(
            self.kind,
            FaultKind::OutOfTime | FaultKind::Waiting | FaultKind::Fenced
        )
    }
}

impl fmt::Debug for Fault {
    // Leaves `detail` out, so that no way of printing a fault can leak it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.reason)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn printing_a_fault_never_shows_its_detail() {
        let fault = Fault::suspect_input("HTTP 500").with_detail("patron 1234567");
        assert_eq!(
            format!("{fault} / {fault:?}"),
            "HTTP 500 / Refused: HTTP 500"
        );
    }
}
