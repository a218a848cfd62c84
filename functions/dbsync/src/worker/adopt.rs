//! Finding the nodes of paths that are to be removed and have nothing on record, since fin may have written some.

use std::collections::BTreeMap;

use serde_json::json;
use shelfstream_delivery::Fault;

use super::Round;
use super::step::Step;
use crate::graph::{Holdings, add_holdings};
use crate::models::Model;
use crate::path::Path;
use crate::status::Entry;

impl Round<'_> {
    /// Adds what is found to the steps' holdings.
    pub(super) async fn adopt(
        &self,
        model: &Model,
        steps: &mut [&mut Step<'_>],
    ) -> Result<(), Fault> {
        let seekers: Vec<&Path> = steps
            .iter()
            .filter(|step| step.needs_search())
            .map(|step| step.path())
            .collect();
        let mut found = self.search(model, &seekers).await?;
        // A binary's node is left to its description, once that has had it: only one path's rows can fence a node.
        let descriptions: Vec<_> = found
            .keys()
            .map(|path| (path.description(), model.name.as_str()))
            .collect();
        for Entry { record, .. } in self.worker.statuses.of_pairs(&descriptions).await? {
            if record.holds || record.status.is_some_and(|status| status.db_id.is_some()) {
                found.remove(&record.path.base());
            }
        }
        for step in steps.iter_mut().filter(|step| step.needs_search()) {
            let holdings = found.get(&step.path().base()).cloned().unwrap_or_default();
            add_holdings(&mut step.entry.holdings, holdings);
        }
        Ok(())
    }

    /// The nodes that are named for the paths' resources, by resource.
    async fn search(
        &self,
        model: &Model,
        paths: &[&Path],
    ) -> Result<BTreeMap<Path, Holdings>, Fault> {
        let resources: BTreeMap<String, Path> = paths
            .iter()
            .map(|path| (path.base().to_string(), path.base()))
            .collect();
        let query = json!({"terms": {"@graph.@id": Vec::from_iter(resources.keys())}});
        let (mut found, mut after) = (BTreeMap::<Path, Holdings>::new(), None);
        while !resources.is_empty() {
            let hits = self
                .worker
                .index
                .search(self.invocation, &model.write_alias(), query.clone(), after)
                .await?;
            for (document, nodes) in hits.documents {
                for node in nodes {
                    let Some(path) = node.split('#').next().and_then(|id| resources.get(id)) else {
                        continue;
                    };
                    // A transform may make up a node whose id looks like a path below its own.
                    let gives = |entry: &&Entry| {
                        entry
                            .holdings
                            .get(&document)
                            .is_some_and(|held| held.nodes.contains(&node))
                    };
                    if !self.lineage.of(path, &model.name).iter().any(gives) {
                        found
                            .entry(path.clone())
                            .or_default()
                            .entry(document.clone())
                            .or_default()
                            .nodes
                            .insert(node);
                    }
                }
            }
            after = hits.next;
            if after.is_none() {
                break;
            }
        }
        Ok(found)
    }
}
