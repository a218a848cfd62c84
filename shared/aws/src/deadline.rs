//! The invocation's deadline, for edges that wait between calls and are handed no [`Run`].

use std::time::Duration;

use shelfstream_delivery::{Fault, Run};

/// Enough to give a lease back and reply. A `Run`'s own margin is too much: checkpoints are written within it.
const RESERVE: Duration = Duration::from_secs(2);

tokio::task_local! {
    static RUN: Run;
}

/// Does `work` as part of `run`, so that no edge waits into its deadline.
pub async fn during<T>(run: &Run, work: impl Future<Output = T>) -> T {
    RUN.scope(run.clone(), work).await
}

pub(crate) async fn sleep(delay: Duration) -> Result<(), Fault> {
    if RUN
        .try_with(|run| run.now() + delay + RESERVE > run.deadline())
        .unwrap_or(false)
    {
        return Err(Fault::out_of_time());
    }
    tokio::time::sleep(delay).await;
    Ok(())
}
