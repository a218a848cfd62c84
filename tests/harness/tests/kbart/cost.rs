//! The counts behind the bill.

use shelfstream_harness::cost::{RECORDS, check};
use shelfstream_harness::kbart::file;
use shelfstream_harness::rigs::kbart::{FILE, Rig};

#[tokio::test(start_paused = true)]
async fn cost_is_as_the_manual_says() {
    let rig = Rig::new(&[]).await;
    let play = async |minute: usize, busy: bool| {
        if busy && minute == 0 {
            rig.upload(FILE, file(0..RECORDS)).await;
        }
        rig.intake.tick().await.unwrap();
        rig.drain().await;
    };
    check(&rig.world, "kbart", play).await;
    assert_eq!(rig.published().of("WithPpn", FILE).len(), RECORDS);
}
