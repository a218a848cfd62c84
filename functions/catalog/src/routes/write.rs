//! `POST /bibs` and `POST /items`.

use std::collections::HashMap;

use axum::body::Bytes;
use axum::response::Response;
use futures::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, StatusCode};
use serde_json::value::RawValue;
use shelfstream_delivery::publish::{Entry, MAX_ENTRY_BYTES, publish};
use shelfstream_delivery::{Fault, json};
use shelfstream_records::{Hop, Record, Version};
use shelfstream_service::{MAX_REPLY_BYTES, body, escaped_len};

use super::Call;
use super::envelope::{Problem, Written, ok};
use crate::normalize::normalize;

/// Just under what a Lambda event can hold, so that the refusal is ours and says why.
pub const MAX_BODY_BYTES: usize = 5_000_000;
const MAX_RECORDS: usize = 10_000;
const WRITES_IN_FLIGHT: usize = 32;
/// Room for the times that storing may stamp on a record.
const STAMP_BYTES: usize = 64;

pub async fn post(call: Call, headers: HeaderMap, body: Bytes) -> Result<Response, Problem> {
    let posted: Vec<&RawValue> = body::parse(&body, MAX_BODY_BYTES)?;
    if posted.is_empty() {
        return Err(Problem::bad_request("No records provided for create operation."));
    }
    if posted.len() > MAX_RECORDS {
        return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("A request may hold {MAX_RECORDS} records.")));
    }
    let read = |(index, text): (usize, &&RawValue)| {
        Record::from_json(call.resource, text.get().as_bytes())
            .and_then(checked)
            .map_err(|fault| Problem::rejected(index, &fault))
    };
    let records = posted.iter().enumerate().map(read).collect::<Result<Vec<_>, _>>()?;
    let minimal = headers.get("prefer").is_some_and(|preference| preference == "return=minimal");
    if !minimal && escaped_len(&json::text(&records)?) + STAMP_BYTES * records.len() > MAX_REPLY_BYTES {
        return Err(echo_too_large("Nothing was stored."));
    }
    let (stored, places) = store(&call, records).await?;
    let echo = places.iter().filter(|_| !minimal).map(|place| &stored[*place]);
    ok(&Written::new(echo.collect(), places.len()), || echo_too_large("The records were stored."))
}

fn echo_too_large(effect: &str) -> Problem {
    let advice = "Send fewer records, or the header Prefer: return=minimal.";
    Problem::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format!("The reply would be over {MAX_REPLY_BYTES} bytes. {effect} {advice}"),
    )
}

/// The record as it will be stored, provided that it can also be broadcast.
pub fn checked(mut record: Record) -> Result<Record, Fault> {
    normalize(&mut record)?;
    let weight = record.clone().into_avro(Hop::Broadcast)?.len() + record.id().len() + STAMP_BYTES;
    if weight > MAX_ENTRY_BYTES {
        return Err(Fault::rejected(format_args!(
            "it is {weight} bytes as Avro, and a stream takes {MAX_ENTRY_BYTES}"
        )));
    }
    Ok(record)
}

pub fn entry(record: &Record) -> Result<Entry, Fault> {
    Entry::new(record.id(), record.clone().into_avro(Hop::Broadcast)?)
}

/// Stores and broadcasts. Gives the stored records, and for each posted one which of them stands for it.
pub async fn store(call: &Call, records: Vec<Record>) -> Result<(Vec<Record>, Vec<usize>), Fault> {
    let Call { catalog, run, resource } = call;
    let (newest, places) = newest_copies(records);
    catalog.store.register(*resource, newest.iter().map(Record::source).collect()).await?;
    let upserts = stream::iter(newest).map(|record| catalog.store.upsert(run, record));
    let upserted: Vec<_> = upserts.buffered(WRITES_IN_FLIGHT).try_collect().await?;
    let stale = upserted.iter().filter(|upserted| upserted.stale).count();
    let stored: Vec<Record> = upserted.into_iter().map(|upserted| upserted.record).collect();
    // Stale ones too: the newer copy's own request may have failed between storing and broadcasting.
    let entries = stored.iter().map(entry).collect::<Result<Vec<_>, _>>()?;
    let entries: Vec<Entry> = places.iter().map(|place| entries[*place].clone()).collect();
    publish(run, &*catalog.broadcast[*resource as usize], &entries).await?;
    run.metrics.count("Delivered", stored.len() - stale);
    run.metrics.count("Stale", stale);
    Ok((stored, places))
}

/// Concurrent writes of one key would race, so a request's copies of a record are settled first.
fn newest_copies(records: Vec<Record>) -> (Vec<Record>, Vec<usize>) {
    let mut by_key = HashMap::new();
    let (mut newest, mut places) = (Vec::<Record>::new(), Vec::new());
    for record in records {
        let place = *by_key.entry((record.source().to_owned(), record.id().to_owned())).or_insert(newest.len());
        match newest.get_mut(place) {
            None => newest.push(record),
            Some(held) if Version::of(&record) >= Version::of(held) => *held = record,
            Some(_) => {}
        }
        places.push(place);
    }
    (newest, places)
}
