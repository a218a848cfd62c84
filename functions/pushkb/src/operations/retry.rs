//! Handing a parked record back to the stage that parked it.

use serde_json::Value;
use shelfstream_delivery::parking::Parked;
use shelfstream_delivery::table::Write;
use shelfstream_delivery::{Fault, Invocation, json};
use uuid::Uuid;

use super::Operator;
use crate::config::{Config, Source, Task};
use crate::ingest::NO_UUID;
use crate::ingest::gokb::Lookup;
use crate::push::{note_key, retries};

fn gone(what: &str) -> Fault {
    Fault::bad_input(format_args!("{what}, so it can only be dropped"))
}

impl Operator {
    pub(super) async fn resubmit(
        &self,
        invocation: &Invocation,
        parked: &Parked,
        payload: &[u8],
    ) -> Result<(), Fault> {
        let config = self.store.registry.load().await?;
        match parked
            .stage
            .split_once('/')
            .and_then(|(stage, id)| Some((stage, id.parse::<Uuid>().ok()?)))
        {
            Some(("ingest", id)) => {
                let source = config
                    .sources
                    .get(&id)
                    .ok_or_else(|| gone("its source has been deleted"))?;
                self.read_again(invocation, &config, source, &parked.id)
                    .await
            }
            Some(("push", id)) => {
                let task = config
                    .tasks
                    .get(&id)
                    .ok_or_else(|| gone("its task has been deleted"))?;
                self.send_again(task, &parked.id, payload).await
            }
            _ => Err(Fault::bad_input(format_args!(
                "this release has no stage {:?}",
                parked.stage
            ))),
        }
    }

    async fn read_again(
        &self,
        invocation: &Invocation,
        config: &Config,
        source: &Source,
        uuid: &str,
    ) -> Result<(), Fault> {
        if uuid == NO_UUID {
            return Err(gone(
                "it has no uuid to ask GOKb for. Ingest takes it once GOKb gives it one",
            ));
        }
        let source_id = source.id();
        let scroller = self.reader.of(config, source)?;
        // Read under the lease, so that ingest cannot store a newer version in between.
        let mut refusal = None;
        let refused = &mut refusal;
        let read = self.write(invocation, source_id, move |extent| async move {
            *refused = Some(match scroller.find(invocation, uuid).await {
                Ok(Lookup::Found(record)) => {
                    return Ok(self
                        .store
                        .cache
                        .store(invocation, source_id, extent, &[record])
                        .await?
                        .0);
                }
                Ok(Lookup::Unusable(unusable)) => unusable.fault,
                Ok(Lookup::Absent) => gone("GOKb no longer has it"),
                Err(fault) => fault,
            });
            Ok(extent)
        });
        read.await?;
        refusal.map_or(Ok(()), Err)
    }

    async fn send_again(&self, task: &Task, uuid: &str, payload: &[u8]) -> Result<(), Fault> {
        let Some(cached) = self.store.cache.get(task.source, uuid).await? else {
            return Err(Fault::bad_input(
                "it is no longer cached; run `shelfstream verify pushkb --repair`, or drop it",
            ));
        };
        // A removal that was parked in doubt is noted as done. If the status has changed since, a note is a later one's.
        let status = |record: &[u8]| {
            json::parse::<Value>(record)
                .ok()
                .map(|record| record["status"].clone())
        };
        if status(payload) == status(&cached.body.inflate()?) {
            self.store
                .table
                .write_many(vec![Write::Delete(note_key(task.id(), uuid))])
                .await?;
        }
        retries::ask(&*self.store.table, task.id(), uuid).await
    }
}
