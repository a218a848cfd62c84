//! Finding and mending damage that was done behind the pipeline's back.

use std::collections::BTreeMap;

use axum::extract::{Path, Query, Request};
use axum::middleware::{Next, from_fn};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use http::StatusCode;
use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_delivery::operations::Finding;
use shelfstream_delivery::table::{Key, Write};
use shelfstream_standins::sierra::Kind::{Bib, Item};
use shelfstream_standins::sierra::Sierra;

use crate::fixture::*;

/// A whole comparison. Each page starts afresh, with only the stored place to go on.
async fn verify(fixture: &Fixture, repair: bool) -> Vec<Finding> {
    let mut place = None;
    let mut findings = Vec::new();
    loop {
        let page = fixture
            .operations()
            .verify(&fixture.world.invocation(), place, repair)
            .await
            .unwrap();
        assert!(page.checked <= 200);
        findings.extend(page.findings);
        place = page.next;
        if place.is_none() {
            return findings;
        }
    }
}

fn named(findings: &[Finding]) -> Vec<String> {
    findings
        .iter()
        .map(|finding| format!("{:?} {}", finding.damage, finding.id))
        .collect()
}

async fn assert_mended(fixture: &Fixture, damage: &[&str]) {
    let found = verify(fixture, false).await;
    assert_eq!(named(&found), damage);
    assert!(found.iter().all(|finding| !finding.repaired));
    assert!(fixture.drain().await);
    let repaired = verify(fixture, true).await;
    assert_eq!(named(&repaired), damage);
    assert!(repaired.iter().all(|finding| finding.repaired));
    assert!(fixture.drain().await);
    assert_eq!(verify(fixture, false).await, []);
}

