//! The counts behind the bill.

use shelfstream_harness::cost::{check, trickle};

use crate::rig::Rig;

#[tokio::test(start_paused = true)]
async fn cost_is_as_the_manual_says() {
    let rig = Rig::new().await;
    let play = async |minute: usize, busy: bool| {
        if busy && !trickle(minute).is_empty() {
            trickle(minute).for_each(|n| rig.create(&[&format!("/item/{n}")]));
            rig.sync().await;
        }
        rig.reindexer.tick().await.expect("the tick succeeds");
        rig.drain().await;
    };
    check(&rig.world, "dbsync", play).await;
    let verdict = rig.verdict().await;
    assert!(verdict.is_clean(), "{verdict}");
}
