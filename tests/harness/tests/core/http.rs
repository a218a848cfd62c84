use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::response::Redirect;
use axum::routing::get;
use serde_json::{Value, json};
use shelfstream_aws::Web;
use shelfstream_delivery::http::{
    Client, ClientCredentials, CredentialStyle, Request, StoredToken, Transport, Url,
};
use shelfstream_delivery::secret::{CACHE_LIFE, Secret};
use shelfstream_delivery::{Backends, Fault, FaultKind};
use shelfstream_harness::world::{TIMEOUT, World};
use shelfstream_standins::sierra::{BASE_PATH, KEY, SECRET, Sierra};
use shelfstream_standins::{self as standins, serve};
use tokio::time::{Instant, sleep};

struct Remote {
    world: World,
    sierra: Sierra,
    client: Client,
}

fn url(path: &str) -> Url {
    format!("http://sierra{BASE_PATH}{path}")
        .parse()
        .expect("a URL")
}

impl Remote {
    fn new() -> Self {
        let world = World::new(1);
        let sierra = Sierra::new(world.clock.clone());
        world.aws.network.plug("sierra", sierra.router());
        world
            .aws
            .set_secret("login", json!({"key": KEY, "secret": SECRET}));
        let login = ClientCredentials {
            url: url("token"),
            secret: Secret::new(world.aws.vault(), "login"),
            style: CredentialStyle::Basic,
        };
        Self {
            client: Client::with_login(world.aws.transport(), login),
            world,
            sierra,
        }
    }

    async fn send(&self, request: Request) -> Result<Value, Fault> {
        self.client
            .call(&self.world.invocation(), &request, |reply| reply.json())
            .await
    }

    async fn get(&self) -> Result<Value, Fault> {
        self.send(Request::get(url("info/token"))).await
    }
}

