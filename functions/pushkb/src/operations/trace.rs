//! Where one record is.

use futures::future::join_all;
use serde_json::{Value, json};
use shelfstream_delivery::operations::TraceEntry;
use shelfstream_delivery::{Fault, Invocation, json};

use super::Operator;
use super::names::{self, Subject};
use crate::cache::{Cached, Incoming};
use crate::config::{Source, Task, rules};
use crate::ingest::gokb::Lookup;
use crate::push::backlog::Backlog;
use crate::push::journal::{self, ChunkEntry};

fn record(text: &[u8]) -> Value {
    json::parse(text).unwrap_or_default()
}

fn in_cache(cached: Option<&Cached>, truth: Option<&Incoming>) -> Result<(String, Value), Fault> {
    let Some(cached) = cached else {
        return Ok(("does not have it".into(), Value::Null));
    };
    let body = cached.body.inflate()?;
    let verdict = match truth {
        Some(truth) if truth.json.as_bytes() == body => ", the same as GOKb's",
        Some(_) => ", which differs from GOKb's",
        None => "",
    };
    Ok((
        format!(
            "has the version of {:.0}{verdict}, ingested at {:.0}",
            cached.updated,
            cached.position.instant()
        ),
        record(&body),
    ))
}

fn answer(chunk: &ChunkEntry) -> String {
    let ChunkEntry {
        id,
        sent,
        records,
        uncounted,
        unaccounted,
        ..
    } = chunk;
    let held = if chunk.held.is_empty() {
        "spanned"
    } else {
        "held"
    };
    let said = chunk.error.as_ref().map_or_else(
        || {
            format!(
                "success, with {uncounted} of {records} dropped and {unaccounted} unaccounted for"
            )
        },
        |error| format!("failure ({error})"),
    );
    format!("chunk {id} {held} it at {sent:.0}, and FOLIO's answer was {said}")
}

impl Operator {
    pub(super) async fn trace_entries(
        &self,
        invocation: &Invocation,
        uuid: &str,
    ) -> Result<Vec<TraceEntry>, Fault> {
        rules::label(uuid)
            .map_err(|why| Fault::bad_input(format_args!("that is not a GOKb uuid: {why}")))?;
        let config = self.store.registry.load().await?;
        let names = names::all(&config);
        let mut found = Vec::new();
        let mut elsewhere = Vec::new();
        for (name, subject) in &names {
            let Subject::Source(source) = subject else {
                continue;
            };
            let truth = async {
                self.reader
                    .of(&config, source)?
                    .find(invocation, uuid)
                    .await
            }
            .await;
            let cached = self.cached(source, uuid).await;
            let usable = match &truth {
                Ok(Lookup::Found(record)) => Some(record),
                _ => None,
            };
            let cache = cached
                .clone()
                .and_then(|cached| in_cache(cached.as_ref(), usable));
            let entries = if matches!((&truth, &cached), (Ok(Lookup::Absent), Ok(None))) {
                &mut elsewhere
            } else {
                &mut found
            };
            let gokb = truth.map(|found| match found {
                Lookup::Absent => ("does not have it".into(), Value::Null),
                Lookup::Found(truth) => (
                    format!("changed it at {:.0}", truth.updated),
                    record(truth.json.as_bytes()),
                ),
                Lookup::Unusable(unusable) => {
                    (format!("has it, but {}", unusable.fault), Value::Null)
                }
            });
            entries.extend([
                TraceEntry::of(format!("GOKb {name}"), gokb),
                TraceEntry::of(format!("cache {name}"), cache),
            ]);
            let Ok(Some(cached)) = cached else { continue };
            let mut tasks = Vec::new();
            for (name, subject) in &names {
                if let Subject::Task(task) = subject
                    && task.source == source.id()
                {
                    let cached = &cached;
                    tasks.push(async move {
                        TraceEntry::of(format!("task {name}"), self.in_task(task, cached).await)
                    });
                }
            }
            entries.extend(join_all(tasks).await);
        }
        // A uuid is a package's or a title's, and that the other source lacks it is no news.
        Ok(if found.is_empty() { elsewhere } else { found })
    }

    async fn cached(&self, source: &Source, uuid: &str) -> Result<Option<Cached>, Fault> {
        let cleared = self.store.ingested(source.id()).await?.extent.cleared;
        Ok(self
            .store
            .cache
            .get(source.id(), uuid)
            .await?
            .filter(|cached| cached.position > cleared))
    }

    async fn in_task(&self, task: &Task, cached: &Cached) -> Result<(String, Value), Fault> {
        let progress = Backlog::of(&self.store.table, task).await?.stored.state;
        let covered = progress
            .lane
            .pointers
            .cover(cached.position, cached.position);
        let state = match covered {
            _ if !progress.lane.scope().includes(cached) => {
                "passes over it, as it is from before the takeover"
            }
            true => "its pointers cover it",
            false if progress.paused => "has yet to send it, and is paused",
            false => "has yet to send it",
        };
        let last = journal::last_answer(&*self.store.table, task.id(), cached.position).await?;
        let said = last.as_ref().map_or(
            "no request with this version was found".into(),
            |(_, chunk)| answer(chunk),
        );
        let (session, chunk) = last.unzip();
        Ok((
            format!("{state}; {said}"),
            json!({"covered": covered, "sessionId": session, "chunk": chunk}),
        ))
    }
}
