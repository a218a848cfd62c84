//! What the worker would make of some paths now, for an operator. Nothing is written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use shelfstream_delivery::{Fault, Invocation};

use super::look::{Look, Outcome};
use super::{OUTAGE_PATHS, Round, Worker};
use crate::graph::Share;
use crate::jsonld::BINARY;
use crate::models::Models;
use crate::path::Path;
use crate::queue::Notice;
use crate::status::{Entry, Standing};

const PATIENCE: Duration = Duration::from_secs(60);

/// What one path should have in the indexes. Each map is by model, which is empty before any binds.
#[derive(Clone, Default)]
pub struct Prospect {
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

impl Prospect {
    fn of(look: Look) -> Self {
        let binary =
            look.types.iter().any(|kind| kind == BINARY) && !look.notice.path.is_description();
        let source_is_down = look.outage().is_some()
            && look
                .findings
                .iter()
                .any(|finding| finding.fetched.is_some());
        let mut prospect = Self {
            binary,
            source_is_down,
            rows: look.earlier,
            ..Self::default()
        };
        if (Notice {
            container_types: look.types,
            ..look.notice.clone()
        })
        .is_health_check()
        {
            return prospect;
        }
        for finding in look.findings {
            match finding.outcome {
                Outcome::Index(share) => drop(prospect.shares.insert(finding.model, share)),
                // A gateway's address that leads to Fedora itself does this for every path.
                Outcome::Exclude {
                    standing: Standing::Gone(status),
                    ..
                } if finding.fetched.is_some() => {
                    let words = format!("Fedora has it, and the gateway answers HTTP {status}");
                    prospect
                        .faults
                        .insert(finding.model, Fault::misconfigured(words));
                }
                Outcome::Exclude {
                    message, standing, ..
                } => {
                    prospect
                        .forbidden
                        .extend((standing == Standing::Forbidden).then(|| finding.model.clone()));
                    prospect.exclusions.insert(finding.model, message);
                }
                Outcome::Failed(fault) => drop(prospect.faults.insert(finding.model, fault)),
                Outcome::Unbind => {}
            }
        }
        prospect
    }

    /// What keeps us from knowing its share for `model`.
    pub fn fault(&self, model: &str) -> Option<&Fault> {
        self.faults.get(model).or(self.faults.get(""))
    }
}

impl Worker {
    /// The prospects of `paths`, and of the descriptions of those that are binaries.
    pub async fn survey(
        &self,
        invocation: &Invocation,
        models: &Models,
        paths: &BTreeSet<Path>,
    ) -> Result<BTreeMap<Path, Prospect>, Fault> {
        let mut found = self
            .prospects(invocation, models, paths.iter().cloned().collect())
            .await?;
        let binaries = found.iter().filter(|(_, prospect)| prospect.binary);
        let descriptions = binaries
            .map(|(path, _)| path.description())
            .filter(|path| !paths.contains(path))
            .collect();
        found.extend(self.prospects(invocation, models, descriptions).await?);

        // The worker goes by the ancestors' rows, which are wrong if an event was lost.
        let indexed = found
            .iter()
            .filter(|(_, prospect)| !prospect.shares.is_empty());
        let above: BTreeSet<Path> = indexed.flat_map(|(path, _)| path.ancestors()).collect();
        let unseen = above
            .into_iter()
            .filter(|path| !found.contains_key(path))
            .collect();
        let above = self.prospects(invocation, models, unseen).await?;
        let forbidden: BTreeMap<Path, BTreeSet<String>> = above
            .iter()
            .chain(&found)
            .map(|(path, prospect)| (path.clone(), prospect.forbidden.clone()))
            .collect();
        for (path, prospect) in &mut found {
            for ancestor in path.ancestors() {
                for model in forbidden.get(&ancestor).into_iter().flatten() {
                    if prospect.shares.remove(model).is_some() {
                        prospect.exclusions.insert(
                            model.clone(),
                            format!("parent {ancestor} inaccessible: 403"),
                        );
                        prospect.closed_by.push(ancestor.clone());
                    }
                }
            }
        }
        Ok(found)
    }

    async fn prospects(
        &self,
        invocation: &Invocation,
        models: &Models,
        paths: Vec<Path>,
    ) -> Result<BTreeMap<Path, Prospect>, Fault> {
        let (round, rows) = self
            .begin(invocation, models, &Vec::from_iter(&paths))
            .await?;
        let round = Round {
            is_survey: true,
            ..round
        };
        let notices: Vec<Notice> = paths
            .into_iter()
            .map(|path| Notice::reindex(invocation, path, Vec::new()))
            .collect();
        let looks: Vec<_> = notices
            .iter()
            .zip(rows)
            .map(|(notice, rows)| round.look(notice, rows, PATIENCE))
            .collect();
        let (mut looks, mut found, mut down) = (
            stream::iter(looks).buffered(self.in_flight),
            BTreeMap::new(),
            0,
        );
        while let Some(look) = looks.next().await {
            invocation.proceed()?;
            let (path, outage) = (look.notice.path.clone(), look.outage().cloned());
            let prospect = Prospect::of(look);
            down += usize::from(prospect.source_is_down);
            if let Some(fault) = outage.filter(|_| down >= OUTAGE_PATHS) {
                return Err(fault);
            }
            found.insert(path, prospect);
        }
        Ok(found)
    }
}
