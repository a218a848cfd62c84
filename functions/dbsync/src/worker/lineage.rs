//! What is on record for the ancestors of a round's paths.

use std::collections::{BTreeMap, BTreeSet};

use shelfstream_delivery::Fault;

use crate::models::Models;
use crate::path::Path;
use crate::status::{Entry, Standing, Statuses};

pub struct Lineage(BTreeMap<(Path, String), Entry>);

impl Lineage {
    pub async fn load(statuses: &Statuses, models: &Models, paths: &[&Path]) -> Result<Self, Fault> {
        let ancestors: BTreeSet<Path> = paths.iter().flat_map(|path| path.ancestors()).collect();
        let mut pairs = Vec::new();
        for path in ancestors {
            let candidates = models.models.iter().filter(|model| model.bind.accepts_path(&path));
            pairs.extend(candidates.map(|model| (path.clone(), model.name.as_str())));
        }
        let keyed = |entry: Entry| ((entry.record.path.clone(), entry.record.model.clone()), entry);
        Ok(Self(statuses.of_pairs(&pairs).await?.into_iter().map(keyed).collect()))
    }

    /// Outermost first.
    pub fn of(&self, path: &Path, model: &str) -> Vec<&Entry> {
        path.ancestors().filter_map(|ancestor| self.0.get(&(ancestor, model.to_owned()))).collect()
    }

    pub fn forbidden(&self, path: &Path, model: &str) -> Vec<&Path> {
        let records = self.of(path, model).into_iter().map(|entry| &entry.record);
        records.filter(|record| record.standing == Standing::Forbidden).map(|record| &record.path).collect()
    }
}
