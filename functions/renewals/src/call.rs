//! A call that may have reached FOLIO, and what the stored loan says became of it.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::folio::{Answer, Loan};
use crate::outcome::{Baseline, Ended, ErrorOutcome, List, Outcome};

/// Stored before the call is made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Call {
    pub loan: Uuid,
    pub item: Uuid,
    pub user: Uuid,
    pub baseline: Baseline,
    /// Whether an earlier call got a 401 and changed nothing.
    pub second_try: bool,
    /// When FOLIO is taken to have stopped working on it.
    pub settles_at: Timestamp,
    /// Absent while the call is out, and after a crash unless it was stored.
    pub answer: Option<Answer>,
}

pub(crate) enum Settlement {
    Ended(Box<Ended>),
    /// Too early to say.
    InDoubt,
    /// The token was refused and the loan is unchanged, so the call may be made once more.
    Again,
}

impl Call {
    /// Whether FOLIO may be at work on it with nobody listening.
    pub fn may_be_running(&self, now: Timestamp) -> bool {
        now < self.settles_at
            && matches!(
                self.answer,
                None | Some(
                    Answer::Silence
                        | Answer::Other {
                            status: 408 | 502 | 504,
                            ..
                        }
                )
            )
    }

    /// Whether the answer is just what the intent foretold. Storing it would cost a write, and tell whoever comes after
    /// a crash no more than the loan does.
    pub fn went_as_intended(&self) -> bool {
        self.answer
            == Some(Answer::Renewed {
                loan: self.loan,
                count: self.baseline.renewal_count.saturating_add(1),
            })
    }

    /// Whether the answer says neither "renewed" nor "refused", as when the route itself is down.
    pub fn has_unclear_answer(&self) -> bool {
        matches!(self.answer, Some(Answer::Silence | Answer::Other { .. })) && !self.was_forbidden()
    }

    pub fn was_forbidden(&self) -> bool {
        matches!(self.answer, Some(Answer::Other { status: 403, .. }))
    }

    /// The loan to read. FOLIO renews whichever is open, which can be a newer one than the baseline's.
    pub fn loan_to_read(&self) -> Uuid {
        match self.answer {
            Some(Answer::Renewed { loan, .. }) => loan,
            _ => self.loan,
        }
    }

    fn identify(&self, entry: Outcome) -> Outcome {
        Outcome {
            id: Some(self.loan_to_read()),
            item_id: Some(self.item),
            user_id: Some(self.user),
            ..entry
        }
    }

    /// The end of a call whose answer shows that FOLIO stopped before writing anything.
    pub fn refused(&self, entry: Outcome) -> Option<Ended> {
        let outcome = self.identify(entry);
        match self.answer.as_ref()? {
            Answer::Refused { errors } => Some(outcome.failure(errors.clone())),
            Answer::NoOpenLoan => Some(outcome.no_open_loan()),
            Answer::Crossed { .. } => Some(self.error(
                outcome,
                ErrorOutcome::NotSaved,
                "FOLIO mistook the call for someone else's override",
            )),
            _ => None,
        }
    }

    /// Judges by `stored`, which was asked for at `read_at` and is absent if it could not be read.
    pub fn settle(&self, entry: Outcome, stored: Option<&Loan>, read_at: Timestamp) -> Settlement {
        let outcome = self.identify(entry);
        let wanted = match self.answer {
            Some(Answer::Renewed { loan, count }) if loan != self.loan => count,
            // Staff may have renewed since the baseline, and that must not pass for our save: after a baseline of 2
            // and an answer of 4, a stored 3 is theirs.
            Some(Answer::Renewed { count, .. }) => {
                count.max(self.baseline.renewal_count.saturating_add(1))
            }
            _ => self.baseline.renewal_count.saturating_add(1),
        };
        let not_saved = |why: &str| self.error(outcome.clone(), ErrorOutcome::NotSaved, why);
        let ended = match (stored, &self.answer) {
            (Some(loan), _) if loan.count() >= wanted => self.success(outcome, loan),
            (Some(_), Some(Answer::Renewed { .. })) => {
                not_saved("FOLIO answered 200, and did not save the loan")
            }
            (Some(_), Some(Answer::Other { status: 401, .. })) if !self.second_try => {
                return Settlement::Again;
            }
            (
                Some(_),
                Some(Answer::Other {
                    status: status @ (401 | 403),
                    ..
                }),
            ) => not_saved(&format!(
                "FOLIO answered {status}, and the loan is unchanged"
            )),
            _ if read_at < self.settles_at => return Settlement::InDoubt,
            (Some(_), _) => self.error(
                outcome,
                ErrorOutcome::Unknown,
                &format!("{}, and the loan is unchanged", self.heard()),
            ),
            (None, _) => self.error(
                outcome,
                ErrorOutcome::Unknown,
                &format!("{}, and the loan cannot be read", self.heard()),
            ),
        };
        Settlement::Ended(Box::new(ended))
    }

    fn heard(&self) -> String {
        match &self.answer {
            None => "The worker stopped before it had stored FOLIO's answer".into(),
            Some(Answer::Other { status, .. }) => format!("FOLIO answered {status}"),
            Some(Answer::Renewed { .. }) => "FOLIO answered 200".into(),
            Some(_) => "FOLIO's answer did not arrive".into(),
        }
    }

    fn success(&self, outcome: Outcome, loan: &Loan) -> Ended {
        let warning = matches!(self.answer, Some(Answer::Other { status: 300.., .. })).then(|| {
            format!(
                "{} although the loan was saved, so fines and notices may be missing",
                self.heard()
            )
        });
        let outcome = Outcome {
            due_date: loan.due_date.clone(),
            renewal_count: Some(loan.count()),
            recovered: !matches!(self.answer, Some(Answer::Renewed { .. })),
            warning,
            ..outcome
        };
        Ended {
            list: List::Success,
            outcome,
        }
    }

    fn error(&self, outcome: Outcome, kind: ErrorOutcome, why: &str) -> Ended {
        let errors = match &self.answer {
            Some(Answer::Other { errors, .. } | Answer::Crossed { errors }) => errors.clone(),
            _ => Vec::new(),
        };
        Outcome {
            baseline: Some(self.baseline.clone()),
            errors,
            ..outcome
        }
        .error(kind, why)
    }
}
