//! Permits to call Sudoc. They are leases, so the bound holds however many instances Lambda starts.

use std::time::Duration;

use shelfstream_delivery::cursor::{Cursor, Lease};
use shelfstream_delivery::{Fault, Invocation};

use super::Store;

const MAX_SLACK: Duration = Duration::from_secs(2);

impl Store {
    /// Takes one of the `count` permits of `pool`, waiting for `patience` at most.
    pub(crate) async fn permit(
        &self,
        invocation: &Invocation,
        pool: &str,
        count: usize,
        patience: Duration,
    ) -> Result<Option<Lease<()>>, Fault> {
        let started = invocation.now();
        loop {
            let first = fastrand::usize(..count);
            for permit in (first..count).chain(0..first) {
                if let Some(lease) =
                    Cursor::new(self.table.clone(), &format!("sudoc#{pool}#{permit}"))
                        .lease(invocation)
                        .await?
                {
                    return Ok(Some(lease));
                }
            }
            let waited = invocation.since(started);
            if waited >= patience {
                return Ok(None);
            }
            // Each try is a read, and a permit whose holder has crashed is taken for minutes.
            let slack = (waited / 10).min(MAX_SLACK);
            tokio::time::sleep(Duration::from_millis(fastrand::u64(100..400)) + slack).await;
        }
    }
}
