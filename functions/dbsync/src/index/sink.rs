//! One attempt at some edits: read their documents, merge, and write on the condition that nobody else has.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, stream};
use serde_json::json;
use shelfstream_delivery::batch::{Access, BatchSink, Canary};
use shelfstream_delivery::http::Retry;
use shelfstream_delivery::memo::Memo;
use shelfstream_delivery::publish::pack;
use shelfstream_delivery::{Fault, FaultKind, Origin};

use super::bulk::judge_item;
use super::plan::Plan;
use super::write_limits::SETTLING_TIME;
use super::{Stored, Writer, Written};
use crate::path::Path;

/// Half of what the smallest Amazon OpenSearch Service instances take.
const BULK_BYTES: usize = 5 << 20;
/// How long after its rows were claimed a request to create a document may be sent.
const SENDING: Duration = Duration::from_secs(180);
/// How long after they were claimed it may take effect.
pub const DOUBT: Duration = SENDING.saturating_add(SETTLING_TIME);

/// The edits that go into one document together, by their positions in [`Writer::edits`].
type DocumentEdits = Vec<usize>;

/// What was found out about one document, as opposed to a whole request.
#[derive(Clone)]
pub(super) enum Reached {
    Written(Written),
    Failed(Fault),
    /// Another writer came first, or the server asks us to wait.
    TryAgain(Fault),
    /// The server rejects the document. One path's node must not keep its siblings out.
    TryAlone,
}

pub(super) struct EditSink<'a> {
    writer: &'a Writer<'a>,
    pub reached: BTreeMap<usize, Reached>,
    pub creates_in_doubt: BTreeSet<usize>,
    /// In the order in which they were sent.
    pub failed_requests: Vec<FailedRequest>,
}

pub(super) struct FailedRequest {
    pub edits: Vec<usize>,
    pub took: Duration,
}

#[async_trait]
impl BatchSink for EditSink<'_> {
    type Item = usize;

    fn access(&self) -> Access {
        Access::Write {
            settling_time: SETTLING_TIME,
        }
    }

    // An edit that is in already, or that changes nothing, makes no `_bulk` request and so would prove nothing.
    fn may_repeat(&self) -> bool {
        false
    }

    async fn send(&mut self, edits: &[usize], retry: Retry) -> Result<(), Fault> {
        let started = self.writer.invocation.now();
        let outcome = self.attempt(edits, retry).await;
        if outcome.as_ref().is_err_and(Fault::may_depend_on_request) {
            self.failed_requests.push(FailedRequest {
                edits: edits.to_vec(),
                took: self.writer.invocation.since(started),
            });
        }
        outcome
    }

    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        let writer = self.writer;
        writer
            .index
            .send_canary(writer.invocation, &writer.alias)
            .await?;
        Ok(Canary::Accepted)
    }
}

impl<'a> EditSink<'a> {
    pub fn new(writer: &'a Writer<'a>) -> Self {
        Self {
            writer,
            reached: BTreeMap::new(),
            creates_in_doubt: BTreeSet::new(),
            failed_requests: Vec::new(),
        }
    }

    async fn attempt(&mut self, edits: &[usize], retry: Retry) -> Result<(), Fault> {
        let writer = self.writer;
        let open = edits.iter().filter(|edit| !self.reached.contains_key(edit));
        let documents = writer.by_document(open.copied());
        if documents.is_empty() {
            return Ok(());
        }
        let stored = self.read(&documents, retry).await?;
        let plans = self.plan(documents, stored).await;
        let sizes = plans.iter().map(|(_, plan)| plan.action.lines.len());
        for part in pack(sizes, plans.len().max(1), BULK_BYTES) {
            self.write(&plans[part], retry).await?;
        }
        Ok(())
    }

