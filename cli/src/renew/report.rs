//! The results as CSV, in the list's order.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use shelfstream_renewals::job::Results;
use shelfstream_renewals::outcome::{ErrorOutcome, Outcome};
use shelfstream_sheet::write::csv_row;

use super::list::ListRow;

const HEADER: [&str; 12] = [
    "line",
    "itemBarcode",
    "itemId",
    "userBarcode",
    "userId",
    "result",
    "outcome",
    "message",
    "dueDate",
    "renewalCount",
    "loanId",
    "expectedRenewalCount",
];

/// The table is itself a list, and sending it renews nothing that is renewed already: every line whose loan may have
/// changed expects the count from before.
pub fn table(lines: &[ListRow], pages: &[Results]) -> Result<String> {
    let mut outcomes = BTreeMap::new();
    for page in pages {
        for (result, list) in [
            ("success", &page.success),
            ("failure", &page.failure),
            ("error", &page.error),
        ] {
            outcomes.extend(
                list.iter()
                    .map(|outcome| (outcome.index, (result, outcome))),
            );
        }
    }
    let mut table = csv_row(HEADER);
    for (index, ListRow { number, renewal }) in lines.iter().enumerate() {
        let (result, outcome) = outcomes
            .get(&index)
            .with_context(|| format!("the job has no result for line {number}"))?;
        let before = outcome
            .baseline
            .as_ref()
            .map(|baseline| baseline.renewal_count);
        let before = before.or(outcome.renewal_count.map(|count| count.saturating_sub(1)));
        table += &csv_row([
            number.to_string(),
            text(renewal.item_barcode.as_ref()),
            text(outcome.item_id),
            text(renewal.user_barcode.as_ref()),
            text(outcome.user_id),
            result.to_string(),
            kind(outcome).into(),
            message(outcome),
            text(outcome.due_date.as_ref()),
            text(outcome.renewal_count),
            text(outcome.id),
            text(renewal.expected_renewal_count.or(before)),
        ]);
    }
    Ok(table)
}

fn text(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn kind(outcome: &Outcome) -> &'static str {
    match outcome.outcome {
        Some(ErrorOutcome::NotAttempted) => "notAttempted",
        Some(ErrorOutcome::NotSaved) => "notSaved",
        Some(ErrorOutcome::Unknown) => "unknown",
        None if outcome.recovered => "recovered",
        None => "",
    }
}

fn message(outcome: &Outcome) -> String {
    let ours = [&outcome.message, &outcome.warning]
        .into_iter()
        .flatten()
        .map(String::as_str);
    ours.chain(
        outcome
            .errors
            .iter()
            .filter_map(|error| error["message"].as_str()),
    )
    .collect::<Vec<_>>()
    .join("; ")
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use shelfstream_renewals::batch::Renewal;

    use super::*;

    #[test]
    fn a_line_keeps_the_count_it_expected_and_otherwise_gets_the_baseline() {
        let repeat = |index| json!({"index": index, "baseline": {"renewalCount": 3}});
        let at = "2026-03-10T12:00:00Z";
        let page = json!({
            "jobId": uuid::Uuid::nil(), "status": "done", "url": "", "resultsUrl": "", "submittedAt": at, "expiresAt": at,
            "totalEntries": 2, "totalPending": 0, "totalSuccess": 0, "totalFailure": 2, "totalError": 0,
            "success": [], "failure": [repeat(0), repeat(1)], "error": [],
        });
        let line = |expected_renewal_count| ListRow {
            number: 2,
            renewal: Renewal {
                expected_renewal_count,
                ..Renewal::default()
            },
        };
        let table = table(
            &[line(Some(2)), line(None)],
            &[serde_json::from_value(page).unwrap()],
        )
        .unwrap();
        let expected: Vec<_> = table
            .lines()
            .skip(1)
            .map(|row| row.rsplit(',').next().unwrap().trim_matches('"'))
            .collect();
        assert_eq!(expected, ["2", "3"]);
    }
}
