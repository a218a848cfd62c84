//! The counts behind the bill.

use serde_json::json;
use shelfstream_delivery::Backends;
use shelfstream_delivery::table::{Key, Row};
use shelfstream_harness::cost::{RECORDS, check, trickle};
use shelfstream_standins::sierra::Kind::{Bib, Item};

use crate::fixture::Fixture;

#[tokio::test(start_paused = true)]
async fn cost_is_as_the_manual_says() {
    let fixture = Fixture::new(&[]);
    let play = async |minute: usize, busy: bool| {
        for n in trickle(minute).filter(|_| busy) {
            fixture.create([Bib, Item][n % 2], [10_000_000 + n as u64]);
        }
        fixture
            .poller
            .invoke(json!({"change": "updates"}))
            .await
            .unwrap();
        if minute.is_multiple_of(5) {
            fixture
                .poller
                .invoke(json!({"change": "deletes"}))
                .await
                .unwrap();
        }
        assert!(fixture.drain().await);
    };
    check(&fixture.world, "sierra", play).await;
    for kind in [Bib, Item] {
        fixture.assert_delivered(kind, RECORDS / 2).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_edit_rewrites_no_link_and_a_page_is_remembered_in_a_few_rows() {
    let fixture = Fixture::new(&[]);
    fixture.create(Item, 1..=100);
    fixture.cycle().await;
    fixture.world.aws.take_calls();
    (1..=100).for_each(|id| assert!(fixture.sierra.touch(Item, id)));
    fixture.cycle().await;
    let batches = fixture
        .world
        .aws
        .take_calls()
        .into_iter()
        .filter(|call| call.action == "BatchWriteItem");
    let written: Vec<String> = batches.flat_map(|call| call.keys).collect();
    assert!(
        written.len() == 3 && written.iter().all(|key| key.starts_with("published#")),
        "{written:?}"
    );
    fixture.cycle().await;
    assert_eq!(fixture.polled(Item).len(), 200);
    fixture.assert_delivered(Item, 100).await;
}

#[tokio::test(start_paused = true)]
async fn a_publication_that_has_a_row_to_itself_is_still_remembered() {
    let fixture = Fixture::new(&[]);
    fixture.create(Item, [1, 2]);
    let second = fixture.world.clock.now().as_second();
    let partition = format!(
        "published#items-updates#{}#{}",
        uuid::Uuid::nil(),
        second / 600
    );
    let row = Row::new(Key::new(partition, format!("000000000000000001#{second}")));
    fixture.world.aws.table("sierra").put(row).await.unwrap();
    fixture.poll().await;
    assert_eq!(fixture.polled(Item), [2]);
}

#[tokio::test(start_paused = true)]
async fn the_links_of_a_request_are_written_in_full_batches() {
    let fixture = Fixture::new(&[]);
    fixture.store("items", json!([{"id": "0"}])).await;
    fixture.world.aws.take_calls();
    fixture
        .store(
            "items",
            (1..=300)
                .map(|id| json!({"id": id.to_string(), "bibIds": ["7"]}))
                .collect(),
        )
        .await;
    let batches = fixture
        .world
        .aws
        .take_calls()
        .into_iter()
        .filter(|call| call.action == "BatchWriteItem");
    let sizes: Vec<usize> = batches.map(|call| call.keys.len()).collect();
    assert!(
        sizes.iter().sum::<usize>() == 300 && sizes.len() <= 300 / 25,
        "{sizes:?}"
    );
}
