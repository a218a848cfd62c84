//! Replay to the bulk streams.

use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_records::Hop;
use shelfstream_standins::sierra::Kind::{Bib, Item};

use crate::fixture::*;

/// Thirty bibs in each of two sources, whose ids coincide. Lower ids were edited later, ten in each second.
async fn filled() -> Fixture {
    let fixture = Fixture::new(&[]);
    for source in ["sierra-nypl", "recap-cul"] {
        let mut bibs = Vec::from_iter((10..40).map(|id| bib(id, 5 - id as u8 / 10, "A title")));
        bibs.iter_mut()
            .for_each(|bib| bib["nyplSource"] = json!(source));
        fixture.store("bibs", json!(bibs)).await;
    }
    fixture
}

fn replayed(fixture: &Fixture) -> Vec<Value> {
    fixture.decoded(Bib, "-bulk", Hop::Broadcast)
}

#[tokio::test(start_paused = true)]
async fn no_cursor_skips_or_repeats_a_record() {
    let by_id = Vec::from_iter(10..40);
    let by_time = Vec::from_iter((30..40).chain(20..30).chain(10..20));
    let from_id = json!({"lastId": 0, "limit": 7});
    let from_time = json!({"lastUpdatedDate": "2000-01-01", "limit": 7});
    let both = &["lastId", "lastUpdatedDate"][..];
    for (first, fed_back, order) in [
        (&from_id, &both[..1], &by_id),
        (&from_id, both, &by_id),
        (&from_time, &both[1..], &by_time),
        (&from_time, both, &by_time),
    ] {
        let fixture = filled().await;
        let mut request = first.clone();
        let rows = fixture.world.aws.rows("catalog");
        let mut counted = 0;
        while counted <= 60 {
            let answer = fixture.send("bib-post-requests", request.clone()).await;
            if answer.status == 404 {
                break;
            }
            counted += answer.body["count"].as_u64().unwrap();
            fed_back
                .iter()
                .for_each(|name| request[name] = answer.body[name].clone());
        }
        let twice = Vec::from_iter(order.iter().flat_map(|id| [*id, *id]));
        assert_eq!(
            (ids_of(&replayed(&fixture)), counted),
            (twice, 60),
            "{first} with {fed_back:?}"
        );
        assert!(fixture.world.aws.rows("catalog") == rows && fixture.broadcast(Bib).len() == 60);
    }
}

#[tokio::test(start_paused = true)]
async fn the_reply_is_the_next_request() {
    let fixture = filled().await;
    let at = "2026-01-01T00:00:02Z";
    let request =
        json!({"nyplSource": "recap-cul", "lastUpdatedDate": at, "lastId": "", "limit": 3});
    let reply = fixture.send("bib-post-requests", request).await.body;
    assert_eq!(
        reply,
        json!({"lastId": "32", "lastUpdatedDate": at, "nyplSource": "recap-cul", "limit": 3, "ids": null, "count": 3})
    );
    fixture.send("bib-post-requests", reply).await;
    assert_eq!(ids_of(&replayed(&fixture)), [30, 31, 32, 33, 34, 35]);
    assert!(
        replayed(&fixture)
            .iter()
            .all(|bib| bib["nyplSource"] == "recap-cul")
    );
}

#[tokio::test(start_paused = true)]
async fn a_record_that_is_edited_during_a_page_does_not_carry_the_cursor_along() {
    let fixture = Fixture::new(&[]);
    fixture
        .store("bibs", json!([bib(1, 1, "A"), bib(2, 2, "B")]))
        .await;
    let old = fixture
        .world
        .aws
        .rows("catalog")
        .into_iter()
        .find(|row| row.key.partition == "bib#1")
        .unwrap();
    fixture.store("bibs", json!([bib(1, 9, "Edited")])).await;
    // The new body under the old index entry, as a lagging index shows it.
    let table = fixture.world.aws.table("catalog");
    let edited = table.get(&old.key).await.unwrap().unwrap();
    table
        .put(edited.with_text("byUpdatedSk", old.text("byUpdatedSk").unwrap()))
        .await
        .unwrap();
    let reply = fixture
        .send(
            "bib-post-requests",
            json!({"lastUpdatedDate": "2000-01-01", "limit": 1}),
        )
        .await
        .body;
    fixture.send("bib-post-requests", reply).await;
    assert_eq!(
        Vec::from_iter(replayed(&fixture).iter().map(|bib| &bib["title"])),
        ["Edited", "B"]
    );
}

#[tokio::test(start_paused = true)]
async fn every_listed_id_is_sent_as_it_was_broadcast() {
    let fixture = Fixture::new(&[]);
    fixture.create(Item, 10..40);
    fixture.cycle().await;
    let reply = fixture
        .send("item-post-requests", json!({"ids": Vec::from_iter(10..45)}))
        .await
        .body;
    assert_eq!(
        (&reply["count"], &reply["lastId"]),
        (&json!(30), &json!("39"))
    );
    assert!(fixture.world.aws.entries("items-bulk") == fixture.world.aws.entries("items"));
}

#[tokio::test(start_paused = true)]
async fn empty_cursors_beside_ids_are_no_cursors() {
    let fixture = filled().await;
    fixture
        .send(
            "bib-post-requests",
            json!({"lastId": "", "lastUpdatedDate": "", "limit": 5, "ids": ["33"]}),
        )
        .await;
    assert_eq!(ids_of(&replayed(&fixture)), [33, 33]);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_cannot_be_followed_sends_nothing() {
    let fixture = filled().await;
    for (request, status, words) in [
        (json!(null), 400, "not the expected JSON"),
        (json!({"nyplSource": "sierra-nypl"}), 400, "Give lastId"),
        (json!({"lastId": "1"}), 400, "needs a limit"),
        (json!({"lastId": "1", "limit": 501}), 400, "500 at most"),
        (
            json!({"lastId": "1", "limit": []}),
            400,
            "limit: invalid type",
        ),
        (
            json!({"lastId": "1\n", "limit": 5}),
            400,
            "no control characters",
        ),
        (json!({"lastUpdatedDate": "soon"}), 400, "ISO 8601"),
        (json!({"lastId": "39", "limit": 5}), 404, "No records found"),
        (json!({"ids": ["99"]}), 404, "No records found"),
    ] {
        let answer = fixture.send("bib-post-requests", request).await;
        assert!(
            answer.status == status && answer.body["message"].as_str().unwrap().contains(words),
            "{}",
            answer.body
        );
    }
    assert!(replayed(&fixture).is_empty());
}
