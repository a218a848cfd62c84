//! `GET /api/v1/bestPpn`.

use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};
use shelfstream_harness::fixtures::kbart::Fixture;
use shelfstream_harness::kbart::SETTINGS;
use shelfstream_kbart::service;
use shelfstream_standins::Fault;

const BOOK: &str = "/api/v1/bestPpn?provider=DEMO&publication_type=monograph";

#[tokio::test(start_paused = true)]
async fn each_outcome_has_its_reply() {
    let fixture = Fixture::new(&[]).await;
    let ask = async |rest: &str| {
        let answer = fixture
            .service
            .call("GET", &format!("{BOOK}&{rest}"), &Value::Null)
            .await;
        (answer.status, answer.body)
    };
    assert_eq!(
        ask("online_identifier=9782000000001").await,
        (
            200,
            json!({"ppn": "100000001", "typeSupport": "ELECTRONIQUE"})
        )
    );
    assert_eq!(
        ask("print_identifier=9782000000008").await,
        (200, json!({"ppn": "200000008", "typeSupport": "IMPRIME"}))
    );
    assert_eq!(
        ask("online_identifier=9782000999990").await,
        (200, json!({"ppn": ""}))
    );
    assert_eq!(
        ask("online_identifier=9782000000009").await,
        (200, json!({}))
    );
    assert_eq!(
        ask("online_identifier=9782000000001&log=true").await.1["logs"]
            .as_array()
            .unwrap()
            .len(),
        3
    );
    for failing in [
        "online_identifier=NA",
        "date_monograph_published_print=s.d.",
    ] {
        let (status, body) = ask(failing).await;
        assert!(
            status == 200 && body["logs"][0].is_string() && body.get("ppn").is_none(),
            "{body}"
        );
    }
    let (status, body) = ask("online_identifier=9782000000004").await;
    assert_eq!(
        (status, &body["debugMessage"]),
        (
            400,
            &json!("Une url dans le champ title_url du kbart n'est pas correcte")
        )
    );
    fixture
        .sudoc
        .wire()
        .fail_next(9, ".xml", Fault::html(200, "<record>"));
    assert_eq!(
        ask("online_identifier=9782000000004&title_url=https://books.example/4")
            .await
            .0,
        500
    );
    let missing = fixture
        .service
        .call("GET", "/api/v1/bestPpn?provider=", &Value::Null)
        .await;
    assert_eq!(
        (missing.status, &missing.body["detail"]),
        (
            400,
            &json!("Required parameter 'publication_type' is not present.")
        )
    );
}

#[tokio::test(start_paused = true)]
async fn it_is_closed_unless_made_public_and_gives_browsers_xml() {
    let target = format!("{BOOK}&online_identifier=9782000000001");
    let browser = [(
        "accept",
        "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    )];
    let closed = Fixture::new(&[]).await;
    assert_eq!(
        (
            closed
                .service
                .request("GET", &target, &browser, b"")
                .await
                .status,
            closed.sudoc.wire().requests().len()
        ),
        (401, 0)
    );
    let service = &Fixture::new(&[("PUBLIC", "true")]).await;
    let service = &service.service;
    let answer = service.request("GET", &target, &browser, b"").await;
    assert_eq!(
        answer.body,
        "<BestPpnDto><ppn>100000001</ppn><typeSupport>ELECTRONIQUE</typeSupport></BestPpnDto>"
    );
    assert_eq!(answer.headers["access-control-allow-origin"], "*");
    assert_eq!(
        service
            .request("GET", &target, &[("accept", "application/json, */*")], b"")
            .await
            .body["ppn"],
        "100000001"
    );
    let marked_up = service
        .request(
            "GET",
            &format!("{BOOK}&online_identifier=%3Cb%3E%01"),
            &browser,
            b"",
        )
        .await;
    let xml = marked_up.body.as_str().unwrap();
    assert!(
        xml.starts_with("<BestPpnDto><logs><logs>")
            && xml.contains("&lt;b&gt;")
            && !xml.contains(['\u{1}'])
            && !xml.contains("<b>"),
        "{xml}"
    );
}

#[tokio::test(start_paused = true)]
async fn connections_are_bounded_across_instances() {
    let fixture = Fixture::new(&[]).await;
    fixture.sudoc.wire().set_latency(Duration::from_secs(1));
    let ask = async |n| {
        let instance = fixture.world.deploy(service::start, "kbart", &SETTINGS);
        instance
            .call(
                "GET",
                &format!("{BOOK}&online_identifier=9782000000{n:02}1"),
                &Value::Null,
            )
            .await
            .status
    };
    assert_eq!(join_all((0..12).map(ask)).await, [200; 12]);
    assert_eq!(fixture.sudoc.wire().peak_in_flight(), 4);
}
