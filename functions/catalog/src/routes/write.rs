//! Storing records.

use axum::body::Bytes;
use axum::response::Response;
use http::{HeaderMap, StatusCode};
use serde_json::value::RawValue;
use shelfstream_delivery::newest::Newest;
use shelfstream_delivery::publish::{Entry, MAX_ENTRY_BYTES, publish};
use shelfstream_delivery::{Fault, json};
use shelfstream_records::{Bib, Hop, Item, Record, Version, either};
use shelfstream_service::{MAX_REPLY_BYTES, body, escaped_len};

use super::envelope::{Found, Problem, Written, ok};
use super::read::single;
use super::{Address, Call, Parameters};
use crate::normalize::normalize;

/// Just under what a Lambda event can hold, so that the refusal is ours and says why.
const MAX_BODY_BYTES: usize = 5_000_000;
const MAX_RECORDS: usize = 10_000;
/// Room for the times that storing may stamp on a record.
const STAMP_BYTES: usize = 64;

/// Store and broadcast bibs
///
/// The newer version of each stays. With `Prefer: return=minimal`, the reply does not repeat them.
#[utoipa::path(post, path = "/bibs", request_body = Vec<Bib>, security(("bearer" = ["write:bib"])),
    params(("force" = Option<bool>, Query, description = "Replace a newer version or a tombstone too")),
    responses((status = 200, description = "The bibs as they are stored", body = Written<Bib>)))]
pub async fn post_bibs(
    call: Call,
    query: Parameters,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, Problem> {
    post(call, query, headers, body).await
}

/// Store and broadcast items
///
/// The newer version of each stays. With `Prefer: return=minimal`, the reply does not repeat them.
#[utoipa::path(post, path = "/items", request_body = Vec<Item>, security(("bearer" = ["write:item"])),
    params(("force" = Option<bool>, Query, description = "Replace a newer version or a tombstone too")),
    responses((status = 200, description = "The items as they are stored", body = Written<Item>)))]
pub async fn post_items(
    call: Call,
    query: Parameters,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, Problem> {
    post(call, query, headers, body).await
}

/// Store and broadcast one item of a bib
#[utoipa::path(post, path = "/bibs/{nyplSource}/{id}/items", params(Address), request_body = Item,
    security(("bearer" = ["write:item"])),
    responses((status = 200, description = "The item as it is stored", body = Found<Item>)))]
pub async fn post_item_of_bib(call: Call, bib: Address, body: Bytes) -> Result<Response, Problem> {
    let posted: &RawValue = body::parse(&body, MAX_BODY_BYTES)?;
    let rejected = |fault| Problem::rejected(0, &fault);
    let mut record = Record::from_json(call.resource, posted.get().as_bytes()).map_err(rejected)?;
    if let Record::Item(item) = &mut record {
        item.nypl_source = Some(bib.nypl_source);
        item.bib_ids = Some(vec![bib.id]);
    }
    // On this route, the type has never had a default.
    let given_type = either!(&record, r => r.nypl_type.clone());
    let mut record = checked(record).map_err(rejected)?;
    either!(&mut record, r => r.nypl_type = given_type);
    single(store(&call, vec![record], false).await?.0.pop())
}

