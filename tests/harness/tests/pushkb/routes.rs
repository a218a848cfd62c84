//! What holds of every route in the OpenAPI document.

use serde_json::{Value, json};
use shelfstream_harness::openapi::no_server_errors;
use shelfstream_harness::world::API_TOKEN;
use shelfstream_pushkb::config::Kind::Titles;
use shelfstream_standins::issuer::Issuer;

use crate::fixture::{Fixture, NORTH};

const PUBLIC: [&str; 6] = [
    "/health",
    "/info",
    "/openapi.json",
    "/public/temporarypushtask",
    "/swagger",
    "/swagger/{file}",
];

/// Each operation's method, path and description.
async fn operations(fixture: &Fixture) -> Vec<(String, String, Value)> {
    let document = fixture
        .api
        .request("GET", "/openapi.json", &[], b"")
        .await
        .body;
    let mut all = Vec::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        let methods = item.as_object().unwrap().iter();
        all.extend(
            methods.map(|(method, operation)| {
                (method.to_uppercase(), path.clone(), operation.clone())
            }),
        );
    }
    all
}

fn filled(path: &str) -> String {
    path.replace("{id}", "00000000-0000-0000-0000-000000000000")
        .replace("{file}", "pushkb.yml")
}

#[tokio::test(start_paused = true)]
async fn every_route_is_closed_to_a_missing_wrong_or_expired_bearer_unless_it_is_public() {
    let fixture = Fixture::tuned(&[
        ("OIDC_ISSUER", "https://issuer.example.org"),
        ("OIDC_AUDIENCE", "pushkb"),
    ])
    .await;
    let issuer = Issuer::new(fixture.world.clock.clone());
    fixture
        .world
        .aws
        .network
        .plug("issuer.example.org", issuer.router());
    let expired =
        issuer.token(json!({"aud": "pushkb", "exp": fixture.world.clock.now().as_second() - 1}));
    let bad = [
        "wrong".into(),
        expired,
        issuer.forged(json!({"aud": "pushkb"})),
        issuer.token(json!({"aud": "other"})),
    ];
    let good = [API_TOKEN.into(), issuer.token(json!({"aud": "pushkb"}))];
    let all = operations(&fixture).await;
    assert_eq!(all.len(), 57);
    for (method, path, operation) in all {
        let status = async |bearer: Option<&String>| {
            let value = bearer.map(|bearer| format!("Bearer {bearer}"));
            let headers = Vec::from_iter(value.as_deref().map(|value| ("authorization", value)));
            fixture
                .api
                .request(&method, &filled(&path), &headers, b"{}")
                .await
                .status
        };
        let public = PUBLIC.contains(&path.as_str());
        assert_eq!(
            operation["security"] == json!([]),
            public,
            "{method} {path}"
        );
        for bearer in bad.iter().map(Some).chain([None]) {
            assert_eq!(status(bearer).await == 401, !public, "{method} {path}");
        }
        for bearer in &good {
            let expected: &[u16] = if path.contains("{id}") {
                &[400, 404]
            } else {
                &[200, 204, 400]
            };
            assert!(
                expected.contains(&status(Some(bearer)).await),
                "{method} {path}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_body_gets_a_4xx_that_names_the_cause_and_stores_nothing() {
    let fixture = Fixture::new().await;
    let before = fixture.world.aws.rows("pushkb");
    let bearer = format!("Bearer {API_TOKEN}");
    let bodies = [
        ("{\"name\":".to_owned(), 400, "not the expected JSON"),
        ("7".into(), 400, "invalid type"),
        (
            format!("{{\"a\":{}{}}}", "[".repeat(200), "]".repeat(200)),
            400,
            "nested more than 100",
        ),
        (
            format!("{{\"a\":\"{}\"}}", "x".repeat(1 << 20)),
            413,
            "the limit is 1048576",
        ),
    ];
    let mut with_body = operations(&fixture).await;
    with_body.retain(|(.., operation)| operation["requestBody"].is_object());
    assert_eq!(with_body.len(), 17);
    for (number, (method, path, _)) in with_body.iter().enumerate() {
        // All routes read bodies the same way, and a megabyte is slow to encode.
        for (body, status, words) in &bodies[..if number % 6 == 0 { 4 } else { 3 }] {
            let answer = fixture
                .api
                .request(
                    method,
                    &filled(path),
                    &[("authorization", &bearer)],
                    body.as_bytes(),
                )
                .await;
            let cause = answer.body["errors"][0]["message"].as_str().unwrap();
            assert!(
                answer.status == *status && cause.contains(words),
                "{method} {path}: {cause}"
            );
        }
    }
    let wrong = fixture
        .expect(
            400,
            "POST",
            "/sources/gokbsource",
            json!({"gokb": {"baseUrl": 7}}),
        )
        .await;
    assert!(
        wrong["errors"][0]["message"]
            .as_str()
            .unwrap()
            .contains("gokb.baseUrl: invalid type")
    );
    let list = json!([fixture.task(NORTH, Titles).await, "package"]);
    fixture
        .expect(400, "POST", "/public/temporarypushtask", list)
        .await;
    assert_eq!(fixture.world.aws.rows("pushkb"), before);
}

#[tokio::test(start_paused = true)]
async fn errors_have_pushkbs_form() {
    let fixture = Fixture::new().await;
    let error = |method: &str, uri: &str, reason: &str, cause: &str| json!({"timestamp": "2026-03-10T12:00:00Z", "uri": uri, "method": method, "message": reason, "errors": [{"message": cause}]});
    for (method, uri, status, reason, cause) in [
        ("GET", "/nowhere", 404, "Not Found", "Not Found"),
        (
            "PATCH",
            "/pushtasks",
            405,
            "Method Not Allowed",
            "Method Not Allowed",
        ),
        (
            "GET",
            "/pushtasks/7",
            400,
            "Bad Request",
            "The id in the path is not a UUID.",
        ),
    ] {
        let answer = fixture.api.call(method, uri, &Value::Null).await;
        assert_eq!(answer.headers["content-type"], "application/json");
        assert_eq!(
            (answer.status, answer.body),
            (status, error(method, uri, reason, cause))
        );
    }
}

#[tokio::test]
async fn schemathesis_finds_no_server_error() {
    let fixture = Fixture::new().await;
    no_server_errors(
        &fixture.api,
        "/openapi.json",
        &[&format!("Authorization: Bearer {API_TOKEN}")],
    )
    .await
    .unwrap();
}
