//! Defects that renew twice, misreport or lose an entry. The judge must find each.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::table::{Put, Row, Table};
use shelfstream_delivery::{Fault, FaultKind};

use crate::defect::{Defect, Plant, Tampered};
use crate::lock;
use crate::pipelines::Pipeline;
use crate::run::assert_caught;
use crate::verdict::Breach;

/// Sends a request again when the connection breaks, as many HTTP clients do.
struct Resending;

struct Resender(Arc<dyn Transport>);

impl Defect for Resending {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        Arc::new(Resender(sound))
    }
}

#[async_trait]
impl Transport for Resender {
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault> {
        match self.0.exchange(request).await {
            Err(fault) if fault.kind == FaultKind::NoAnswer => self.0.exchange(request).await,
            answered => answered,
        }
    }
}

/// Confirms renewals against loans as they were first read.
struct StaleLoans;

struct Cache {
    sound: Arc<dyn Transport>,
    counts: Mutex<BTreeMap<String, serde_json::Value>>,
}

impl Defect for StaleLoans {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        Arc::new(Cache {
            sound,
            counts: Mutex::default(),
        })
    }
}

#[async_trait]
impl Transport for Cache {
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault> {
        let reply = self.sound.exchange(request).await?;
        let mut body: serde_json::Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let Some(loans) = body.get_mut("loans").and_then(|loans| loans.as_array_mut()) else {
            return Ok(reply);
        };
        for loan in loans {
            let (id, count) = (loan["id"].to_string(), loan["renewalCount"].take());
            loan["renewalCount"] = lock(&self.counts).entry(id).or_insert(count).clone();
        }
        Ok(Reply {
            body: body.to_string().into(),
            ..reply
        })
    }
}

/// Reports a conditional write of some rows as done, and leaves it out.
struct Forgetting(fn(&Row) -> bool);

impl Defect for Forgetting {
    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let (table, forgets) = (sound.clone(), self.0);
        Arc::new(Tampered(sound, move |row: Row, condition| {
            let table = table.clone();
            async move {
                if forgets(&row) {
                    Ok(Put::Written(None))
                } else {
                    table.put_if(row, condition).await
                }
            }
        }))
    }
}

fn assert_found(function: &'static str, defect: fn() -> Box<dyn Defect>, breach: Breach) {
    assert_caught(
        Pipeline::Renewals.scenario(),
        Plant { function, defect },
        breach,
        200,
    );
}

#[test]
fn a_re_sent_renewal_is_caught() {
    assert_found("worker", || Box::new(Resending), Breach::Doubled);
}

#[test]
fn a_forgotten_idempotency_key_is_caught() {
    assert_found(
        "api",
        || Box::new(Forgetting(|row| row.key.partition.starts_with("keys#"))),
        Breach::Doubled,
    );
}

#[test]
fn a_renewal_reported_as_not_saved_is_caught() {
    assert_found("worker", || Box::new(StaleLoans), Breach::Invented);
}

#[test]
fn an_outcome_that_was_counted_and_not_stored_is_caught() {
    let defect = || -> Box<dyn Defect> {
        Box::new(Forgetting(|row| {
            row.text("doc")
                .is_some_and(|stage| stage.starts_with(r#"{"ended""#))
        }))
    };
    assert_found("worker", defect, Breach::Lost);
}
