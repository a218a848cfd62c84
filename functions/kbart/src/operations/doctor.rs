//! Trying what the pipeline depends on, with questions that change nothing.

use futures::{StreamExt, TryStreamExt};
use shelfstream_delivery::operations::Check;
use shelfstream_delivery::{Fault, Invocation, random_id};

use super::Operator;
use crate::store::{Scored, Upload};
use crate::sudoc::{NO_SUCH_PPN, Query};

const SAMPLED_FILES: usize = 10;
const SAMPLED_LINES: usize = 100;
/// More than one, since a record can have been deleted since it was chosen.
const SAMPLED_PPNS: usize = 3;

impl Operator {
    pub(super) async fn checks(&self, invocation: &Invocation) -> Vec<Check> {
        let scope = random_id().to_string();
        let mut checks = Vec::new();
        for (service, query) in Query::probes() {
            let answer = self.sudoc.search(invocation, &scope, query).await;
            checks.push(Check::of(
                format!("Sudoc's {service}"),
                answer,
                "Check SudocUrl, and that Sudoc is up.",
            ));
        }
        let records = self.try_records(invocation, &scope).await;
        checks.push(Check::of(
            "Sudoc's records",
            records,
            "Check SudocRecordsUrl, and that Sudoc is up.",
        ));
        for (subject, id) in self.output.registered_ids(invocation).await {
            let advice =
                "Check KbartSchemaRegistryUrl, and register the schema under that subject.";
            checks.push(Check::of(
                format!("the schema registry's {subject}"),
                id,
                advice,
            ));
        }
        let provider = self.store.providers().await.and_then(|providers| {
            providers
                .into_iter()
                .next()
                .ok_or_else(|| Fault::misconfigured("there is none, so every file is refused"))
        });
        checks.push(Check::of(
            "KBART providers",
            provider,
            "Add one with `shelfstream kbart provider set`.",
        ));
        checks
    }

    /// A wrong address answers 404, just as an absent record does. Only a record that should be there tells them apart.
    async fn try_records(&self, invocation: &Invocation, scope: &str) -> Result<(), Fault> {
        let ppns = self.known_ppns().await?;
        if ppns.is_empty() {
            return self
                .sudoc
                .record(invocation, scope, NO_SUCH_PPN)
                .await
                .map(drop);
        }
        for ppn in &ppns {
            if self.sudoc.record(invocation, scope, ppn).await?.is_some() {
                return Ok(());
            }
        }
        Err(Fault::misconfigured(format_args!(
            "there is no record for {}, which Sudoc's searches gave",
            ppns.join(", ")
        )))
    }

    /// A few PPNs that were found for the latest files.
    async fn known_ppns(&self) -> Result<Vec<String>, Fault> {
        let mut ppns = Vec::new();
        for upload in self
            .store
            .uploads()
            .take(SAMPLED_FILES)
            .try_collect::<Vec<Upload>>()
            .await?
        {
            let lines: Vec<Scored> = self
                .store
                .lines(&upload.run, 0..SAMPLED_LINES)
                .take(SAMPLED_LINES)
                .try_collect()
                .await?;
            for ppn in lines
                .into_iter()
                .filter(|scored| !scored.line.has_ppn())
                .filter_map(|scored| scored.outcome.ppn)
            {
                if !ppn.is_empty() && !ppns.contains(&ppn) {
                    ppns.push(ppn);
                }
                if ppns.len() == SAMPLED_PPNS {
                    return Ok(ppns);
                }
            }
        }
        Ok(ppns)
    }
}
