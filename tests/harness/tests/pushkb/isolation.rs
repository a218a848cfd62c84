//! Bad records, and how they are told from an outage.

use std::time::Duration;

use serde_json::Value;
use shelfstream_standins::Fault;
use shelfstream_standins::gokb::{Kind, package_uuid, tipp_uuid};

use crate::fixture::{Fixture, MINUTE, NORTH, is_push, titles};

/// Longer than the timeout, and shorter than the rest that follows it.
const HANG: Duration = Duration::from_secs(400);

#[tokio::test(start_paused = true)]
async fn w08_a_package_that_folio_fails_on_is_parked_with_payload_and_reason() {
    for bad in [0, 13, 24] {
        let fixture = Fixture::new().await;
        fixture.add_packages(0..25);
        fixture.folio.throw_on(NORTH, &package_uuid(bad));
        fixture.sync().await;
        fixture.assert_in_step(NORTH, &[package_uuid(bad)]).await;
        let (parked, payload) = fixture.world.parked("pushkb").await.remove(0);
        assert_eq!(
            serde_json::from_slice::<Value>(&payload).ok(),
            fixture.gokb.record(Kind::Package, &package_uuid(bad))
        );
        assert!(
            parked.reason.ends_with("HTTP 500")
                && parked.detail.unwrap().contains("could not execute")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_record_that_comes_alone_is_parked_at_once_and_its_repair_is_delivered() {
    let fixture = Fixture::new().await;
    fixture.add_packages(0..3);
    fixture.sync().await;
    // It is also the record that FOLIO last accepted.
    fixture.folio.throw_on(NORTH, &package_uuid(2));
    fixture.gokb.touch(Kind::Package, &package_uuid(2));
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[package_uuid(2)]).await;

    fixture.folio.heal(NORTH);
    fixture
        .gokb
        .edit(Kind::Package, &package_uuid(2), |package| {
            package["name"] = "Mended".into()
        });
    fixture.sync().await;
    assert_eq!(
        fixture.folio.packages(NORTH)[&package_uuid(2)].header["packageName"],
        "Mended"
    );
}

#[tokio::test(start_paused = true)]
async fn a_canary_that_has_gone_bad_is_replaced() {
    let fixture = Fixture::new().await;
    fixture.add_packages(0..6);
    fixture.sync().await;
    [0, 5]
        .into_iter()
        .for_each(|n| fixture.folio.throw_on(NORTH, &package_uuid(n)));
    fixture.gokb.touch(Kind::Package, &package_uuid(0));
    fixture.ingest.tick().await.unwrap();
    fixture.keep_pushing(10).await;
    fixture.assert_in_step(NORTH, &[package_uuid(0)]).await;
}

#[tokio::test(start_paused = true)]
async fn w09_titles_dropped_behind_a_200_are_counted_and_named() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..10);
    fixture
        .gokb
        .edit(Kind::Tipp, &tipp_uuid(2), |title| title["url"] = "".into());
    fixture.gokb.edit(Kind::Tipp, &tipp_uuid(4), |title| {
        title["publicationType"] = "Database".into()
    });
    fixture.ingest.tick().await.unwrap();
    let (pushed, invocation) = fixture.push.measured(Value::Null).await;
    pushed.unwrap();
    assert_eq!(
        fixture.sizes(),
        [10],
        "FOLIO's rules name them without another request"
    );
    fixture.assert_in_step(NORTH, &titles([2, 4])).await;
    let parked = fixture.parked().await;
    assert!(
        parked[&tipp_uuid(2)].ends_with("it has no url")
            && parked[&tipp_uuid(4)].contains("instanceMedia")
    );
    assert_eq!(
        (
            fixture.sessions().await[0].dropped,
            invocation.metrics.get("Dropped")
        ),
        (2, 2)
    );
}

#[tokio::test(start_paused = true)]
async fn w09_a_drop_that_no_rule_explains_is_found_by_splitting() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..20);
    [3, 19]
        .into_iter()
        .for_each(|n| fixture.folio.invalid(NORTH, &tipp_uuid(n)));
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &titles([3, 19])).await;
    assert_eq!(fixture.sessions().await[0].dropped, 2);
}

