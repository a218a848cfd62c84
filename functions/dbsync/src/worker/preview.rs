//! What the worker would make of some paths now, for an operator. Nothing is written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use shelfstream_delivery::{Fault, Invocation};

use super::check_path::{Outcome, PathCheck};
use super::{OUTAGE_PATHS, PathBatch, Worker};
use crate::graph::Share;
use crate::jsonld::BINARY;
use crate::models::Models;
use crate::path::Path;
use crate::queue::PathEvent;
use crate::status::{Entry, Standing};

const TIME_LIMIT: Duration = Duration::from_secs(60);

/// What one path should have in the indexes. Each map is by model, which is empty before any binds.
#[derive(Clone, Default)]
pub struct Preview {
    pub shares: BTreeMap<String, Arc<Share>>,
    /// Why it has no share.
    pub exclusions: BTreeMap<String, String>,
    pub faults: BTreeMap<String, Fault>,
    /// Ancestors that keep it out, and are not yet on record as doing so.
    pub closed_by: Vec<Path>,
    pub rows: Vec<Entry>,
    forbidden: BTreeSet<String>,
    binary: bool,
    source_is_down: bool,
}

impl Preview {
    fn of(check: PathCheck) -> Self {
        let binary =
            check.types.iter().any(|kind| kind == BINARY) && !check.event.path.is_description();
        let source_is_down = check.outage().is_some()
            && check
                .findings
                .iter()
                .any(|finding| finding.fetched.is_some());
        let mut preview = Self {
            binary,
            source_is_down,
            rows: check.earlier,
            ..Self::default()
        };
        if (PathEvent {
            container_types: check.types,
            ..check.event.clone()
        })
        .is_health_check()
        {
            return preview;
        }
        for finding in check.findings {
            match finding.outcome {
                Outcome::Index(share) => drop(preview.shares.insert(finding.model, share)),
                // A gateway's address that leads to Fedora itself does this for every path.
                Outcome::Exclude {
                    standing: Standing::Gone(status),
                    ..
                } if finding.fetched.is_some() => {
                    let words = format!("Fedora has it, and the gateway answers HTTP {status}");
                    preview
                        .faults
                        .insert(finding.model, Fault::misconfigured(words));
                }
                Outcome::Exclude {
                    message, standing, ..
                } => {
                    preview
                        .forbidden
                        .extend((standing == Standing::Forbidden).then(|| finding.model.clone()));
                    preview.exclusions.insert(finding.model, message);
                }
                Outcome::Failed(failure) => {
                    drop(preview.faults.insert(finding.model, failure.fault))
                }
                Outcome::Unbind => {}
            }
        }
        preview
    }

    /// What keeps us from knowing its share for `model`.
    pub fn fault(&self, model: &str) -> Option<&Fault> {
        self.faults.get(model).or(self.faults.get(""))
    }
}

impl Worker {
    /// The previews of `paths`, and of the descriptions of those that are binaries.
    pub async fn preview_paths(
        &self,
        invocation: &Invocation,
        models: &Models,
        paths: &BTreeSet<Path>,
    ) -> Result<BTreeMap<Path, Preview>, Fault> {
        let mut found = self
            .previews(invocation, models, paths.iter().cloned().collect())
            .await?;
        let binaries = found.iter().filter(|(_, preview)| preview.binary);
        let descriptions = binaries
            .map(|(path, _)| path.description())
            .filter(|path| !paths.contains(path))
            .collect();
        found.extend(self.previews(invocation, models, descriptions).await?);

        // The worker goes by the ancestors' rows, which are wrong if an event was lost.
        let indexed = found
            .iter()
            .filter(|(_, preview)| !preview.shares.is_empty());
        let above: BTreeSet<Path> = indexed.flat_map(|(path, _)| path.ancestors()).collect();
        let unseen = above
            .into_iter()
            .filter(|path| !found.contains_key(path))
            .collect();
        let above = self.previews(invocation, models, unseen).await?;
        let forbidden: BTreeMap<Path, BTreeSet<String>> = above
            .iter()
            .chain(&found)
            .map(|(path, preview)| (path.clone(), preview.forbidden.clone()))
            .collect();
        for (path, preview) in &mut found {
            for ancestor in path.ancestors() {
                for model in forbidden.get(&ancestor).into_iter().flatten() {
                    if preview.shares.remove(model).is_some() {
                        preview.exclusions.insert(
                            model.clone(),
                            format!("parent {ancestor} inaccessible: 403"),
                        );
                        preview.closed_by.push(ancestor.clone());
                    }
                }
            }
        }
        Ok(found)
    }

    async fn previews(
        &self,
        invocation: &Invocation,
        models: &Models,
        paths: Vec<Path>,
    ) -> Result<BTreeMap<Path, Preview>, Fault> {
        let (batch, rows) = self
            .begin(invocation, models, &Vec::from_iter(&paths))
            .await?;
        let batch = PathBatch {
            is_preview: true,
            ..batch
        };
        let events: Vec<PathEvent> = paths
            .into_iter()
            .map(|path| PathEvent::reindex(invocation, path, Vec::new()))
            .collect();
        let checks: Vec<_> = events
            .iter()
            .zip(rows)
            .map(|(event, rows)| batch.check_path(event, rows, TIME_LIMIT))
            .collect();
        let mut checks = stream::iter(checks).buffered(self.in_flight);
        let mut found = BTreeMap::new();
        let mut down = 0;
        while let Some(check) = checks.next().await {
            invocation.proceed()?;
            let path = check.event.path.clone();
            let outage = check.outage().cloned();
            let preview = Preview::of(check);
            down += usize::from(preview.source_is_down);
            if let Some(fault) = outage.filter(|_| down >= OUTAGE_PATHS) {
                return Err(fault);
            }
            found.insert(path, preview);
        }
        Ok(found)
    }
}
