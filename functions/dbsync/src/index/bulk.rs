//! One `_bulk` request. It is never sent while an earlier one that got no answer may still be running.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value, json};
use shelfstream_delivery::http::{Reply, Request, Retry};
use shelfstream_delivery::{Fault, FaultKind, Invocation, Origin};

use super::{CANARY_ID, Index, Stored, still_busy, whole_call};

/// One document's part of a request. Each is conditional on the version that was read.
pub(super) struct Action {
    id: String,
    /// What the document is to be. Nothing if it is to be deleted.
    document: Option<Value>,
    pub lines: String,
    pub creates: bool,
}

impl Action {
    /// Creates or replaces a document, given [`Stored::version`].
    pub fn put(id: String, version: Option<Value>, document: Value) -> Self {
        let creates = version.is_none();
        let target = match version {
            Some(version) => json!({"index": version}),
            None => json!({"create": {"_id": id}}),
        };
        Self {
            id,
            lines: format!("{target}\n{document}\n"),
            document: Some(document),
            creates,
        }
    }

    pub fn delete(id: String, version: &Value) -> Self {
        Self {
            id,
            document: None,
            lines: format!("{}\n", json!({"delete": version})),
            creates: false,
        }
    }

    /// The result that the server would have given, if `stored` shows that the action has been carried out.
    fn result_from(&self, stored: Stored) -> Option<Value> {
        stored.version().ok()?;
        let result = match &self.document {
            None => "deleted",
            Some(_) if self.creates => "created",
            Some(_) => "updated",
        };
        (stored.source.map(Value::Object) == self.document)
            .then(|| json!({"_id": self.id, "result": result, "status": 200}))
    }
}

pub(super) struct BulkReply {
    /// Each action's result, in order.
    pub items: Result<Vec<Value>, Fault>,
    /// A copy of the request has failed, and so may yet take effect.
    pub in_doubt: bool,
}

impl BulkReply {
    fn unsent(fault: Fault) -> Self {
        Self {
            items: Err(fault),
            in_doubt: false,
        }
    }
}

impl Index {
    /// Sends `actions`, and gives up on them after `time_limit`.
    pub(super) async fn bulk(
        &self,
        invocation: &Invocation,
        alias: &str,
        actions: &[&Action],
        retry: Retry,
        time_limit: Duration,
    ) -> BulkReply {
        let started = invocation.now();
        match self.limits.busy_for(invocation).await {
            Ok(Duration::ZERO) => {}
            Ok(_) => return BulkReply::unsent(still_busy()),
            Err(fault) => return BulkReply::unsent(fault.classed(FaultKind::Outage)),
        }
        let time_limit = time_limit.saturating_sub(invocation.since(started));
        if time_limit.is_zero() {
            return BulkReply::unsent(too_late());
        }
        let body = actions.iter().map(|action| action.lines.as_str()).collect();
        let mut request = Request {
            harmless: false,
            retry,
            // A write starts only if its whole time-out fits, and a short invocation must still get some done.
            timeout: self.timeout.min(invocation.time_left() / 2),
            ..self.post(&[alias, "_bulk"], "application/x-ndjson", body)
        };
        // Otherwise a missing alias would quietly become an index.
        request.url.set_query(Some("require_alias=true"));
        let replies = AtomicUsize::new(0);
        let call = self.client.call(invocation, &request, |reply| {
            replies.fetch_add(1, Ordering::Relaxed);
            read_items(reply, actions.len())
        });
        // If we cut the wait short, that says nothing about the documents.
        let fault = match tokio::time::timeout(time_limit, call).await {
            Err(_) => too_late(),
            Ok(Err(fault)) if fault.kind == FaultKind::NoAnswer => {
                if request.timeout < self.timeout {
                    Fault::outage(fault)
                } else {
                    fault
                }
            }
            Ok(items) => {
                return BulkReply {
                    in_doubt: items.is_err() || replies.into_inner() > 1,
                    items,
                };
            }
        };
        let items = self.results_by_reading(invocation, alias, actions).await;
        if items.is_none() {
            self.limits.note_unanswered(invocation).await;
        }
        BulkReply {
            items: items.ok_or(fault),
            in_doubt: true,
        }
    }

    /// A read and a write that go where any other does, and change nothing: no document has this version.
    pub(super) async fn send_canary(
        &self,
        invocation: &Invocation,
        alias: &str,
    ) -> Result<(), Fault> {
        self.get_many(invocation, alias, &[CANARY_ID], Retry::WhenBusy)
            .await?;
        let version = json!({"_id": CANARY_ID, "if_seq_no": 0, "if_primary_term": i32::MAX});
        let action = Action::put(CANARY_ID.into(), Some(version), json!({}));
        let reply = self
            .bulk(
                invocation,
                alias,
                &[&action],
                Retry::WhenBusy,
                invocation.time_left(),
            )
            .await;
        let items = reply.items?;
        let mut unexpected = items.iter().filter(|item| item["status"] != 409);
        unexpected
            .try_for_each(judge_item)
            .map_err(|fault| fault.classed(FaultKind::Misconfigured))
    }

    /// If only the reply was lost, every document is as it was sent, and nothing is left running.
    async fn results_by_reading(
        &self,
        invocation: &Invocation,
        alias: &str,
        actions: &[&Action],
    ) -> Option<Vec<Value>> {
        let ids: Vec<&str> = actions.iter().map(|action| action.id.as_str()).collect();
        let stored = self
            .get_many(invocation, alias, &ids, Retry::WhenBusy)
            .await
            .ok()?;
        let pairs = actions.iter().zip(stored);
        pairs
            .map(|(action, stored)| action.result_from(stored))
            .collect()
    }
}

fn too_late() -> Fault {
    Fault::outage("the time for writing the document ran out")
}

fn read_items(reply: &Reply, expected: usize) -> Result<Vec<Value>, Fault> {
    #[derive(Deserialize)]
    struct Done {
        items: Vec<Map<String, Value>>,
    }
    let Done { items } = reply.json().map_err(|fault| whole_call(reply, fault))?;
    let items: Vec<Value> = items
        .into_iter()
        .filter_map(|item| item.into_values().next())
        .collect();
    if items.len() == expected {
        Ok(items)
    } else {
        Err(Fault::outage("some actions have no result").caused_by(Origin::Request))
    }
}

/// One item of a `_bulk` reply, by its status. An outage is worth another attempt at once.
pub(super) fn judge_item(item: &Value) -> Result<(), Fault> {
    let status = item["status"].as_u64().unwrap_or(0);
    let kind = match status {
        200 | 201 if item["error"].is_null() => return Ok(()),
        404 if item["error"].is_null() && item["result"] == "not_found" => return Ok(()),
        400 => FaultKind::BadInput,
        409 | 429 | 500.. => FaultKind::Outage,
        _ => FaultKind::Misconfigured,
    };
    Err(Fault::new(
        kind,
        format_args!("the search server answered {status} for the document"),
    )
    .with_detail(&item["error"]))
}
