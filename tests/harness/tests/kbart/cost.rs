//! The counts behind the bill.

use shelfstream_harness::cost::{RECORDS, check};
use shelfstream_harness::kbart::file;

use crate::library::{FILE, Library};

#[tokio::test(start_paused = true)]
async fn cost_is_as_the_manual_says() {
    let library = Library::new(&[]).await;
    let play = async |minute: usize, busy: bool| {
        if busy && minute == 0 {
            library.upload(FILE, file(0..RECORDS)).await;
        }
        library.intake.tick().await.unwrap();
        library.drain().await;
    };
    check(&library.world, "kbart", play).await;
    assert_eq!(library.published().of("WithPpn", FILE).len(), RECORDS);
}
