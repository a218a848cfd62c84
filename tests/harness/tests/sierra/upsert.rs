//! What the service does with a POST.

use futures::future::join_all;
use serde_json::json;
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::world::API_TOKEN;
use shelfstream_standins::sierra::Kind::Bib;

use crate::fixture::*;

#[tokio::test(start_paused = true)]
async fn only_the_current_token_is_let_in() {
    let fixture = Fixture::new(&[]);
    let body = json!(bibs([1])).to_string();
    let status = async |bearer: &str| {
        fixture
            .catalog
            .request(
                "POST",
                "/api/v0.1/bibs",
                &[("authorization", bearer)],
                body.as_bytes(),
            )
            .await
            .status
    };
    for wrong in [
        "",
        "Bearer ",
        "Bearer wrong",
        API_TOKEN,
        &format!("Basic {API_TOKEN}"),
    ] {
        assert_eq!(status(wrong).await, 401, "{wrong}");
    }
    assert!(fixture.world.aws.rows("catalog").is_empty());
    assert_eq!(status(&format!("bearer {API_TOKEN}")).await, 200);
    fixture.world.aws.set_secret("api-token", "rotated");
    minutes(1).await;
    assert_eq!(
        [
            status("Bearer rotated").await,
            status(&format!("Bearer {API_TOKEN}")).await
        ],
        [200, 401]
    );
}

#[tokio::test(start_paused = true)]
async fn the_newer_instant_wins_whatever_its_offset() {
    let fixture = Fixture::new(&[]);
    let at = |time: &str| json!([{"id": "1", "updatedDate": time, "title": time}]);
    fixture.store("bibs", at("2026-01-01T12:00:00Z")).await;
    fixture.store("bibs", at("2026-01-01T08:00:00-05:00")).await;
    let answer = fixture.send("bibs", at("2026-01-01T14:30:00+02:00")).await;
    assert_eq!(
        answer.body["data"][0]["updatedDate"],
        "2026-01-01T13:00:00Z"
    );
    assert_eq!(
        fixture.stored("bibs", 1).await["title"],
        "2026-01-01T08:00:00-05:00"
    );
}

#[tokio::test(start_paused = true)]
async fn an_equal_time_replaces_and_is_broadcast_again() {
    let fixture = Fixture::new(&[]);
    for title in ["One", "Two", "Two"] {
        fixture.store("bibs", json!([bib(1, 0, title)])).await;
    }
    assert_eq!(
        Vec::from_iter(fixture.broadcast(Bib).iter().map(|bib| &bib["title"])),
        ["One", "Two", "Two"]
    );
    assert_eq!(fixture.stored("bibs", 1).await["title"], "Two");
}

#[tokio::test(start_paused = true)]
async fn a_tombstone_wipes_the_record_and_missing_times_are_stamped() {
    let fixture = Fixture::new(&[]);
    fixture
        .store("bibs", json!([{"id": 1, "title": "Undated"}]))
        .await;
    let stamps = async || {
        ["createdDate", "updatedDate", "title"]
            .map(async |key| fixture.stored("bibs", 1).await[key].take())
    };
    assert_eq!(
        json!(join_all(stamps().await).await),
        json!(["2026-03-10T12:00:00Z", null, "Undated"])
    );
    minutes(1).await;
    fixture
        .store(
            "bibs",
            json!([{"id": 1, "deleted": true, "deletedDate": "2026-03-10"}]),
        )
        .await;
    assert_eq!(
        json!(join_all(stamps().await).await),
        json!([null, "2026-03-10T12:01:00Z", null])
    );
}

#[tokio::test(start_paused = true)]
async fn records_over_400_kb_are_stored_whether_or_not_they_compress() {
    let fixture = Fixture::new(&[]);
    for (id, title, objects) in [(1, "word ".repeat(180_000), 0), (2, noise(900_000), 1)] {
        assert_eq!(fixture.post(&[bib(id, 1, &title)]).await, finished());
        assert_eq!(fixture.world.aws.objects().len(), objects);
        fixture.post(&[bib(id, 0, "Older")]).await;
        assert!(fixture.stored("bibs", id).await["title"] == title);
        assert!(fixture.broadcast(Bib).last().unwrap()["title"] == title);
    }
}

