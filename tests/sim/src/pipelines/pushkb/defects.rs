//! Defects of the kind that other senders have. The judge must find each.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;
use shelfstream_delivery::Fault;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::table::{Put, Row, Table};
use shelfstream_harness::PipelineId;
use tokio::time::{sleep, timeout};

use crate::defect::{Defect, Exchanges, Misreading, Plant, Tampered};
use crate::lock;
use crate::pipelines::scenario;
use crate::run::assert_caught;
use crate::verdict::Breach;

const SUCCESS: &str = r#"{"pushPkgResult": {"success": true}}"#;

fn is_push(request: &Request) -> bool {
    request.url.path().starts_with("/erm/")
}

fn is_200(reply: &Result<Reply, Fault>) -> bool {
    reply.as_ref().is_ok_and(|reply| reply.status == 200)
}

fn records(request: &Request) -> Vec<Value> {
    let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
    body["records"].as_array().cloned().unwrap_or_default()
}

/// Takes a reply with one of `statuses` to say that the server is busy, so that the same request is sent again.
fn as_outage(reply: Result<Reply, Fault>, statuses: &[u16]) -> Result<Reply, Fault> {
    match reply {
        Ok(reply) if statuses.contains(&reply.status.as_u16()) => Err(Fault::outage("busy")),
        other => other,
    }
}

/// Sends a push that failed once more, minutes later, as it was.
struct LateRetry;

impl Defect for LateRetry {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        Arc::new(Exchanges(move |request: Request| {
            let sound = sound.clone();
            async move {
                let reply = sound.exchange(&request).await;
                if is_push(&request) && !is_200(&reply) {
                    tokio::spawn(async move {
                        sleep(Duration::from_secs(200)).await;
                        sound.exchange(&request).await
                    });
                }
                reply
            }
        }))
    }
}

/// Sends a slow push again without waiting for the first to end.
struct EarlyRetry;

impl Defect for EarlyRetry {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        Arc::new(Exchanges(move |request: Request| {
            let sound = sound.clone();
            async move {
                if is_push(&request)
                    && let Ok(reply) =
                        timeout(Duration::from_secs(2), sound.exchange(&request)).await
                {
                    return reply;
                }
                sound.exchange(&request).await
            }
        }))
    }
}

/// Does not send a canary that FOLIO has had already, and so never learns that its address is down.
#[derive(Default)]
struct CachedCanary {
    accepted: Arc<Mutex<BTreeSet<String>>>,
}

impl Defect for CachedCanary {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        let accepted = self.accepted.clone();
        Arc::new(Exchanges(move |request: Request| {
            let sound = sound.clone();
            let accepted = accepted.clone();
            async move {
                let records = Vec::from_iter(records(&request).iter().map(Value::to_string));
                if let [only] = &records[..]
                    && lock(&accepted).contains(only)
                {
                    return Ok(Reply {
                        status: 200.try_into().expect("it is a status"),
                        headers: Default::default(),
                        body: SUCCESS.into(),
                    });
                }
                let reply = sound.exchange(&request).await?;
                if String::from_utf8_lossy(&reply.body).contains(r#""success":true"#) {
                    lock(&accepted).extend(records);
                }
                Ok(reply)
            }
        }))
    }
}

/// Saves its own copy of a task's pointers, whatever an operator has written meanwhile.
struct Unfenced;

impl Defect for Unfenced {
    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let table = sound.clone();
        Arc::new(Tampered(sound, move |row: Row, condition| {
            let table = table.clone();
            async move {
                if row.key.partition.starts_with("cursor#task#") {
                    return table.put(row).await.map(|()| Put::Written(None));
                }
                table.put_if(row, condition).await
            }
        }))
    }
}

fn assert_push_caught(defect: fn() -> Box<dyn Defect>, breach: Breach) {
    assert_caught(
        scenario(PipelineId::Pushkb),
        Plant {
            function: "push",
            defect,
        },
        breach,
        400,
    );
}

#[test]
fn taking_any_200_for_success_is_caught() {
    const DEFECT: Misreading = Misreading(|request, reply| {
        if !is_push(request) || !is_200(&reply) {
            return reply;
        }
        Ok(Reply {
            body: SUCCESS.into(),
            ..reply?
        })
    });
    assert_push_caught(|| Box::new(DEFECT), Breach::Lost);
}

#[test]
fn a_chunk_that_is_sent_again_later_is_caught() {
    assert_push_caught(|| Box::new(LateRetry), Breach::Stale);
}

#[test]
fn two_requests_at_once_are_caught() {
    assert_push_caught(|| Box::new(EarlyRetry), Breach::Harmful);
}

#[test]
fn a_worker_that_undoes_a_reset_is_caught() {
    assert_push_caught(|| Box::new(Unfenced), Breach::Lost);
}

#[test]
fn a_408_that_is_taken_for_an_outage_and_sent_again_at_once_is_caught() {
    const DEFECT: Misreading = Misreading(|_, reply| as_outage(reply, &[408]));
    assert_push_caught(|| Box::new(DEFECT), Breach::Harmful);
}

#[test]
fn a_chunk_that_is_too_large_and_never_shrinks_is_caught() {
    // Only a size limit, and never a bad record, draws a 414 for good.
    const DEFECT: Misreading = Misreading(|_, reply| as_outage(reply, &[414]));
    assert_push_caught(|| Box::new(DEFECT), Breach::Lost);
}

#[test]
fn a_bad_record_that_is_taken_for_an_outage_is_caught() {
    // And only a bad record draws one of these for good.
    const DEFECT: Misreading = Misreading(|_, reply| as_outage(reply, &[302, 403, 404, 418, 501]));
    assert_push_caught(|| Box::new(DEFECT), Breach::Lost);
}

#[test]
fn blaming_records_while_their_address_is_down_is_caught() {
    assert_push_caught(|| Box::new(CachedCanary::default()), Breach::Misparked);
}
