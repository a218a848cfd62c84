//! The second TIPP transform, and its removals.

use serde_json::{Value, json};
use shelfstream_harness::memory::Mishap;
use shelfstream_pushkb::config::transform_id;
use shelfstream_standins::Fault;
use shelfstream_standins::folio::Login;
use shelfstream_standins::gokb::{Kind, package_uuid, tipp_uuid};
use shelfstream_transforms::{TIPP_V1, TIPP_V2};

use crate::fixture::{Fixture, MINUTE, NORTH, titles, yaml};

/// Package 0 with ten titles, all in FOLIO.
pub async fn loaded() -> Fixture {
    let fixture = Fixture::new().await;
    let choice = format!("destination: north_PCI, transform: {}", TIPP_V2.slug);
    fixture
        .apply(&yaml(&[(NORTH, Login::Okapi)]).replace("destination: north_PCI", &choice))
        .await;
    fixture.add_packages(0..1);
    fixture.add_full_titles(0..10, 0);
    fixture.sync().await;
    fixture
}

pub fn set_status(fixture: &Fixture, numbers: &[u64], status: &str) {
    for n in numbers {
        fixture.gokb.edit(Kind::Tipp, &tipp_uuid(*n), |title| {
            title["status"] = status.into()
        });
    }
}

/// FOLIO has one removed row for each of `numbers`, and no live one.
pub fn assert_removed(fixture: &Fixture, numbers: &[u64]) {
    let mut rows: Vec<String> = fixture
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
            .all(|id| !fixture.folio.titles(NORTH).contains_key(id))
    );
}

#[tokio::test(start_paused = true)]
async fn v2_keeps_the_package_header_that_v1_wipes() {
    let fixture = loaded().await;
    let header = || {
        fixture.folio.packages(NORTH)[&package_uuid(0)]
            .header
            .clone()
    };
    fixture.gokb.touch(Kind::Package, &package_uuid(0));
    fixture.sync().await;
    let whole = header();
    assert_eq!(whole["packageProvider"]["name"], "Provider 0");
    fixture.touch(1);
    fixture.sync().await;
    assert_eq!(header(), whole);

    fixture
        .control(
            "transform",
            json!({"transformId": transform_id(TIPP_V1.slug)}),
        )
        .await;
    fixture.touch(1);
    fixture.sync().await;
    assert_eq!(
        json!([header()["packageProvider"], header()["packageName"]]),
        json!([null, "Package 0"])
    );
}

#[tokio::test(start_paused = true)]
async fn access_to_a_retired_title_ends() {
    let fixture = loaded().await;
    set_status(&fixture, &[1, 2], "Retired");
    fixture.sync().await;
    assert!(
        titles([1, 2])
            .iter()
            .all(|id| fixture.folio.titles(NORTH)[id]["accessEnd"] == "2026-03-10")
    );
}

#[tokio::test(start_paused = true)]
async fn a_removal_is_not_repeated_by_an_edit_a_reset_or_a_replay() {
    let fixture = loaded().await;
    set_status(&fixture, &[2, 7], "Deleted");
    fixture.sync().await;
    fixture.touch(2);
    fixture.sync().await;
    fixture.control("resetPointers", Value::Null).await;
    assert_eq!(fixture.ask_for(&package_uuid(0)).await.status, 200);
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.sizes(), [1, 10, 2, 8, 8]);
    assert_removed(&fixture, &[2, 7]);
}

#[tokio::test(start_paused = true)]
async fn a_removal_is_not_repeated_by_isolation_or_as_a_canary() {
    let fixture = loaded().await;
    fixture.folio.invalid(NORTH, &tipp_uuid(4));
    set_status(&fixture, &[9, 3, 5], "Deleted");
    fixture.touch(4);
    fixture.touch(6);
    fixture.sync().await;
    set_status(&fixture, &[6], "Deleted");
    fixture.sync().await;
    fixture.touch(4);
    fixture.sync().await;
    assert_removed(&fixture, &[3, 5, 6, 9]);
    assert_eq!(
        Vec::from_iter(fixture.parked().await.into_keys()),
        titles([4])
    );
}

#[tokio::test(start_paused = true)]
async fn a_removal_is_not_repeated_when_the_rest_of_its_chunk_is_retried() {
    let fixture = loaded().await;
    set_status(&fixture, &[1], "Deleted");
    fixture.touch(2);
    fixture.ingest.tick().await.unwrap();
    fixture.push_only(1).await;
    assert_removed(&fixture, &[1]);
    fixture.push.tick().await.unwrap();
    assert_removed(&fixture, &[1]);
    assert_eq!(fixture.requests(NORTH).pop().unwrap(), titles([2]));
}

