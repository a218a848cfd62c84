//! Creating, reading, changing and deleting through the API.

use serde_json::{Value, json};
use shelfstream_pushkb::config::Kind::{Packages, Titles};
use shelfstream_pushkb::config::transform_id;
use shelfstream_standins::folio::Login;
use shelfstream_transforms::PACKAGE_V1;

use crate::fixture::{Fixture, NORTH, PASSWORD};

const GOKBS: &str = "/sources/gokbsource/gokb";
const SOURCES: &str = "/sources/gokbsource";
const TENANTS: &str = "/destinations/foliodestination/tenant";
const DESTINATIONS: &str = "/destinations/foliodestination";

fn tenant(id: &str, url: &str) -> Value {
    json!({"name": "T", "baseUrl": url, "tenant": id, "authType": "OKAPI", "loginUser": "pusher", "loginPassword": PASSWORD})
}

fn at(route: &str, object: &Value) -> String {
    format!("{route}/{}", object["id"].as_str().unwrap())
}

#[tokio::test(start_paused = true)]
async fn the_api_gives_the_ids_that_pushkb_gives() {
    let fixture = Fixture::with(&[], &[]).await;
    let source = json!({"name": "S", "gokbSourceType": "PACKAGE", "gokb": {"name": "G", "baseUrl": "https://gokbt.gbv.de"}});
    let source = fixture.expect(201, "POST", SOURCES, source).await;
    let destination = json!({"name": "D", "destinationType": "PACKAGE", "folioTenant": tenant("test1", "https://testing.com")});
    let destination = fixture.expect(201, "POST", DESTINATIONS, destination).await;
    let task = json!({
        "sourceId": source["id"], "sourceType": "com.k_int.pushKb.interactions.gokb.model.GokbSource",
        "destinationId": "704ea032-920d-5a82-abaf-674e4449bf36",
        "destinationType": "com.k_int.pushKb.interactions.folio.model.FolioDestination",
        "transformId": "2129eed6-166f-5a40-832e-510d7f2781d9",
        "transformType": "com.k_int.pushKb.transform.model.ProteusTransform",
    });
    let created = fixture
        .expect(201, "POST", "/pushtasks", task.clone())
        .await;
    assert!(
        task.as_object()
            .unwrap()
            .iter()
            .all(|(name, value)| created[name] == *value)
    );
    assert_eq!(
        json!([
            source["gokb"]["id"],
            source["id"],
            destination["folioTenant"]["id"],
            destination["id"],
            created["pushableId"]
        ]),
        json!([
            "1098b5bd-c14e-51e2-871a-74b39fb286fa",
            "35956c55-6aa1-539a-8c45-27000c4853c5",
            "e0aecbc2-a11d-58d3-a88b-e368878052a6",
            "14ef6976-d96a-51bc-9ca6-6bca2b692223",
            "e3a02ea1-3fbe-53f5-b654-13c8cb430e68",
        ])
    );
    let fault = fixture.push.tick().await.unwrap_err();
    assert!(
        fault.reason.contains("there is no destination 704ea032"),
        "a task that cannot run says so: {fault}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_pipeline_made_through_the_api_runs_and_can_be_taken_apart() {
    let fixture = Fixture::with(&[], &[]).await;
    fixture
        .folio
        .add_tenant(NORTH, Login::Okapi, "pusher", PASSWORD);
    fixture.folio.sync_new_packages(NORTH, true);
    let mut made: Vec<(&str, Value)> = Vec::new();
    for route in [GOKBS, SOURCES, TENANTS, DESTINATIONS, "/pushtasks"] {
        let body = match route {
            GOKBS => json!({"name": "G", "baseUrl": "http://gokb"}),
            SOURCES => json!({"name": "S", "gokbSourceType": "TIPP", "gokb": made[0].1}),
            TENANTS => tenant(NORTH, "http://folio"),
            DESTINATIONS => {
                json!({"name": "D", "destinationType": "PCI", "folioTenant": made[2].1})
            }
            _ => json!({"sourceId": made[1].1["id"], "destinationId": made[3].1["id"]}),
        };
        let object = fixture.expect(201, "POST", route, body.clone()).await;
        fixture.expect(409, "POST", route, body).await;
        assert_eq!(fixture.get(&at(route, &object)).await, object);
        assert_eq!(fixture.get(&format!("{route}/count")).await, 1);
        let pageable = json!({"size": 1000, "number": 0, "sort": {}, "mode": "OFFSET"});
        assert_eq!(
            fixture.get(&format!("{route}/")).await,
            json!({"content": [object], "pageable": pageable, "totalSize": 1})
        );
        made.push((route, object));
    }
    for (route, object) in &made[..4] {
        let mut renamed = object.clone();
        renamed["name"] = "Renamed".into();
        assert_eq!(
            fixture
                .expect(200, "PUT", &at(route, object), renamed)
                .await["name"],
            "Renamed"
        );
    }
    fixture
        .expect(405, "PUT", &at("/pushtasks", &made[4].1), made[4].1.clone())
        .await;
    fixture
        .expect(
            400,
            "PUT",
            &at(GOKBS, &made[0].1),
            json!({"baseUrl": "http://other"}),
        )
        .await;
    fixture.add_titles(0..12);
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[]).await;

    for (route, object) in [&made[0], &made[2]] {
        fixture
            .expect(409, "DELETE", &at(route, object), Value::Null)
            .await;
    }
    for (route, object) in made.iter().rev() {
        fixture
            .expect(204, "DELETE", &at(route, object), Value::Null)
            .await;
        fixture
            .expect(404, "GET", &at(route, object), Value::Null)
            .await;
    }
    assert_eq!(fixture.world.aws.secret(&at("tenant", &made[2].1)), None);
}

