//! A job, and one item's way through it.

use std::collections::BTreeSet;
use std::pin::pin;

use futures::TryStreamExt;
use serde_json::{Value, json};
use shelfstream_delivery::operations::TraceEntry;
use shelfstream_delivery::{Fault, Invocation};
use uuid::Uuid;

use super::status::{state, totals};
use crate::batch::{MAX_BARCODE_BYTES, Name};
use crate::job::Job;
use crate::outcome::{Ended, ErrorOutcome, List, Outcome};
use crate::precheck::items_named;
use crate::store::Stage;
use crate::tenant::Tenant;

/// A batch can name one item any number of times.
const MAX_ENTRIES_SHOWN: usize = 20;

/// Reads `JOB` or `JOB/ITEM`.
pub(super) fn parse(id: &str) -> Result<(Uuid, Option<&str>), Fault> {
    let (job, item) = id
        .split_once('/')
        .map_or((id, None), |(job, item)| (job, Some(item.trim())));
    match job.trim().parse() {
        Ok(job) if item.is_none_or(|item| (1..=MAX_BARCODE_BYTES).contains(&item.len())) => {
            Ok((job, item))
        }
        _ => Err(Fault::bad_input(
            "give a job's id, or JOB/ITEM with the item's id or barcode; `status` lists jobs",
        )),
    }
}

pub(super) fn plain(place: &str, says: impl Into<String>) -> TraceEntry {
    TraceEntry {
        place: place.into(),
        says: says.into(),
        data: Value::Null,
    }
}

pub(super) async fn follow(
    tenant: &Tenant,
    invocation: &Invocation,
    job: &Job,
    item: Option<&str>,
) -> Result<Vec<TraceEntry>, Fault> {
    let mut says = format!("{} in {}", state(job), totals(&tenant.name, job));
    // A job is taken off the queue only after it has finished, and so after it has started.
    if job.finished_at.is_none() && job.next == 0 && !tenant.store.is_queued(job.id).await? {
        says += ". It is not queued: repeat the request with the same Idempotency-Key";
    }
    let mut traced = vec![TraceEntry {
        place: "job".into(),
        says,
        data: json!(job.progress()),
    }];
    let Some(item) = item else {
        return Ok(traced);
    };

    let id = match item.parse() {
        Ok(id) => Ok(Some(id)),
        Err(_) => item_with_barcode(tenant, invocation, item).await,
    };
    let known = id.clone().ok().flatten();
    let indexes = Vec::from_iter(entries_naming(tenant, job, item, known).await?);
    let (shown, hidden) = indexes.split_at(indexes.len().min(MAX_ENTRIES_SHOWN));
    let mut loan = None;
    for (index, state) in tenant.store.states(job, shown).await? {
        loan = loan.or(match &state.stage {
            Stage::Waiting { .. } => None,
            Stage::Sent(call) => Some(call.loan_to_read()),
            Stage::Ended(ended) => ended.outcome.id,
        });
        traced.push(TraceEntry::of(
            format!("entry {index}"),
            Ok(entry(&state.stage)),
        ));
    }
    if shown.is_empty() {
        traced.push(plain("entries", "none is known to name this item"));
    } else if !hidden.is_empty() {
        traced.push(plain(
            "entries",
            format!("{} more name this item", hidden.len()),
        ));
    }
    traced.push(TraceEntry::of(
        "FOLIO",
        loan_now(tenant, invocation, loan, id).await,
    ));
    Ok(traced)
}

async fn item_with_barcode(
    tenant: &Tenant,
    invocation: &Invocation,
    barcode: &str,
) -> Result<Option<Uuid>, Fault> {
    let items = tenant
        .folio
        .items(invocation, [barcode.to_owned()].into())
        .await?;
    match items_named(&items, &Name::Barcode(barcode.into()))[..] {
        _ if !items.failed.is_empty() => {
            Err(Fault::suspect_input("it fails when asked for this barcode"))
        }
        [] => Ok(None),
        [id] => Ok(Some(id)),
        _ => Err(Fault::suspect_input("several items have this barcode")),
    }
}

