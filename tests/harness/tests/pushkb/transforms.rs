//! Users' own transforms.

use serde_json::{Value, json};
use shelfstream_pushkb::config::{Effect, bootstrap, transform_id};
use shelfstream_standins::folio::Login;
use shelfstream_standins::gokb::{Kind, tipp_uuid};
use shelfstream_transforms::{TIPP_V1, TIPP_V2};

use crate::fixture::{Fixture, NORTH, yaml};

const ROUTE: &str = "/transforms/proteustransform";

/// V1, leaving out expected titles and giving the others this medium.
fn own_spec(medium: &str) -> Value {
    let mut spec: Value = serde_json::from_str(TIPP_V1.text).unwrap();
    let mut each = spec["records"]["values"].take();
    each["values"] = "$.records[?(@.status != 'Expected')]".into();
    each["spec"]["instanceMedium"] = medium.into();
    spec["records"] = each;
    spec
}

fn file(spec: &str) -> String {
    let tasks = yaml(&[(NORTH, Login::Okapi)]).replace(
        "destination: north_PCI",
        "destination: north_PCI, transform: own",
    );
    format!("transforms:\n  proteustransforms:\n    - slug: own\n      spec: {spec}\n{tasks}")
}

#[tokio::test(start_paused = true)]
async fn a_transform_from_the_api_is_used_changed_and_kept_while_in_use() {
    let fixture = Fixture::new().await;
    let created = fixture
        .expect(
            201,
            "POST",
            ROUTE,
            json!({"slug": "own", "spec": own_spec("One")}),
        )
        .await;
    assert_eq!(
        json!([created["id"], created["type"]]),
        json!([transform_id("own"), "JSON_TO_JSON"])
    );
    fixture
        .control("transform", json!({"transformId": created["id"]}))
        .await;
    fixture.add_titles(0..3);
    fixture.gokb.edit(Kind::Tipp, &tipp_uuid(1), |title| {
        title["status"] = "Expected".into()
    });
    fixture.sync().await;
    assert_eq!(
        fixture.folio.titles(NORTH)[&tipp_uuid(0)]["instanceMedium"],
        "One"
    );
    assert_eq!(
        (fixture.sizes(), fixture.sessions().await[0].skipped),
        (vec![2], 1)
    );

    // A chunk of which nothing is left needs no request.
    fixture.touch(1);
    fixture.sync().await;
    let own = format!("{ROUTE}/{}", transform_id("own"));
    fixture
        .expect(200, "PUT", &own, json!({"spec": own_spec("Two")}))
        .await;
    fixture.touch(0);
    fixture.sync().await;
    assert_eq!(
        (
            fixture.sizes(),
            &fixture.folio.titles(NORTH)[&tipp_uuid(0)]["instanceMedium"]
        ),
        (vec![2, 1], &json!("Two"))
    );

    fixture.expect(409, "DELETE", &own, Value::Null).await;
    fixture
        .control(
            "transform",
            json!({"transformId": transform_id(TIPP_V2.slug)}),
        )
        .await;
    fixture.expect(204, "DELETE", &own, Value::Null).await;
}

#[tokio::test(start_paused = true)]
async fn a_transform_from_yaml_is_used_and_updated() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..1);
    for (spec, medium) in [
        (own_spec("One").to_string(), "One"),
        (format!("|\n        {}", own_spec("Two")), "Two"),
    ] {
        let effects = fixture.apply(&file(&spec)).await;
        assert_eq!(
            effects[6],
            if medium == "One" {
                Effect::Created
            } else {
                Effect::Updated
            }
        );
        fixture.touch(0);
        fixture.sync().await;
        assert_eq!(
            fixture.folio.titles(NORTH)[&tipp_uuid(0)]["instanceMedium"],
            medium
        );
    }
}

#[test]
fn yaml_may_name_a_transform_that_the_api_stored() {
    let file = yaml(&[(NORTH, Login::None)]).replace(
        "destination: north_PCI",
        "destination: north_PCI, transform: own",
    );
    let notes = |stored: &[_]| {
        bootstrap::parse_beside(&file, &|_| None, stored)
            .unwrap()
            .notes
            .len()
    };
    assert_eq!([notes(&[]), notes(&[transform_id("own")])], [1, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_transform_is_checked_on_entry() {
    let fixture = Fixture::new().await;
    for (spec, words) in [
        (json!({"records": {"#type": "http_get"}}), "/records"),
        (json!({"records": "$..name"}), "deep scan"),
        (json!({"record": "$.records"}), "a list of `records`"),
        (json!("{"), "not JSON"),
        (
            json!({"records": "$.records", "padding": "x".repeat(70_000)}),
            "over 65536 bytes",
        ),
    ] {
        let refusal = fixture
            .expect(400, "POST", ROUTE, json!({"slug": "own", "spec": spec}))
            .await;
        assert!(
            refusal["errors"][0]["message"]
                .as_str()
                .unwrap()
                .contains(words),
            "{refusal}"
        );
        let mistake = bootstrap::parse(&file(&spec.to_string()), &|_| None)
            .err()
            .unwrap();
        assert!(
            mistake.line == 3 && mistake.problem.contains(words),
            "{mistake}"
        );
    }
    assert_eq!(fixture.get(&format!("{ROUTE}/count")).await, 3);
}

#[tokio::test(start_paused = true)]
async fn built_in_transforms_are_read_only() {
    let fixture = Fixture::new().await;
    let v1 = format!("{ROUTE}/fd1d7dd4-5e2f-5449-98b5-5917f9ee55c9");
    let shown = fixture.get(&v1).await;
    assert_eq!(
        shown["spec"],
        serde_json::from_str::<Value>(TIPP_V1.text).unwrap()
    );
    fixture.expect(405, "PUT", &v1, shown.clone()).await;
    fixture.expect(405, "DELETE", &v1, Value::Null).await;
    fixture.expect(400, "POST", ROUTE, shown).await;
}

#[tokio::test(start_paused = true)]
async fn a_spec_can_be_tried() {
    let fixture = Fixture::new().await;
    let tried = fixture
        .expect(
            200,
            "POST",
            "/public/proteus",
            json!({"record": {"a": 1}, "schema": {"b": "$.a"}}),
        )
        .await;
    assert_eq!(tried, json!({"input": {"a": 1}, "output": {"b": 1}}));
    let huge = json!({"record": "x".repeat(900_000), "schema": vec!["$"; 7]});
    fixture.expect(400, "POST", "/public/proteus", huge).await;
}
