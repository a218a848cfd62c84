//! The rig, and a way to run a check on both search servers.

pub use shelfstream_harness::rigs::dbsync::{EXAMPLE, Rig, STREAM, text};

/// Runs each check against both search servers.
macro_rules! on_both_servers {
    ($($check:ident),* $(,)?) => {$(
        mod $check {
            use crate::rig::Rig;

            #[tokio::test(start_paused = true)]
            async fn in_process() {
                super::$check(Rig::new().await).await;
            }

            #[tokio::test]
            async fn on_osmem() {
                super::$check(Rig::on_osmem().await).await;
            }
        }
    )*};
}
pub(crate) use on_both_servers;
