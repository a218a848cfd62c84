use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::routing::post;
use jiff::SignedDuration;
use tokio::time::timeout;

use super::*;
use crate::serve;
use crate::testing::{call, clock};

const SECOND: Duration = Duration::from_secs(1);

fn counter(clock: Clock) -> (Wire, Router, Arc<AtomicUsize>) {
    let (wire, handled) = (Wire::new(clock), Arc::new(AtomicUsize::new(0)));
    let count = handled.clone();
    let router = wire.wrap(Router::new().route(
        "/",
        post(async move || count.fetch_add(1, SeqCst).to_string()),
    ));
    (wire, router, handled)
}

#[tokio::test(start_paused = true)]
async fn faults_come_in_order_and_every_reply_is_dated_and_logged() {
    let (wire, router, _) = counter(clock().skewed(SignedDuration::from_mins(-1)));
    wire.fail_next(1, "/", Fault::throttled(SECOND));
    wire.fail_next(1, "/", Fault::status(503));
    for uri in ["/", "/", "/?a=%5B1%2C%5D", "/nowhere"] {
        assert_eq!(
            call(&router, "POST", uri, &[], "abc").await.headers["date"],
            "Wed, 01 May 2024 01:59:00 GMT"
        );
    }
    let log = wire.requests();
    assert_eq!(
        log.iter()
            .filter_map(|seen| seen.status)
            .collect::<Vec<_>>(),
        [429, 503, 200, 404]
    );
    assert_eq!((log[2].param("a"), log[2].body_len), (Some("[1,]"), 3));
}

#[tokio::test(start_paused = true)]
async fn delayed_work_outlives_its_client_but_a_hang_does_not() {
    let (wire, router, handled) = counter(clock());
    wire.fail_next(1, "", Fault::Delay(10 * SECOND));
    wire.fail_next(1, "", Fault::Hang);
    for _ in 0..2 {
        assert!(
            timeout(SECOND, call(&router, "POST", "/", &[], ""))
                .await
                .is_err()
        );
    }
    assert_eq!(
        (
            wire.in_flight(),
            wire.peak_in_flight(),
            handled.load(SeqCst)
        ),
        (1, 2, 0)
    );
    wire.clear_log();
    sleep(10 * SECOND).await;
    assert_eq!((wire.in_flight(), handled.load(SeqCst)), (0, 1));
}

#[tokio::test]
async fn on_a_socket_connections_break_and_the_server_stops_on_drop() {
    let (wire, router, handled) = counter(Clock::system());
    let server = serve(router).await;
    let (url, client) = (
        server.url(),
        reqwest::Client::builder().no_proxy().build().unwrap(),
    );
    let send = async || {
        client
            .post(&url)
            .body(vec![0; 3_000_000])
            .send()
            .await?
            .text()
            .await
    };
    wire.fail_next(1, "", Fault::Drop);
    wire.fail_next(1, "", Fault::LoseReply);
    for expected in [0, 1] {
        assert!(send().await.is_err());
        assert_eq!(handled.load(SeqCst), expected);
    }
    assert_eq!(send().await.unwrap(), "1");
    drop(server);
    sleep(Duration::from_millis(50)).await;
    assert!(send().await.is_err());
}
