//! What is on record for the ancestors of a batch's paths.

use std::collections::{BTreeMap, BTreeSet};

use shelfstream_delivery::Fault;

use crate::models::Models;
use crate::path::Path;
use crate::status::{Entry, Standing, Statuses};

pub struct AncestorRows(BTreeMap<(Path, String), Entry>);

impl AncestorRows {
    pub async fn load(
        statuses: &Statuses,
        models: &Models,
        paths: &[&Path],
    ) -> Result<Self, Fault> {
        let ancestors: BTreeSet<Path> = paths.iter().flat_map(|path| path.ancestors()).collect();
        let mut pairs = Vec::new();
        for path in ancestors {
            let candidates = models
                .models
                .iter()
                .filter(|model| model.bind.accepts_path(&path));
            pairs.extend(candidates.map(|model| (path.clone(), model.name.as_str())));
        }
        let keyed = |entry: Entry| {
            (
                (entry.record.path.clone(), entry.record.model.clone()),
                entry,
            )
        };
        Ok(Self(
            statuses
                .of_pairs(&pairs)
                .await?
                .into_iter()
                .map(keyed)
                .collect(),
        ))
    }

    /// Outermost first.
    pub fn of(&self, path: &Path, model: &str) -> Vec<&Entry> {
        path.ancestors()
            .filter_map(|ancestor| self.0.get(&(ancestor, model.to_owned())))
            .collect()
    }

    pub fn forbidden(&self, path: &Path, model: &str) -> Vec<&Entry> {
        self.of(path, model)
            .into_iter()
            .filter(|entry| entry.record.standing == Standing::Forbidden)
            .collect()
    }

    /// Whether the same ancestors are forbidden in both, and none was written between: it may have opened and closed.
    pub fn forbids_the_same(&self, other: &Self, path: &Path, model: &str) -> bool {
        let [ours, theirs] =
            [self, other].map(|ancestor_rows| ancestor_rows.forbidden(path, model).into_iter());
        ours.map(|entry| &entry.token)
            .eq(theirs.map(|entry| &entry.token))
    }
}
