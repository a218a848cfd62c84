//! The counts behind the bill.

use shelfstream_harness::cost::{RECORDS, check};
use shelfstream_harness::fixtures::kbart::{FILE, Fixture};
use shelfstream_harness::kbart::file;

#[tokio::test(start_paused = true)]
async fn cost_is_as_the_manual_says() {
    let fixture = Fixture::new(&[]).await;
    let play = async |minute: usize, busy: bool| {
        if busy && minute == 0 {
            fixture.upload(FILE, file(0..RECORDS)).await;
        }
        fixture.intake.tick().await.unwrap();
        fixture.drain().await;
    };
    check(&fixture.world, "kbart", play).await;
    assert_eq!(fixture.published().of("WithPpn", FILE).len(), RECORDS);
}
