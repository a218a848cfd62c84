//! The second TIPP transform, and its removals.

use serde_json::{Value, json};
use shelfstream_harness::memory::Mishap;
use shelfstream_pushkb::config::transform_id;
use shelfstream_standins::Fault;
use shelfstream_standins::folio::Login;
use shelfstream_standins::gokb::{Kind, package_uuid, tipp_uuid};
use shelfstream_transforms::{TIPP_V1, TIPP_V2};

use crate::rig::{MINUTE, NORTH, Rig, titles, yaml};

/// Package 0 with ten titles, all in FOLIO.
pub async fn loaded() -> Rig {
    let rig = Rig::new().await;
    let choice = format!("destination: north_PCI, transform: {}", TIPP_V2.slug);
    rig.apply(&yaml(&[(NORTH, Login::Okapi)]).replace("destination: north_PCI", &choice))
        .await;
    rig.add_packages(0..1);
    rig.add_full_titles(0..10, 0);
    rig.sync().await;
    rig
}

pub fn set_status(rig: &Rig, numbers: &[u64], status: &str) {
    for n in numbers {
        rig.gokb.edit(Kind::Tipp, &tipp_uuid(*n), |title| {
            title["status"] = status.into()
        });
    }
}

/// FOLIO has one removed row for each of `numbers`, and no live one.
pub fn assert_removed(rig: &Rig, numbers: &[u64]) {
    let mut rows: Vec<String> = rig
        .folio
        .removed(NORTH)
        .into_iter()
        .map(|row| row.source_identifier)
        .collect();
    let mut expected = titles(numbers.iter().copied());
    rows.sort();
    expected.sort();
    assert_eq!(rows, expected);
    assert!(
        expected
            .iter()
            .all(|id| !rig.folio.titles(NORTH).contains_key(id))
    );
}

#[tokio::test(start_paused = true)]
async fn v2_keeps_the_package_header_that_v1_wipes() {
    let rig = loaded().await;
    let header = || rig.folio.packages(NORTH)[&package_uuid(0)].header.clone();
    rig.gokb.touch(Kind::Package, &package_uuid(0));
    rig.sync().await;
    let whole = header();
    assert_eq!(whole["packageProvider"]["name"], "Provider 0");
    rig.touch(1);
    rig.sync().await;
    assert_eq!(header(), whole);

    rig.control(
        "transform",
        json!({"transformId": transform_id(TIPP_V1.slug)}),
    )
    .await;
    rig.touch(1);
    rig.sync().await;
    assert_eq!(
        json!([header()["packageProvider"], header()["packageName"]]),
        json!([null, "Package 0"])
    );
}

#[tokio::test(start_paused = true)]
async fn access_to_a_retired_title_ends() {
    let rig = loaded().await;
    set_status(&rig, &[1, 2], "Retired");
    rig.sync().await;
    assert!(
        titles([1, 2])
            .iter()
            .all(|id| rig.folio.titles(NORTH)[id]["accessEnd"] == "2026-03-10")
    );
}

#[tokio::test(start_paused = true)]
async fn a_removal_is_not_repeated_by_an_edit_a_reset_or_a_replay() {
    let rig = loaded().await;
    set_status(&rig, &[2, 7], "Deleted");
    rig.sync().await;
    rig.touch(2);
    rig.sync().await;
    rig.control("resetPointers", Value::Null).await;
    assert_eq!(rig.ask_for(&package_uuid(0)).await.status, 200);
    rig.push.tick().await.unwrap();
    assert_eq!(rig.sizes(), [1, 10, 2, 8, 8]);
    assert_removed(&rig, &[2, 7]);
}

#[tokio::test(start_paused = true)]
async fn a_removal_is_not_repeated_by_isolation_or_as_a_witness() {
    let rig = loaded().await;
    rig.folio.invalid(NORTH, &tipp_uuid(4));
    set_status(&rig, &[9, 3, 5], "Deleted");
    rig.touch(4);
    rig.touch(6);
    rig.sync().await;
    set_status(&rig, &[6], "Deleted");
    rig.sync().await;
    rig.touch(4);
    rig.sync().await;
    assert_removed(&rig, &[3, 5, 6, 9]);
    assert_eq!(Vec::from_iter(rig.parked().await.into_keys()), titles([4]));
}

