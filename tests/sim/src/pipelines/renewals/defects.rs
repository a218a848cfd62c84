//! Defects that renew twice, misreport or lose an entry. The judge must find each.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use serde_json::Value;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::table::{Put, Row, Table};
use shelfstream_delivery::{Fault, FaultKind};
use shelfstream_harness::PipelineId;
use shelfstream_standins::folio::circulation::{item_barcode, item_id, loan_id, user_id};

use super::library::LOANS;
use crate::defect::{Defect, Exchanges, Misreading, Plant, Tampered};
use crate::lock;
use crate::pipelines::scenario;
use crate::run::assert_caught;
use crate::verdict::Breach;

/// Sends a request again after some outcomes, as many HTTP clients do.
struct Resending(fn(&Result<Reply, Fault>) -> bool);

impl Defect for Resending {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        let resends = self.0;
        Arc::new(Exchanges(move |request: Request| {
            let sound = sound.clone();
            async move {
                let first = sound.exchange(&request).await;
                if resends(&first) {
                    sound.exchange(&request).await
                } else {
                    first
                }
            }
        }))
    }
}

const AFTER_A_BROKEN_CONNECTION: Resending =
    Resending(|outcome| matches!(outcome, Err(fault) if fault.kind == FaultKind::NoAnswer));
const AFTER_A_GATEWAY_TIMEOUT: Resending =
    Resending(|outcome| matches!(outcome, Ok(reply) if reply.body == "The gateway timed out"));

/// Confirms renewals against loans as they were first read.
struct StaleLoans;

impl Defect for StaleLoans {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        let counts = Arc::new(Mutex::new(BTreeMap::new()));
        Arc::new(Exchanges(move |request: Request| {
            let sound = sound.clone();
            let counts = counts.clone();
            async move {
                let reply = sound.exchange(&request).await?;
                Ok(with_first_counts(reply, &mut lock(&counts)))
            }
        }))
    }
}

fn with_first_counts(reply: Reply, counts: &mut BTreeMap<String, Value>) -> Reply {
    let mut body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    let Some(loans) = body.get_mut("loans").and_then(Value::as_array_mut) else {
        return reply;
    };
    for loan in loans {
        let id = loan["id"].to_string();
        let count = loan["renewalCount"].take();
        loan["renewalCount"] = counts.entry(id).or_insert(count).clone();
    }
    Reply {
        body: body.to_string().into(),
        ..reply
    }
}

fn query(request: &Request) -> Option<String> {
    let mut pairs = request.url.query_pairs();
    pairs.find_map(|(name, value)| (name == "query").then(|| value.into()))
}

/// Takes a query for one term that fails for an outage, so one bad record holds up its job.
const BAD_TERM_AS_OUTAGE: Misreading = Misreading(|request, reply| {
    let has_one_term = query(request).is_some_and(|query| !query.contains(" or "));
    match reply {
        Ok(reply) if has_one_term && !matches!(reply.status.as_u16(), 200 | 401) => {
            Err(Fault::outage("FOLIO is down"))
        }
        other => other,
    }
});

/// Takes "too long" for an outage, so a query never shrinks.
const TOO_LONG_AS_OUTAGE: Misreading = Misreading(|request, reply| {
    let has_several_terms = query(request).is_some_and(|query| query.contains(" or "));
    match reply {
        Ok(reply) if has_several_terms && matches!(reply.status.as_u16(), 413 | 414) => {
            Err(Fault::outage("FOLIO is down"))
        }
        other => other,
    }
});

/// Takes every canary to have passed, so an address that is down is held against the entries.
const UNREAD_CANARY: Misreading = Misreading(|request, reply| {
    let names_a_record = |query: &str| {
        let mut names =
            (0..=LOANS).flat_map(|n| [item_barcode, item_id, loan_id, user_id].map(|name| name(n)));
        names.any(|name| query.contains(&name))
    };
    if query(request).is_none_or(|query| names_a_record(&query)) {
        return reply;
    }
    Ok(Reply {
        status: Default::default(),
        headers: Default::default(),
        body: r#"{"items":[],"loans":[],"users":[]}"#.into(),
    })
});

/// Reports a conditional write of some rows as done, and leaves it out.
struct Forgetting(fn(&Row) -> bool);

impl Defect for Forgetting {
    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let table = sound.clone();
        let forgets = self.0;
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
        scenario(PipelineId::Renewals),
        Plant { function, defect },
        breach,
        200,
    );
}

#[test]
fn a_re_sent_renewal_is_caught() {
    assert_found(
        "worker",
        || Box::new(AFTER_A_BROKEN_CONNECTION),
        Breach::Doubled,
    );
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

#[test]
fn a_renewal_re_sent_behind_a_gateway_is_caught() {
    assert_found(
        "worker",
        || Box::new(AFTER_A_GATEWAY_TIMEOUT),
        Breach::Doubled,
    );
}

#[test]
fn a_bad_term_taken_for_an_outage_is_caught() {
    assert_found("worker", || Box::new(BAD_TERM_AS_OUTAGE), Breach::Stuck);
}

#[test]
fn a_query_that_never_shrinks_is_caught() {
    assert_found("worker", || Box::new(TOO_LONG_AS_OUTAGE), Breach::Stuck);
}

#[test]
fn an_entry_blamed_for_an_address_that_is_down_is_caught() {
    assert_found("worker", || Box::new(UNREAD_CANARY), Breach::Misparked);
}
