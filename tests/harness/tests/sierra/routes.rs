//! The service's routes as a whole: who gets in, the document, and the small routes.

use serde_json::{Value, json};
use shelfstream_harness::openapi::no_server_errors;
use shelfstream_harness::world::API_TOKEN;
use shelfstream_records::schema_named;
use shelfstream_standins::issuer::Issuer;
use shelfstream_standins::sierra::Kind::Item;

use crate::fixture::*;

const PUBLIC: [&str; 4] = [
    "/api/v0.1/current-schemas/{name}",
    "/docs/bib",
    "/docs/item",
    "/openapi.json",
];
const SCOPES: [&str; 4] = ["read:bib", "write:bib", "read:item", "write:item"];
const PREFIX: (&str, &str) = (
    "CATALOG_URL_PREFIX",
    "https://catalog.example.org/hold/request",
);

async fn document(fixture: &Fixture) -> Value {
    fixture
        .catalog
        .request("GET", "/openapi.json", &[], b"")
        .await
        .body
}

#[tokio::test(start_paused = true)]
async fn every_route_is_closed_unless_listed_as_public_and_needs_its_own_scope() {
    let fixture = Fixture::new(&[
        ("OIDC_ISSUER", "http://issuer"),
        ("OIDC_AUDIENCE", "catalog"),
    ]);
    let issuer = Issuer::new(fixture.world.clock.clone());
    issuer.set_url("http://issuer");
    fixture.world.aws.network.plug("issuer", issuer.router());
    let with = |name: &str, value: Value| {
        let mut claims = json!({"aud": "catalog", "scope": SCOPES.join(" ")});
        claims[name] = value;
        claims
    };
    let invalid = [
        "wrong".to_owned(),
        issuer.token(with(
            "exp",
            json!(fixture.world.clock.now().as_second() - 1),
        )),
        issuer.token(with("exp", Value::Null)),
        issuer.token(with("aud", json!("another"))),
        issuer.token(with("iss", json!("http://another"))),
        issuer.forged(with("sub", json!("forger"))),
    ];
    let scoped = SCOPES.map(|scope| {
        (
            scope,
            issuer.token(with("scope", json!(format!("openid {scope}")))),
        )
    });
    let mut closed = 0;
    for (path, operations) in document(&fixture).await["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let target = path
                .replace("{nyplSource}", "sierra-nypl")
                .replace("{id}", "1")
                .replace("{name}", "Bib");
            let status = async |bearer: Option<&String>| {
                let header = bearer.map(|bearer| format!("Bearer {bearer}"));
                let headers =
                    Vec::from_iter(header.as_deref().map(|header| ("authorization", header)));
                fixture
                    .catalog
                    .request(&method.to_uppercase(), &target, &headers, b"[]")
                    .await
                    .status
            };
            if PUBLIC.contains(&path.as_str()) {
                assert_eq!(
                    (status(None).await, &operation["security"]),
                    (200, &json!([{}])),
                    "{path}"
                );
                continue;
            }
            for bearer in invalid.iter().map(Some).chain([None]) {
                assert_eq!(status(bearer).await, 401, "{method} {path}");
            }
            let access = if method == "get" { "read" } else { "write" };
            let needed = format!(
                "{access}:{}",
                if path.contains("item") { "item" } else { "bib" }
            );
            assert_eq!(
                operation["security"],
                json!([{"bearer": [needed]}]),
                "{method} {path}"
            );
            for (scope, bearer) in &scoped {
                let expected: &[u16] = if *scope == needed {
                    &[400, 404, 422]
                } else {
                    &[403]
                };
                assert!(
                    expected.contains(&status(Some(bearer)).await),
                    "{method} {path} with {scope}"
                );
            }
            closed += 1;
        }
    }
    assert_eq!(closed, 12);
    assert!(fixture.world.aws.rows("catalog").is_empty());
}

#[tokio::test(start_paused = true)]
async fn the_document_is_whole_and_the_same_at_each_address() {
    let fixture = Fixture::new(&[]);
    let document = document(&fixture).await;
    for path in ["/docs/bib", "/docs/item"] {
        assert_eq!(
            fixture.catalog.request("GET", path, &[], b"").await.body,
            document
        );
    }
    for rest in document.to_string().split(r##""$ref":"#"##).skip(1) {
        let pointer = rest.split('"').next().unwrap();
        assert!(
            document.pointer(pointer).is_some(),
            "{pointer} is not defined"
        );
    }
    fixture.store("bibs", json!(bibs([1]))).await;
    let keys = |object: &Value| Vec::from_iter(object.as_object().unwrap().keys().cloned());
    assert_eq!(
        keys(&document["components"]["schemas"]["Bib"]["properties"]),
        keys(&fixture.stored("bibs", 1).await)
    );
}

