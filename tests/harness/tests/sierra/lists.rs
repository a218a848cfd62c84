//! Finding records in the service.

use futures::future::join_all;
use serde_json::{Value, json};
use shelfstream_harness::memory::Mishap;
use shelfstream_standins::sierra::Kind::Item;

use crate::fixture::*;

/// The ids of a list, joined by spaces, and nothing for the 404 of an empty one.
async fn found(fixture: &Fixture, target: &str) -> String {
    let answer = fixture.get(target).await;
    if answer.status == 404 && answer.body["message"] == "No records found" {
        return String::new();
    }
    let records = answer.body["data"]
        .as_array()
        .unwrap_or_else(|| panic!("{target}: {}", answer.body));
    assert_eq!(answer.body["count"], records.len());
    records
        .iter()
        .map(|record| record["id"].as_str().unwrap())
        .collect::<Vec<_>>()
        .join(" ")
}

fn day(number: u64) -> String {
    format!("2026-01-{number:02}T00:00:00Z")
}

fn item(id: u64, edited: u64, bibs: &[&str]) -> Value {
    json!({"id": id.to_string(), "updatedDate": day(edited), "createdDate": day(1), "bibIds": bibs})
}

#[tokio::test(start_paused = true)]
async fn every_filter_takes_every_form_of_value() {
    let fixture = Fixture::new(&[]);
    let bibs = json!([
        {"id": "1", "updatedDate": day(14), "createdDate": day(1), "controlNumber": "c", "standardNumbers": ["x", "y"]},
        {"id": "2", "updatedDate": day(13), "createdDate": day(2), "controlNumber": "b", "standardNumbers": ["y"]},
        {"id": "10", "updatedDate": day(12), "createdDate": day(3), "controlNumber": "b", "nyplSource": "recap-cul"},
        {"id": "3", "createdDate": day(4), "deleted": true, "standardNumbers": ["y"]},
    ]);
    fixture.store("bibs", bibs).await;
    let items =
        json!([{"id": "1", "barcode": "33", "bibIds": ["1"]}, {"id": "2", "bibIds": ["1", "2"]}]);
    fixture.store("items", items).await;
    for (target, expected) in [
        ("bibs", "1 10 2 3"),
        ("bibs?id=&deleted=0&colour=red", "1 10 2 3"),
        ("bibs?id=10", "10"),
        ("bibs?id=2,9,1,2", "1 2"),
        ("bibs?id=null", ""),
        ("bibs?id=[1,2]", "1 10 2"),
        ("bibs?id=%5B2%2C%5D", "2 3"),
        ("bibs?id=[,2]", "1 10"),
        ("bibs?id=[3,1]", ""),
        ("bibs?nyplSource=recap-cul", "10"),
        ("bibs?nyplSource=recap-cul,sierra-nypl&id=1,10", "1 10"),
        ("bibs?nyplSource=unknown", ""),
        ("bibs?updatedDate=2026-01-13", "2"),
        (
            "bibs?updatedDate=2026-01-12T19:00:00-05:00,2026-01-14T01:00:00+01:00",
            "2 1",
        ),
        ("bibs?updatedDate=null", "3"),
        ("bibs?updatedDate=[2026-01-12,2026-01-13]", "10 2"),
        ("bibs?updatedDate=[2026-01-13,]", "2 1"),
        ("bibs?updatedDate=[2026-01-13,9999-12-31]", "2 1"),
        ("bibs?updatedDate=[2026-01-13,9999-12-31T23:59:59Z]", "2 1"),
        ("bibs?updatedDate=[,2026-01-13]", "10"),
        ("bibs?createdDate=[2026-01-02,]", "2 10 3"),
        (
            "bibs?createdDate=[2026-01-02,]&updatedDate=[2026-01-01,]",
            "10 2",
        ),
        ("bibs?deleted=true", "3"),
        ("bibs?deleted=false&offset=1&limit=1", "10"),
        ("bibs?controlNumber=b", "10 2"),
        ("bibs?controlNumber=b,c&nyplSource=sierra-nypl", "2 1"),
        ("bibs?controlNumber=[b,]", "10 2 1"),
        ("bibs?standardNumber=x,y", "1 2"),
        ("bibs?standardNumber=y&controlNumber=c", "1"),
        ("bibs?standardNumber=y&updatedDate=[2026-01-01,]", "2 1"),
        ("bibs?id=1,2,10&updatedDate=[2026-01-01,]&offset=1", "2 1"),
        ("bibs?barcode=33", ""),
        ("items?barcode=33", "1"),
        ("items-temp?barcode=null", "2"),
        ("items?bibId=1,2", "1 2"),
        ("items?bibId=2&barcode=33&deleted=true", "2"),
        ("items?bibId=2&nyplSource=recap-cul", ""),
        ("bibs/sierra-nypl/1/items?offset=1&barcode=33", "2"),
        ("bibs/sierra-nypl/1,2/items", ""),
        ("bibs/recap-cul/1/items", ""),
    ] {
        assert_eq!(found(&fixture, target).await, expected, "{target}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_parameter_that_cannot_be_used_is_named() {
    let fixture = Fixture::new(&[]);
    for (query, words) in [
        (
            "id=[,]",
            "id cannot be used: a range needs at least one end",
        ),
        ("id=[1,2,3]", "a range is [from,to]"),
        (
            "updatedDate=[yesterday,]",
            "updatedDate cannot be used: yesterday is not an ISO 8601 time",
        ),
        (
            "id=[1%00,]",
            "id cannot be used: the end of a range may have 255 bytes, and no control characters",
        ),
        (
            &format!("controlNumber=[,{}]", "1".repeat(256)),
            "255 bytes",
        ),
        ("deleted=maybe", "deleted cannot be used"),
        ("limit=-1", "limit cannot be used"),
        (&format!("id={}", "1,".repeat(500)), "500 values"),
    ] {
        let answer = fixture.get(&format!("bibs?{query}")).await;
        assert!(
            answer.status == 400 && answer.body["message"].as_str().unwrap().contains(words),
            "{}",
            answer.body
        );
    }
    fixture.store("bibs", json!(bibs([1]))).await;
    let years = Vec::from_iter((1_700..2_000).map(|year| format!("{year}-01-01"))).join(",");
    let answer = fixture.get(&format!("bibs?updatedDate={years}")).await;
    assert!(
        answer.status == 422
            && answer.body["message"]
                .as_str()
                .unwrap()
                .contains("too many values")
    );
}

#[tokio::test(start_paused = true)]
async fn pages_follow_one_another_and_totals_count_every_match() {
    let fixture = Fixture::new(&[]);
    fixture
        .store(
            "items",
            (100..220).map(|id| item(id, 1 + id / 10, &["7"])).collect(),
        )
        .await;
    let all = Vec::from_iter((100..220).map(|id| id.to_string())).join(" ");
    for list in [
        "items?",
        "items?updatedDate=[2026-01-01,]&",
        "bibs/sierra-nypl/7/items?",
    ] {
        let pages = join_all(
            (0..5).map(async |page| found(&fixture, &format!("{list}offset={}", page * 25)).await),
        )
        .await;
        assert_eq!(pages.join(" "), all, "{list}");
        assert_eq!(found(&fixture, &format!("{list}limit=0")).await, all);
        assert_eq!(found(&fixture, &format!("{list}offset=120")).await, "");
        for (more, total) in [("", 0), ("&includeTotalCount=true", 120)] {
            let reply = fixture
                .get(&format!("{list}offset=3&limit=2{more}"))
                .await
                .body;
            assert_eq!(
                [&reply["count"], &reply["totalCount"]],
                [2, total],
                "{list}"
            );
        }
    }
    fixture
        .store(
            "bibs",
            (0..30)
                .map(|id| json!({"id": id, "standardNumbers": ["x"]}))
                .collect(),
        )
        .await;
    assert_eq!(fixture.get("bibs?standardNumber=x").await.body["count"], 30);
}

#[tokio::test(start_paused = true)]
async fn a_list_that_lambda_could_not_carry_is_refused_with_advice() {
    let fixture = Fixture::new(&[]);
    for id in 1..=7 {
        fixture
            .store("bibs", json!([bib(id, 0, &"x".repeat(900_000))]))
            .await;
    }
    let answer = fixture.get("bibs?limit=0").await;
    assert_eq!(answer.status, 413);
    assert!(
        answer.body["message"]
            .as_str()
            .unwrap()
            .ends_with("the first 6 records fit.")
    );
    assert_eq!(found(&fixture, "bibs?limit=6").await, "1 2 3 4 5 6");
}

#[tokio::test(start_paused = true)]
async fn s12_an_item_leaves_a_bibs_list_when_it_moves_or_is_deleted() {
    let fixture = Fixture::new(&[]);
    let lists = async || {
        [
            found(&fixture, "bibs/sierra-nypl/1/items").await,
            found(&fixture, "items?bibId=2").await,
        ]
    };
    fixture.create(Item, [9]);
    for (bibs, expected) in [(json!(["1", "2"]), ["9", "9"]), (json!(["2"]), ["", "9"])] {
        fixture.sierra.edit(Item, 9, |item| item["bibIds"] = bibs);
        fixture.cycle().await;
        assert_eq!(lists().await, expected);
    }
    fixture.sierra.delete(Item, 9);
    fixture.cycle().await;
    assert_eq!(lists().await, ["", ""]);
    assert!(
        !fixture
            .world
            .aws
            .rows("catalog")
            .iter()
            .any(|row| row.key.partition.starts_with("link#"))
    );
}

#[tokio::test(start_paused = true)]
async fn links_are_right_after_a_failed_write_is_repeated_and_after_a_race() {
    let fixture = Fixture::new(&[]);
    let lists = async || {
        [
            found(&fixture, "items?bibId=1").await,
            found(&fixture, "items?bibId=2").await,
        ]
    };
    fixture.store("items", json!([item(9, 1, &["1"])])).await;
    fixture
        .world
        .aws
        .intercept(|call| (call.action == "BatchWriteItem").then_some(Mishap::Fail));
    assert_eq!(
        fixture
            .send("items", json!([item(9, 2, &["2"])]))
            .await
            .status,
        503
    );
    fixture.world.aws.heal();
    fixture.store("items", json!([item(9, 2, &["2"])])).await;
    assert_eq!(lists().await, ["", "9"]);
    for first in (3..24).step_by(3) {
        let mut moves = [(first, "1"), (first + 1, "2"), (first + 2, "1")];
        fastrand::shuffle(&mut moves);
        join_all(
            moves.map(|(edited, bib)| fixture.store("items", json!([item(9, edited, &[bib])]))),
        )
        .await;
        assert_eq!(lists().await, ["9", ""], "{moves:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_cost_of_a_look_up_does_not_grow_with_the_table() {
    let fixture = Fixture::new(&[]);
    let fill = async |ids: std::ops::Range<u64>| {
        let record = |id: u64| {
            let at = jiff::Timestamp::from_second(86_400 * id as i64).unwrap();
            let code = format!("c{id}");
            json!({"id": id, "updatedDate": at, "createdDate": at, "barcode": code, "controlNumber": code,
                "standardNumbers": [format!("s{id}")], "bibIds": [id / 3]})
        };
        fixture
            .store("bibs", ids.clone().map(record).collect())
            .await;
        fixture.store("items", ids.map(record).collect()).await;
    };
    // The calls and the keys that they name. The first query finds the sources; an index has eight partitions.
    let costs = [
        ("bibs/sierra-nypl/130", 1, 1),
        ("bibs?id=130,131", 2, 3),
        ("bibs?id=[130,134]&limit=3", 10, 12),
        ("bibs?controlNumber=c130", 3, 3),
        ("bibs?standardNumber=s130", 3, 3),
        ("items?barcode=c130", 3, 3),
        ("items?bibId=40", 3, 5),
        ("bibs/sierra-nypl/40/items", 3, 5),
        ("bibs?updatedDate=[1970-05-01,1970-05-10]", 10, 19),
        ("items?createdDate=[1970-05-01,]", 10, 34),
        ("items?offset=20&limit=5", 10, 14),
    ];
    for ids in [100..160, 160..1_000] {
        fill(ids).await;
        for (target, calls, keys) in costs {
            fixture.world.aws.take_calls();
            assert_eq!(fixture.get(target).await.status, 200, "{target}");
            let made = fixture.world.aws.take_calls();
            assert_eq!(
                (made.len(), made.iter().map(|call| call.keys.len()).sum()),
                (calls, keys),
                "{target}"
            );
        }
    }
}