#[tokio::test(start_paused = true)]
async fn a_password_goes_to_the_vault_and_never_comes_back() {
    let fixture = Fixture::with(&[], &[]).await;
    let destination = json!({"name": "D", "destinationType": "PCI", "folioTenant": tenant("diku", "http://folio")});
    let created = fixture.expect(201, "POST", DESTINATIONS, destination).await;
    let path = at(TENANTS, &created["folioTenant"]);
    let secret = at("tenant", &created["folioTenant"]);
    let shown = json!([
        created,
        fixture.get(TENANTS).await,
        fixture.get(DESTINATIONS).await,
        fixture.get(&path).await
    ]);
    assert!(!format!("{shown} {:?}", fixture.world.aws.rows("pushkb")).contains(PASSWORD));
    assert!(
        fixture
            .world
            .aws
            .secret(&secret)
            .unwrap()
            .contains(PASSWORD)
    );

    let changed = fixture
        .expect(200, "PUT", &path, json!({"loginPassword": "rotated"}))
        .await;
    assert!(
        !changed.to_string().contains("rotated")
            && fixture
                .world
                .aws
                .secret(&secret)
                .unwrap()
                .contains("rotated")
    );
    fixture
        .expect(400, "PUT", &path, json!({"loginUser": "another"}))
        .await;
    fixture
        .expect(200, "PUT", &path, json!({"authType": "NONE"}))
        .await;
    assert_eq!(fixture.world.aws.secret(&secret), None);
}

#[tokio::test(start_paused = true)]
async fn lists_are_paged_and_sorted() {
    let fixture = Fixture::with(
        &[("a", Login::None), ("b", Login::None), ("c", Login::None)],
        &[],
    )
    .await;
    let names = async |query: &str| {
        let page = fixture.get(&format!("{TENANTS}?{query}")).await;
        assert_eq!(page["totalSize"], 3);
        String::from_iter(
            page["content"]
                .as_array()
                .unwrap()
                .iter()
                .map(|one| one["name"].as_str().unwrap()),
        )
    };
    assert_eq!(names("sort=name&size=5000").await, "abc");
    assert_eq!(names("sort=name,desc&size=2&page=1").await, "a");
    assert_eq!(names("page=4000000000").await, "");
    for query in ["size=many", "page=-1", "sort=colour", "sort=name,up"] {
        fixture
            .expect(400, "GET", &format!("{TENANTS}?{query}"), Value::Null)
            .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_task_whose_parts_do_not_fit_is_refused() {
    let fixture = Fixture::new().await;
    let path = format!("/pushtasks/{}", fixture.task(NORTH, Titles).await);
    let task = fixture.get(&path).await;
    fixture.expect(204, "DELETE", &path, Value::Null).await;
    for (name, value) in [
        ("sourceId", json!(fixture.source(Packages).await)),
        ("transformId", json!(transform_id(PACKAGE_V1.slug))),
        ("transformId", json!(transform_id("unknown"))),
        ("sourceType", json!("java.lang.String")),
        ("footPointer", json!("2099-01-01T00:00:00Z")),
        ("destinationHeadPointer", json!("2020-01-01T00:00:00Z")),
    ] {
        let mut wrong = task.clone();
        wrong[name] = value;
        fixture.expect(400, "POST", "/pushtasks", wrong).await;
    }
    fixture.expect(201, "POST", "/pushtasks", task).await;
}
