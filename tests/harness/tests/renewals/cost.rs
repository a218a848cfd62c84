//! The counts behind the bill.

use shelfstream_harness::cost::{RECORDS, check};

use crate::Desk;

#[tokio::test(start_paused = true)]
async fn cost_is_as_the_manual_says() {
    let (desk, mut pages) = (Desk::new(RECORDS, &[]), Vec::new());
    let play = async |minute: usize, busy: bool| {
        if busy && minute == 0 {
            pages = desk
                .finish(&desk.post(desk.entries(0..RECORDS)).await)
                .await;
        } else {
            desk.worker.tick().await.unwrap();
        }
    };
    check(&desk.world, "renewals", play).await;
    assert_eq!(desk.judge(0..RECORDS, &pages).delivered, RECORDS);
}
