//! Read, merge, and write on the condition that nobody else has: once for each document, unless a race is lost.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use futures::{StreamExt, stream};
use serde_json::{Value, json};
use shelfstream_delivery::memo::Memo;
use shelfstream_delivery::publish::pack;
use shelfstream_delivery::{Fault, FaultKind, Run, backoff};

use super::{Index, Stored};
use crate::fedora::Visit;
use crate::graph::{Edit, merge};
use crate::path::Path;
use crate::roles;

const DOCUMENTS_PER_CALL: usize = 100;
/// Half of what the smallest Amazon OpenSearch Service instances take.
const BULK_BYTES: usize = 5 << 20;
const MAX_RACES: usize = 10;

/// How an edit went in.
#[derive(Clone)]
pub struct Written {
    /// The server's result for the document.
    pub response: Value,
    /// The path whose ACL gave the roles, if they were computed.
    pub roles_from: Option<Path>,
}

/// The edits that go into one document together, by their places in the caller's list.
type Task = Vec<usize>;

enum Plan {
    Send { action: String, roles_from: Option<Path> },
    Nothing,
}

/// Writes to one model's index.
pub struct Writer<'a> {
    pub run: &'a Run,
    pub index: &'a Index,
    pub visit: &'a Visit<'a>,
    pub alias: String,
    pub in_flight: usize,
    pub edits: &'a [&'a Edit<'a>],
}

#[derive(Default)]
struct Progress {
    results: BTreeMap<usize, Result<Written, Fault>>,
    /// Each entry is one `_mget`, in which no document comes twice.
    calls: VecDeque<Vec<Task>>,
    again: Vec<(Task, Fault)>,
}

impl Progress {
    fn end(&mut self, task: Task, result: Result<Written, Fault>) {
        match result {
            // One path's node must not keep its siblings out, so they are tried one by one.
            Err(fault) if fault.kind == FaultKind::Rejected && task.len() > 1 => {
                self.calls.extend(task.into_iter().map(|edit| vec![vec![edit]]));
            }
            result => self.results.extend(task.into_iter().map(|edit| (edit, result.clone()))),
        }
    }

    fn fail_call(&mut self, mut tasks: Vec<Task>, fault: Fault) {
        let too_large = fault.kind == FaultKind::Refused;
        if too_large && tasks.len() > 1 {
            let half = tasks.split_off(tasks.len() / 2);
            return self.calls.extend([tasks, half]);
        }
        let fault = if too_large { fault.classed(FaultKind::Rejected) } else { fault };
        tasks.into_iter().for_each(|task| self.end(task, Err(fault.clone())));
    }
}

