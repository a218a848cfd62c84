//! Parked records that an operator wants sent again.
//!
//! A request holds only a uuid. The task's own worker reads the record just before sending it, so a retry can never
//! overtake a newer version.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt};
use shelfstream_delivery::isolate::Courier;
use shelfstream_delivery::parking::ParkRequest;
use shelfstream_delivery::table::{Key, Query, Row, Table, Write};
use shelfstream_delivery::{Fault, random_id};
use uuid::Uuid;

use super::ahead::Preparer;
use super::body::Composer;
use super::progress::{Progress, Scope};
use super::worker::Worker;
use crate::cache::Cached;

/// Few, because each has been trouble before.
const PER_CHUNK: usize = 20;

/// Each request has its own row, so that one made while the record is being sent is not deleted with the one before.
pub async fn ask(table: &(dyn Table + 'static), task: Uuid, uuid: &str) -> Result<(), Fault> {
    table
        .put(Row::of(
            Key::new(format!("retries#{task}"), format!("{uuid}#{}", random_id())),
            &uuid,
        )?)
        .await
}

/// The first requests, each with its record's uuid.
pub async fn pending(
    table: &(dyn Table + 'static),
    task: Uuid,
    limit: usize,
) -> Result<Vec<(Key, String)>, Fault> {
    let query = Query {
        page_size: Some(limit),
        ..Query::partition(format!("retries#{task}"))
    };
    let rows: Vec<Row> = table.rows(query).take(limit).try_collect().await?;
    rows.into_iter()
        .map(|row| row.document().map(|uuid| (row.key, uuid)))
        .collect()
}

impl Worker<'_> {
    /// Delivers some of the retries, or parks them again. Gives false if there are none.
    pub async fn serve_retries(&mut self) -> Result<bool, Fault> {
        let Preparer {
            invocation,
            composer: Composer { push, task, .. },
            ..
        } = self.sender.preparer();
        let requests = pending(
            &*push.store.table,
            task.id(),
            PER_CHUNK.min(push.chunk_size),
        )
        .await?;
        if requests.is_empty() {
            return Ok(false);
        }
        if invocation.time_left() <= push.timeout {
            return Err(Fault::out_of_time());
        }
        // The turn passes first, so that retries that keep failing do not hold up the task.
        let progress = self.lease.state().clone();
        self.lease
            .checkpoint(Progress {
                turn: progress.turn.wrapping_add(1),
                ..progress
            })
            .await?;

        let uuids: BTreeSet<&str> = requests.iter().map(|(_, uuid)| uuid.as_str()).collect();
        let held = push
            .store
            .cache
            .get_many(task.source, Vec::from_iter(uuids.clone()))
            .await?;
        for uuid in uuids {
            if !held.contains_key(uuid) {
                let parcel = ParkRequest {
                    stage: format!("push/{}", task.id()),
                    id: uuid.into(),
                    payload: Default::default(),
                };
                push.parking
                    .park(
                        invocation,
                        parcel,
                        &Fault::bad_input("the record left the cache before its retry"),
                    )
                    .await?;
            }
        }
        let mut records: Vec<Cached> = held.into_values().collect();
        records.sort_by_key(|record| record.position);
        self.sender.composer.temporary = None;
        let draft = self
            .sender
            .preparer()
            .draft(&records, Scope::default(), self.sender.removals)
            .await?;
        let outcome = self.sender.settle(&records, draft, None).await;
        let mut settled = outcome
            .as_ref()
            .map_or_else(|stopped| stopped.settled, |()| records.len());
        // A record that still hangs FOLIO would otherwise do so on every tick.
        if let (Err(stopped), Some(_)) = (&outcome, &self.sender.unanswered) {
            for record in &records[settled..] {
                push.parking
                    .park(invocation, self.sender.parcel(record)?, &stopped.fault)
                    .await?;
            }
            settled = records.len();
        }
        let served = requests
            .into_iter()
            .filter(|(_, uuid)| records[settled..].iter().all(|left| left.uuid != *uuid));
        let deletes: Vec<Write> = served.map(|(key, _)| Write::Delete(key)).collect();
        push.store.table.write_many(deletes).await?;
        self.count(&records[..settled]);
        outcome.map(|()| true).map_err(|stopped| stopped.fault)
    }
}
