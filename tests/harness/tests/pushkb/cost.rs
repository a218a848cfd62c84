//! The counts behind the bill.

use shelfstream_harness::cost::{check, trickle};
use shelfstream_standins::gokb::{Kind, tipp};

use crate::rig::{NORTH, Rig};

#[tokio::test(start_paused = true)]
async fn cost_is_as_the_manual_says() {
    let rig = Rig::tuned(&[("PAGE_SIZE", "1000"), ("CHUNK_SIZE", "1000")]).await;
    rig.add_packages(0..1);
    let play = async |minute: usize, busy: bool| {
        for n in trickle(minute).filter(|_| busy) {
            rig.gokb
                .put(Kind::Tipp, tipp(n as u64, 0, rig.world.clock.now()));
        }
        if minute.is_multiple_of(10) {
            rig.ingest.tick().await.unwrap();
        }
        rig.push.tick().await.unwrap();
    };
    check(&rig.world, "pushkb", play).await;
    rig.assert_in_step(NORTH, &[]).await;
}
