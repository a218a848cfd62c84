//! The fixture, and a way to run a check on both search servers.

pub use shelfstream_harness::fixtures::dbsync::{EXAMPLE, Fixture, STREAM, text};

/// Runs each check against both search servers.
macro_rules! on_both_servers {
    ($($check:ident),* $(,)?) => {$(
        mod $check {
            use crate::fixture::Fixture;

            #[tokio::test(start_paused = true)]
            async fn in_process() {
                super::$check(Fixture::new().await).await;
            }

            #[tokio::test]
            async fn on_osmem() {
                super::$check(Fixture::on_osmem().await).await;
            }
        }
    )*};
}
pub(crate) use on_both_servers;
