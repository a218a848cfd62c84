//! Defects of the kind that spoil other indexers' work. The judge must find each.

use std::sync::Arc;

use serde_json::{Value, json};
use shelfstream_delivery::Fault;
use shelfstream_delivery::http::{Reply, Request, Retry, Transport};
use shelfstream_delivery::publish::{Entry, Stream};
use shelfstream_harness::PipelineId;
use shelfstream_standins::fedora::ROOT_PATH;

use crate::defect::{Defect, Exchanges, Misreading, Plant, Puts};
use crate::pipelines::scenario;
use crate::run::assert_caught;
use crate::verdict::Breach;

/// Writes a document whatever has become of it since it was read.
struct BlindWrites;

impl Defect for BlindWrites {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        Arc::new(Exchanges(move |mut request: Request| {
            let sound = sound.clone();
            if is_bulk(&request) {
                let blind =
                    lines(&request).map(|line| match line.get("index").or(line.get("create")) {
                        Some(target) => format!("{}\n", json!({"index": {"_id": target["_id"]}})),
                        None => format!("{line}\n"),
                    });
                request.body = blind.collect::<String>().into();
            }
            async move { sound.exchange(&request).await }
        }))
    }
}

/// Takes every record for written, and does not even send those that the function picks.
#[derive(Clone, Copy)]
struct Careless(fn(&Entry) -> bool);

impl Defect for Careless {
    fn stream(&self, sound: Arc<dyn Stream>) -> Arc<dyn Stream> {
        let is_skipped = self.0;
        Arc::new(Puts(move |mut entries: Vec<Entry>| {
            let sound = sound.clone();
            let all_written = vec![None; entries.len()];
            entries.retain(|entry| !is_skipped(entry));
            async move { sound.put_records(&entries).await.map(|_| all_written) }
        }))
    }
}

/// Adds two actions that change nothing to every write, so that none is ever as small as one document.
struct PaddedWrites;

impl Defect for PaddedWrites {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        Arc::new(Exchanges(move |mut request: Request| {
            let sound = sound.clone();
            async move {
                if !is_bulk(&request) {
                    return sound.exchange(&request).await;
                }
                let own = actions(&request);
                let padding = format!("{}\n", json!({"delete": {"_id": "none", "if_seq_no": 0}}));
                request.body = [&request.body[..], padding.repeat(2).as_bytes()]
                    .concat()
                    .into();
                let answer = sound.exchange(&request).await?;
                let body: Value = answer.json().unwrap_or_default();
                match body["items"].as_array() {
                    Some(items) => reply(200, &json!({"items": items[..own]})),
                    None => Ok(answer),
                }
            }
        }))
    }
}

fn is_bulk(request: &Request) -> bool {
    request.url.path().ends_with("/_bulk")
}

fn lines(request: &Request) -> impl Iterator<Item = Value> {
    serde_json::Deserializer::from_slice(&request.body)
        .into_iter()
        .map(Result::unwrap)
}

fn actions(request: &Request) -> usize {
    let is_action = |line: &Value| {
        ["create", "index", "delete"]
            .iter()
            .any(|action| line.get(action).is_some())
    };
    lines(request).filter(is_action).count()
}

fn reply(status: u16, body: &Value) -> Result<Reply, Fault> {
    Ok(Reply {
        status: status.try_into().unwrap(),
        headers: Default::default(),
        body: body.to_string().into(),
    })
}

fn has_status(outcome: &Result<Reply, Fault>, statuses: &[u16]) -> bool {
    outcome
        .as_ref()
        .is_ok_and(|reply| statuses.contains(&reply.status.as_u16()))
}

fn assert_worker_caught(defect: fn() -> Box<dyn Defect>, breach: Breach) {
    let plant = Plant {
        function: "worker",
        defect,
    };
    assert_caught(scenario(PipelineId::Dbsync), plant, breach, 200);
}

#[test]
fn blaming_the_server_for_a_bad_resource_is_caught() {
    let defect = || -> Box<dyn Defect> {
        Box::new(Misreading(|_, outcome| {
            let is_sound = has_status(&outcome, &[200, 401, 403, 404, 410, 500]);
            if is_sound {
                outcome
            } else {
                reply(503, &Value::Null)
            }
        }))
    };
    assert_worker_caught(defect, Breach::Stuck);
}

#[test]
fn a_bulk_that_never_gets_small_enough_is_caught() {
    assert_worker_caught(|| Box::new(PaddedWrites), Breach::Stuck);
}

#[test]
fn a_canary_that_passes_while_its_address_is_down_is_caught() {
    let defect = || -> Box<dyn Defect> {
        Box::new(Misreading(|request, outcome| {
            let is_repository = request.url.path().starts_with(ROOT_PATH);
            if !is_repository || request.retry == Retry::Always {
                return outcome;
            }
            let mut found = reply(200, &json!({}))?;
            let link = r#"<urn:any>;rel="type""#.parse().unwrap();
            found.headers.insert("link", link);
            Ok(found)
        }))
    };
    assert_worker_caught(defect, Breach::Misparked);
}

#[test]
fn a_write_without_a_condition_is_caught() {
    let plant = Plant {
        function: "worker",
        defect: || Box::new(BlindWrites),
    };
    assert_caught(scenario(PipelineId::Dbsync), plant, Breach::Stale, 200);
}

#[test]
fn an_unread_answer_of_the_stream_is_caught() {
    let plant = Plant {
        function: "intake",
        defect: || Box::new(Careless(|_| false)),
    };
    assert_caught(scenario(PipelineId::Dbsync), plant, Breach::Lost, 200);
}

#[test]
fn a_missing_cascade_is_caught() {
    let defect = || -> Box<dyn Defect> {
        Box::new(Careless(|entry| {
            String::from_utf8_lossy(entry.data()).contains(r#""cause":"closed""#)
        }))
    };
    assert_caught(
        scenario(PipelineId::Dbsync),
        Plant {
            function: "worker",
            defect,
        },
        Breach::Invented,
        200,
    );
}
