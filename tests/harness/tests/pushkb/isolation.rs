//! Bad records, and how they are told from an outage.

use std::time::Duration;

use serde_json::Value;
use shelfstream_standins::Fault;
use shelfstream_standins::gokb::{Kind, package_uuid, tipp_uuid};

use crate::rig::{MINUTE, NORTH, Rig, is_push, titles};

/// Longer than the timeout, and shorter than the rest that follows it.
const HANG: Duration = Duration::from_secs(400);

#[tokio::test(start_paused = true)]
async fn w08_a_package_that_folio_fails_on_is_parked_with_payload_and_reason() {
    for bad in [0, 13, 24] {
        let rig = Rig::new().await;
        rig.add_packages(0..25);
        rig.folio.throw_on(NORTH, &package_uuid(bad));
        rig.sync().await;
        rig.assert_in_step(NORTH, &[package_uuid(bad)]).await;
        let (parked, payload) = rig.world.parked("pushkb").await.remove(0);
        assert_eq!(
            serde_json::from_slice::<Value>(&payload).ok(),
            rig.gokb.record(Kind::Package, &package_uuid(bad))
        );
        assert!(
            parked.reason.ends_with("HTTP 500")
                && parked.detail.unwrap().contains("could not execute")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_record_that_comes_alone_is_parked_at_once_and_its_repair_is_delivered() {
    let rig = Rig::new().await;
    rig.add_packages(0..3);
    rig.sync().await;
    // It is also the record that FOLIO last accepted.
    rig.folio.throw_on(NORTH, &package_uuid(2));
    rig.gokb.touch(Kind::Package, &package_uuid(2));
    rig.sync().await;
    rig.assert_in_step(NORTH, &[package_uuid(2)]).await;

    rig.folio.heal(NORTH);
    rig.gokb.edit(Kind::Package, &package_uuid(2), |package| {
        package["name"] = "Mended".into()
    });
    rig.sync().await;
    assert_eq!(
        rig.folio.packages(NORTH)[&package_uuid(2)].header["packageName"],
        "Mended"
    );
}

#[tokio::test(start_paused = true)]
async fn a_witness_that_has_gone_bad_is_replaced() {
    let rig = Rig::new().await;
    rig.add_packages(0..6);
    rig.sync().await;
    [0, 5]
        .into_iter()
        .for_each(|n| rig.folio.throw_on(NORTH, &package_uuid(n)));
    rig.gokb.touch(Kind::Package, &package_uuid(0));
    rig.ingest.tick().await.unwrap();
    rig.keep_pushing(10).await;
    rig.assert_in_step(NORTH, &[package_uuid(0)]).await;
}

#[tokio::test(start_paused = true)]
async fn w09_titles_dropped_behind_a_200_are_counted_and_named() {
    let rig = Rig::new().await;
    rig.add_titles(0..10);
    rig.gokb
        .edit(Kind::Tipp, &tipp_uuid(2), |title| title["url"] = "".into());
    rig.gokb.edit(Kind::Tipp, &tipp_uuid(4), |title| {
        title["publicationType"] = "Database".into()
    });
    rig.ingest.tick().await.unwrap();
    let (pushed, run) = rig.push.measured(Value::Null).await;
    pushed.unwrap();
    assert_eq!(
        rig.sizes(),
        [10],
        "FOLIO's rules name them without another request"
    );
    rig.assert_in_step(NORTH, &titles([2, 4])).await;
    let parked = rig.parked().await;
    assert!(
        parked[&tipp_uuid(2)].ends_with("it has no url")
            && parked[&tipp_uuid(4)].contains("instanceMedia")
    );
    assert_eq!(
        (rig.sessions().await[0].dropped, run.metrics.get("Dropped")),
        (2, 2)
    );
}

#[tokio::test(start_paused = true)]
async fn w09_a_drop_that_no_rule_explains_is_found_by_splitting() {
    let rig = Rig::new().await;
    rig.add_titles(0..20);
    [3, 19]
        .into_iter()
        .for_each(|n| rig.folio.invalid(NORTH, &tipp_uuid(n)));
    rig.sync().await;
    rig.assert_in_step(NORTH, &titles([3, 19])).await;
    assert_eq!(rig.sessions().await[0].dropped, 2);
}

#[tokio::test(start_paused = true)]
async fn w09_titles_that_folio_counts_but_does_not_store_are_surfaced() {
    let rig = Rig::new().await;
    rig.add_titles(0..5);
    rig.folio.throw_on(NORTH, &tipp_uuid(1));
    rig.folio.sync_new_packages(NORTH, false);
    rig.sync().await;
    let session = &rig.sessions().await[0];
    assert_eq!((session.paused, session.unaccounted), (4, 1));
}

#[tokio::test(start_paused = true)]
async fn b07_a_failure_sent_as_200_is_a_failure() {
    let rig = Rig::new().await;
    rig.add_packages(0..10);
    rig.folio.errors_as_200(NORTH, true);
    rig.folio.throw_on(NORTH, &package_uuid(6));
    rig.sync().await;
    rig.assert_in_step(NORTH, &[package_uuid(6)]).await;
}

#[tokio::test(start_paused = true)]
async fn b11_a_title_that_hangs_folio_is_isolated_and_parked() {
    let rig = Rig::new().await;
    rig.add_titles(0..60);
    rig.folio.hang_on(NORTH, &tipp_uuid(56), HANG);
    rig.ingest.tick().await.unwrap();
    rig.keep_pushing(40).await;
    rig.assert_in_step(NORTH, &titles([56])).await;
    assert_eq!(rig.folio.peak_in_flight(NORTH), 1);
    assert!(
        rig.sizes()[5..].contains(&10),
        "chunks grow back: {:?}",
        rig.sizes()
    );
}

#[tokio::test(start_paused = true)]
async fn b11_hanging_titles_at_both_ends_do_not_shield_each_other() {
    let rig = Rig::new().await;
    rig.add_titles(0..20);
    rig.ingest.tick().await.unwrap();
    rig.push_only(1).await;
    rig.touch(15);
    [9, 15]
        .into_iter()
        .for_each(|n| rig.folio.hang_on(NORTH, &tipp_uuid(n), HANG));
    rig.ingest.tick().await.unwrap();
    rig.keep_pushing(60).await;
    rig.assert_in_step(NORTH, &titles([9, 15])).await;
}

#[tokio::test(start_paused = true)]
async fn b11_a_slow_folio_gets_smaller_chunks_and_nothing_is_parked() {
    let rig = Rig::new().await;
    rig.add_titles(0..30);
    rig.folio.set_record_time(NORTH, Duration::from_secs(50));
    rig.ingest.tick().await.unwrap();
    rig.keep_pushing(12).await;
    assert_eq!(rig.sizes(), [10, 5, 5, 5, 5, 5, 5]);
    rig.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn splitting_that_outlasts_an_invocation_still_ends() {
    let rig = Rig::new().await;
    rig.add_titles(0..10);
    rig.folio.set_record_time(NORTH, Duration::from_secs(29));
    rig.folio.invalid(NORTH, &tipp_uuid(9));
    rig.ingest.tick().await.unwrap();
    for _ in 0..8 {
        rig.push.with_timeout(MINUTE * 12).tick().await.unwrap();
    }
    rig.assert_in_step(NORTH, &titles([9])).await;
}

#[tokio::test(start_paused = true)]
async fn no_outage_parks_anything_even_on_a_tenant_that_has_never_accepted_a_record() {
    let failing = |fault: Fault| {
        move |rig: &Rig| {
            let fault = fault.clone();
            rig.folio
                .wire()
                .intercept(move |request| is_push(request).then(|| fault.clone()));
        }
    };
    let outages: [&dyn Fn(&Rig); 8] = [
        &|rig| rig.folio.fail_every_record(NORTH, true),
        &|rig| rig.folio.harvest_mode(NORTH, true),
        &|rig| rig.folio.forbid(NORTH, true),
        &failing(Fault::status(503)),
        &failing(Fault::status(400)),
        &failing(Fault::html(200, "<h1>Maintenance</h1>")),
        &failing(Fault::Hang),
        &failing(Fault::Drop),
    ];
    for (number, outage) in outages.iter().enumerate() {
        let rig = Rig::new().await;
        rig.add_titles(0..40);
        rig.ingest.tick().await.unwrap();
        outage(&rig);
        for _ in 0..10 {
            rig.push.tick().await.unwrap_err();
            tokio::time::sleep(MINUTE * 20).await;
        }
        rig.folio.heal(NORTH);
        rig.folio.wire().heal();
        let before = rig.sizes().len();
        rig.push.tick().await.unwrap();
        assert!(
            rig.sizes().len() - before <= 10,
            "outage {number} left the chunks small"
        );
        rig.assert_in_step(NORTH, &[]).await;
    }
}
