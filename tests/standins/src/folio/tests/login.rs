use std::time::Duration;

use serde_json::json;

use super::post;
use crate::folio::{Endpoint, Folio, Login};
use crate::testing::{Answer, call, clock};

fn gateway() -> Folio {
    let folio = Folio::new(clock());
    folio.add_tenant("okapi", Login::Okapi, "user", "right");
    folio.add_tenant("eureka", Login::Eureka, "user", "right");
    folio
}

async fn log_in(folio: &Folio, tenant: &str, password: &str) -> Answer {
    post(
        folio,
        tenant,
        "/authn/login-with-expiry",
        &[],
        json!({"username": "user", "password": password}),
    )
    .await
}

fn cookie(answer: &Answer, name: &str) -> String {
    let mut lines = answer
        .headers
        .get_all("set-cookie")
        .iter()
        .map(|line| line.to_str().unwrap());
    lines
        .find(|line| line.starts_with(name))
        .unwrap()
        .split(';')
        .next()
        .unwrap()
        .to_owned()
}

#[tokio::test]
async fn the_two_platforms_refuse_differently() {
    let folio = gateway();
    assert_eq!(log_in(&folio, "okapi", "wrong").await.status, 422);
    assert_eq!(log_in(&folio, "eureka", "wrong").await.status, 401);
    assert_eq!(log_in(&folio, "other", "right").await.status, 400);
    assert_eq!(
        call(&folio.router(), "POST", Endpoint::Pkg.path(), &[], "{}")
            .await
            .status,
        400
    );
    for (tenant, second_refresh) in [("okapi", 422), ("eureka", 201)] {
        let refresh = cookie(&log_in(&folio, tenant, "right").await, "folioRefreshToken");
        for expected in [201, second_refresh] {
            let answer = post(
                &folio,
                tenant,
                "/authn/refresh",
                &[("cookie", &refresh)],
                json!({}),
            )
            .await;
            assert_eq!(answer.status, expected);
        }
        assert_eq!(folio.logins(tenant), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_serves_one_tenant_for_ten_minutes() {
    let folio = gateway();
    let answer = log_in(&folio, "okapi", "right").await;
    assert_eq!(
        (answer.status, &answer.body["accessTokenExpiration"]),
        (201, &json!("2024-05-01T02:10:00Z"))
    );
    let access = cookie(&answer, "folioAccessToken");
    let (by_cookie, by_header) = (
        ("cookie", access.as_str()),
        ("x-okapi-token", access.split_once('=').unwrap().1),
    );
    let push = async |tenant, headers: &[(&str, &str)]| {
        post(&folio, tenant, Endpoint::Pkg.path(), headers, json!({}))
            .await
            .status
    };
    assert_eq!(push("okapi", &[by_cookie]).await, 200);
    assert_eq!(push("okapi", &[by_header]).await, 200);
    assert_eq!(
        push("okapi", &[by_cookie, ("authorization", "Bearer other")]).await,
        400
    );
    assert_eq!(push("okapi", &[]).await, 401);
    assert_eq!(push("eureka", &[by_cookie]).await, 401);
    tokio::time::sleep(Duration::from_secs(600)).await;
    assert_eq!(push("okapi", &[by_cookie]).await, 401);
}