async fn post(
    call: Call,
    Parameters(query): Parameters,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, Problem> {
    let force = query
        .get("force")
        .map_or(Ok(false), |text| text.parse::<bool>());
    let force =
        force.map_err(|_| Problem::bad_request("The parameter force must be true or false."))?;
    let posted: Vec<&RawValue> = body::parse(&body, MAX_BODY_BYTES)?;
    if posted.is_empty() {
        return Err(Problem::bad_request(
            "No records provided for create operation.",
        ));
    }
    if posted.len() > MAX_RECORDS {
        return Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("A request may hold {MAX_RECORDS} records."),
        ));
    }
    let read = |(index, text): (usize, &&RawValue)| {
        Record::from_json(call.resource, text.get().as_bytes())
            .and_then(checked)
            .map_err(|fault| Problem::rejected(index, &fault))
    };
    let records = posted
        .iter()
        .enumerate()
        .map(read)
        .collect::<Result<Vec<_>, _>>()?;
    let minimal = prefers_minimal(&headers);
    if !minimal
        && escaped_len(&json::text(&records)?) + STAMP_BYTES * records.len() > MAX_REPLY_BYTES
    {
        return Err(echo_too_large("Nothing was stored."));
    }
    let (stored, places) = store(&call, records, force).await?;
    let echo = places
        .iter()
        .filter(|_| !minimal)
        .map(|place| &stored[*place]);
    ok(&Written::new(echo.collect(), places.len()), || {
        echo_too_large("The records were stored.")
    })
}

/// `Prefer` is a list, whose members may have parameters.
fn prefers_minimal(headers: &HeaderMap) -> bool {
    let list = headers
        .get("prefer")
        .and_then(|list| list.to_str().ok())
        .unwrap_or_default();
    list.split([',', ';']).any(|member| {
        member
            .replace([' ', '"'], "")
            .eq_ignore_ascii_case("return=minimal")
    })
}

fn echo_too_large(effect: &str) -> Problem {
    let advice = "Send fewer records, or the header Prefer: return=minimal.";
    Problem::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format!("The reply would be over {MAX_REPLY_BYTES} bytes. {effect} {advice}"),
    )
}

/// The record as it will be stored, provided that it can also be broadcast: a stream that is off may be turned on.
fn checked(mut record: Record) -> Result<Record, Fault> {
    normalize(&mut record)?;
    let weight = record.clone().into_avro(Hop::Broadcast)?.len() + record.id().len() + STAMP_BYTES;
    if weight > MAX_ENTRY_BYTES {
        return Err(Fault::bad_input(format_args!(
            "it is {weight} bytes as Avro, and a stream takes {MAX_ENTRY_BYTES}"
        )));
    }
    Ok(record)
}

pub fn entry(record: &Record) -> Result<Entry, Fault> {
    Entry::new(record.id(), record.clone().into_avro(Hop::Broadcast)?)
}

/// Stores and broadcasts. Gives the stored records, and for each posted one which of them stands for it.
async fn store(
    call: &Call,
    records: Vec<Record>,
    force: bool,
) -> Result<(Vec<Record>, Vec<usize>), Fault> {
    let Call {
        catalog,
        invocation,
        resource,
    } = call;
    let (newest, places) = newest_copies(records);
    catalog
        .store
        .register(*resource, newest.iter().map(Record::source).collect())
        .await?;
    let upserted = catalog.store.upsert_all(invocation, newest, force).await?;
    let stale = upserted.iter().filter(|upserted| upserted.stale).count();
    let stored: Vec<Record> = upserted
        .into_iter()
        .map(|upserted| upserted.record)
        .collect();
    if let Some(stream) = &catalog.broadcast[*resource] {
        // Stale ones too: the newer copy's own request may have failed between storing and broadcasting.
        let entries = stored.iter().map(entry).collect::<Result<Vec<_>, _>>()?;
        let entries: Vec<Entry> = places.iter().map(|place| entries[*place].clone()).collect();
        publish(invocation, &**stream, &entries).await?;
    }
    invocation.metrics.count("Delivered", stored.len() - stale);
    invocation.metrics.count("Stale", stale);
    Ok((stored, places))
}

/// Concurrent writes of one key would race, so a request's copies of a record are settled first.
fn newest_copies(records: Vec<Record>) -> (Vec<Record>, Vec<usize>) {
    let mut newest = Newest::default();
    let key = |record: &Record| (record.source().to_owned(), record.id().to_owned());
    let places = records
        .into_iter()
        .map(|record| newest.offer(key(&record), record, Version::of))
        .collect();
    (newest.into_vec(), places)
}