#[tokio::test(start_paused = true)]
async fn the_newest_of_concurrent_writers_wins() {
    let fixture = Fixture::new(&[]);
    for id in 1..=20 {
        let mut seconds = Vec::from_iter(0..8);
        fastrand::shuffle(&mut seconds);
        join_all(
            seconds.iter().map(|second| {
                fixture.store("bibs", json!([bib(id, *second, &second.to_string())]))
            }),
        )
        .await;
        assert_eq!(fixture.stored("bibs", id).await["title"], "7");
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_that_was_stored_but_not_broadcast_is_broadcast_by_any_later_post() {
    let fixture = Fixture::new(&[]);
    fixture
        .world
        .aws
        .intercept(|call| (call.action == "PutRecords").then_some(Mishap::Fail));
    assert_eq!(
        fixture.send("bibs", json!([bib(1, 2, "New")])).await.status,
        503
    );
    fixture.world.aws.heal();
    fixture.store("bibs", json!([bib(1, 1, "Old")])).await;
    assert_eq!(fixture.broadcast(Bib)[0]["title"], "New");
}

#[tokio::test(start_paused = true)]
async fn a_post_of_over_500_records_is_stored_and_broadcast_in_order() {
    let fixture = Fixture::new(&[]);
    let mut reply = fixture.send("bibs", json!(bibs(1..=1_200))).await.body;
    assert_eq!(
        ids_of(reply["data"].take().as_array().unwrap()),
        Vec::from_iter(1..=1_200)
    );
    assert_eq!(
        reply,
        json!({"data": null, "count": 1_200, "errors": [], "statusCode": 200, "debugInfo": []})
    );
    assert_eq!(ids_of(&fixture.broadcast(Bib)), Vec::from_iter(1..=1_200));
}

#[tokio::test(start_paused = true)]
async fn the_echo_is_left_out_however_that_is_asked_for() {
    let fixture = Fixture::new(&[]);
    let bearer = format!("Bearer {API_TOKEN}");
    let body = json!(bibs([1])).to_string();
    for (preference, echoed) in [
        ("return=minimal", 0),
        ("wait=5, Return=\"minimal\"; a=b", 0),
        ("return=representation", 1),
    ] {
        let headers = [("authorization", bearer.as_str()), ("prefer", preference)];
        let reply = fixture
            .catalog
            .request("POST", "/api/v0.1/bibs", &headers, body.as_bytes())
            .await
            .body;
        assert_eq!(
            reply["data"].as_array().unwrap().len(),
            echoed,
            "{preference}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_body_is_refused_by_cause_and_nothing_is_stored() {
    let fixture = Fixture::new(&[]);
    let after_a_good_one = |record: &str| format!(r#"[{{"id":"1"}},{record}]"#);
    for (body, status, words) in [
        (
            "[]".into(),
            400,
            "No records provided for create operation.",
        ),
        ("[{".into(), 400, "line 1 column 2"),
        (r#"{"id":"1"}"#.into(), 400, "expected a sequence"),
        (
            after_a_good_one(&("[".repeat(200) + &"]".repeat(200))),
            400,
            "nested more than 100",
        ),
        (
            format!("\"{}\"", "\u{7f}".repeat(1_000_000)),
            400,
            "expected a sequence at line 1",
        ),
        (after_a_good_one("7"), 422, "record 1 is refused"),
        (
            after_a_good_one(r#"{"id":"2","title":[]}"#),
            422,
            "title: invalid type",
        ),
        (
            after_a_good_one(&bib(2, 0, &"x".repeat(1 << 20)).to_string()),
            422,
            "a stream takes",
        ),
        (
            format!("[{}{{}}]", "{},".repeat(10_000)),
            413,
            "10000 records",
        ),
        (" ".repeat(5_000_001), 413, "the limit is 5000000"),
    ] {
        let bearer = format!("Bearer {API_TOKEN}");
        let answer = fixture
            .catalog
            .request(
                "POST",
                "/api/v0.1/bibs",
                &[("authorization", &bearer)],
                body.as_bytes(),
            )
            .await;
        assert_eq!(answer.status, status, "{words}");
        assert!(
            answer.body["message"].as_str().unwrap().contains(words),
            "{}",
            answer.body
        );
    }
    assert!(fixture.world.aws.rows("catalog").is_empty() && fixture.broadcast(Bib).is_empty());
}
