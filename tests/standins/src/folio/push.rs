//! The two push routes: one record at a time, and the reply after the last.

use std::time::Duration;

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until};

use super::auth::{Refusal, admit, json_body};
use super::binding::{bind, list, text, validate_pci, validate_pkg};
use super::tenant::Tenant;
use super::titles::Written;
use super::{Chunk, Endpoint, Fate, Folio, Handled};
use crate::{Seen, reply};

/// The same text for one bad record as for a broken database, and it names no record.
const SAVE_FAILED: &str = "could not execute statement";
const ENVELOPE_WIDTHS: [(&str, usize); 4] = [
    ("sessionId", 75),
    ("chunkId", 75),
    ("pushableId", 36),
    ("pushKbUrl", 255),
];

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Tally {
    success: bool,
    start_time: i64,
    title_count: usize,
    new_titles: usize,
    removed_titles: usize,
    updated_titles: usize,
    updated_access_start: usize,
    updated_access_end: usize,
    non_synced_titles: usize,
    update_time: i64,
}

enum Failure {
    /// The service caught it, so the reply has a result whose `success` is false.
    Caught(String),
    /// It escaped the service, so the reply has no result at all.
    Escaped(String),
}

/// Why one record was not stored.
enum Skip {
    Invalid(String),
    Threw(String),
}

/// One request's work.
struct Job<'a> {
    folio: &'a Folio,
    tenant: &'a str,
    row: usize,
    chunk: Chunk,
    tally: Tally,
}

pub(super) async fn packages(
    folio: State<Folio>,
    request: Extension<Seen>,
) -> Result<Response, Refusal> {
    push(&folio, &request, Endpoint::Pkg).await
}

pub(super) async fn titles(
    folio: State<Folio>,
    request: Extension<Seen>,
) -> Result<Response, Refusal> {
    push(&folio, &request, Endpoint::Pci).await
}

async fn push(folio: &Folio, request: &Seen, endpoint: Endpoint) -> Result<Response, Refusal> {
    let tenant = admit(folio, request)?;
    let envelope = json_body(request)?;
    let id = |record: &Value| match endpoint {
        Endpoint::Pkg => text(&record["header"]["packageSlug"]),
        Endpoint::Pci => text(&record["sourceIdentifier"]),
    };
    let chunk = Chunk {
        at: folio.clock.now(),
        endpoint,
        session_id: text(&envelope["sessionId"]),
        chunk_id: text(&envelope["chunkId"]),
        pushable_id: text(&envelope["pushableId"]),
        push_kb_url: text(&envelope["pushKbUrl"]),
        ids: list(&envelope["records"])
            .iter()
            .map(|record| id(record).unwrap_or_default())
            .collect(),
        status: None,
        success: false,
        errors: Vec::new(),
    };
    let row = folio.with(tenant, |tenant| {
        tenant.chunks.push(chunk.clone());
        tenant.chunks.len() - 1
    });

    let mut job = Job {
        folio,
        tenant,
        row,
        chunk,
        tally: Tally::default(),
    };
    let outcome = job.run(envelope).await;
    let success = outcome.is_ok();
    let body = job.reply(outcome);
    let status = folio.with(tenant, |tenant| {
        let status = if success || tenant.troubles.errors_as_200 {
            200
        } else {
            500
        };
        tenant.chunks[row] = Chunk {
            status: Some(status),
            success,
            ..job.chunk
        };
        status
    });
    Ok(reply::json(status, &body))
}