#[tokio::test(start_paused = true)]
async fn a_removal_is_not_repeated_when_the_rest_of_its_chunk_is_retried() {
    let rig = loaded().await;
    set_status(&rig, &[1], "Deleted");
    rig.touch(2);
    rig.ingest.tick().await.unwrap();
    rig.push_only(1).await;
    assert_removed(&rig, &[1]);
    rig.push.tick().await.unwrap();
    assert_removed(&rig, &[1]);
    assert_eq!(rig.requests(NORTH).pop().unwrap(), titles([2]));
}

#[tokio::test(start_paused = true)]
async fn an_outage_neither_parks_nor_forgets_a_removal() {
    let rig = loaded().await;
    set_status(&rig, &[1, 2], "Deleted");
    rig.ingest.tick().await.unwrap();
    rig.folio.fail_every_record(NORTH, true);
    rig.keep_pushing(35).await;
    rig.folio.heal(NORTH);
    rig.push.tick().await.unwrap();
    assert_removed(&rig, &[1, 2]);
    assert!(rig.parked().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_removal_that_a_paused_package_discarded_arrives_with_the_replay() {
    let rig = loaded().await;
    rig.add_full_titles(10..12, 1);
    rig.sync().await;
    rig.folio.switch_off(NORTH, &package_uuid(0));
    set_status(&rig, &[1, 11], "Deleted");
    rig.sync().await;
    assert_removed(&rig, &[11]);
    assert_eq!(
        rig.folio.switch_on(NORTH, &package_uuid(0)).await,
        Some(200)
    );
    rig.push.tick().await.unwrap();
    assert_removed(&rig, &[1, 11]);
}

#[tokio::test(start_paused = true)]
async fn a_title_that_came_back_is_removed_again() {
    let rig = loaded().await;
    for status in ["Deleted", "Current", "Deleted"] {
        set_status(&rig, &[1], status);
        rig.sync().await;
    }
    assert_removed(&rig, &[1, 1]);

    // V1 sends a deleted title as a live one.
    for (transform, live) in [(TIPP_V1, 10), (TIPP_V2, 9)] {
        rig.control(
            "transform",
            json!({"transformId": transform_id(transform.slug)}),
        )
        .await;
        rig.touch(1);
        rig.sync().await;
        assert_eq!(rig.folio.title_count(NORTH), live);
    }
}

#[tokio::test(start_paused = true)]
async fn removals_that_folio_drops_are_parked_and_the_others_are_not_repeated() {
    let rig = loaded().await;
    set_status(&rig, &[1, 2], "Deleted");
    rig.gokb
        .edit(Kind::Tipp, &tipp_uuid(1), |title| title["url"] = "".into());
    rig.sync().await;
    assert!(
        rig.parked().await[&tipp_uuid(1)].ends_with("it has no url")
            && rig.parked().await.len() == 1
    );

    rig.folio.throw_on(NORTH, &tipp_uuid(3));
    set_status(&rig, &[3, 4], "Deleted");
    rig.sync().await;
    assert!(rig.parked().await[&tipp_uuid(3)].contains("1 of the 2 removals"));
    assert_removed(&rig, &[2, 4]);
}

#[tokio::test(start_paused = true)]
async fn a_lost_reply_costs_one_more_removed_row_and_leaves_no_title_live() {
    let rig = loaded().await;
    set_status(&rig, &[1], "Deleted");
    rig.ingest.tick().await.unwrap();
    rig.folio.wire().fail_next(1, "pci", Fault::LoseReply);
    rig.push.tick().await.unwrap_err();
    tokio::time::sleep(MINUTE * 6).await;
    rig.keep_pushing(2).await;
    assert_removed(&rig, &[1, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_removal_that_folio_could_not_carry_out_goes_when_it_is_mended() {
    let rig = loaded().await;
    set_status(&rig, &[1], "Deleted");
    for kind in ["Database", "Serial"] {
        rig.gokb.edit(Kind::Tipp, &tipp_uuid(1), |title| {
            title["publicationType"] = kind.into()
        });
        rig.sync().await;
    }
    assert_removed(&rig, &[1]);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_sent_while_a_note_that_failed_may_still_land() {
    let rig = loaded().await;
    set_status(&rig, &[1], "Deleted");
    rig.ingest.tick().await.unwrap();
    rig.world.aws.intercept(|call| {
        (call.action == "BatchWriteItem" && call.keys[0].starts_with("removed#"))
            .then_some(Mishap::Fail)
    });
    rig.push.tick().await.unwrap_err();
    rig.world.aws.heal();
    assert!(rig.push.tick().await.unwrap().to_string().contains("busy"));
}