/// An entry that gave a barcode can be found by its item's id once it has been checked.
async fn entries_naming(
    tenant: &Tenant,
    job: &Job,
    barcode: &str,
    id: Option<Uuid>,
) -> Result<BTreeSet<usize>, Fault> {
    let store = &tenant.store;
    let barcode = barcode.to_lowercase();
    let mut indexes = BTreeSet::new();
    let mut by_barcode = false;
    for (index, entry) in store.input(job).await?.into_iter().enumerate() {
        by_barcode |= matches!(entry.item, Name::Barcode(_));
        let named = match entry.item {
            Name::Id(other) => Some(other) == id,
            Name::Barcode(other) => other.to_lowercase() == barcode,
        };
        indexes.extend(named.then_some(index));
    }
    if let Some(id) = id.filter(|_| by_barcode) {
        for claim in store.claims(&[id].into()).await?.into_values().flatten() {
            indexes.extend((claim.job == job.id).then_some(claim.index));
        }
        let mut ends = pin!(store.ends(job, 0..job.entries));
        while let Some(Ended { outcome, .. }) = ends.try_next().await? {
            indexes.extend((outcome.item_id == Some(id)).then_some(outcome.index));
        }
    }
    Ok(indexes)
}

fn entry(stage: &Stage) -> (String, Value) {
    match stage {
        Stage::Waiting { .. } => ("waiting to be sent".into(), Value::Null),
        Stage::Sent(call) => {
            let count = call.baseline.renewal_count;
            let until = call.settles_at;
            let says = format!(
                "sent at renewal count {count}, and given until {until:.0} to show in the loan"
            );
            (
                says,
                json!({"id": call.loan_to_read(), "itemId": call.item, "baseline": call.baseline}),
            )
        }
        Stage::Ended(ended) => ending(ended),
    }
}

fn ending(Ended { list, outcome }: &Ended) -> (String, Value) {
    let result = match (list, outcome.outcome) {
        (List::Success, _) => format!(
            "renewed, to count {}",
            outcome.renewal_count.unwrap_or_default()
        ),
        (List::Failure, _) => "refused".into(),
        (_, Some(ErrorOutcome::NotAttempted)) => "not attempted".into(),
        (_, Some(ErrorOutcome::NotSaved)) => "not saved".into(),
        _ => "unknown".into(),
    };
    // An error's parameters can name the borrower, or say why they are blocked.
    let errors: Vec<Value> = outcome
        .errors
        .iter()
        .map(|error| json!({"message": error["message"], "code": error["code"]}))
        .collect();
    let mut words = vec![result.as_str()];
    words.extend(
        outcome
            .message
            .as_deref()
            .into_iter()
            .chain(outcome.warning.as_deref()),
    );
    words.extend(errors.iter().filter_map(|error| error["message"].as_str()));
    let says = words.join("; ").replace(char::is_control, " ");
    (
        says,
        json!(Outcome {
            user_id: None,
            errors,
            ..outcome.clone()
        }),
    )
}

/// The loan that the job dealt with, or else the one that the item has now.
async fn loan_now(
    tenant: &Tenant,
    invocation: &Invocation,
    loan: Option<Uuid>,
    item: Result<Option<Uuid>, Fault>,
) -> Result<(String, Value), Fault> {
    let (loans, otherwise) = match loan {
        Some(loan) => (
            tenant.folio.loans(invocation, &[loan].into()).await?,
            "the loan is gone",
        ),
        None => match item? {
            Some(item) => (
                tenant.folio.open_loans(invocation, &[item].into()).await?,
                "the item has no open loan",
            ),
            None => return Ok(("no item has this barcode".into(), Value::Null)),
        },
    };
    if !loans.failed.is_empty() {
        return Err(Fault::suspect_input("it fails when asked for this loan"));
    }
    let Some(loan) = loans.found.first() else {
        return Ok((otherwise.into(), Value::Null));
    };
    let status = loan.status().unwrap_or("of no status");
    let due = loan.due_date.as_deref().unwrap_or("never");
    let says = format!(
        "loan {} is {}, at renewal count {}, due {due}",
        loan.id,
        status.to_lowercase(),
        loan.count()
    );
    let data = json!({
        "id": loan.id, "itemId": loan.item_id, "status": loan.status(), "renewalCount": loan.count(), "dueDate": loan.due_date,
    });
    Ok((says, data))
}
