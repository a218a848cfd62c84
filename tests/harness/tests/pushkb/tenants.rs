//! Logging in, and serving several tenants.

use std::time::Duration;

use futures::future::join_all;
use shelfstream_delivery::table::{Key, Row};
use shelfstream_standins::Fault;
use shelfstream_standins::folio::Login;
use shelfstream_standins::gokb::tipp_uuid;
use tokio::time::sleep;

use crate::rig::{MINUTE, NORTH, PASSWORD, Rig, SOUTH, is_push, yaml};

async fn two_tenants() -> Rig {
    let rig = Rig::with(&[(NORTH, Login::Okapi), (SOUTH, Login::Eureka)], &[]).await;
    rig.add_packages(0..12);
    rig.add_titles(0..25);
    rig.ingest.tick().await.unwrap();
    rig
}

#[tokio::test(start_paused = true)]
async fn okapi_eureka_and_no_login_all_work() {
    let tenants = [
        (NORTH, Login::Okapi),
        (SOUTH, Login::Eureka),
        ("bare", Login::None),
    ];
    let rig = Rig::with(&tenants, &[]).await;
    rig.add_packages(0..2);
    rig.add_full_titles(0..12, 1);
    rig.sync().await;
    for (tenant, _) in tenants {
        rig.assert_in_step(tenant, &[]).await;
    }
    assert_eq!(
        tenants.map(|(tenant, _)| rig.folio.logins(tenant)),
        [1, 1, 0]
    );
}

#[tokio::test(start_paused = true)]
async fn a_token_is_renewed_before_it_expires() {
    let rig = Rig::tuned(&[("FOLIO_TIMEOUT_SECONDS", "120")]).await;
    rig.add_titles(0..80);
    rig.folio.set_record_time(NORTH, Duration::from_secs(10));
    rig.sync().await;
    rig.assert_in_step(NORTH, &[]).await;
    assert_eq!(rig.folio.logins(NORTH), 2);
    assert!(
        rig.folio
            .wire()
            .requests()
            .iter()
            .all(|seen| seen.status != Some(401))
    );
}

#[tokio::test(start_paused = true)]
async fn a_token_that_is_revoked_is_replaced() {
    let rig = Rig::new().await;
    rig.add_titles(0..25);
    let (folio, mut pushes) = (rig.folio.clone(), 0);
    rig.folio.wire().intercept(move |request| {
        pushes += usize::from(is_push(request));
        if pushes == 2 && is_push(request) {
            folio.expire_tokens(NORTH);
        }
        None
    });
    rig.sync().await;
    assert_eq!((rig.sizes(), rig.folio.logins(NORTH)), (vec![10, 10, 5], 2));
}

#[tokio::test(start_paused = true)]
async fn a_wrong_password_is_tried_once_and_holds_up_no_other_tenant() {
    for (locked_out, other) in [(NORTH, SOUTH), (SOUTH, NORTH)] {
        let rig = two_tenants().await;
        rig.folio.set_password(locked_out, "changed");
        let fault = rig.push.tick().await.unwrap_err();
        assert!(
            fault.reason.contains("refused the user name or password")
                && !fault.reason.contains(PASSWORD)
        );
        assert_eq!(rig.folio.wire().count("login"), 2);
        rig.assert_in_step(other, &[]).await;
        rig.folio.set_password(locked_out, PASSWORD);
        sleep(MINUTE * 15).await;
        rig.push.tick().await.unwrap();
        rig.assert_in_step(locked_out, &[]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_hanging_tenant_holds_up_no_other_in_this_invocation_or_the_next() {
    let rig = two_tenants().await;
    rig.folio.wire().intercept(|request| {
        (request.header("x-okapi-tenant") == Some(NORTH) && is_push(request)).then_some(Fault::Hang)
    });
    let meanwhile = async {
        sleep(MINUTE).await;
        rig.assert_in_step(SOUTH, &[]).await;
        rig.touch(3);
        rig.sync().await;
        rig.assert_in_step(SOUTH, &[]).await;
        assert_eq!(rig.folio.wire().in_flight(), 1);
    };
    tokio::join!(rig.push.tick(), meanwhile).0.unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn overlapping_invocations_keep_one_request_in_flight_for_each_tenant() {
    let rig = two_tenants().await;
    [NORTH, SOUTH]
        .into_iter()
        .for_each(|tenant| rig.folio.set_record_time(tenant, Duration::from_secs(5)));
    let ticks = [0, 0, 1, 2, 3].map(async |minutes| {
        sleep(MINUTE * minutes).await;
        rig.push.tick().await.unwrap()
    });
    join_all(ticks).await;
    for tenant in [NORTH, SOUTH] {
        assert_eq!(
            (
                rig.folio.peak_in_flight(tenant),
                rig.requests(tenant).concat().len()
            ),
            (1, 37)
        );
    }
    assert_eq!(
        rig.folio.wire().peak_in_flight(),
        2,
        "tenants are served side by side"
    );
}

#[tokio::test(start_paused = true)]
async fn after_a_timeout_nothing_is_sent_while_folio_may_still_be_working() {
    let rig = two_tenants().await;
    rig.folio
        .hang_on(NORTH, &tipp_uuid(20), Duration::from_secs(590));
    rig.push.tick().await.unwrap_err();
    rig.folio.heal(NORTH);
    rig.keep_pushing(7).await;
    assert_eq!(rig.folio.peak_in_flight(NORTH), 1);
    rig.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn throttling_is_waited_out() {
    let rig = Rig::new().await;
    rig.add_titles(0..5);
    rig.folio
        .wire()
        .fail_next(1, "pci", Fault::throttled(MINUTE));
    let started = rig.world.clock.now();
    rig.sync().await;
    assert!(rig.folio.chunks(NORTH)[0].at >= started + MINUTE);
}

#[tokio::test(start_paused = true)]
async fn a_wrong_password_is_tried_every_quarter_of_an_hour_and_a_new_one_at_once() {
    let rig = Rig::new().await;
    rig.add_titles(0..3);
    rig.ingest.tick().await.unwrap();
    rig.folio.set_password(NORTH, "changed");
    for _ in 0..20 {
        assert!(
            rig.push
                .tick()
                .await
                .unwrap_err()
                .reason
                .contains("refused the user name or password")
        );
        sleep(MINUTE).await;
    }
    assert_eq!(rig.folio.wire().count("login"), 2);
    rig.apply(&yaml(&[(NORTH, Login::Okapi)]).replace(PASSWORD, "changed"))
        .await;
    rig.push.tick().await.unwrap();
    rig.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn a_missing_permission_is_tried_on_every_tick() {
    let rig = Rig::new().await;
    rig.add_titles(0..3);
    rig.ingest.tick().await.unwrap();
    rig.folio.forbid(NORTH, true);
    rig.push.tick().await.unwrap_err();
    rig.folio.heal(NORTH);
    rig.push.tick().await.unwrap();
    rig.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn a_tenants_lease_from_the_first_release_is_honoured() {
    let rig = Rig::new().await;
    let tenant = rig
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
    rig.table()
        .put(row.with_text("doc", document).with_text("token", "1"))
        .await
        .unwrap();
    rig.add_titles(0..3);
    rig.sync().await;
    assert!(rig.sizes().is_empty());
    sleep(MINUTE * 2).await;
    rig.sync().await;
    rig.assert_in_step(NORTH, &[]).await;
}