async fn loaded(fixture: Fixture, bibs: u64, items: u64) -> Fixture {
    fixture.create(Bib, 1..=bibs);
    fixture.create(Item, 1..=items);
    fixture.cycle().await;
    minutes(30).await;
    fixture
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_damage_is_found_exactly_and_mended() {
    let fixture = loaded(Fixture::new(&[]), 7, 7).await;
    for (kind, key, text) in [(Bib, "bib#1", "title"), (Item, "item#1", "callNumber")] {
        let name = kind.resource();
        fixture.sierra.delete(kind, 7);
        fixture.retrieve(kind, [7]).await;
        assert!(fixture.drain().await);
        fixture
            .world
            .aws
            .table("catalog")
            .write_many(vec![Write::Delete(Key::new(key, "sierra-nypl"))])
            .await
            .unwrap();
        let mut quiet_edit = fixture.sierra.record(kind, 2).unwrap();
        quiet_edit[text] = "Edited without a trace".into();
        fixture.sierra.put(kind, quiet_edit);
        let mut later = fixture.stored(name, 3).await;
        later["updatedDate"] = "2031-01-01T00:00:00Z".into();
        let others = json!({"id": "98", "nyplSource": "recap-pul"});
        fixture
            .store(
                name,
                json!([later, {"id": "4", "deleted": true}, {"id": "99"}, others]),
            )
            .await;
        fixture.sierra.delete(kind, 5);
    }
    let damage = ["bibs", "items"].map(|name| {
        [
            ("Missing", 1),
            ("Stale", 2),
            ("Stale", 3),
            ("Stale", 4),
            ("Stale", 5),
            ("Orphaned", 99),
        ]
        .map(|(damage, id)| format!("{damage} {name}/{id}"))
    });
    assert_eq!(verify(&fixture, false).await[1].note, "differs in title");
    assert_mended(
        &fixture,
        &Vec::from_iter(damage.iter().flatten().map(String::as_str)),
    )
    .await;
    assert_eq!(
        fixture.stored("bibs", 2).await["title"],
        "Edited without a trace"
    );
    for kind in [Bib, Item] {
        let name = kind.resource();
        assert_eq!(
            fixture.stored(name, 3).await["updatedDate"],
            fixture.sierra.record(kind, 3).unwrap()["updatedDate"]
        );
        for (id, deleted) in [(1, false), (4, false), (5, true), (99, true)] {
            assert_eq!(
                fixture.stored(name, id).await["deleted"],
                deleted,
                "{name}/{id}"
            );
        }
        assert_eq!(
            fixture.get(&format!("{name}/recap-pul/98")).await.body["data"]["deleted"],
            false
        );
    }
}

#[tokio::test(start_paused = true)]
async fn pages_in_both_orders_and_cut_replies_hide_nothing() {
    let fixture = Fixture::new(&[]);
    let records = bibs(1..=230);
    records
        .iter()
        .for_each(|record| fixture.sierra.put(Bib, record.clone()));
    fixture
        .store(
            "bibs",
            json!([&records[..229], &bibs([1000, 999])[..]].concat()),
        )
        .await;
    fixture.sierra.set_page_cap(90);
    assert_mended(
        &fixture,
        &[
            "Missing bibs/230",
            "Orphaned bibs/1000",
            "Orphaned bibs/999",
        ],
    )
    .await;
}

#[tokio::test(start_paused = true)]
async fn the_retrievers_settings_are_honoured() {
    let settings = [
        ("NYPL_SOURCE", "ours"),
        ("DROP_PATRON_NUMBERS", "true"),
        ("SIERRA_FIELDS", "default,fixedFields"),
    ];
    let fixture = loaded(Fixture::new(&settings), 2, 2).await;
    assert_eq!(verify(&fixture, false).await, []);
    let mut item = fixture.get("items/ours/1").await.body["data"].take();
    item["fixedFields"]["66"] = json!({"value": "7654321"});
    fixture.store("items", json!([item])).await;
    assert_eq!(
        verify(&fixture, false).await[0].note,
        "differs in fixedFields"
    );
    assert_mended(&fixture, &["Stale items/1"]).await;
}

#[tokio::test(start_paused = true)]
async fn a_recent_change_is_reported_as_perhaps_on_its_way() {
    let fixture = loaded(Fixture::new(&[]), 2, 0).await;
    fixture.sierra.touch(Bib, 1);
    minutes(20).await;
    fixture.sierra.touch(Bib, 2);
    let found = verify(&fixture, false).await;
    assert_eq!(
        Vec::from_iter(
            found
                .iter()
                .map(|finding| finding.note.contains("on its way"))
        ),
        [false, true]
    );
}

#[tokio::test(start_paused = true)]
async fn a_sierra_that_finds_nothing_deletes_nothing() {
    let fixture = loaded(Fixture::new(&[]), 3, 0).await;
    let only_ranges = async |request: Request, next: Next| match request.uri().query() {
        Some(query) if !query.starts_with("id=%5B") => {
            (StatusCode::NOT_FOUND, Json(json!({"code": 107}))).into_response()
        }
        _ => next.run(request).await,
    };
    for sierra in [
        Sierra::new(fixture.world.clock.clone()).router(),
        fixture.sierra.router().layer(from_fn(only_ranges)),
    ] {
        fixture.world.aws.network.plug("sierra", sierra);
        let found = verify(&fixture, true).await;
        assert!(found.iter().all(|finding| !finding.repaired));
        assert_eq!(
            found
                .iter()
                .filter(|finding| finding.note.contains("no other record"))
                .count(),
            3
        );
        assert_eq!(fixture.get("bibs?deleted=false").await.body["count"], 3);
    }
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_mended_is_reported_and_passed() {
    let fixture = loaded(Fixture::new(&[]), 4, 0).await;
    fixture.sierra.break_record(Bib, 1);
    fixture.sierra.touch(Bib, 3);
    fixture
        .sierra
        .put(Bib, json!({"id": "5", "publishYear": "soon"}));
    fixture.store("bibs", json!([{"id": "x,y"}])).await;
    let found = verify(&fixture, true).await;
    assert_eq!(
        named(&found),
        [
            "Stale bibs/1",
            "Stale bibs/3",
            "Missing bibs/5",
            "Orphaned bibs/x,y"
        ]
    );
    assert_eq!(
        Vec::from_iter(found.iter().map(|finding| finding.repaired)),
        [false, true, false, false]
    );
}

#[tokio::test(start_paused = true)]
async fn a_wrong_address_or_field_list_is_an_error_and_no_finding() {
    for (setting, status) in [
        (("SERVICE_URL", "http://catalog/wrong"), "404"),
        (("SIERRA_FIELDS", "itype"), "400"),
    ] {
        let fixture = Fixture::new(&[setting]);
        fixture.create(Bib, 1..=3);
        let fault = fixture
            .operations()
            .verify(&fixture.world.invocation(), None, true)
            .await
            .unwrap_err();
        assert!(fault.reason.contains(status), "{fault}");
    }
}

/// Gives the platform its list route, which labels UTC's digits with New York's offset.
fn serve_lists(fixture: &Fixture) {
    let platform = fixture.platform.clone();
    let list = async move |Path(resource): Path<String>,
                           Query(query): Query<BTreeMap<String, String>>| {
        let from = query["id"]
            .strip_prefix('[')
            .and_then(|range| range.strip_suffix(",]"));
        let wanted = |id: &str| {
            from.map_or_else(
                || query["id"].split(',').any(|one| one == id),
                |from| id >= from,
            )
        };
        let records = platform.records_from(
            if resource == "bibs" { Bib } else { Item },
            &query["nyplSource"],
        );
        let matches = records
            .into_iter()
            .filter(|(id, _)| wanted(id))
            .map(|(_, record)| record);
        let number = |name: &str| query[name].parse::<usize>().unwrap();
        let mut page: Vec<Value> = matches
            .skip(number("offset"))
            .take(number("limit"))
            .collect();
        for record in &mut page {
            for name in ["updatedDate", "createdDate"] {
                record[name] = record[name]
                    .as_str()
                    .unwrap_or("2026-03-10T08:00:00Z")
                    .replace('Z', "-04:00")
                    .into();
            }
        }
        if page.is_empty() {
            return (
                StatusCode::NOT_FOUND,
                Json(json!({"statusCode": 404, "message": "No records found"})),
            );
        }
        (StatusCode::OK, Json(json!({"data": page})))
    };
    let routes = Router::new().route(
        "/api/v0.1/{resource}",
        get(list).fallback_service(fixture.platform.router()),
    );
    fixture.world.aws.network.plug(
        "platform",
        routes.fallback_service(fixture.platform.router()),
    );
}

#[tokio::test(start_paused = true)]
async fn an_existing_service_is_compared_despite_its_offsets() {
    let fixture = loaded(Fixture::existing(&[]), 3, 2).await;
    serve_lists(&fixture);
    assert_eq!(verify(&fixture, false).await, []);
    fixture
        .post(&[
            bib(1, 0, "A late old copy"),
            json!({"id": "2", "deleted": true}),
            bib(9, 0, "An orphan"),
        ])
        .await;
    fixture.create(Item, [3]);
    assert_mended(
        &fixture,
        &[
            "Stale bibs/1",
            "Stale bibs/2",
            "Orphaned bibs/9",
            "Missing items/3",
        ],
    )
    .await;
    assert_eq!(fixture.platform.records(Bib)["9"]["deleted"], true);
}

#[tokio::test(start_paused = true)]
async fn only_a_forced_post_replaces_a_newer_copy() {
    let fixture = Fixture::new(&[]);
    fixture.store("bibs", json!([bib(1, 9, "Newer")])).await;
    let older = json!([bib(1, 1, "Older")]);
    let anonymous = fixture
        .catalog
        .request(
            "POST",
            "/api/v0.1/bibs?force=true",
            &[],
            older.to_string().as_bytes(),
        )
        .await;
    assert_eq!(anonymous.status, 401);
    for (force, status, title) in [
        ("false", 200, "Newer"),
        ("yes", 400, "Newer"),
        ("true", 200, "Older"),
    ] {
        assert_eq!(
            fixture
                .send(&format!("bibs?force={force}"), older.clone())
                .await
                .status,
            status
        );
        assert_eq!(fixture.stored("bibs", 1).await["title"], title);
    }
    assert_eq!(fixture.broadcast(Bib).last().unwrap()["title"], "Older");
}
