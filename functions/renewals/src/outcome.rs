//! How an entry ended.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::batch::{Entry, Name};

/// The three ways an entry can end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum List {
    /// The loan is renewed.
    Success,
    /// The renewal was refused.
    Failure,
    /// Something technical went wrong.
    Error,
}

/// What a technical fault means for the loan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Mishap)]
pub enum ErrorOutcome {
    /// No call was made.
    NotAttempted,
    /// FOLIO finished with the call, and the loan is unchanged.
    NotSaved,
    /// A call may have reached FOLIO, and no renewal could be seen.
    Unknown,
}

/// A loan just before the call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Baseline {
    /// Send it as `expectedRenewalCount` to try again safely.
    pub renewal_count: u32,
    /// As FOLIO wrote it.
    pub due_date: Option<String>,
}

/// One entry's result.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    /// The entry's place in the batch, from 0.
    pub index: usize,
    /// The loan's id, when known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<Uuid>,
    /// The item's id, when known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub item_id: Option<Uuid>,
    /// The item's barcode, if the entry gave it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub item_barcode: Option<String>,
    /// The id of the borrower that the entry named, when known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_id: Option<Uuid>,
    /// A success's due date, as stored in FOLIO.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub due_date: Option<String>,
    /// A success's count, as stored in FOLIO.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renewal_count: Option<u32>,
    /// Set on a success that FOLIO's answer did not report, and the stored loan showed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub recovered: bool,
    /// For a recovered success, the FOLIO user that the loan's history credits with the renewal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renewed_by: Option<Uuid>,
    /// What may be missing from a success.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// Set on every error.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outcome: Option<ErrorOutcome>,
    /// Set on every error: whether the entry can be sent again as it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retryable: Option<bool>,
    /// Set on an error that followed a call, and where another entry or batch came first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baseline: Option<Baseline>,
    /// An error's cause.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// FOLIO's errors, unchanged, or the pre-check's in the same form.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<Object>)]
    pub errors: Vec<Value>,
}

/// An outcome, and the list that it belongs in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ended {
    pub list: List,
    pub outcome: Outcome,
}

impl Outcome {
    /// What the entry itself says.
    pub(crate) fn of(index: usize, entry: &Entry) -> Self {
        let mut outcome = Self {
            index,
            ..Self::default()
        };
        match &entry.item {
            Name::Id(id) => outcome.item_id = Some(*id),
            Name::Barcode(barcode) => outcome.item_barcode = Some(barcode.clone()),
        }
        if let Name::Id(id) = entry.user {
            outcome.user_id = Some(id);
        }
        outcome
    }

    pub(crate) fn failure(self, errors: Vec<Value>) -> Ended {
        Ended {
            list: List::Failure,
            outcome: Self { errors, ..self },
        }
    }

    /// A failure in our own words.
    pub(crate) fn refusal(self, code: &str, message: impl Into<String>) -> Ended {
        self.failure(vec![
            json!({"message": message.into(), "code": code, "parameters": []}),
        ])
    }

    pub(crate) fn no_open_loan(self) -> Ended {
        self.refusal("NO_OPEN_LOAN", "The item has no open loan")
    }

    pub(crate) fn error(self, kind: ErrorOutcome, message: impl Into<String>) -> Ended {
        let retryable = Some(kind != ErrorOutcome::Unknown);
        let message = Some(message.into());
        Ended {
            list: List::Error,
            outcome: Self {
                outcome: Some(kind),
                retryable,
                message,
                ..self
            },
        }
    }
}
