//! What FOLIO's answer to a renewal does and does not prove.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use shelfstream_delivery::http::Reply;
use uuid::Uuid;

use super::Loan;

/// How much of FOLIO's errors is kept for one entry. A refusal takes some 400 bytes.
const MAX_ERROR_BYTES: usize = 16_000;

/// How the refusals start that come before any write. Released versions send no code with most of them.
const REFUSALS: &[&str] = &[
    "No item with ",
    "user is not found",
    "Cannot renew ",
    "Cannot determine if user is active",
    "Patron blocked from renewing",
    "Renewals not allowed for loans with reminders",
    "item is not loanable",
    "items cannot be renewed when",
    "item is Aged to lost",
    "item is Declared lost",
    "item is Claimed returned",
    "loan at maximum renewal number",
    "loan is not renewable",
    "Items with this loan policy cannot be renewed",
    "Item's loan policy has fixed profile",
    "profile \"",
    "cannot determine when to renew from",
    "the loan period in the loan policy",
    "the interval \"",
    "the duration \"",
    "renewal date falls outside of date ranges",
    "renewal would not change the due date",
    "Calendar open periods are not found",
    "Calendar timetable is absent",
];

/// How the codes of those refusals start.
const REFUSAL_CODES: &[&str] = &[
    "CALENDAR_",
    "FIXED_LOAN_POLICY_",
    "ITEM_AGED_TO_LOST_",
    "ITEM_BARCODE_NOT_FOUND",
    "ITEM_CHECKED_OUT_TO_DIFFERENT_USER",
    "ITEM_CLAIMED_RETURNED_",
    "ITEM_DECLARED_LOST_",
    "ITEM_NOT_LOANABLE",
    "LOAN_NOT_RENEWABLE",
    "LOAN_POLICY_",
    "LOAN_RENEWAL_LIMIT_REACHED",
    "RENEWAL_",
    "USER_IS_",
    "USER_NOT_FOUND",
    "USER_STATUS_",
];

/// Refusals of an override. We never ask for one, but FOLIO keeps that wish in a field that all requests share.
const OVERRIDES: &[&str] = &[
    "Insufficient override permissions",
    "Override renewal ",
    "New due date ",
];
const OVERRIDE_CODES: &[&str] = &["INSUFFICIENT_OVERRIDE_PERMISSIONS", "OVERRIDE_RENEWAL_"];

/// All that is kept of an answer. The rest names the borrower.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Answer {
    /// Probably saved.
    Renewed { loan: Uuid, count: u32 },
    /// Not renewed, for the library's own reasons.
    Refused { errors: Vec<Value> },
    /// Nothing was written.
    NoOpenLoan,
    /// Not renewed, because someone's override was in flight at the same moment.
    Crossed { errors: Vec<Value> },
    /// Proves nothing: FOLIO relays the answers of other modules, even after the save.
    Other { status: u16, errors: Vec<Value> },
    /// A time-out or a broken connection.
    Silence,
}

impl Answer {
    pub(super) fn of(reply: &Reply) -> Self {
        match reply.status.as_u16() {
            200 if let Ok(loan) = reply.json::<Loan>() => Self::Renewed {
                loan: loan.id,
                count: loan.count(),
            },
            422 => Self::of_errors(&reply.body),
            500 if reply.body.starts_with(b"More than one open loan for item") => Self::NoOpenLoan,
            status => Self::Other {
                status,
                errors: Vec::new(),
            },
        }
    }

    fn of_errors(body: &[u8]) -> Self {
        #[derive(Default, Deserialize)]
        struct Errors {
            errors: Vec<Value>,
        }

        let Errors { mut errors } = serde_json::from_slice(body).unwrap_or_default();
        let any = |member: &str, starts: &[&str]| {
            let mut texts = errors.iter().filter_map(|error| error[member].as_str());
            texts.any(|text| starts.iter().any(|start| text.starts_with(start)))
        };
        let crossed = any("code", OVERRIDE_CODES) || any("message", OVERRIDES);
        let refused = any("code", REFUSAL_CODES)
            || any("message", REFUSALS)
            || errors
                .iter()
                .any(|error| error["overridableBlock"].is_object());
        let sent = errors.len();
        let mut bytes = 0;
        errors.retain(|error| {
            bytes += error.to_string().len();
            bytes <= MAX_ERROR_BYTES
        });
        if errors.len() < sent {
            let message = format!(
                "{} of FOLIO's errors were too long to keep",
                sent - errors.len()
            );
            errors.push(serde_json::json!({"message": message, "code": "ERRORS_LEFT_OUT", "parameters": []}));
        }
        match (crossed, refused) {
            (true, _) => Self::Crossed { errors },
            (_, true) => Self::Refused { errors },
            _ => Self::Other {
                status: 422,
                errors,
            },
        }
    }
}
