//! What the renewals demo and tests share: a library, its entries, and a verdict from its ledger.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use shelfstream_standins::Clock;
use shelfstream_standins::folio::circulation::{
    Circulation, Loan, PASSWORD, RENEW, SERVICE_PERMISSIONS, item_id, loan_id, user_id,
};

use crate::judge::Verdict;

/// The library's tenant.
pub const TENANT: &str = "east";
/// The account that the functions log in as.
pub const SERVICE_USER: &str = "renewer";
/// A member of staff who may renew, and nothing else.
pub const DESK_USER: &str = "desk";

/// A tenant with those two users, and no loans.
pub fn library(clock: Clock) -> Circulation {
    let circulation = Circulation::new(clock, TENANT);
    circulation.permit(SERVICE_USER, &SERVICE_PERMISSIONS);
    circulation.permit(DESK_USER, &[RENEW]);
    circulation
}

/// The service account's secret.
pub fn secret() -> String {
    json!({"username": SERVICE_USER, "password": PASSWORD}).to_string()
}

/// The entry for loan `n`, by id.
pub fn entry(circulation: &Circulation, n: usize) -> Value {
    json!({"itemId": item_id(n), "userId": user_id(circulation.loan(n).borrower)})
}

/// Judges `pages` of results for a batch that named each of `loans` once, in that order, and was the first to.
///
/// A true success or failure is delivered, and a true error is parked. An entry that is missing, repeated or untrue is
/// lost. A second renewal is invented.
pub fn verdict(
    circulation: &Circulation,
    loans: impl IntoIterator<Item = usize>,
    pages: &[Value],
) -> Verdict {
    let mut reports: BTreeMap<Option<u64>, Vec<(&str, &Value)>> = BTreeMap::new();
    for list in ["success", "failure", "error"] {
        for report in pages
            .iter()
            .filter_map(|page| page[list].as_array())
            .flatten()
        {
            reports
                .entry(report["index"].as_u64())
                .or_default()
                .push((list, report));
        }
    }
    let mut verdict = Verdict::default();
    for (index, n) in (0..).zip(loans) {
        let loan = circulation.loan(n);
        if loan.saves.len() > 1 {
            verdict.invented.push(format!(
                "{} was renewed {} times",
                loan_id(n),
                loan.saves.len()
            ));
        }
        match reports.remove(&Some(index)).unwrap_or_default()[..] {
            [("error", report)] if is_true("error", report, n, &loan) => {
                verdict.parked.push(loan_id(n))
            }
            [(list, report)] if is_true(list, report, n, &loan) => verdict.delivered += 1,
            ref others => verdict
                .lost
                .push(format!("{} was reported as {others:?}", loan_id(n))),
        }
    }
    verdict
        .invented
        .extend(reports.values().map(|reports| format!("{reports:?}")));
    verdict
}

fn is_true(list: &str, report: &Value, n: usize, loan: &Loan) -> bool {
    match (list, report["outcome"].as_str()) {
        ("success", _) => {
            !loan.saves.is_empty()
                && report["id"] == loan_id(n)
                && report["renewalCount"] == loan.renewal_count
                && report["dueDate"] == loan.due()
        }
        _ if !loan.saves.is_empty() => false,
        ("failure", _) if !loan.open => report["errors"][0]["code"] == "NO_OPEN_LOAN",
        ("failure", _) => loan.refused_with.as_ref() == Some(&report["errors"]),
        (_, Some("notAttempted")) => loan.calls == 0,
        (_, Some("notSaved")) => loan.calls > 0,
        (_, outcome) => outcome == Some("unknown"),
    }
}
