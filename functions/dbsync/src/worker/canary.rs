//! Finding out whether an address that failed one path serves others.

use std::collections::BTreeSet;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use shelfstream_delivery::batch::Probe;
use shelfstream_delivery::http::Retry;
use shelfstream_delivery::{Fault, FaultKind};

use super::PathBatch;
use super::check_path::PathCheck;
use crate::fedora::{Answer, FedoraReader};
use crate::path::Path;
use crate::status::Address;

/// One path may have gone bad since it was served. They are asked for at once, so that they cost one time-out at most.
const CANARIES: usize = 3;

impl PathBatch<'_> {
    /// Asks `address`, once in a batch, for paths that it has served and that have not failed in `checks`.
    pub(super) async fn probe(&self, address: &Address, checks: &[PathCheck<'_>]) -> Probe {
        let send = async {
            let failed = checks
                .iter()
                .filter(|check| check.failures().next().is_some());
            let failed = failed.map(|check| check.event.path.base()).collect();
            let paths = self.canary_paths(address, &failed).await;
            let reader = self.reader.afresh(Retry::WhenBusy);
            let mut answers = FuturesUnordered::new();
            for path in &paths {
                answers.push(self.ask(&reader, address, path));
            }
            let mut probe = Probe::Inconclusive;
            while let Some(answer) = answers.next().await {
                match answer {
                    Ok(Answer::Found(())) => return Probe::Passed,
                    Ok(Answer::Gone(_) | Answer::Forbidden) => {}
                    Err(_) => probe = Probe::Failed,
                }
            }
            probe
        };
        self.probes.get(&format!("{address:?}"), send).await
    }

    /// What failed the last of `checks`, if the paths after it would only fail too.
    pub(super) async fn outage(&self, checks: &[PathCheck<'_>]) -> Option<Fault> {
        let last = checks.last()?;
        for failure in last.failures() {
            let Some(address) = failure.address_in_doubt() else {
                continue;
            };
            match self.probe(address, checks).await {
                Probe::Passed => return None,
                Probe::Failed => return Some(failure.fault.clone().classed(FaultKind::Outage)),
                Probe::Untried | Probe::Inconclusive => {}
            }
        }
        last.outage().cloned()
    }

    async fn canary_paths(&self, address: &Address, failed: &BTreeSet<Path>) -> Vec<Path> {
        for model in &self.models.models {
            if matches!(address, Address::Model(name) if *name != model.name) {
                continue;
            }
            let paths = self
                .worker
                .statuses
                .served_paths(model, failed, CANARIES)
                .await;
            if !paths.is_empty() {
                return paths;
            }
        }
        match address {
            Address::Fedora | Address::Gateway => vec![Path::root()],
            // A transform need not be written for the root.
            Address::Model(_) => Vec::new(),
        }
    }

    async fn ask(
        &self,
        reader: &FedoraReader<'_>,
        address: &Address,
        path: &Path,
    ) -> Result<Answer<()>, Fault> {
        Ok(match address {
            Address::Fedora => reader.head(path).await?.map(drop),
            Address::Gateway => reader.head_at_gateway(path).await?.map(drop),
            Address::Model(name) => {
                let transform = self
                    .models
                    .named(name)
                    .and_then(|model| model.transform.as_deref());
                reader.fetch(path, transform).await?.map(drop)
            }
        })
    }
}
