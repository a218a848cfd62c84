//! The counts behind the bill.

use serde_json::json;
use shelfstream_harness::cost::{RECORDS, check, trickle};
use shelfstream_standins::sierra::Kind::{Bib, Item};

use crate::rig::Rig;

#[tokio::test(start_paused = true)]
async fn cost_is_as_the_manual_says() {
    let rig = Rig::new(&[]);
    let play = async |minute: usize, busy: bool| {
        for n in trickle(minute).filter(|_| busy) {
            rig.create([Bib, Item][n % 2], [10_000_000 + n as u64]);
        }
        rig.poller.invoke(json!({"change": "updates"})).await.unwrap();
        if minute.is_multiple_of(5) {
            rig.poller.invoke(json!({"change": "deletes"})).await.unwrap();
        }
        assert!(rig.drain().await);
    };
    check(&rig.world, "sierra", play).await;
    for kind in [Bib, Item] {
        rig.assert_delivered(kind, RECORDS / 2).await;
    }
}