#[tokio::test(start_paused = true)]
async fn w09_titles_that_folio_counts_but_does_not_store_are_surfaced() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..5);
    fixture.folio.throw_on(NORTH, &tipp_uuid(1));
    fixture.folio.sync_new_packages(NORTH, false);
    fixture.sync().await;
    let session = &fixture.sessions().await[0];
    assert_eq!((session.paused, session.unaccounted), (4, 1));
}

#[tokio::test(start_paused = true)]
async fn b07_a_failure_sent_as_200_is_a_failure() {
    let fixture = Fixture::new().await;
    fixture.add_packages(0..10);
    fixture.folio.errors_as_200(NORTH, true);
    fixture.folio.throw_on(NORTH, &package_uuid(6));
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[package_uuid(6)]).await;
}

#[tokio::test(start_paused = true)]
async fn b11_a_title_that_hangs_folio_is_isolated_and_parked() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..60);
    fixture.folio.hang_on(NORTH, &tipp_uuid(56), HANG);
    fixture.ingest.tick().await.unwrap();
    fixture.keep_pushing(40).await;
    fixture.assert_in_step(NORTH, &titles([56])).await;
    assert_eq!(fixture.folio.peak_in_flight(NORTH), 1);
    assert!(
        fixture.sizes()[5..].contains(&10),
        "chunks grow back: {:?}",
        fixture.sizes()
    );
}

#[tokio::test(start_paused = true)]
async fn b11_hanging_titles_at_both_ends_do_not_shield_each_other() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..20);
    fixture.ingest.tick().await.unwrap();
    fixture.push_only(1).await;
    fixture.touch(15);
    [9, 15]
        .into_iter()
        .for_each(|n| fixture.folio.hang_on(NORTH, &tipp_uuid(n), HANG));
    fixture.ingest.tick().await.unwrap();
    fixture.keep_pushing(60).await;
    fixture.assert_in_step(NORTH, &titles([9, 15])).await;
}

#[tokio::test(start_paused = true)]
async fn b11_a_slow_folio_gets_smaller_chunks_and_nothing_is_parked() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..30);
    fixture
        .folio
        .set_record_time(NORTH, Duration::from_secs(50));
    fixture.ingest.tick().await.unwrap();
    fixture.keep_pushing(12).await;
    assert_eq!(fixture.sizes(), [10, 1, 5, 5, 5, 5, 5, 5]);
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn splitting_that_outlasts_an_invocation_still_ends() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..10);
    fixture
        .folio
        .set_record_time(NORTH, Duration::from_secs(29));
    fixture.folio.invalid(NORTH, &tipp_uuid(9));
    fixture.ingest.tick().await.unwrap();
    for _ in 0..8 {
        fixture.push.with_timeout(MINUTE * 12).tick().await.ok();
    }
    fixture.assert_in_step(NORTH, &titles([9])).await;
}

#[tokio::test(start_paused = true)]
async fn no_outage_parks_anything_even_on_a_tenant_that_has_never_accepted_a_record() {
    let failing = |fault: Fault| {
        move |fixture: &Fixture| {
            let fault = fault.clone();
            fixture
                .folio
                .wire()
                .intercept(move |request| is_push(request).then(|| fault.clone()));
        }
    };
    let outages: [&dyn Fn(&Fixture); 8] = [
        &|fixture| fixture.folio.fail_every_record(NORTH, true),
        &|fixture| fixture.folio.harvest_mode(NORTH, true),
        &|fixture| fixture.folio.forbid(NORTH, true),
        &failing(Fault::status(503)),
        &failing(Fault::status(400)),
        &failing(Fault::html(200, "<h1>Maintenance</h1>")),
        &failing(Fault::Hang),
        &failing(Fault::Drop),
    ];
    for (number, outage) in outages.iter().enumerate() {
        let fixture = Fixture::new().await;
        fixture.add_titles(0..40);
        fixture.ingest.tick().await.unwrap();
        outage(&fixture);
        for _ in 0..10 {
            fixture.push.tick().await.unwrap_err();
            tokio::time::sleep(MINUTE * 20).await;
        }
        fixture.folio.heal(NORTH);
        fixture.folio.wire().heal();
        let before = fixture.sizes().len();
        fixture.push.tick().await.unwrap();
        assert!(
            fixture.sizes().len() - before <= 10,
            "outage {number} left the chunks small"
        );
        fixture.assert_in_step(NORTH, &[]).await;
    }
}
