//! Writing to a source's cache in ingest's place.

use std::time::Duration;

use shelfstream_delivery::{Fault, Invocation};
use uuid::Uuid;

use super::Operator;
use crate::cache::Extent;
use crate::ingest::{self, SETTLING_TIME, SourceProgress};

const POLL: Duration = Duration::from_secs(2);
/// The lease ends with the invocation, and the writes must end before it.
const TIME_TO_WRITE: Duration = Duration::from_secs(180);

impl Operator {
    /// Waits for the source's lease, lets `work` change the cache, and publishes the extent that it gives.
    pub(super) async fn write<F>(
        &self,
        invocation: &Invocation,
        source: Uuid,
        work: impl FnOnce(Extent) -> F,
    ) -> Result<(), Fault>
    where
        F: Future<Output = Result<Extent, Fault>>,
    {
        let mut lease = loop {
            if invocation.time_left() < TIME_TO_WRITE {
                return Err(Fault::outage(
                    "ingest is busy with the source; try again when its pass has ended",
                ));
            }
            match ingest::cursor(self.store.table.clone(), source)
                .lease(invocation)
                .await?
            {
                Some(lease) => break lease,
                None => tokio::time::sleep(POLL).await,
            }
        };
        let written = async {
            let progress = lease.state().clone();
            let extent = self.store.cache.recover(source, progress.extent).await?;
            lease
                .checkpoint(SourceProgress {
                    extent,
                    ..progress.clone()
                })
                .await?;
            let extent = work(extent).await?;
            lease
                .checkpoint(SourceProgress { extent, ..progress })
                .await
        };
        let outcome = tokio::time::timeout(invocation.time_left(), written)
            .await
            .unwrap_or_else(|_| Err(Fault::out_of_time()));
        let rest = if outcome.is_ok() {
            Duration::ZERO
        } else {
            SETTLING_TIME
        };
        lease
            .release_after(invocation, &outcome, rest)
            .await
            .and(outcome)
    }
}
