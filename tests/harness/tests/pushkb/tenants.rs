//! Logging in, and serving several tenants.

use std::time::Duration;

use futures::future::join_all;
use shelfstream_delivery::table::{Key, Row};
use shelfstream_standins::Fault;
use shelfstream_standins::folio::Login;
use shelfstream_standins::gokb::tipp_uuid;
use tokio::time::sleep;

use crate::fixture::{Fixture, MINUTE, NORTH, PASSWORD, SOUTH, is_push, yaml};

async fn two_tenants() -> Fixture {
    let fixture = Fixture::with(&[(NORTH, Login::Okapi), (SOUTH, Login::Eureka)], &[]).await;
    fixture.add_packages(0..12);
    fixture.add_titles(0..25);
    fixture.ingest.tick().await.unwrap();
    fixture
}

#[tokio::test(start_paused = true)]
async fn okapi_eureka_and_no_login_all_work() {
    let tenants = [
        (NORTH, Login::Okapi),
        (SOUTH, Login::Eureka),
        ("bare", Login::None),
    ];
    let fixture = Fixture::with(&tenants, &[]).await;
    fixture.add_packages(0..2);
    fixture.add_full_titles(0..12, 1);
    fixture.sync().await;
    for (tenant, _) in tenants {
        fixture.assert_in_step(tenant, &[]).await;
    }
    assert_eq!(
        tenants.map(|(tenant, _)| fixture.folio.logins(tenant)),
        [1, 1, 0]
    );
}

#[tokio::test(start_paused = true)]
async fn a_token_is_renewed_before_it_expires() {
    let fixture = Fixture::tuned(&[("FOLIO_TIMEOUT_SECONDS", "120")]).await;
    fixture.add_titles(0..80);
    fixture
        .folio
        .set_record_time(NORTH, Duration::from_secs(10));
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[]).await;
    assert_eq!(fixture.folio.logins(NORTH), 2);
    assert!(
        fixture
            .folio
            .wire()
            .requests()
            .iter()
            .all(|seen| seen.status != Some(401))
    );
}

#[tokio::test(start_paused = true)]
async fn a_token_that_is_revoked_is_replaced() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..25);
    let folio = fixture.folio.clone();
    let mut pushes = 0;
    fixture.folio.wire().intercept(move |request| {
        pushes += usize::from(is_push(request));
        if pushes == 2 && is_push(request) {
            folio.expire_tokens(NORTH);
        }
        None
    });
    fixture.sync().await;
    assert_eq!(
        (fixture.sizes(), fixture.folio.logins(NORTH)),
        (vec![10, 10, 5], 2)
    );
}

#[tokio::test(start_paused = true)]
async fn a_wrong_password_is_tried_once_and_holds_up_no_other_tenant() {
    for (locked_out, other) in [(NORTH, SOUTH), (SOUTH, NORTH)] {
        let fixture = two_tenants().await;
        fixture.folio.set_password(locked_out, "changed");
        let fault = fixture.push.tick().await.unwrap_err();
        assert!(
            fault.reason.contains("refused the user name or password")
                && !fault.reason.contains(PASSWORD)
        );
        assert_eq!(fixture.folio.wire().count("login"), 2);
        fixture.assert_in_step(other, &[]).await;
        fixture.folio.set_password(locked_out, PASSWORD);
        sleep(MINUTE * 15).await;
        fixture.push.tick().await.unwrap();
        fixture.assert_in_step(locked_out, &[]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_hanging_tenant_holds_up_no_other_in_this_invocation_or_the_next() {
    let fixture = two_tenants().await;
    fixture.folio.wire().intercept(|request| {
        (request.header("x-okapi-tenant") == Some(NORTH) && is_push(request)).then_some(Fault::Hang)
    });
    let meanwhile = async {
        sleep(MINUTE).await;
        fixture.assert_in_step(SOUTH, &[]).await;
        fixture.touch(3);
        fixture.sync().await;
        fixture.assert_in_step(SOUTH, &[]).await;
        assert_eq!(fixture.folio.wire().in_flight(), 1);
    };
    tokio::join!(fixture.push.tick(), meanwhile).0.unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn overlapping_invocations_keep_one_request_in_flight_for_each_tenant() {
    let fixture = two_tenants().await;
    [NORTH, SOUTH].into_iter().for_each(|tenant| {
        fixture
            .folio
            .set_record_time(tenant, Duration::from_secs(5))
    });
    let ticks = [0, 0, 1, 2, 3].map(async |minutes| {
        sleep(MINUTE * minutes).await;
        fixture.push.tick().await.unwrap()
    });
    join_all(ticks).await;
    for tenant in [NORTH, SOUTH] {
        assert_eq!(
            (
                fixture.folio.peak_in_flight(tenant),
                fixture.requests(tenant).concat().len()
            ),
            (1, 37)
        );
    }
    assert_eq!(
        fixture.folio.wire().peak_in_flight(),
        2,
        "tenants are served side by side"
    );
}

#[tokio::test(start_paused = true)]
async fn after_a_timeout_nothing_is_sent_while_folio_may_still_be_working() {
    let fixture = two_tenants().await;
    fixture
        .folio
        .hang_on(NORTH, &tipp_uuid(20), Duration::from_secs(590));
    fixture.push.tick().await.unwrap_err();
    fixture.folio.heal(NORTH);
    fixture.keep_pushing(7).await;
    assert_eq!(fixture.folio.peak_in_flight(NORTH), 1);
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn throttling_is_waited_out() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..5);
    fixture
        .folio
        .wire()
        .fail_next(1, "pci", Fault::throttled(MINUTE));
    let started = fixture.world.clock.now();
    fixture.sync().await;
    assert!(fixture.folio.chunks(NORTH)[0].at >= started + MINUTE);
}

#[tokio::test(start_paused = true)]
async fn a_wrong_password_is_tried_every_quarter_of_an_hour_and_a_new_one_at_once() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..3);
    fixture.ingest.tick().await.unwrap();
    fixture.folio.set_password(NORTH, "changed");
    for _ in 0..20 {
        assert!(
            fixture
                .push
                .tick()
                .await
                .unwrap_err()
                .reason
                .contains("refused the user name or password")
        );
        sleep(MINUTE).await;
    }
    assert_eq!(fixture.folio.wire().count("login"), 2);
    fixture
        .apply(&yaml(&[(NORTH, Login::Okapi)]).replace(PASSWORD, "changed"))
        .await;
    fixture.push.tick().await.unwrap();
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn a_missing_permission_is_tried_on_every_tick() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..3);
    fixture.ingest.tick().await.unwrap();
    fixture.folio.forbid(NORTH, true);
    fixture.push.tick().await.unwrap_err();
    fixture.folio.heal(NORTH);
    fixture.push.tick().await.unwrap();
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn a_tenants_lease_from_the_first_release_is_honoured() {
    let fixture = Fixture::new().await;
    let tenant = fixture
        .registry()
        .load()
        .await
        .unwrap()
        .tenants
        .into_keys()
        .next()
        .unwrap();
    let document = r#"{"state":null,"lease":{"id":"7d0f2a52-3c1e-4b6a-9d57-0c2f6a1e8b34","until":"2026-03-10T12:01:30Z"},"lastSuccess":null,"lastError":null}"#;
    let row = Row::new(Key::new(format!("cursor#tenant#{tenant}"), "-"));
    fixture
        .table()
        .put(row.with_text("doc", document).with_text("token", "1"))
        .await
        .unwrap();
    fixture.add_titles(0..3);
    fixture.sync().await;
    assert!(fixture.sizes().is_empty());
    sleep(MINUTE * 2).await;
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[]).await;
}
