//! Read, merge, and write on the condition that nobody else has: once for each document, unless a race is lost.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use futures::{StreamExt, stream};
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_delivery::memo::Memo;
use shelfstream_delivery::publish::pack;
use shelfstream_delivery::{Fault, FaultKind, Invocation, backoff};

use super::{Index, Stored};
use crate::fedora::{Answer, Visit};
use crate::graph::{Edit, merge};
use crate::path::Path;
use crate::roles;
use crate::status::Fence;

const DOCUMENTS_PER_CALL: usize = 100;
/// Half of what the smallest Amazon OpenSearch Service instances take.
const BULK_BYTES: usize = 5 << 20;
const MAX_RACES: usize = 10;
/// How long after its rows were claimed a request to create a document may be sent.
const SENDING: Duration = Duration::from_secs(180);
/// How long after they were claimed it may take effect, if the server is up to two minutes late.
pub const DOUBT: Duration = Duration::from_secs(300);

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
type Acls = Memo<Result<Vec<Value>, Fault>>;

/// One document's part of a `_bulk` request.
struct Action {
    lines: String,
    creates: bool,
    roles_from: Option<Path>,
}

/// Writes to one model's index.
pub struct Writer<'a> {
    pub invocation: &'a Invocation,
    pub index: &'a Index,
    pub visit: &'a Visit<'a>,
    pub fence: &'a Fence<'a>,
    /// No later than the first of the edits' rows was claimed.
    pub claimed: Timestamp,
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
    doubted: BTreeSet<usize>,
}

impl Progress {
    fn end(&mut self, task: Task, result: Result<Written, Fault>) {
        match result {
            // One path's node must not keep its siblings out, so they are tried one by one.
            Err(fault) if fault.kind == FaultKind::BadInput && task.len() > 1 => {
                self.calls
                    .extend(task.into_iter().map(|edit| vec![vec![edit]]));
            }
            result => self
                .results
                .extend(task.into_iter().map(|edit| (edit, result.clone()))),
        }
    }

    fn fail_call(&mut self, mut tasks: Vec<Task>, fault: Fault) {
        let too_large = fault.kind == FaultKind::SuspectInput;
        if too_large && tasks.len() > 1 {
            let half = tasks.split_off(tasks.len() / 2);
            return self.calls.extend([tasks, half]);
        }
        let fault = if too_large {
            fault.classed(FaultKind::BadInput)
        } else {
            fault
        };
        tasks
            .into_iter()
            .for_each(|task| self.end(task, Err(fault.clone())));
    }
}