#[tokio::test(start_paused = true)]
async fn an_outage_neither_parks_nor_forgets_a_removal() {
    let fixture = loaded().await;
    set_status(&fixture, &[1, 2], "Deleted");
    fixture.ingest.tick().await.unwrap();
    fixture.folio.fail_every_record(NORTH, true);
    fixture.keep_pushing(35).await;
    fixture.folio.heal(NORTH);
    fixture.push.tick().await.unwrap();
    assert_removed(&fixture, &[1, 2]);
    assert!(fixture.parked().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_removal_that_a_paused_package_discarded_arrives_with_the_replay() {
    let fixture = loaded().await;
    fixture.add_full_titles(10..12, 1);
    fixture.sync().await;
    fixture.folio.switch_off(NORTH, &package_uuid(0));
    set_status(&fixture, &[1, 11], "Deleted");
    fixture.sync().await;
    assert_removed(&fixture, &[11]);
    assert_eq!(
        fixture.folio.switch_on(NORTH, &package_uuid(0)).await,
        Some(200)
    );
    fixture.push.tick().await.unwrap();
    assert_removed(&fixture, &[1, 11]);
}

#[tokio::test(start_paused = true)]
async fn a_title_that_came_back_is_removed_again() {
    let fixture = loaded().await;
    for status in ["Deleted", "Current", "Deleted"] {
        set_status(&fixture, &[1], status);
        fixture.sync().await;
    }
    assert_removed(&fixture, &[1, 1]);

    // V1 sends a deleted title as a live one.
    for (transform, live) in [(TIPP_V1, 10), (TIPP_V2, 9)] {
        fixture
            .control(
                "transform",
                json!({"transformId": transform_id(transform.slug)}),
            )
            .await;
        fixture.touch(1);
        fixture.sync().await;
        assert_eq!(fixture.folio.title_count(NORTH), live);
    }
}

#[tokio::test(start_paused = true)]
async fn removals_that_folio_drops_are_parked_and_the_others_are_not_repeated() {
    let fixture = loaded().await;
    set_status(&fixture, &[1, 2], "Deleted");
    fixture
        .gokb
        .edit(Kind::Tipp, &tipp_uuid(1), |title| title["url"] = "".into());
    fixture.sync().await;
    assert!(
        fixture.parked().await[&tipp_uuid(1)].ends_with("it has no url")
            && fixture.parked().await.len() == 1
    );

    fixture.folio.throw_on(NORTH, &tipp_uuid(3));
    set_status(&fixture, &[3, 4], "Deleted");
    fixture.sync().await;
    assert!(fixture.parked().await[&tipp_uuid(3)].contains("1 of the 2 removals"));
    assert_removed(&fixture, &[2, 4]);
}

#[tokio::test(start_paused = true)]
async fn a_lost_reply_costs_one_more_removed_row_and_leaves_no_title_live() {
    let fixture = loaded().await;
    set_status(&fixture, &[1], "Deleted");
    fixture.ingest.tick().await.unwrap();
    fixture.folio.wire().fail_next(1, "pci", Fault::LoseReply);
    fixture.push.tick().await.unwrap_err();
    tokio::time::sleep(MINUTE * 6).await;
    fixture.keep_pushing(2).await;
    assert_removed(&fixture, &[1, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_removal_that_folio_could_not_carry_out_goes_when_it_is_mended() {
    let fixture = loaded().await;
    set_status(&fixture, &[1], "Deleted");
    for kind in ["Database", "Serial"] {
        fixture.gokb.edit(Kind::Tipp, &tipp_uuid(1), |title| {
            title["publicationType"] = kind.into()
        });
        fixture.sync().await;
    }
    assert_removed(&fixture, &[1]);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_sent_while_a_note_that_failed_may_still_land() {
    let fixture = loaded().await;
    set_status(&fixture, &[1], "Deleted");
    fixture.ingest.tick().await.unwrap();
    fixture.world.aws.intercept(|call| {
        (call.action == "BatchWriteItem" && call.keys[0].starts_with("removed#"))
            .then_some(Mishap::Fail)
    });
    fixture.push.tick().await.unwrap_err();
    fixture.world.aws.heal();
    assert!(
        fixture
            .push
            .tick()
            .await
            .unwrap()
            .to_string()
            .contains("busy")
    );
}

#[tokio::test(start_paused = true)]
async fn a_replay_that_is_read_ahead_does_not_repeat_the_removal_in_flight() {
    let fixture = loaded().await;
    // One more chunk, so that the task's own lane is next and the replay follows it.
    fixture.touch(2);
    fixture.sync().await;
    set_status(&fixture, &[1], "Deleted");
    fixture.ingest.tick().await.unwrap();
    fixture.folio.set_record_time(NORTH, MINUTE / 60);
    assert_eq!(fixture.ask_for(&package_uuid(0)).await.status, 200);
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.sizes(), [1, 10, 1, 1, 9]);
    assert_removed(&fixture, &[1]);
}
