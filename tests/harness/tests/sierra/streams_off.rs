//! The service in a stack that leaves output streams out.

use serde_json::json;
use shelfstream_standins::sierra::Kind::{Bib, Item};

use crate::fixture::*;

/// Each stream's setting, its name in the fixture, and the parameter that creates it.
const STREAMS: [(&str, &str, &str); 4] = [
    ("BIB_STREAM", "bibs", "CreateBibStream"),
    ("ITEM_STREAM", "items", "CreateItemStream"),
    ("BIB_BULK_STREAM", "bibs-bulk", "CreateBibBulkStream"),
    ("ITEM_BULK_STREAM", "items-bulk", "CreateItemBulkStream"),
];

#[tokio::test(start_paused = true)]
async fn any_streams_can_be_off_and_the_others_get_the_same_bytes() {
    let mut all_on = None;
    for choice in 0..16 {
        let is_off = |stream: usize| choice >> stream & 1 == 1;
        let fixture = Fixture::new(&Vec::from_iter(
            (0..4).filter(|n| is_off(*n)).map(|n| (STREAMS[n].0, "")),
        ));
        for (bulk, resource) in [(2, "bib"), (3, "item")] {
            fixture
                .store(&format!("{resource}s"), json!(bibs(1..=2)))
                .await;
            assert_eq!(fixture.stored(&format!("{resource}s"), 2).await["id"], "2");
            let replay = fixture
                .send(&format!("{resource}-post-requests"), json!({"ids": [1]}))
                .await;
            if is_off(bulk) {
                assert_eq!(
                    (replay.status, &replay.body["statusCode"]),
                    (409, &json!(409))
                );
                assert!(
                    replay.body["message"]
                        .as_str()
                        .unwrap()
                        .contains(&format!("{}=true", STREAMS[bulk].2))
                );
            } else {
                assert_eq!((replay.status, &replay.body["count"]), (200, &json!(1)));
            }
        }
        let written = STREAMS.map(|(_, name, _)| fixture.world.aws.entries(name));
        let all_on = all_on.get_or_insert_with(|| written.clone());
        assert_eq!(all_on.each_ref().map(Vec::len), [2, 2, 1, 1]);
        for stream in 0..4 {
            assert_eq!(
                written[stream],
                if is_off(stream) {
                    &[][..]
                } else {
                    &all_on[stream]
                }
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_pipeline_delivers_with_none_and_a_stranger_learns_nothing_of_it() {
    let fixture = Fixture::new(&STREAMS.map(|(setting, ..)| (setting, "")));
    fixture.create(Bib, [1]);
    fixture.create(Item, [2]);
    fixture.cycle().await;
    assert_eq!(
        [
            &fixture.stored("bibs", 1).await["id"],
            &fixture.stored("items", 2).await["id"]
        ],
        ["1", "2"]
    );
    assert_eq!(
        fixture
            .catalog
            .request("POST", "/api/v0.1/bib-post-requests", &[], b"{}")
            .await
            .status,
        401
    );
}
