//! After a crawl: whatever is on record or in an index under its path, and was not visited, gets an event. The worker
//! asks the repository before it removes anything, so a resource created behind the crawl is safe.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use shelfstream_delivery::Fault;

use super::Advance;
use super::crawl::Crawl;
use super::jobs::Phase;
use crate::path::Path;
use crate::queue::PathEvent;
use crate::status::{Action, Record};

impl Crawl<'_> {
    pub(super) async fn orphans_on_record(&self, after: Option<String>) -> Result<Advance, Fault> {
        let (rows, next) = self
            .reindexer
            .statuses
            .under(self.start, after.as_deref())
            .await?;
        let records: Vec<Record> = rows
            .iter()
            .map(|row| row.document())
            .collect::<Result<_, _>>()?;
        let fails = |record: &Record| {
            record
                .status
                .as_ref()
                .is_some_and(|status| status.action == Action::Error)
        };
        let held = records
            .into_iter()
            .filter(|record| record.holds || fails(record))
            .map(|record| record.path)
            .collect();
        let next = match next {
            Some(after) => Phase::Rows { after: Some(after) },
            None => Phase::Documents {
                model: String::new(),
                after: None,
            },
        };
        let queued = self.queue_unvisited(held).await?;
        Ok(Advance { next, queued })
    }

    /// Does a page of the first model whose name is `from` or later.
    pub(super) async fn orphans_in_index(
        &self,
        from: &str,
        after: Option<Value>,
    ) -> Result<Advance, Fault> {
        let models = self.reindexer.registry.current().await?;
        let index = &self.reindexer.index;
        let Some(model) = models.first_from(from) else {
            return Ok(Advance::to(Phase::Done));
        };
        // No name holds a space, so `item ` sorts after `item` and before the next model, even `item-2`.
        let next_model = Phase::Documents {
            model: format!("{} ", model.name),
            after: None,
        };
        if !index
            .has_alias(self.invocation, &model.write_alias())
            .await?
        {
            return Ok(Advance::to(next_model));
        }
        let inside = self.start.inside();
        let after = after.filter(|_| model.name == from);
        let hits = index
            .search(
                self.invocation,
                &model.write_alias(),
                json!({"prefix": {"@graph.@id": inside}}),
                after,
            )
            .await?;
        let nodes = hits
            .documents
            .iter()
            .flat_map(|(_, nodes)| nodes)
            .filter(|node| node.starts_with(&inside));
        let paths = nodes.filter_map(|node| Path::of_link(node, &[])).collect();
        let next = hits.next.map_or(next_model, |after| Phase::Documents {
            model: model.name.clone(),
            after: Some(after),
        });
        let queued = self.queue_unvisited(paths).await?;
        Ok(Advance { next, queued })
    }

    async fn queue_unvisited(&self, paths: BTreeSet<Path>) -> Result<usize, Fault> {
        let event = |path| PathEvent {
            swept: true,
            ..PathEvent::reindex(self.invocation, path, Vec::new())
        };
        let events = self
            .unvisited(paths)
            .await?
            .into_iter()
            .map(event)
            .collect();
        self.reindexer.send(self.invocation, events).await
    }
}
