//! After a crawl: whatever is on record or in an index under its path, and was not visited, gets a notice. The worker
//! asks the repository before it removes anything, so a resource created behind the crawl is safe.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use shelfstream_delivery::Fault;

use super::crawl::Crawl;
use super::jobs::Phase;
use crate::path::Path;
use crate::queue::Notice;
use crate::status::{Action, Record};

impl Crawl<'_> {
    pub(super) async fn orphans_on_record(
        &self,
        after: Option<String>,
    ) -> Result<(Phase, usize), Fault> {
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
        Ok((next, self.suspect(held).await?))
    }

    /// Does a page of the first model whose name is `from` or later.
    pub(super) async fn orphans_in_index(
        &self,
        from: &str,
        after: Option<Value>,
    ) -> Result<(Phase, usize), Fault> {
        let (models, index) = (
            self.reindexer.registry.current().await?,
            &self.reindexer.index,
        );
        let Some(model) = models.first_from(from) else {
            return Ok((Phase::Done, 0));
        };
        // No name holds a space, so this sorts between this model and the next.
        let next_model = Phase::Documents {
            model: format!("{} ", model.name),
            after: None,
        };
        if !index
            .has_alias(self.invocation, &model.write_alias())
            .await?
        {
            return Ok((next_model, 0));
        }
        let (inside, after) = (self.start.inside(), after.filter(|_| model.name == from));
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
        Ok((next, self.suspect(paths).await?))
    }

    async fn suspect(&self, paths: BTreeSet<Path>) -> Result<usize, Fault> {
        let notice = |path| Notice {
            swept: true,
            ..Notice::reindex(self.invocation, path, Vec::new())
        };
        let notices = self
            .unvisited(paths)
            .await?
            .into_iter()
            .map(notice)
            .collect();
        self.reindexer.send(self.invocation, notices).await
    }
}
