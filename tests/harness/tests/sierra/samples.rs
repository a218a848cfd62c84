//! The files in `events/`.

use serde_json::{Value, json};
use shelfstream_harness::root;
use shelfstream_harness::world::API_TOKEN;
use shelfstream_standins::sierra::Kind::{Bib, Item};

use crate::fixture::*;

fn sample(name: &str) -> Value {
    let text = std::fs::read_to_string(root().join(format!("events/{name}.json"))).unwrap();
    serde_json::from_str(&text.replace("REPLACE-WITH-THE-API-TOKEN", API_TOKEN)).unwrap()
}

#[tokio::test(start_paused = true)]
async fn every_sample_event_does_its_work() {
    let fixture = Fixture::new(&[]);
    for (kind, name, id) in [(Bib, "bib", 1_000_001), (Item, "item", 2_000_001)] {
        fixture.create(kind, [id, id + 1]);
        fixture.retrievers[kind as usize]
            .invoke(sample(&format!("sierra-{name}-retriever/kinesis")))
            .await
            .unwrap();
        fixture.posters[kind as usize]
            .invoke(sample(&format!("sierra-{name}-poster/kinesis")))
            .await
            .unwrap();
        assert_eq!(
            (
                ids_of(&fixture.retrieved(kind)),
                ids_of(&fixture.broadcast(kind))
            ),
            (vec![id, id + 1], vec![id])
        );
    }
    for (name, first_feed) in [
        ("updates", "bibs-updates"),
        ("deletes", "bibs-deletes"),
        ("backfill-range", "bibs-updates-backfill"),
        ("backfill-everything", "bibs-updates-backfill"),
    ] {
        let reply = fixture
            .poller
            .invoke(sample(&format!("sierra-poller/{name}")))
            .await
            .unwrap();
        assert_eq!(
            [&reply["feeds"][0]["feed"], &reply["feeds"][0]["outcome"]],
            [first_feed, "done"]
        );
    }
    for name in ["post-bibs", "get-bib", "list-bibs", "replay-bibs"] {
        assert_eq!(
            fixture
                .catalog
                .invoke(sample(&format!("catalog/{name}")))
                .await
                .unwrap()["statusCode"],
            json!(200)
        );
    }
}
