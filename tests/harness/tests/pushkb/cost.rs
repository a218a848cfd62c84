//! The counts behind the bill.

use shelfstream_harness::cost::{check, trickle};
use shelfstream_standins::gokb::{Kind, tipp};

use crate::fixture::{Fixture, NORTH};

#[tokio::test(start_paused = true)]
async fn cost_is_as_the_manual_says() {
    let fixture = Fixture::tuned(&[("PAGE_SIZE", "1000"), ("CHUNK_SIZE", "1000")]).await;
    fixture.add_packages(0..1);
    let play = async |minute: usize, busy: bool| {
        for n in trickle(minute).filter(|_| busy) {
            fixture
                .gokb
                .put(Kind::Tipp, tipp(n as u64, 0, fixture.world.clock.now()));
        }
        if minute.is_multiple_of(10) {
            fixture.ingest.tick().await.unwrap();
        }
        fixture.push.tick().await.unwrap();
    };
    check(&fixture.world, "pushkb", play).await;
    fixture.assert_in_step(NORTH, &[]).await;
}
