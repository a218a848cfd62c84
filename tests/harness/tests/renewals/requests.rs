//! Who is let in, and what is refused at the door.

use axum::Router;
use axum::extract::Request;
use serde_json::{Value, json};
use shelfstream_harness::renewals::{DESK_USER, TENANT};
use shelfstream_harness::{openapi, root};
use shelfstream_renewals::job::PATH;
use shelfstream_standins::Fault;
use shelfstream_standins::folio::circulation::{Circulation, RENEW, item_id, user_id};
use tower::ServiceExt;

use crate::{Fixture, message, seconds};

#[tokio::test(start_paused = true)]
async fn the_callers_token_and_right_are_checked_before_work_and_before_results() {
    let fixture = Fixture::new(2, &[]);
    let job = fixture.post(fixture.entries(0..1)).await.body;
    let expired = fixture.folio.token(DESK_USER);
    tokio::time::sleep(seconds(601)).await;
    fixture.folio.permit("reader", &["users.collection.get"]);
    let reader = fixture.folio.token("reader");
    let good = fixture.folio.token(DESK_USER);
    let body = json!({"renewals": fixture.entries(1..2)}).to_string();
    fixture.world.aws.take_calls();
    for (method, target) in [
        ("POST", PATH),
        ("GET", job["url"].as_str().unwrap()),
        ("GET", job["resultsUrl"].as_str().unwrap()),
    ] {
        let status = async |tenant: &str, token: &str| {
            let claimed = ("x-okapi-permissions", r#"["circulation.renew-by-id.post"]"#);
            let headers = [
                ("x-okapi-tenant", tenant),
                ("x-okapi-token", token),
                claimed,
            ];
            fixture
                .service
                .request(method, target, &headers, body.as_bytes())
                .await
                .status
        };
        for (token, expected) in [("", 401), ("made-up", 401), (&expired, 401), (&reader, 403)] {
            assert_eq!(status(TENANT, token).await, expected);
        }
        assert_eq!(
            [status("", &good).await, status("west", &good).await],
            [400, 400]
        );
        // Neither a silent FOLIO nor something that says yes to everything lets anyone in.
        for fault in [
            Fault::status(503),
            Fault::json(200, json!({})),
            Fault::json(422, json!({"errors": []})),
        ] {
            fixture.folio.wire().fail_next(9, "/", fault);
            assert_eq!(status(TENANT, &good).await, 503);
            fixture.folio.wire().heal();
        }
    }
    assert_eq!(
        (fixture.world.aws.take_calls().len(), fixture.calls(1..2)),
        (0, vec![0])
    );
    for header in [
        ("authorization", &*format!("Bearer {good}")),
        ("cookie", &format!("a=b; folioAccessToken={good}")),
    ] {
        let headers = [("x-okapi-tenant", TENANT), header];
        assert_eq!(
            fixture
                .service
                .request("GET", job["url"].as_str().unwrap(), &headers, b"")
                .await
                .status,
            200
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_cannot_choose_the_folio_or_see_another_tenants_job() {
    let fixture = Fixture::new(1, &[("FOLIO_TENANTS", "east, west")]);
    let west = Circulation::new(fixture.world.clock.clone(), "west");
    west.permit(DESK_USER, &[RENEW]);
    let routers = [fixture.folio.router(), west.router()];
    let gateway = Router::new().fallback(move |request: Request| {
        routers[usize::from(request.headers()["x-okapi-tenant"] == "west")]
            .clone()
            .oneshot(request)
    });
    fixture.world.aws.network.plug("folio", gateway);
    fixture.world.aws.network.plug("elsewhere", west.router());
    let body = json!({"renewals": fixture.entries(0..1)}).to_string();
    let job = fixture
        .request("POST", PATH, &[("x-okapi-url", "http://elsewhere")], &body)
        .await
        .body;
    assert_eq!((fixture.calls(0..1), west.wire().count("/")), (vec![1], 0));
    let headers = [
        ("x-okapi-tenant", "west"),
        ("x-okapi-token", &west.token(DESK_USER)),
    ];
    assert_eq!(
        fixture
            .service
            .request("GET", job["url"].as_str().unwrap(), &headers, b"")
            .await
            .status,
        404
    );
}

#[tokio::test(start_paused = true)]
async fn a_malformed_entry_is_named_and_nothing_is_processed() {
    let fixture = Fixture::new(1, &[]);
    let item = item_id(0);
    let user = user_id(0);
    for (entry, words) in [
        (json!({"itemId": item}), "userId or userBarcode is required"),
        (
            json!({"itemId": "", "userId": user}),
            "itemId is not a UUID",
        ),
        (
            json!({"itemId": item, "itemBarcode": "1", "userId": user}),
            "give itemId or itemBarcode, not both",
        ),
        (
            json!({"itemId": item, "userBarcode": " "}),
            "userBarcode is blank",
        ),
        (
            json!({"itemBarcode": "a\0", "userId": user}),
            "itemBarcode holds a control character",
        ),
        (
            json!({"itemBarcode": "1".repeat(101), "userId": user}),
            "itemBarcode is longer than 100 bytes",
        ),
        (
            json!({"itemBarcode": 31, "userId": user}),
            "itemBarcode: invalid type: integer `31`, expected a string",
        ),
        (
            json!({"expectedRenewalCount": -1}),
            "expectedRenewalCount: invalid value: integer `-1`, expected u32",
        ),
        (json!([item, null, user]), "an entry must be an object"),
    ] {
        let answer = fixture
            .post(json!([{"itemId": item, "userId": user}, entry]))
            .await;
        assert_eq!(
            (answer.status, message(&answer)),
            (422, &*format!("renewals[1]: {words}"))
        );
    }
    for body in [
        "",
        "{",
        "[]",
        "{}",
        r#"{"renewals": 1}"#,
        &"[".repeat(5_000),
    ] {
        assert_eq!(
            fixture.request("POST", PATH, &[], body).await.status,
            400,
            "{body}"
        );
    }
    assert_eq!(
        fixture
            .request("POST", PATH, &[], &" ".repeat(4_000_001))
            .await
            .status,
        413
    );
    assert_eq!(
        fixture
            .request(
                "POST",
                PATH,
                &[("idempotency-key", "")],
                r#"{"renewals": []}"#
            )
            .await
            .status,
        400
    );
    assert_eq!(
        (
            fixture.folio.wire().count("/"),
            fixture.world.aws.rows("renewals").len()
        ),
        (0, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn the_sample_events_do_their_work() {
    let fixture = Fixture::new(2, &[("DIRECT_ENTRIES", "0")]);
    let sample = |name: &str| -> Value {
        serde_json::from_slice(&std::fs::read(root().join("events").join(name)).unwrap()).unwrap()
    };
    let mut request = sample("renewals-api/url.json");
    request["headers"]["x-okapi-token"] = fixture.folio.token(DESK_USER).into();
    assert_eq!(
        fixture.service.invoke(request).await.unwrap()["statusCode"],
        202
    );
    assert_eq!(
        fixture
            .worker
            .invoke(sample("renewals-worker/schedule.json"))
            .await
            .unwrap()[TENANT]["outcome"],
        "done"
    );
    assert_eq!(fixture.folio.loan(1).saves.len(), 1);
}

#[tokio::test]
async fn requests_generated_from_the_openapi_document_meet_no_server_error() {
    let fixture = Fixture::new(2, &[]);
    let document = fixture
        .service
        .request("GET", "/openapi.json", &[], b"")
        .await
        .body;
    assert_eq!(document["paths"].as_object().unwrap().len(), 3);
    assert!(document["paths"][PATH]["post"]["responses"]["413"].is_object());
    let headers = [
        format!("X-Okapi-Tenant: {TENANT}"),
        format!("X-Okapi-Token: {}", fixture.folio.token(DESK_USER)),
    ];
    openapi::no_server_errors(
        &fixture.service,
        "/openapi.json",
        &[&headers[0], &headers[1]],
    )
    .await
    .unwrap();
    assert!(
        !fixture.world.aws.rows("renewals").is_empty(),
        "no generated batch got past the door"
    );
}
