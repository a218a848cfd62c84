//! Accepting a batch.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::State;
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::{Extension, Json};
use http::{HeaderMap, StatusCode};
use shelfstream_delivery::cursor::Worked;
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::{Fault, Invocation, json, random_id};

use super::caller::{Caller, Unadmitted};
use super::problem::Problem;
use super::{Renewals, read};
use crate::batch::{self, Batch, Entry};
use crate::job::{Job, JobProgress, MAX_QUEUED_JOBS, Results};
use crate::store::Receipt;
use crate::tenant::Tenant;
use crate::worker::{self, InlineJob, POLL};

/// For how long a small batch is worked on while its caller waits.
const DIRECT_WAIT: Duration = Duration::from_secs(25);
const MAX_KEY_BYTES: usize = 255;

/// Renew a batch of loans
///
/// A small batch is answered directly. A large or slow one becomes a job, at the address in `Location`.
#[utoipa::path(
    post,
    path = "/circulation/renew-by-id-batch",
    request_body = Batch,
    params(
        ("X-Okapi-Tenant" = String, Header, description = "The FOLIO tenant"),
        ("Idempotency-Key" = Option<String>, Header, description = "A repeat with the same key and entries gets the first one's job"),
    ),
    responses(
        (status = 200, description = "Every entry has ended", body = Results),
        (status = 202, description = "The results are to be fetched from the job", body = JobProgress),
        (status = 400, description = "The body or a header is malformed", body = Problem),
        (status = 409, description = "The key was used for other entries", body = Problem),
        (status = 413, description = "The batch is too large, and nothing was processed", body = Problem),
        (status = 422, description = "The named entry is malformed, and nothing was processed", body = Problem),
        (status = 429, description = "The tenant has too many unfinished jobs", body = Problem),
        Unadmitted,
    )
)]
pub(super) async fn submit(
    State(renewals): State<Arc<Renewals>>,
    Extension(invocation): Extension<Invocation>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, Problem> {
    let caller = Caller::of(&renewals, &headers)?;
    let key = idempotency_key(&headers)?;
    let entries = batch::parse(&body).map_err(|(status, words)| Problem::new(status, words))?;
    drop(body);
    let tenant = caller.admit(&invocation).await?;
    let Accepted { mut job, replayed } =
        accept(tenant, &invocation, entries, key, renewals.job_life).await?;
    if job.finished_at.is_none() {
        tenant.store.enqueue(&job).await.map_err(|fault| {
            let words = format!(
                "Job {} may or may not have been queued. Repeat the request only with the same Idempotency-Key.",
                job.id
            );
            Problem::unavailable(&invocation, &fault, words)
        })?;
    }

    let mut results = None;
    if job.entries <= renewals.direct_entries {
        // The job is accepted by now, so a fault only means that the worker will finish it.
        results = finish_inline(tenant, &invocation, &mut job)
            .await
            .inspect_err(|fault| invocation.report(&tenant.name, fault))
            .ok()
            .flatten();
    }
    let progress = job.progress();
    let replayed = replayed.then(|| ("idempotent-replayed", "true".to_owned()));
    let headers = AppendHeaders(
        replayed
            .into_iter()
            .chain([("location", progress.url.clone())]),
    );
    Ok(match results {
        Some(results) => (headers, Json(results)).into_response(),
        None => (StatusCode::ACCEPTED, headers, Json(progress)).into_response(),
    })
}

fn idempotency_key(headers: &HeaderMap) -> Result<Option<&str>, Problem> {
    let Some(key) = headers.get("idempotency-key") else {
        return Ok(None);
    };
    key.to_str()
        .ok()
        .filter(|key| (1..=MAX_KEY_BYTES).contains(&key.len()))
        .map(Some)
        .ok_or_else(|| {
            Problem::new(
                StatusCode::BAD_REQUEST,
                format!("Idempotency-Key must be 1 to {MAX_KEY_BYTES} ASCII characters."),
            )
        })
}

struct Accepted {
    job: Job,
    /// Whether an earlier request made it.
    replayed: bool,
}

/// Finds or makes the batch's job. The key is stored after the job and before it is queued,
/// so that a key always leads to a whole job, and a job that lost the race for its key is never worked on.
async fn accept(
    tenant: &Tenant,
    invocation: &Invocation,
    entries: Vec<Entry>,
    key: Option<&str>,
    life: Duration,
) -> Result<Accepted, Problem> {
    let store = &tenant.store;
    let unstored = |fault: Fault| {
        Problem::unavailable(invocation, &fault, "The batch cannot be stored just now.")
    };
    let batch = fingerprint(json::text(&entries).map_err(unstored)?.as_bytes());
    let earlier = match key {
        Some(key) => store.receipt(invocation, key).await.map_err(unstored)?,
        None => None,
    };
    let receipt: Receipt = match earlier {
        Some(receipt) => receipt,
        None => {
            // Before the queue is read, so that a job which that reading misses claims its items after this.
            let now = invocation.now();
            let (rivals, _) = store.queue(invocation).await.map_err(unstored)?;
            if rivals.len() >= MAX_QUEUED_JOBS {
                let words =
                    format!("The tenant has {MAX_QUEUED_JOBS} unfinished jobs; try again later.");
                return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, words));
            }
            let job = Job::new(
                random_id(),
                entries.len(),
                now,
                life,
                rivals.iter().map(|job| job.id).collect(),
            );
            store.create(&job, &entries).await.map_err(unstored)?;
            let Some(key) = key else {
                return Ok(Accepted {
                    job,
                    replayed: false,
                });
            };
            let receipt = store
                .issue_receipt(invocation, key, &job, batch.clone())
                .await
                .map_err(unstored)?;
            if receipt.job == job.id {
                return Ok(Accepted {
                    job,
                    replayed: false,
                });
            }
            receipt
        }
    };
    if receipt.batch != batch {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            "This Idempotency-Key was used for a different batch.",
        ));
    }
    let job = store.job(invocation, receipt.job).await.map_err(unstored)?;
    let expired = || unstored(Fault::outage("a job expired while its key was read"));
    Ok(Accepted {
        job: job.ok_or_else(expired)?,
        replayed: true,
    })
}

/// Works on the job, or watches whoever has the tenant's lease do so. Gives the results if it ends in time.
async fn finish_inline(
    tenant: &Tenant,
    invocation: &Invocation,
    job: &mut Job,
) -> Result<Option<Results>, Fault> {
    let inline_job = InlineJob {
        job: job.id,
        until: invocation.now() + DIRECT_WAIT,
    };
    while job.finished_at.is_none() {
        let worked = worker::work(tenant, invocation, Some(inline_job)).await;
        if worked == Ok(Worked::Busy) {
            tokio::time::sleep(POLL).await;
        }
        if let Some(latest) = tenant.store.job(invocation, job.id).await? {
            *job = latest;
        }
        if job.finished_at.is_none()
            && (worked? == Worked::Done || invocation.now() >= inline_job.until)
        {
            return Ok(None);
        }
    }
    read::page(tenant, job, 0..job.entries).await.map(Some)
}
