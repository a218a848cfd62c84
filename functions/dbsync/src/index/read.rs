//! Reads for many documents or paths at once, in smaller requests if one fails.

use std::collections::BTreeMap;

use async_trait::async_trait;
use serde_json::json;
use shelfstream_delivery::batch::{self, Access, BatchSink, Canary};
use shelfstream_delivery::http::Retry;
use shelfstream_delivery::{Fault, Invocation};

use super::{CANARY_ID, HITS_PER_PAGE, Index, Stored};

const NODES_PER_SEARCH: usize = 1_000;

/// What a search for some nodes found.
pub struct NodeSearch {
    /// The documents that have one of them, each with the ids of all its nodes.
    pub documents: BTreeMap<String, Vec<String>>,
    /// The nodes that cannot be searched for, by their positions.
    pub at_fault: Vec<(usize, Fault)>,
}

impl Index {
    /// Those of the documents that exist now. Without the alias there are none.
    pub async fn existing(
        &self,
        invocation: &Invocation,
        alias: &str,
        ids: &[&str],
    ) -> Result<Vec<Stored>, Fault> {
        if ids.is_empty() || !self.has_alias(invocation, alias).await? {
            return Ok(Vec::new());
        }
        let mut sink = DocumentSink {
            index: self,
            invocation,
            alias,
            found: BTreeMap::new(),
        };
        let sent = batch::send_all(invocation, &mut sink, ids, HITS_PER_PAGE).await;
        if let Some((position, fault)) = sent.finished()?.pop() {
            let id = ids[position];
            return Err(Fault::new(
                fault.kind,
                format_args!("the document {id} cannot be read: {fault}"),
            ));
        }
        let mut existing = Vec::new();
        for stored in ids.iter().filter_map(|id| sink.found.remove(*id)) {
            if stored.version()?.is_some() {
                existing.push(stored);
            }
        }
        Ok(existing)
    }

    /// Searches for the nodes with these ids.
    pub async fn search_nodes(
        &self,
        invocation: &Invocation,
        alias: &str,
        ids: &[&str],
    ) -> Result<NodeSearch, Fault> {
        let mut sink = NodeSink {
            index: self,
            invocation,
            alias,
            found: BTreeMap::new(),
        };
        let sent = batch::send_all(invocation, &mut sink, ids, NODES_PER_SEARCH).await;
        Ok(NodeSearch {
            at_fault: sent.finished()?,
            documents: sink.found,
        })
    }
}

struct DocumentSink<'a> {
    index: &'a Index,
    invocation: &'a Invocation,
    alias: &'a str,
    found: BTreeMap<String, Stored>,
}

#[async_trait]
impl<'a> BatchSink for DocumentSink<'a> {
    type Item = &'a str;

    fn access(&self) -> Access {
        Access::Read
    }

    async fn send(&mut self, ids: &[&'a str], retry: Retry) -> Result<(), Fault> {
        for stored in self
            .index
            .get_many(self.invocation, self.alias, ids, retry)
            .await?
        {
            self.found.insert(stored.id.clone(), stored);
        }
        Ok(())
    }

    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        self.send(&[CANARY_ID], Retry::WhenBusy).await?;
        Ok(Canary::Accepted)
    }
}

struct NodeSink<'a> {
    index: &'a Index,
    invocation: &'a Invocation,
    alias: &'a str,
    found: BTreeMap<String, Vec<String>>,
}

#[async_trait]
impl<'a> BatchSink for NodeSink<'a> {
    type Item = &'a str;

    fn access(&self) -> Access {
        Access::Read
    }

    async fn send(&mut self, ids: &[&'a str], retry: Retry) -> Result<(), Fault> {
        let mut after = None;
        loop {
            let query = json!({"terms": {"@graph.@id": ids}});
            let hits = self
                .index
                .search_page(self.invocation, self.alias, query, after, retry)
                .await?;
            self.found.extend(hits.documents);
            after = hits.next;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        self.send(&[CANARY_ID], Retry::WhenBusy).await?;
        Ok(Canary::Accepted)
    }
}