    /// The documents, and then the rows: a check that overtakes one of ours after this also spoils our condition.
    async fn read(&self, documents: &[DocumentEdits], retry: Retry) -> Result<Vec<Stored>, Fault> {
        let writer = self.writer;
        let ids: Vec<&str> = documents
            .iter()
            .map(|edits| writer.edits[edits[0]].document.as_str())
            .collect();
        let stored = writer
            .index
            .get_many(writer.invocation, &writer.alias, &ids, retry)
            .await;
        // An unanswered read leaves nothing to wait for, so it must not be taken for an unanswered write.
        let stored = stored.map_err(|fault| match fault.kind {
            FaultKind::NoAnswer => fault.classed(FaultKind::Outage).caused_by(Origin::Request),
            _ => fault,
        })?;
        let paths: BTreeSet<&Path> = documents
            .iter()
            .flatten()
            .map(|edit| &writer.edits[*edit].event.path)
            .collect();
        let checked = writer.guard.check(Vec::from_iter(paths)).await;
        checked.map_err(|fault| fault.classed(FaultKind::Outage))?;
        Ok(stored)
    }

    /// Gives the documents that have to be written.
    async fn plan(
        &mut self,
        documents: Vec<DocumentEdits>,
        stored: Vec<Stored>,
    ) -> Vec<(DocumentEdits, Plan)> {
        let writer = self.writer;
        let mut current = Vec::new();
        for (edits, stored) in documents.into_iter().zip(stored) {
            let (overtaken, edits): (Vec<_>, Vec<_>) = edits
                .into_iter()
                .partition(|edit| writer.guard.is_overtaken(&writer.edits[*edit].event.path));
            let fault = Fault::new(FaultKind::Fenced, "another check of the path came between");
            self.note(&overtaken, Reached::Failed(fault));
            if !edits.is_empty() {
                current.push((edits, stored));
            }
        }
        // ACLs are read after the documents, afresh on each attempt. A sibling that read an ACL before it changed
        // then loses to the write that the change causes, and cannot put the old roles back.
        let acls = Memo::default();
        let (documents, stored): (Vec<DocumentEdits>, Vec<Stored>) = current.into_iter().unzip();
        let plans: Vec<_> = documents
            .iter()
            .zip(stored)
            .map(|(edits, stored)| writer.plan(edits, stored, &acls))
            .collect();
        let plans: Vec<_> = stream::iter(plans)
            .buffered(writer.in_flight)
            .collect()
            .await;
        let mut to_write = Vec::new();
        for (edits, plan) in documents.into_iter().zip(plans) {
            match plan {
                Ok(Some(plan)) => to_write.push((edits, plan)),
                Ok(None) => {
                    let unchanged = Written {
                        response: json!({"result": "noop"}),
                        roles_from: None,
                    };
                    self.note(&edits, Reached::Written(unchanged));
                }
                Err(fault) => self.note(&edits, Reached::Failed(fault)),
            }
        }
        to_write
    }

    /// The condition of a `create` holds again once the document is deleted. Say one is sent at 12:00 and gets no
    /// answer, the resource is deleted at 12:01, and the server gets to the request at 12:02: the document is back.
    /// So one that fails is noted, and none is sent later than its rows allow for.
    async fn write(&mut self, plans: &[(DocumentEdits, Plan)], retry: Retry) -> Result<(), Fault> {
        let writer = self.writer;
        let invocation = writer.invocation;
        let creating = plans.iter().filter(|(_, plan)| plan.action.creates);
        let creates: Vec<usize> = creating.flat_map(|(edits, _)| edits).copied().collect();
        let time_limit = if creates.is_empty() {
            invocation.time_until(invocation.deadline())
        } else {
            invocation.time_until(writer.claimed + SENDING)
        };
        let actions: Vec<_> = plans.iter().map(|(_, plan)| &plan.action).collect();
        let reply = writer
            .index
            .bulk(invocation, &writer.alias, &actions, retry, time_limit)
            .await;
        if reply.in_doubt {
            self.creates_in_doubt.extend(creates);
        }
        for ((edits, plan), item) in plans.iter().zip(reply.items?) {
            let reached = match judge_item(&item) {
                Ok(()) => Reached::Written(Written {
                    response: item,
                    roles_from: plan.roles_from.clone(),
                }),
                Err(fault) if fault.kind == FaultKind::Outage => Reached::TryAgain(fault),
                Err(fault) if fault.kind == FaultKind::BadInput && edits.len() > 1 => {
                    Reached::TryAlone
                }
                Err(fault) => Reached::Failed(fault),
            };
            self.note(edits, reached);
        }
        Ok(())
    }

    fn note(&mut self, edits: &[usize], reached: Reached) {
        self.reached
            .extend(edits.iter().map(|edit| (*edit, reached.clone())));
    }
}
