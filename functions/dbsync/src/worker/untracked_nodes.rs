//! Finding the nodes of paths that are to be removed and have nothing on record, since fin may have written some.

use std::collections::BTreeMap;

use shelfstream_delivery::Fault;

use super::PathBatch;
use super::failure::Failure;
use super::model_update::ModelUpdate;
use crate::graph::{Holdings, add_holdings};
use crate::models::Model;
use crate::path::Path;
use crate::status::Entry;

impl PathBatch<'_> {
    /// Adds what is found to the updates' holdings.
    pub(super) async fn find_untracked_nodes(
        &self,
        model: &Model,
        updates: &mut [&mut ModelUpdate<'_>],
    ) -> Result<(), Fault> {
        let resources: BTreeMap<String, Path> = updates
            .iter()
            .filter(|update| update.needs_search())
            .map(|update| update.path().base())
            .map(|resource| (resource.to_string(), resource))
            .collect();
        let ids: Vec<&str> = resources.keys().map(String::as_str).collect();
        let search = self
            .worker
            .index
            .search_nodes(self.invocation, &model.write_alias(), &ids)
            .await?;
        let mut found = self.named_for(model, &resources, search.documents);
        // The node `/scan` is left to `/scan/fcr:metadata` once that has had it: only one path's rows can guard a node.
        let descriptions: Vec<_> = found
            .keys()
            .map(|path| (path.description(), model.name.as_str()))
            .collect();
        for Entry { record, .. } in self.worker.statuses.of_pairs(&descriptions).await? {
            if record.holds || record.status.is_some_and(|status| status.db_id.is_some()) {
                found.remove(&record.path.base());
            }
        }
        for update in updates.iter_mut().filter(|update| update.needs_search()) {
            let resource = update.path().base();
            let mut at_fault = search.at_fault.iter();
            if let Some((_, fault)) =
                at_fault.find(|(position, _)| ids[*position] == resource.as_str())
            {
                update.failure = Some(Failure::isolated(fault.clone()));
            } else if let Some(holdings) = found.get(&resource) {
                add_holdings(&mut update.entry.holdings, holdings.clone());
            }
        }
        Ok(())
    }

    /// The nodes of `documents` that are named for one of the resources, by resource.
    fn named_for(
        &self,
        model: &Model,
        resources: &BTreeMap<String, Path>,
        documents: BTreeMap<String, Vec<String>>,
    ) -> BTreeMap<Path, Holdings> {
        let mut found = BTreeMap::<Path, Holdings>::new();
        for (document, nodes) in documents {
            for node in nodes {
                let Some(path) = node.split('#').next().and_then(|id| resources.get(id)) else {
                    continue;
                };
                // The transform of `/item/a` may make up a node `/item/a/cover`, which is then not that path's to remove.
                let gives = |entry: &&Entry| {
                    let held = entry.holdings.get(&document);
                    held.is_some_and(|held| held.nodes.contains(&node))
                };
                if !self.ancestor_rows.of(path, &model.name).iter().any(gives) {
                    let holdings = found.entry(path.clone()).or_default();
                    holdings
                        .entry(document.clone())
                        .or_default()
                        .nodes
                        .insert(node);
                }
            }
        }
        found
    }
}