impl Writer<'_> {
    /// Each edit's result, in order.
    pub async fn write(&self) -> Vec<Result<Written, Fault>> {
        let (mut progress, mut delays) = (Progress::default(), backoff::delays(MAX_RACES));
        let mut pending: Vec<usize> = (0..self.edits.len()).collect();
        while !pending.is_empty() {
            let mut tasks: BTreeMap<&str, Task> = BTreeMap::new();
            for edit in pending.drain(..) {
                tasks.entry(&self.edits[edit].document).or_default().push(edit);
            }
            let tasks: Vec<Task> = tasks.into_values().collect();
            progress.calls.extend(tasks.chunks(DOCUMENTS_PER_CALL).map(<[Task]>::to_vec));
            while let Some(call) = progress.calls.pop_front() {
                self.attempt(call, &mut progress).await;
            }
            let delay = delays.next().filter(|delay| *delay < self.run.time_left());
            for (task, fault) in std::mem::take(&mut progress.again) {
                if delay.is_some() { pending.extend(task) } else { progress.end(task, Err(fault)) }
            }
            if !pending.is_empty() {
                tokio::time::sleep(delay.unwrap_or(Duration::ZERO)).await;
            }
        }
        if progress.results.values().any(Result::is_err) {
            // The index may have been deleted.
            self.index.ready.lock().await.remove(&self.alias);
        }
        progress.results.into_values().collect()
    }

    async fn attempt(&self, tasks: Vec<Task>, progress: &mut Progress) {
        let ids: Vec<&str> = tasks.iter().map(|task| self.edits[task[0]].document.as_str()).collect();
        let stored = match self.index.get_many(self.run, &self.alias, &ids).await {
            Ok(stored) => stored,
            Err(fault) => return progress.fail_call(tasks, fault),
        };
        // ACLs are read after the documents, afresh on each attempt. A sibling that read an ACL before it changed
        // then loses to the write that the change causes, and cannot put the old roles back.
        let acls = Memo::default();
        let plans: Vec<_> = tasks.iter().zip(stored).map(|(task, stored)| self.plan(task, stored, &acls)).collect();
        let plans: Vec<_> = stream::iter(plans).buffered(self.in_flight).collect().await;
        let mut sends = Vec::new();
        for (task, plan) in tasks.into_iter().zip(plans) {
            match plan {
                Ok(Plan::Send { action, roles_from }) => sends.push((task, action, roles_from)),
                Ok(Plan::Nothing) => {
                    progress.end(task, Ok(Written { response: json!({"result": "noop"}), roles_from: None }));
                }
                Err(fault) => progress.end(task, Err(fault)),
            }
        }
        for call in pack(sends.iter().map(|(_, action, _)| action.len()), DOCUMENTS_PER_CALL, BULK_BYTES) {
            let sends = &sends[call];
            let actions: Vec<&str> = sends.iter().map(|(_, action, _)| action.as_str()).collect();
            let items = match self.index.bulk(self.run, &self.alias, &actions).await {
                Ok(items) => items,
                Err(fault) => {
                    progress.fail_call(sends.iter().map(|(task, ..)| task.clone()).collect(), fault);
                    continue;
                }
            };
            for ((task, _, roles_from), item) in sends.iter().zip(items) {
                match judge(&item) {
                    Ok(()) => {
                        progress.end(task.clone(), Ok(Written { response: item, roles_from: roles_from.clone() }))
                    }
                    Err(fault) if fault.kind == FaultKind::Outage => progress.again.push((task.clone(), fault)),
                    Err(fault) => progress.end(task.clone(), Err(fault)),
                }
            }
        }
    }

    async fn plan(&self, task: &Task, stored: Stored, acls: &Memo<Result<Vec<Value>, Fault>>) -> Result<Plan, Fault> {
        let (version, id) = (stored.version()?, stored.id);
        let edits: Vec<&Edit> = task.iter().map(|edit| self.edits[*edit]).collect();
        let Some(mut document) = merge(&id, stored.source, &edits, self.run.now()) else {
            let delete = |version| Plan::Send { action: format!("{}\n", json!({"delete": version})), roles_from: None };
            return Ok(version.map_or(Plan::Nothing, delete));
        };
        let mut roles_from = None;
        let giver = edits.iter().find(|edit| edit.put.is_some()).map(|edit| edit.notice);
        let has_own_roles = edits.iter().flat_map(|edit| &edit.put).any(|put| put.keys.contains_key("roles"));
        if let Some(notice) = giver.filter(|_| !has_own_roles) {
            let (roles, guarded) = roles::read(self.visit, acls, &id, &notice.path, &document["isPartOf"]).await?;
            document["roles"] = roles.into();
            roles_from = Some(guarded);
        }
        let action = version.map_or_else(|| json!({"create": {"_id": id}}), |version| json!({"index": version}));
        Ok(Plan::Send { action: format!("{action}\n{document}\n"), roles_from })
    }
}

/// One item of a `_bulk` reply, by its status. An outage is worth another attempt at once.
pub(super) fn judge(item: &Value) -> Result<(), Fault> {
    let status = item["status"].as_u64().unwrap_or(0);
    let kind = match status {
        200 | 201 if item["error"].is_null() => return Ok(()),
        404 if item["error"].is_null() && item["result"] == "not_found" => return Ok(()),
        400 => FaultKind::Rejected,
        409 | 429 | 500.. => FaultKind::Outage,
        _ => FaultKind::Misconfigured,
    };
    Err(Fault::new(kind, format_args!("the search server answered {status} for the document"))
        .with_detail(&item["error"]))
}
