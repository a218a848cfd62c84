//! The invocation's deadline, for backends that wait between calls and are handed no [`Invocation`].

use std::time::Duration;

use shelfstream_delivery::{Fault, Invocation};

/// Enough to give a lease back and reply. A `Invocation`'s own margin is too much: checkpoints are written within it.
const RESERVE: Duration = Duration::from_secs(2);

tokio::task_local! {
    static RUN: Invocation;
}

/// Does `work` as part of `invocation`, so that no edge waits into its deadline.
pub async fn during<T>(invocation: &Invocation, work: impl Future<Output = T>) -> T {
    RUN.scope(invocation.clone(), work).await
}

pub(crate) async fn sleep(delay: Duration) -> Result<(), Fault> {
    if RUN
        .try_with(|invocation| invocation.now() + delay + RESERVE > invocation.deadline())
        .unwrap_or(false)
    {
        return Err(Fault::out_of_time());
    }
    tokio::time::sleep(delay).await;
    Ok(())
}
