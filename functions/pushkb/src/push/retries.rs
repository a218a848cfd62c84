//! Parked records that an operator wants sent again.
//!
//! A request holds only a uuid. The task's own worker reads the record just before sending it, so a retry can never
//! overtake a newer version.

use futures::{StreamExt, TryStreamExt};
use shelfstream_delivery::table::{Key, Query, Row, Table};
use shelfstream_delivery::{Fault, random_id};
use uuid::Uuid;

/// A pending request.
pub struct RetryRequest {
    pub key: Key,
    /// The record's.
    pub uuid: String,
}

/// Each request has its own row, so that one made while the record is being sent is not deleted with the one before.
pub async fn ask(table: &(dyn Table + 'static), task: Uuid, uuid: &str) -> Result<(), Fault> {
    let key = Key::new(format!("retries#{task}"), format!("{uuid}#{}", random_id()));
    table.put(Row::of(key, &uuid)?).await
}

/// The first requests.
pub async fn pending(
    table: &(dyn Table + 'static),
    task: Uuid,
    limit: usize,
) -> Result<Vec<RetryRequest>, Fault> {
    let query = Query {
        page_size: Some(limit),
        ..Query::partition(format!("retries#{task}"))
    };
    let rows: Vec<Row> = table.rows(query).take(limit).try_collect().await?;
    rows.into_iter()
        .map(|row| {
            row.document()
                .map(|uuid| RetryRequest { key: row.key, uuid })
        })
        .collect()
}