impl Writer<'_> {
    /// Each edit's result, in order, and whether a request to create its document may still take effect.
    pub async fn write(&self) -> Vec<(Result<Written, Fault>, bool)> {
        let (mut progress, mut delays) = (Progress::default(), backoff::delays(MAX_RACES));
        let mut pending: Vec<usize> = (0..self.edits.len()).collect();
        while !pending.is_empty() {
            let mut tasks: BTreeMap<&str, Task> = BTreeMap::new();
            for edit in pending.drain(..) {
                tasks
                    .entry(&self.edits[edit].document)
                    .or_default()
                    .push(edit);
            }
            let tasks: Vec<Task> = tasks.into_values().collect();
            progress
                .calls
                .extend(tasks.chunks(DOCUMENTS_PER_CALL).map(<[Task]>::to_vec));
            while let Some(call) = progress.calls.pop_front() {
                self.attempt(call, &mut progress).await;
            }
            let delay = delays
                .next()
                .filter(|delay| *delay < self.invocation.time_left());
            for (task, fault) in std::mem::take(&mut progress.again) {
                if delay.is_some() {
                    pending.extend(task)
                } else {
                    progress.end(task, Err(fault))
                }
            }
            if !pending.is_empty() {
                tokio::time::sleep(delay.unwrap_or(Duration::ZERO)).await;
            }
        }
        if progress.results.values().any(Result::is_err) {
            // The index may have been deleted.
            self.index.ready.lock().await.remove(&self.alias);
        }
        progress
            .results
            .into_iter()
            .map(|(edit, result)| (result, progress.doubted.contains(&edit)))
            .collect()
    }

    async fn attempt(&self, tasks: Vec<Task>, progress: &mut Progress) {
        let stored = match self.read(&tasks).await {
            Ok(stored) => stored,
            Err(fault) => return progress.fail_call(tasks, fault),
        };
        let mut current = Vec::new();
        for (task, stored) in tasks.into_iter().zip(stored) {
            let (overtaken, task): (Task, Task) = task
                .into_iter()
                .partition(|edit| self.fence.is_overtaken(&self.edits[*edit].notice.path));
            progress.end(
                overtaken,
                Err(Fault::new(
                    FaultKind::Fenced,
                    "another look at the path came between",
                )),
            );
            current.extend((!task.is_empty()).then_some((task, stored)));
        }
        let (tasks, stored): (Vec<Task>, Vec<Stored>) = current.into_iter().unzip();
        // ACLs are read after the documents, afresh on each attempt. A sibling that read an ACL before it changed
        // then loses to the write that the change causes, and cannot put the old roles back.
        let acls = Memo::default();
        let plans: Vec<_> = tasks
            .iter()
            .zip(stored)
            .map(|(task, stored)| self.plan(task, stored, &acls))
            .collect();
        let plans: Vec<_> = stream::iter(plans).buffered(self.in_flight).collect().await;
        let mut sends = Vec::new();
        for (task, plan) in tasks.into_iter().zip(plans) {
            match plan {
                Ok(Some(action)) => sends.push((task, action)),
                Ok(None) => progress.end(
                    task,
                    Ok(Written {
                        response: json!({"result": "noop"}),
                        roles_from: None,
                    }),
                ),
                Err(fault) => progress.end(task, Err(fault)),
            }
        }
        for call in pack(
            sends.iter().map(|(_, action)| action.lines.len()),
            DOCUMENTS_PER_CALL,
            BULK_BYTES,
        ) {
            let sends = &sends[call];
            let items = match self.send(sends, progress).await {
                Ok(items) => items,
                Err(fault) => {
                    progress.fail_call(sends.iter().map(|(task, _)| task.clone()).collect(), fault);
                    continue;
                }
            };
            for ((task, Action { roles_from, .. }), item) in sends.iter().zip(items) {
                match judge(&item) {
                    Ok(()) => progress.end(
                        task.clone(),
                        Ok(Written {
                            response: item,
                            roles_from: roles_from.clone(),
                        }),
                    ),
                    Err(fault) if fault.kind == FaultKind::Outage => {
                        progress.again.push((task.clone(), fault))
                    }
                    Err(fault) => progress.end(task.clone(), Err(fault)),
                }
            }
        }
    }

    /// The documents, and then the rows: a look that overtakes one of ours after this also spoils our condition.
    async fn read(&self, tasks: &[Task]) -> Result<Vec<Stored>, Fault> {
        let ids: Vec<&str> = tasks
            .iter()
            .map(|task| self.edits[task[0]].document.as_str())
            .collect();
        let stored = self
            .index
            .get_many(self.invocation, &self.alias, &ids)
            .await?;
        let paths: BTreeSet<&Path> = tasks
            .iter()
            .flatten()
            .map(|edit| &self.edits[*edit].notice.path)
            .collect();
        self.fence
            .check(Vec::from_iter(paths))
            .await
            .map_err(|fault| fault.classed(FaultKind::Outage))?;
        Ok(stored)
    }

    /// The condition of a `create` holds again once the document is deleted. So one that goes unanswered is noted, and
    /// none is sent later than its rows allow for.
    async fn send(
        &self,
        sends: &[(Task, Action)],
        progress: &mut Progress,
    ) -> Result<Vec<Value>, Fault> {
        let lines: Vec<&str> = sends
            .iter()
            .map(|(_, action)| action.lines.as_str())
            .collect();
        let created: Task = sends
            .iter()
            .filter(|(_, action)| action.creates)
            .flat_map(|(task, _)| task)
            .copied()
            .collect();
        if created.is_empty() {
            return self
                .index
                .bulk(self.invocation, &self.alias, &lines, true)
                .await;
        }
        match self.send_in_time(&lines, false).await {
            Err(fault) if fault.kind != FaultKind::SuspectInput => progress.doubted.extend(created),
            answer => return answer,
        }
        tokio::time::sleep(
            backoff::delays(1)
                .sum::<Duration>()
                .min(self.invocation.time_left()),
        )
        .await;
        self.send_in_time(&lines, true).await
    }

    async fn send_in_time(&self, lines: &[&str], patient: bool) -> Result<Vec<Value>, Fault> {
        let too_slow = || {
            Fault::outage(format_args!(
                "the document was not created within {} s",
                SENDING.as_secs()
            ))
        };
        let left = SENDING
            .checked_sub(self.invocation.since(self.claimed))
            .ok_or_else(too_slow)?;
        tokio::time::timeout(
            left,
            self.index
                .bulk(self.invocation, &self.alias, lines, patient),
        )
        .await
        .map_err(|_| too_slow())?
    }

    /// What to send for one document, if anything.
    async fn plan(
        &self,
        task: &Task,
        stored: Stored,
        acls: &Acls,
    ) -> Result<Option<Action>, Fault> {
        let (version, id) = (stored.version()?, stored.id);
        let edits: Vec<&Edit> = task.iter().map(|edit| self.edits[*edit]).collect();
        let Some(mut document) = merge(&id, stored.source, &edits, self.invocation.now()) else {
            let lines = version.map(|version| format!("{}\n", json!({"delete": version})));
            return Ok(lines.map(|lines| Action {
                lines,
                creates: false,
                roles_from: None,
            }));
        };
        let (mut changed, mut roles_from) = (edits.iter().any(|edit| !edit.is_idle()), None);
        if let Some(giver) = self.roles_giver(&id, &edits).await? {
            let (roles, guarded) =
                roles::read(self.visit, acls, &id, giver, &document["isPartOf"]).await?;
            let roles = Value::from(roles);
            changed |= document["roles"] != roles;
            (document["roles"], roles_from) = (roles, Some(guarded));
        }
        let creates = version.is_none();
        let action = version.map_or_else(
            || json!({"create": {"_id": id}}),
            |version| json!({"index": version}),
        );
        Ok(changed.then(|| Action {
            lines: format!("{action}\n{document}\n"),
            creates,
            roles_from,
        }))
    }

    /// A path for which the document's roles are to be computed, unless they are given or must stay as they are.
    async fn roles_giver<'e>(
        &self,
        id: &str,
        edits: &[&'e Edit<'e>],
    ) -> Result<Option<&'e Path>, Fault> {
        if let Some(giver) = edits.iter().find(|edit| edit.put.is_some()) {
            let has_own_roles = edits
                .iter()
                .flat_map(|edit| &edit.put)
                .any(|put| put.keys.contains_key("roles"));
            return Ok((!has_own_roles).then_some(&giver.notice.path));
        }
        // A changed ACL has only one of a document's paths looked at, and that one may be leaving or failing.
        let Some(edit) = edits.iter().find(|edit| edit.guarded) else {
            return Ok(None);
        };
        // What is gone has no ACL, and that must not make the rest of its document public.
        let resource = Path::parse(id).unwrap_or_else(|_| edit.notice.path.base());
        Ok(
            matches!(self.visit.head(&resource).await?, Answer::Found(_))
                .then_some(&edit.notice.path),
        )
    }
}

/// One item of a `_bulk` reply, by its status. An outage is worth another attempt at once.
pub(super) fn judge(item: &Value) -> Result<(), Fault> {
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
