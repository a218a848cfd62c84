//! Heartbeats, and the page that shows them.

use std::process::Stdio;
use std::time::Duration;

use async_trait::async_trait;
use serde_json::{Value, json};
use shelfstream_console::link;
use shelfstream_delivery::heartbeat::{Heartbeat, WithHeartbeat};
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::{Backends, Fault, Function, Invocation};
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::root;
use shelfstream_harness::world::{API_TOKEN, Lambda, World};
use shelfstream_standins::{Wire, serve};

const HOSTILE: &str = r#""><script>document.title='owned'</script><img src=/owned onerror="document.title='owned'">&amp;"#;

/// Fails with the event as its reason, unless that is empty.
struct Stage;

#[async_trait]
impl Function for Stage {
    async fn invoke(&self, event: &str, _: &Invocation) -> Result<Value, Fault> {
        if event.is_empty() {
            Ok(json!("fine"))
        } else {
            Err(Fault::outage(event))
        }
    }
}

fn with_heartbeat(world: &World) -> WithHeartbeat {
    WithHeartbeat::new(Box::new(Stage), "sierra-poller", world.aws.table("sierra"))
}

async fn troubled_stack(world: &World) -> Lambda {
    let parking = Parking::new("sierra", &World::settings("sierra", &[]), &world.aws)
        .expect("the settings are there");
    let request = ParkRequest {
        stage: HOSTILE.into(),
        id: HOSTILE.into(),
        payload: "patron 7654321".into(),
    };
    let why = Fault::bad_input(HOSTILE).with_detail("patron 7654321");
    parking
        .park(&world.invocation(), request, &why)
        .await
        .expect("the table answers");
    with_heartbeat(world)
        .invoke(HOSTILE, &world.invocation())
        .await
        .expect_err("it fails");
    let tables = [
        "SIERRA_TABLE",
        "PUSHKB_TABLE",
        "KBART_TABLE",
        "DBSYNC_TABLE",
        "RENEWALS_TABLE",
    ];
    let settings = tables
        .into_iter()
        .zip(["sierra", "pushkb", "kbart", "dbsync", "renewals"])
        .chain([("STACK", "library")]);
    world.deploy(
        shelfstream_console::start,
        "console",
        &settings.collect::<Vec<_>>(),
    )
}

#[tokio::test(start_paused = true)]
async fn a_heartbeat_is_noted_when_it_is_news_and_never_fails_the_work() {
    let world = World::new(1);
    let stage = with_heartbeat(&world);
    for event in ["", "", "down", "down"] {
        assert_eq!(
            stage.invoke(event, &world.invocation()).await.is_ok(),
            event.is_empty()
        );
    }
    assert_eq!(world.aws.take_calls().len(), 2);
    let errors: Vec<_> = Heartbeat::all(&*world.aws.table("sierra"))
        .await
        .unwrap()
        .into_iter()
        .map(|heartbeat| heartbeat.error)
        .collect();
    assert_eq!(errors, [Some("invocation: down".into()), None]);
    world.aws.intercept(|_| Some(Mishap::Hang));
    assert_eq!(
        stage.invoke("", &world.invocation()).await,
        Ok(json!("fine"))
    );
}

#[tokio::test(start_paused = true)]
async fn the_page_needs_a_bearer_or_a_live_link_and_only_reads() {
    let world = World::new(1);
    let page = troubled_stack(&world).await;
    let signed = |token| format!("/?{}", link::query(token, world.clock.now()));
    let good = signed(API_TOKEN);
    let forged = signed("guess");
    world.aws.take_calls();
    for (target, headers, status) in [
        ("/", &[][..], 401),
        ("/", &[("authorization", "Bearer guess")], 401),
        (&forged, &[], 401),
        (&good, &[], 200),
    ] {
        let answer = page.request("GET", target, headers, b"").await;
        assert_eq!(
            (
                answer.status,
                answer.body.as_str().unwrap().contains("poller")
            ),
            (status, status == 200)
        );
    }
    assert_eq!(page.call("POST", "/", &Value::Null).await.status, 405);
    assert!(
        !page
            .call("GET", "/", &Value::Null)
            .await
            .body
            .as_str()
            .unwrap()
            .contains("7654321")
    );
    assert!(
        world
            .aws
            .take_calls()
            .iter()
            .all(|call| !call.action.contains("Put") && !call.action.contains("Write"))
    );
    tokio::time::sleep(link::LIFE).await;
    assert_eq!(page.request("GET", &good, &[], b"").await.status, 401);
}

#[tokio::test(start_paused = true)]
async fn a_table_that_cannot_be_read_hides_no_other_pipeline() {
    let world = World::new(1);
    let page = troubled_stack(&world).await;
    world
        .aws
        .intercept(|call| (call.resource == "pushkb").then_some(Mishap::Fail));
    let html = page.call("GET", "/", &Value::Null).await.body.to_string();
    assert!(
        html.matches("its state cannot be read").count() == 1 && html.contains("Parked"),
        "{html}"
    );
}

/// The page's own policy is taken off, so that this tests the escaping and not the second line of defence.
#[tokio::test]
async fn browser_shows_hostile_text_as_text_and_loads_nothing_else() {
    let world = World::new(1);
    let answer = troubled_stack(&world)
        .await
        .call("GET", "/", &Value::Null)
        .await;
    assert!(
        answer.headers["content-security-policy"]
            .as_str()
            .unwrap()
            .starts_with("default-src 'none'")
    );
    let html = answer.body.as_str().unwrap().to_owned();
    let wire = Wire::new(world.clock.clone());
    assert!(!html.contains("http://") && !html.contains("https://"));
    let server =
        serve(wire.wrap(axum::Router::new().fallback(async move || axum::response::Html(html))))
            .await;

    let profile = root().join(format!(".local/chromium-{}", std::process::id()));
    let mut chromium = tokio::process::Command::new("chromium");
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
    ]);
    chromium.args([
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]);
    // Chromium does not start as root with its sandbox on.
    if std::process::Command::new("id")
        .arg("-u")
        .output()
        .unwrap()
        .stdout
        == b"0\n"
    {
        chromium.arg("--no-sandbox");
    }
    chromium
        .arg(format!("--user-data-dir={}", profile.display()))
        .arg("--dump-dom")
        .arg(server.url());
    let dumped = tokio::time::timeout(
        Duration::from_secs(120),
        chromium.stderr(Stdio::null()).kill_on_drop(true).output(),
    )
    .await;
    std::fs::remove_dir_all(profile).ok();
    let dom = String::from_utf8(dumped.unwrap().unwrap().stdout).unwrap();

    assert!(
        dom.contains("<title>failing: shelfstream library</title>"),
        "{dom}"
    );
    let as_text = HOSTILE
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    assert_eq!(
        dom.matches(&as_text).count(),
        3,
        "the error, the id and the reason: {dom}"
    );
    assert_eq!(dom.matches("<section").count(), 5);
    assert_eq!(
        wire.requests()
            .iter()
            .map(|request| request.path.as_str())
            .collect::<Vec<_>>(),
        ["/"]
    );
}
