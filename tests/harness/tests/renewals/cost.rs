//! The counts behind the bill.

use shelfstream_harness::cost::{RECORDS, check};

use crate::Fixture;

#[tokio::test(start_paused = true)]
async fn cost_is_as_the_manual_says() {
    let fixture = Fixture::new(RECORDS, &[]);
    let mut pages = Vec::new();
    let play = async |minute: usize, busy: bool| {
        if busy && minute == 0 {
            pages = fixture
                .finish(&fixture.post(fixture.entries(0..RECORDS)).await)
                .await;
        } else {
            fixture.worker.tick().await.unwrap();
        }
    };
    check(&fixture.world, "renewals", play).await;
    assert_eq!(fixture.judge(0..RECORDS, &pages).delivered, RECORDS);
}