impl Job<'_> {
    async fn run(&mut self, mut envelope: Value) -> Result<(), Failure> {
        self.check(&envelope)?;
        let Value::Array(records) = envelope["records"].take() else {
            return Ok(());
        };
        // One running deadline, because tokio rounds each separate sleep up to a millisecond.
        let mut due = Instant::now();
        for (record, id) in records.into_iter().zip(self.chunk.ids.clone()) {
            let wait = self.folio.with(self.tenant, |tenant| {
                tenant.record_time
                    + tenant
                        .troubles
                        .hangs
                        .get(&id)
                        .copied()
                        .unwrap_or(Duration::ZERO)
            });
            due += wait;
            if due > Instant::now() {
                sleep_until(due).await;
            }
            match self
                .folio
                .with(self.tenant, |tenant| self.handle(tenant, &id, record))
            {
                Ok(()) => {}
                Err(Skip::Threw(exception)) if self.chunk.endpoint == Endpoint::Pkg => {
                    return Err(caught(&exception));
                }
                Err(Skip::Threw(reason) | Skip::Invalid(reason)) => {
                    self.chunk
                        .errors
                        .push(format!("Skipping \"{id}\": {reason}"));
                }
            }
        }
        Ok(())
    }

    /// The failures that come before any record is looked at.
    fn check(&self, envelope: &Value) -> Result<(), Failure> {
        for (key, width) in ENVELOPE_WIDTHS {
            if text(&envelope[key]).is_some_and(|value| value.chars().count() > width) {
                return Err(Failure::Escaped(format!(
                    "value too long for type character varying({width})"
                )));
            }
        }
        if !envelope["records"].is_array() && !envelope["records"].is_null() {
            return Err(Failure::Escaped("records is not a list".to_owned()));
        }
        self.folio.with(self.tenant, |tenant| {
            if tenant.troubles.harvest_mode {
                let method = if self.chunk.endpoint == Endpoint::Pkg {
                    "pushPackages"
                } else {
                    "pushPCIs"
                };
                let message = format!(
                    "{method} not valid when kbManagementBean is configured with type (HARVEST)"
                );
                return Err(Failure::Caught(message));
            }
            if tenant.troubles.fail_every_record && !self.chunk.ids.is_empty() {
                return Err(caught(SAVE_FAILED));
            }
            Ok(())
        })
    }

    fn handle(&mut self, tenant: &mut Tenant, id: &str, sent: Value) -> Result<(), Skip> {
        let (name, header) = match self.chunk.endpoint {
            Endpoint::Pkg => (&sent["header"]["packageName"], &sent["header"]),
            Endpoint::Pci => (&sent["title"], &sent["contentItemPackage"]["header"]),
        };
        let (name, description) = (text(name), text(&header["description"]));
        let stored = self.store(tenant, id, sent);
        let fate = *stored.as_ref().unwrap_or(&Fate::Skipped);
        tenant.handled.push(Handled {
            at: self.folio.clock.now(),
            chunk: self.row,
            id: id.into(),
            name,
            description,
            fate,
        });
        stored.map(drop)
    }

    fn store(&mut self, tenant: &mut Tenant, id: &str, sent: Value) -> Result<Fate, Skip> {
        if tenant.troubles.invalid.contains(id) {
            return Err(Skip::Invalid("the record cannot be bound".to_owned()));
        }
        let bound = bind(&sent);
        match self.chunk.endpoint {
            Endpoint::Pkg => self.store_pkg(tenant, id, &bound).map(|()| Fate::Stored),
            Endpoint::Pci => self.store_pci(tenant, id, &bound, sent),
        }
    }

    fn store_pkg(&self, tenant: &mut Tenant, id: &str, pkg: &Value) -> Result<(), Skip> {
        validate_pkg(pkg).map_err(Skip::Invalid)?;
        begin_save(tenant, id)?;
        let (_, package) = tenant
            .packages
            .upsert(&pkg["header"])
            .map_err(Skip::Threw)?;
        package.identifiers = list(&pkg["identifiers"]).to_vec();
        package.ingress_id = self.chunk.pushable_id.clone();
        package.ingress_url = self.chunk.push_kb_url.clone();
        Ok(())
    }

    fn store_pci(
        &mut self,
        tenant: &mut Tenant,
        id: &str,
        pci: &Value,
        sent: Value,
    ) -> Result<Fate, Skip> {
        validate_pci(pci).map_err(Skip::Invalid)?;
        let tally = &mut self.tally;
        tally.title_count += 1;
        begin_save(tenant, id)?;
        // The full package update, paused or not: a short header clears what a Pkg had stored.
        let (key, package) = tenant
            .packages
            .upsert(&pci["contentItemPackage"]["header"])
            .map_err(Skip::Threw)?;
        package.content_ingress_id = self.chunk.pushable_id.clone();
        package.content_ingress_url = self.chunk.push_kb_url.clone();
        if !package.syncing {
            tally.non_synced_titles += 1;
            return Ok(Fate::Discarded);
        }
        match tenant.titles.upsert(key, pci, sent).map_err(Skip::Threw)? {
            Written::New => tally.new_titles += 1,
            Written::Removed => {
                tally.removed_titles += 1;
                return Ok(Fate::Removed);
            }
            Written::Unchanged => {}
            Written::Updated {
                access_start,
                access_end,
            } => {
                tally.updated_titles += 1;
                tally.updated_access_start += usize::from(access_start);
                tally.updated_access_end += usize::from(access_end);
            }
        }
        Ok(Fate::Stored)
    }

    fn reply(&mut self, outcome: Result<(), Failure>) -> Value {
        self.tally.success = true;
        self.tally.start_time = self.chunk.at.as_millisecond();
        self.tally.update_time = self.folio.clock.now().as_millisecond();
        let (message, key, result) = match self.chunk.endpoint {
            Endpoint::Pkg => (
                "pushPkg successful",
                "pushPkgResult",
                json!({"success": true}),
            ),
            Endpoint::Pci => ("pushPci successful", "pushPCIResult", json!(self.tally)),
        };
        match outcome {
            Ok(()) => json!({"message": message, "statusCode": 200, key: result}),
            Err(Failure::Caught(message)) => {
                json!({"message": message, "statusCode": 500, key: {"success": false, "errorMessage": message}})
            }
            Err(Failure::Escaped(error)) => {
                json!({"message": "Something went wrong", "statusCode": 500, "error": error})
            }
        }
    }
}

fn begin_save(tenant: &Tenant, id: &str) -> Result<(), Skip> {
    if tenant.troubles.throws.contains(id) {
        Err(Skip::Threw(SAVE_FAILED.to_owned()))
    } else {
        Ok(())
    }
}

fn caught(exception: &str) -> Failure {
    Failure::Caught(format!("Something went wrong: {exception}"))
}