#[tokio::test(start_paused = true)]
async fn transient_faults_are_retried() {
    use standins::Fault as F;
    for fault in [
        F::status(500),
        F::status(503),
        F::status(504),
        F::empty_200(),
        F::html(200, "<p>"),
        F::Drop,
    ] {
        let remote = Remote::new();
        remote.sierra.wire().fail_next(4, "info", fault);
        remote.get().await.unwrap();
        assert_eq!(remote.sierra.wire().count("info"), 5);
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_that_hangs_is_tried_twice() {
    for (hangs, answered) in [(1, true), (2, false)] {
        let remote = Remote::new();
        remote
            .sierra
            .wire()
            .fail_next(hangs, "info", standins::Fault::Hang);
        assert_eq!(remote.get().await.is_ok(), answered);
        assert_eq!(remote.sierra.wire().count("info"), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn time_that_runs_out_during_a_retry_is_the_fault_that_caused_it() {
    let remote = Remote::new();
    remote
        .sierra
        .wire()
        .fail_next(1, "info", standins::Fault::status(502));
    remote
        .sierra
        .wire()
        .fail_next(1, "info", standins::Fault::Hang);
    let request = Request {
        timeout: Duration::from_secs(3_600),
        ..Request::get(url("info/token"))
    };
    let fault = remote.send(request).await.unwrap_err();
    assert!(
        !fault.is_pause() && fault.reason.ends_with("HTTP 502"),
        "{fault:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_write_that_may_have_arrived_is_not_repeated() {
    use standins::Fault as F;
    for (fault, kind) in [
        (F::Hang, FaultKind::NoAnswer),
        (F::status(408), FaultKind::NoAnswer),
        (F::Drop, FaultKind::NoAnswer),
        (F::status(504), FaultKind::NoAnswer),
        (F::status(500), FaultKind::SuspectInput),
    ] {
        let remote = Remote::new();
        remote.sierra.wire().fail_next(1, "info", fault);
        let fault = remote
            .send(Request::post(url("info/token"), "text/plain", "x"))
            .await
            .unwrap_err();
        assert_eq!((fault.kind, remote.sierra.wire().count("info")), (kind, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_starts_only_if_it_can_finish() {
    let remote = Remote::new();
    let request = Request {
        timeout: TIMEOUT,
        ..Request::post(url("info/token"), "text/plain", "x")
    };
    assert_eq!(
        remote.send(request).await.unwrap_err().kind,
        FaultKind::OutOfTime
    );
    assert_eq!(remote.sierra.wire().count("info"), 0);
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_honoured_but_not_past_the_deadline() {
    let remote = Remote::new();
    let start = Instant::now();
    remote.sierra.wire().fail_next(
        1,
        "info",
        standins::Fault::throttled(Duration::from_secs(120)),
    );
    remote.get().await.unwrap();
    assert_eq!(start.elapsed().as_secs(), 120);
    remote.sierra.wire().fail_next(
        1,
        "info",
        standins::Fault::throttled(Duration::from_secs(u64::MAX)),
    );
    assert_eq!(remote.get().await.unwrap_err().kind, FaultKind::Outage);
    assert_eq!(start.elapsed().as_secs(), 120);
}

#[tokio::test(start_paused = true)]
async fn concurrent_calls_share_one_login_and_one_renewal() {
    let remote = Remote::new();
    for logins in [1, 2] {
        futures::future::try_join_all((0..8).map(|_| remote.get()))
            .await
            .unwrap();
        assert_eq!(remote.sierra.tokens_issued(), logins);
        remote.sierra.expire_tokens();
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_is_renewed_before_it_ends() {
    let remote = Remote::new();
    remote.get().await.unwrap();
    sleep(Duration::from_secs(3_590)).await;
    remote.get().await.unwrap();
    assert_eq!(remote.sierra.tokens_issued(), 2);
    assert!(
        remote
            .sierra
            .wire()
            .requests()
            .iter()
            .all(|request| request.status == Some(200))
    );
}

#[tokio::test(start_paused = true)]
async fn a_401_picks_up_a_rotated_secret_and_is_otherwise_final() {
    let remote = Remote::new();
    remote.get().await.unwrap();
    remote.sierra.set_secret("rotated");
    remote.sierra.expire_tokens();
    let fault = remote.get().await.unwrap_err();
    assert!(fault.kind == FaultKind::Denied && !fault.reason.contains(SECRET));
    remote
        .world
        .aws
        .set_secret("login", json!({"key": KEY, "secret": "rotated"}));
    remote.get().await.unwrap();

    remote.sierra.wire().clear_log();
    remote
        .sierra
        .wire()
        .fail_next(99, "info", standins::Fault::status(401));
    assert_eq!(
        (
            remote.get().await.unwrap_err().kind,
            remote.sierra.wire().count("info")
        ),
        (FaultKind::Denied, 2)
    );
}

#[tokio::test(start_paused = true)]
async fn a_malformed_secret_is_named_and_not_quoted() {
    let remote = Remote::new();
    remote.world.aws.set_secret("login", "\"hunter2\"");
    let reason = remote.get().await.unwrap_err().reason;
    assert!(
        reason.starts_with("the secret login must be JSON") && !reason.contains("hunter2"),
        "{reason}"
    );
}

#[tokio::test(start_paused = true)]
async fn client_credentials_are_never_sent_as_a_bearer() {
    let mut remote = Remote::new();
    let secret = Secret::new(remote.world.aws.vault(), "login");
    remote.client = Client::with_login(remote.world.aws.transport(), StoredToken(secret));
    assert_eq!(
        (
            remote.get().await.unwrap_err().kind,
            remote.sierra.wire().count("")
        ),
        (FaultKind::Misconfigured, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_secret_is_cached_for_a_while() {
    let world = World::new(1);
    let secret = Secret::new(world.aws.vault(), "s");
    for (value, wait, read) in [
        ("one", Duration::ZERO, "one"),
        ("two", CACHE_LIFE / 2, "one"),
        ("two", CACHE_LIFE / 2, "two"),
    ] {
        world.aws.set_secret("s", value);
        sleep(wait).await;
        assert_eq!(
            secret.text(&world.invocation(), CACHE_LIFE).await.unwrap(),
            read
        );
    }
    assert_eq!(world.aws.take_calls().len(), 2);
}

#[tokio::test]
async fn the_real_transport_caps_replies_and_follows_no_redirect() {
    let endless = async || {
        Body::from_stream(futures::stream::repeat_with(|| {
            Ok::<_, std::io::Error>(vec![0_u8; 1024])
        }))
    };
    let router = Router::new()
        .route("/endless", get(endless))
        .route("/large", get(async || vec![0_u8; 10_001]))
        .route("/fits", get(async || vec![0_u8; 10_000]))
        .route("/moved", get(async || Redirect::temporary("/fits")));
    let server = serve(router).await;
    let fetch = async |path| {
        let request = Request {
            max_reply_bytes: 10_000,
            ..Request::get(format!("{}/{path}", server.url()).parse().unwrap())
        };
        Web::default()
            .exchange(&request)
            .await
            .map(|reply| reply.status.as_u16())
            .map_err(|fault| fault.kind)
    };
    assert_eq!(
        [fetch("endless").await, fetch("large").await],
        [Err(FaultKind::SuspectInput); 2]
    );
    assert_eq!(
        [fetch("fits").await, fetch("moved").await],
        [Ok(200), Ok(307)]
    );
}
