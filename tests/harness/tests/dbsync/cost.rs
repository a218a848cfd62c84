//! The counts behind the bill.

use shelfstream_harness::cost::{check, trickle};

use crate::fixture::Fixture;

#[tokio::test(start_paused = true)]
async fn cost_is_as_the_manual_says() {
    let fixture = Fixture::new().await;
    let play = async |minute: usize, busy: bool| {
        if busy && !trickle(minute).is_empty() {
            trickle(minute).for_each(|n| fixture.create(&[&format!("/item/{n}")]));
            fixture.sync().await;
        }
        fixture.reindexer.tick().await.expect("the tick succeeds");
        fixture.drain().await;
    };
    check(&fixture.world, "dbsync", play).await;
    let verdict = fixture.verdict().await;
    assert!(verdict.is_clean(), "{verdict}");
}
