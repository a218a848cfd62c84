use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;
use tokio::time::sleep;

use super::Kind::{Package, Tipp};
use super::*;
use crate::testing::{call, clock};

fn at(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap()
}

/// Packages numbered from 0, updated at the given seconds.
fn holding(seconds: &[i64]) -> Gokb {
    let gokb = Gokb::new(clock());
    (0..)
        .zip(seconds)
        .for_each(|(n, second)| gokb.put(Package, package(n, at(*second))));
    gokb
}

async fn get(gokb: &Gokb, query: &str) -> Value {
    let answer = call(
        &gokb.router(),
        "GET",
        &format!("{SCROLL_PATH}?{query}"),
        &[],
        "",
    )
    .await;
    assert_eq!(answer.status, 200);
    answer.body
}

fn following(page: &Value) -> String {
    format!(
        "component_type=Package&scrollId={}",
        page["scrollId"].as_str().unwrap().replace('+', "%2B")
    )
}

fn numbers(page: &Value) -> Vec<u64> {
    page["records"]
        .as_array()
        .unwrap()
        .iter()
        .map(|record| record["id"].as_u64().unwrap() - 100_000)
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_scroll_is_a_snapshot_that_advances_on_every_call_and_never_says_it_is_done() {
    let gokb = holding(&[1, 2, 3, 4, 5]);
    let first = get(
        &gokb,
        "component_type=Package&sort=lastUpdatedDisplay&scrollSize=2",
    )
    .await;
    gokb.touch(Package, &package_uuid(2));
    for expected in [&[2, 3][..], &[4], &[]] {
        sleep(Duration::from_secs(899)).await;
        let page = get(&gokb, &(following(&first) + "&scrollSize=2")).await;
        assert_eq!(numbers(&page), expected);
        assert_eq!(
            (&page["hasMoreRecords"], &page["scrollId"]),
            (&json!(true), &first["scrollId"])
        );
        assert!(!page.to_string().contains("revision"));
    }
    assert_eq!(
        get(&gokb, &following(&first)).await["hasMoreRecords"],
        false
    );
    sleep(Duration::from_secs(900)).await;
    assert_eq!(
        get(&gokb, &following(&first)).await,
        json!({"result": "ERROR", "scrollSize": 5000})
    );
}

#[tokio::test]
async fn errors_come_as_200() {
    for query in [
        "",
        "component_type=package",
        "component_type=TIPP&scrollSize=5001",
        "component_type=TIPP&scrollId=unknown",
        "component_type=TIPP&changedSince=2024-05-01T00:00:00.000Z",
    ] {
        let body = get(&holding(&[]), query).await;
        assert_eq!(
            (&body["result"], body.get("records")),
            (&json!("ERROR"), None),
            "{query}"
        );
    }
}

#[tokio::test]
async fn dates_bound_and_order_a_scroll_unless_sorting_is_broken() {
    let gokb = holding(&[3, 1, 2]);
    gokb.put(Package, json!({"id": 100_009}));
    let list =
        async |query: &str| numbers(&get(&gokb, &format!("component_type=Package&{query}")).await);
    assert_eq!(
        list("changedSince=1970-01-01+00:00:01&changedBefore=1970-01-01T00:00:03Z").await,
        [1, 2]
    );
    assert_eq!(list("changedSince=1970-01-01").await, [1, 2, 0]);
    assert_eq!(
        list("sort=lastUpdatedDisplay&order=desc").await,
        [0, 2, 1, 9]
    );
    gokb.edit(Package, &package_uuid(1), |record| {
        record["status"] = "Deleted".into()
    });
    assert_eq!(list("status=Deleted&status=Retired").await, [1]);
    gokb.ignore_sort(true);
    assert_eq!(list("sort=lastUpdatedDisplay").await, [0, 1, 2, 9]);
    assert_eq!(
        (
            gokb.records(Package).len(),
            gokb.records_without_uuid(Package).len()
        ),
        (3, 1)
    );
}

#[tokio::test]
async fn ties_differ_between_scrolls_but_not_between_runs() {
    let (one, other, query) = (
        holding(&[7; 20]),
        holding(&[7; 20]),
        "component_type=Package&sort=lastUpdatedDisplay",
    );
    let first = numbers(&get(&one, query).await);
    assert_ne!(first, numbers(&get(&one, query).await));
    assert_eq!(first, numbers(&get(&other, query).await));
}

#[tokio::test]
async fn tipps_are_a_feed_of_their_own() {
    let gokb = holding(&[1]);
    (0..6).for_each(|n| gokb.put(Tipp, tipp(n, n % 2, at(1))));
    assert_eq!(
        get(
            &gokb,
            &format!("componentType=TIPP&pkg={}", package_uuid(1))
        )
        .await["total"],
        3
    );
}
