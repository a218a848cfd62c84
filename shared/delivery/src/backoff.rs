//! The one policy for waiting between attempts.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};

/// The waits before each of `retries` further attempts: from 0.1 s, doubling up to 5 s, each lengthened at random.
pub fn delays(retries: usize) -> impl Iterator<Item = Duration> + Send {
    ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(100))
        .with_max_delay(Duration::from_secs(5))
        .with_max_times(retries)
        .with_jitter()
        .with_jitter_seed(fastrand::u64(..))
        .build()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_grow_and_differ_between_callers() {
        fastrand::seed(1);
        let one: Vec<_> = delays(5).collect();
        let other: Vec<_> = delays(5).collect();
        assert_eq!(one.len(), 5);
        assert!(one.is_sorted());
        assert_ne!(one, other);
    }
}