#[tokio::test]
async fn schemathesis_finds_no_server_error() {
    let fixture = Fixture::new(&[PREFIX]);
    fixture.store("bibs", json!(bibs(0..3))).await;
    fixture
        .store(
            "items",
            json!([{"id": "0", "bibIds": ["0"], "barcode": "0"}]),
        )
        .await;
    no_server_errors(
        &fixture.catalog,
        "/openapi.json",
        &[&format!("Authorization: Bearer {API_TOKEN}")],
    )
    .await
    .unwrap();
    assert!(
        fixture.broadcast(Item).len() > 1,
        "no generated request got as far as the store"
    );
}

#[tokio::test(start_paused = true)]
async fn unknown_routes_and_preflights_are_answered_as_clients_expect() {
    let fixture = Fixture::new(&[]);
    let unknown = fixture.get("bibs/sierra-nypl/1/related").await;
    assert_eq!(
        (unknown.status, unknown.body),
        (404, json!("Page not found"))
    );
    assert!(
        unknown.headers["content-type"]
            .as_str()
            .unwrap()
            .starts_with("text/html")
    );
    let delete = fixture
        .catalog
        .call("DELETE", "/api/v0.1/bibs/sierra-nypl/1", &Value::Null)
        .await;
    assert_eq!(
        (delete.status, &delete.body["type"]),
        (405, &json!("exception"))
    );
    let preflight = fixture
        .catalog
        .request("OPTIONS", "/anywhere", &[], b"")
        .await;
    assert_eq!(
        (preflight.status, &preflight.headers["cache-control"]),
        (200, &json!("public, max-age=600"))
    );
    assert_eq!(
        fixture.get("bibs").await.headers["access-control-allow-origin"],
        "*"
    );
}

#[tokio::test(start_paused = true)]
async fn an_item_posted_under_a_bib_takes_its_source_and_bib_from_the_path() {
    let fixture = Fixture::new(&[]);
    let posted = json!({"id": "9", "nyplSource": "other", "bibIds": ["1", "2"]});
    let reply = fixture.send("bibs/recap-pul/7/items", posted).await.body;
    let fields = ["nyplSource", "bibIds", "nyplType"].map(|name| &reply["data"][name]);
    assert_eq!(
        json!([fields, reply["count"]]),
        json!([["recap-pul", ["7"], null], 1])
    );
    assert_eq!(
        fixture.get("bibs/recap-pul/7/items").await.body["data"],
        json!(fixture.broadcast(Item))
    );
    assert_eq!(
        fixture
            .send("bibs/recap-pul/7/items", json!([{"id": "9"}]))
            .await
            .status,
        422
    );
}

#[tokio::test(start_paused = true)]
async fn the_redirect_names_the_first_bib_and_keeps_text_as_text() {
    let fixture = Fixture::new(&[PREFIX]);
    fixture
        .store("items", json!([{"id": "9", "bibIds": ["7", "8"]}]))
        .await;
    for (id, query, location) in [
        ("9", "?fromUrl=shelf", "b7-i9?fromUrl=shelf"),
        ("10", "", "b1-i10"),
        (
            "..%2Fa%3F",
            "?fromUrl=a%26b%0D%0A",
            "b1-i..%2Fa%3F?fromUrl=a%26b%0D%0A",
        ),
    ] {
        let answer = fixture
            .get(&format!("items/sierra-nypl/{id}/catalog-redirect{query}"))
            .await;
        assert_eq!(
            (answer.status, &answer.headers["location"]),
            (302, &json!(format!("{}/{location}", PREFIX.1)))
        );
    }
    let unset = Fixture::new(&[])
        .get("items/sierra-nypl/9/catalog-redirect")
        .await;
    assert!(
        unset.status == 404
            && unset.body["message"]
                .as_str()
                .unwrap()
                .contains("CatalogUrlPrefix")
    );
}

#[tokio::test(start_paused = true)]
async fn schemas_are_served_as_text_and_as_objects() {
    let fixture = Fixture::new(&[]);
    for name in [
        "Bib",
        "Item",
        "BibPostRequest",
        "ItemPostRequest",
        "SierraItemRetrievalRequest",
    ] {
        let data = fixture.get(&format!("current-schemas/{name}")).await.body["data"].take();
        let parsed: Value = serde_json::from_str(data["schema"].as_str().unwrap()).unwrap();
        assert!(
            parsed == schema_named(name).unwrap()
                && parsed == data["schemaObject"]
                && data["stream"] == name
        );
    }
    assert_eq!(
        fixture.get("current-schemas/Holding").await.body["message"],
        "No record found"
    );
}
