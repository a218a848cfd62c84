//! Sending stored records to the bulk streams again.

use axum::Json;
use axum::body::Bytes;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::publish::publish;
use shelfstream_delivery::table::Key;
use shelfstream_records::{Resource, Scalar, parse_instant};
use shelfstream_service::body;
use utoipa::ToSchema;

use super::Call;
use super::envelope::Problem;
use super::write::entry;
use crate::keys::{self, Column};
use crate::normalize::{MAX_KEY_BYTES, is_key};
use crate::search::replay::Selector;
use crate::store::READ_BATCH;

const MAX_BODY_BYTES: usize = 200_000;
const DEFAULT_LIMIT: usize = 25;
const MAX_LIMIT: usize = 500;

/// What to replay. A reply has these fields too, and in a walk it is the request for the next page.
#[derive(Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Replay {
    /// Records with a later id, in text order. With `lastUpdatedDate`, the place within that instant.
    last_id: Option<Scalar>,
    /// Records that were updated later, by date and then id.
    last_updated_date: Option<String>,
    /// Only this source's records.
    nypl_source: Option<String>,
    /// Records in a page. It is required with `lastId` alone, and otherwise 25 by default.
    #[schema(maximum = 500)]
    limit: Option<usize>,
    /// These records, if neither cursor is given.
    #[schema(max_items = 500)]
    ids: Option<Vec<Scalar>>,
}

/// The request, with its cursors moved to the last record sent.
#[derive(Serialize, ToSchema)]
pub struct Replayed {
    #[serde(flatten)]
    next: Replay,
    /// How many records were sent.
    count: usize,
}

impl Replay {
    fn selector(&self) -> Result<Selector, String> {
        let id = |id: &Scalar| Column::Id.comparable(&id.to_string()).unwrap_or_default();
        let time = |text| {
            Column::Updated
                .comparable(text)
                .ok_or("lastUpdatedDate is not an ISO 8601 time.")
        };
        let ids = self.ids.as_deref().unwrap_or_default();
        if self.limit > Some(MAX_LIMIT) || ids.len() > MAX_LIMIT {
            return Err(format!(
                "limit, and the number of ids, may be {MAX_LIMIT} at most."
            ));
        }
        if self
            .last_id
            .as_ref()
            .map(Scalar::to_string)
            .is_some_and(|last| !last.is_empty() && !is_key(&last))
        {
            return Err(format!(
                "lastId may have {MAX_KEY_BYTES} bytes, and no control characters."
            ));
        }
        Ok(
            match (
                self.last_updated_date
                    .as_deref()
                    .filter(|text| !text.is_empty()),
                &self.last_id,
            ) {
                (Some(at), Some(last)) => Selector::AfterTimeAndId(time(at)?, id(last)),
                (Some(at), None) => Selector::AfterTime(time(at)?),
                // A form's unused field must not turn a few ids into a walk from the start.
                (None, last)
                    if !ids.is_empty() && last.as_ref().is_none_or(|last| id(last).is_empty()) =>
                {
                    Selector::Ids(ids.iter().map(id).collect())
                }
                (None, Some(_)) if self.limit.unwrap_or(0) == 0 => {
                    return Err("lastId needs a limit.".into());
                }
                (None, Some(last)) => Selector::AfterId(id(last)),
                (None, None) => return Err("Give lastId, lastUpdatedDate or ids.".into()),
            },
        )
    }
}

/// Send stored bibs to the BibBulk stream
#[utoipa::path(post, path = "/bib-post-requests", request_body = Replay, security(("bearer" = ["write:bib"])),
    responses((status = 200, description = "They are in the stream", body = Replayed)))]
pub async fn replay_bibs(call: Call, body: Bytes) -> Result<Json<Replayed>, Problem> {
    replay(call, &body).await
}

/// Send stored items to the ItemBulk stream
#[utoipa::path(post, path = "/item-post-requests", request_body = Replay, security(("bearer" = ["write:item"])),
    responses((status = 200, description = "They are in the stream", body = Replayed)))]
pub async fn replay_items(call: Call, body: Bytes) -> Result<Json<Replayed>, Problem> {
    replay(call, &body).await
}

/// Not a 404, which tells a client that its walk is complete.
fn turned_off(resource: Resource) -> Problem {
    let stream = match resource {
        Resource::Bibs => "BibBulk",
        Resource::Items => "ItemBulk",
    };
    let advice = format!(
        "Deploy with Create{stream}Stream=true, or name an existing stream in {stream}StreamName."
    );
    Problem::new(
        StatusCode::CONFLICT,
        format!("Nothing was sent, because the {stream} stream is off. {advice}"),
    )
}

async fn replay(
    Call {
        catalog,
        invocation,
        resource,
    }: Call,
    body: &[u8],
) -> Result<Json<Replayed>, Problem> {
    let bulk = catalog.bulk[resource]
        .as_deref()
        .ok_or_else(|| turned_off(resource))?;
    let request: Replay = body::parse(body, MAX_BODY_BYTES)?;
    let selector = request.selector().map_err(Problem::bad_request)?;
    let source = request
        .nypl_source
        .as_deref()
        .filter(|source| !source.is_empty());
    let limit = request
        .limit
        .filter(|limit| *limit > 0)
        .unwrap_or(DEFAULT_LIMIT);
    let page = selector
        .page(&catalog.store, &invocation, resource, source, limit)
        .await?;
    let mut count = 0;
    let mut last_sent = None;
    for places in page.chunks(READ_BATCH) {
        invocation.proceed()?;
        let batch: Vec<Key> = places.iter().map(|listed| listed.key.clone()).collect();
        let mut entries = Vec::new();
        for row in catalog.store.rows(&batch).await? {
            entries.push(entry(&catalog.store.open(resource, &row).await?)?);
            last_sent = Some(row.key);
        }
        publish(&invocation, bulk, &entries).await?;
        count += entries.len();
    }
    // From the index and not from the record, which may have been edited since and would move the cursor too far.
    let last = page
        .iter()
        .rfind(|listed| Some(&listed.key) == last_sent.as_ref());
    let (value, id) = last
        .and_then(|listed| keys::split_entry(&listed.sort))
        .ok_or_else(Problem::none_found)?;
    // A time in the reply to a walk by id would turn the next page into a walk by time.
    let last_updated_date = parse_instant(value)
        .filter(|_| selector.is_by_time())
        .map(|at| at.to_string());
    Ok(Json(Replayed {
        next: Replay {
            last_id: Some(Scalar::Text(id.into())),
            last_updated_date,
            ..request
        },
        count,
    }))
}
