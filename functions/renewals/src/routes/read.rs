//! A job's progress and results.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::{Extension, Json};
use futures::TryStreamExt;
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use shelfstream_delivery::{Fault, Invocation, json};
use shelfstream_service::{MAX_REPLY_BYTES, escaped_len};
use utoipa::IntoParams;
use uuid::Uuid;

use super::Renewals;
use super::caller::{Caller, Unadmitted};
use super::problem::Problem;
use crate::job::{Job, JobProgress, Results};
use crate::outcome::List;
use crate::tenant::Tenant;

const MAX_PAGE: usize = 1_000;
const MAX_PAGE_BYTES: usize = MAX_REPLY_BYTES - 100_000;
const UNREADABLE: &str = "The job cannot be read just now.";

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// The first entry's index.
    offset: Option<usize>,
    /// How many entries the page covers. 1,000 by default.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// Show a job's progress
#[utoipa::path(
    get,
    path = "/circulation/renew-by-id-batch/{jobId}",
    params(
        ("jobId" = Uuid, Path, description = "The job"),
        ("X-Okapi-Tenant" = String, Header, description = "The FOLIO tenant"),
    ),
    responses(
        (status = 200, description = "The job", body = JobProgress),
        (status = 400, description = "The tenant is not served here", body = Problem),
        (status = 404, description = "There is no such job, or it has expired", body = Problem),
        Unadmitted,
    )
)]
pub(super) async fn progress(
    State(renewals): State<Arc<Renewals>>,
    Extension(invocation): Extension<Invocation>,
    id: Result<Path<Uuid>, PathRejection>,
    headers: HeaderMap,
) -> Result<Json<JobProgress>, Problem> {
    let tenant = Caller::of(&renewals, &headers)?.admit(&invocation).await?;
    Ok(Json(find(tenant, &invocation, id).await?.progress()))
}

/// Show a page of a job's results
///
/// While the job is running, entries that have not ended are left out.
#[utoipa::path(
    get,
    path = "/circulation/renew-by-id-batch/{jobId}/results",
    params(
        ("jobId" = Uuid, Path, description = "The job"),
        ("X-Okapi-Tenant" = String, Header, description = "The FOLIO tenant"),
        Paging,
    ),
    responses(
        (status = 200, description = "The page", body = Results),
        (status = 400, description = "The paging is wrong, or the tenant is not served here", body = Problem),
        (status = 404, description = "There is no such job, or it has expired", body = Problem),
        Unadmitted,
    )
)]
pub(super) async fn results(
    State(renewals): State<Arc<Renewals>>,
    Extension(invocation): Extension<Invocation>,
    id: Result<Path<Uuid>, PathRejection>,
    paging: Result<Query<Paging>, QueryRejection>,
    headers: HeaderMap,
) -> Result<Json<Results>, Problem> {
    let tenant = Caller::of(&renewals, &headers)?.admit(&invocation).await?;
    let paging = paging
        .ok()
        .map(|Query(paging)| (paging.offset.unwrap_or(0), paging.limit.unwrap_or(MAX_PAGE)));
    let (offset, limit) = paging
        .filter(|(_, limit)| (1..=MAX_PAGE).contains(limit))
        .ok_or_else(|| {
            let words = format!(
                "offset must be a whole number from 0, and limit one from 1 to {MAX_PAGE}."
            );
            Problem::new(StatusCode::BAD_REQUEST, words)
        })?;
    let job = find(tenant, &invocation, id).await?;
    let page = page(
        tenant,
        &job,
        offset..offset.saturating_add(limit).min(job.entries),
    )
    .await;
    page.map(Json)
        .map_err(|fault| Problem::unavailable(&invocation, &fault, UNREADABLE))
}

async fn find(
    tenant: &Tenant,
    invocation: &Invocation,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<Job, Problem> {
    let missing = || {
        Problem::new(
            StatusCode::NOT_FOUND,
            "There is no such job, or it has expired.",
        )
    };
    let Path(id) = id.map_err(|_| missing())?;
    tenant
        .store
        .job(invocation, id)
        .await
        .map_err(|fault| Problem::unavailable(invocation, &fault, UNREADABLE))?
        .ok_or_else(missing)
}

/// The ended entries in `range`, as far as they fit in a reply.
pub(super) async fn page(
    tenant: &Tenant,
    job: &Job,
    range: Range<usize>,
) -> Result<Results, Fault> {
    let next_offset = Some(range.end).filter(|next| *next < job.entries);
    let mut page = Results {
        job: job.progress(),
        success: vec![],
        failure: vec![],
        error: vec![],
        next_offset,
    };
    if range.is_empty() {
        return Ok(page);
    }
    let mut ends = pin!(tenant.store.ends(job, range));
    let mut bytes = 0;
    while let Some(ended) = ends.try_next().await? {
        bytes += escaped_len(&json::text(&ended.outcome)?) + 1;
        if bytes > MAX_PAGE_BYTES {
            page.next_offset = Some(ended.outcome.index);
            break;
        }
        match ended.list {
            List::Success => page.success.push(ended.outcome),
            List::Failure => page.failure.push(ended.outcome),
            List::Error => page.error.push(ended.outcome),
        }
    }
    Ok(page)
}
