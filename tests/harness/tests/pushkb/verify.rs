//! Damage done behind the pipeline's back.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde_json::{Value, json};
use shelfstream_delivery::Fault;
use shelfstream_delivery::operations::Damage::{self, Missing, Orphaned, Stale};
use shelfstream_delivery::operations::Finding;
use shelfstream_delivery::table::{Attribute, Key, Query, Row, Write};
use shelfstream_pushkb::config::Kind::Titles;
use shelfstream_pushkb::position::Position;
use shelfstream_pushkb::{ingest, push};
use shelfstream_standins::gokb::{Kind, tipp_uuid};

use crate::rig::{MINUTE, NORTH, Rig, titles};

/// A whole comparison. `between` is given the number of each call and the place before it.
async fn compare(
    rig: &Rig,
    repair: bool,
    between: impl AsyncFn(usize, &Option<Value>),
) -> Result<Vec<Finding>, Fault> {
    let (mut place, mut findings) = (None, Vec::new());
    for call in 0..100 {
        between(call, &place).await;
        let page = rig
            .operations()
            .verify(&rig.world.run(), place, repair)
            .await?;
        assert!(page.checked <= 10);
        findings.extend(page.findings);
        place = page.next;
        if place.is_none() {
            return Ok(findings);
        }
    }
    panic!("the comparison does not end");
}

pub async fn verify(rig: &Rig, repair: bool) -> Vec<Finding> {
    compare(rig, repair, async |_, _| ()).await.unwrap()
}

fn assert_found(findings: &[Finding], expected: &[(u64, Damage)]) {
    let found: BTreeMap<_, _> = findings
        .iter()
        .map(|finding| (finding.id.clone(), finding.damage))
        .collect();
    assert_eq!(
        found,
        expected
            .iter()
            .map(|(n, damage)| (tipp_uuid(*n), *damage))
            .collect(),
        "{findings:#?}"
    );
    assert_eq!(findings.len(), expected.len());
}

async fn loaded(count: u64) -> Rig {
    let rig = Rig::new().await;
    rig.add_titles(0..count);
    rig.sync().await;
    tokio::time::sleep(MINUTE * 10).await;
    rig
}

async fn row(rig: &Rig, n: u64) -> Row {
    let key = Key::new(
        format!("record#{}", tipp_uuid(n)),
        rig.source(Titles).await.to_string(),
    );
    rig.table().get(&key).await.unwrap().unwrap()
}

async fn lose(rig: &Rig, n: u64) {
    rig.table()
        .write_many(vec![Write::Delete(row(rig, n).await.key)])
        .await
        .unwrap();
}

async fn falsify(rig: &Rig, n: u64, fact: &str, value: Value) {
    let row = row(rig, n).await;
    let mut facts: Value = row.document().unwrap();
    facts[fact] = value;
    rig.table()
        .put(row.with_text("doc", facts.to_string()))
        .await
        .unwrap();
}

async fn unlist(rig: &Rig, n: u64) {
    let table = rig.table();
    let feed = Query::partition(format!("feed#{}", rig.source(Titles).await));
    for row in table.rows(feed).try_collect::<Vec<_>>().await.unwrap() {
        let mut slots: Vec<Value> = row.document().unwrap();
        slots.retain(|slot| slot[1] != tipp_uuid(n));
        table.put(Row::of(row.key, &slots).unwrap()).await.unwrap();
    }
}

pub fn edit_quietly(rig: &Rig, n: u64) {
    let mut title = rig.gokb.record(Kind::Tipp, &tipp_uuid(n)).unwrap();
    title["name"] = "Edited under the old date".into();
    rig.gokb.put(Kind::Tipp, title);
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_damage_is_found_exactly_and_mended() {
    let rig = loaded(35).await;
    rig.gokb.wire().clear_log();
    assert_found(&verify(&rig, false).await, &[]);
    assert_eq!(
        rig.gokb.wire().requests().len(),
        5,
        "one page of packages, four of titles, and no look-up"
    );

    lose(&rig, 34).await;
    edit_quietly(&rig, 3);
    edit_quietly(&rig, 11);
    falsify(&rig, 11, "updated", json!("2099-01-01T00:00:00Z")).await;
    let other_body = row(&rig, 0).await.attributes["packed"].clone();
    rig.table()
        .put(row(&rig, 12).await.with("packed", other_body))
        .await
        .unwrap();
    rig.table()
        .put(
            row(&rig, 13)
                .await
                .with("packed", Attribute::Binary("rubbish".into())),
        )
        .await
        .unwrap();
    rig.table()
        .put(row(&rig, 14).await.with_text("doc", "rubbish"))
        .await
        .unwrap();
    unlist(&rig, 20).await;
    falsify(
        &rig,
        21,
        "position",
        row(&rig, 22).await.document::<Value>().unwrap()["position"].clone(),
    )
    .await;
    rig.gokb.expunge(Kind::Tipp, &tipp_uuid(25));
    let stale = [3, 11, 12, 13, 14].map(|n| (n, Stale));
    let damage = [
        &stale[..],
        &[(20, Missing), (21, Missing), (34, Missing), (25, Orphaned)],
    ]
    .concat();

    assert_found(&verify(&rig, false).await, &damage);
    let repaired = verify(&rig, true).await;
    assert_found(&repaired, &damage);
    assert!(repaired.iter().all(|finding| finding.repaired));
    assert_found(&verify(&rig, false).await, &[]);
    rig.assert_cached().await;

    let before = rig.requests(NORTH).len();
    rig.push.tick().await.unwrap();
    let (mut sent, mut expected) = (
        rig.requests(NORTH)[before..].concat(),
        titles([3, 11, 12, 13, 14, 20, 21, 34]),
    );
    sent.sort();
    expected.sort();
    assert_eq!(sent, expected);
    assert_eq!(
        rig.folio.titles(NORTH)[&tipp_uuid(11)]["title"],
        "Edited under the old date"
    );
    assert!(rig.folio.titles(NORTH).contains_key(&tipp_uuid(25)));
}

#[tokio::test(start_paused = true)]
async fn a_comparison_survives_an_expired_scroll_and_a_lost_page() {
    let rig = loaded(45).await;
    let damage = [5, 9, 15, 19, 25, 44].map(|n| (n, Missing));
    for (n, _) in damage {
        lose(&rig, n).await;
    }
    let expiring = compare(&rig, false, async |_, _| {
        tokio::time::sleep(MINUTE * 20).await
    });
    assert_found(&expiring.await.unwrap(), &damage);
    let interrupted = compare(&rig, false, async |call, place| {
        if call == 3 {
            let lost = rig
                .operations()
                .verify(&rig.world.run(), place.clone(), false)
                .await
                .unwrap();
            assert_eq!(lost.findings.len(), 2);
        }
    });
    assert_found(&interrupted.await.unwrap(), &damage);
}

#[tokio::test(start_paused = true)]
async fn changes_on_their_way_are_no_damage_and_are_not_undone() {
    let rig = loaded(25).await;
    rig.touch(1);
    assert_found(&verify(&rig, false).await, &[]);
    let overtaken = compare(&rig, true, async |call, _| {
        if call == 3 {
            rig.touch(20);
            rig.ingest.tick().await.unwrap();
        }
    });
    assert_found(&overtaken.await.unwrap(), &[]);
    rig.assert_cached().await;

    tokio::time::sleep(MINUTE * 7 * 60).await;
    let overdue = verify(&rig, true).await;
    assert_found(&overdue, &[(1, Missing), (20, Missing)]);
    assert!(!overdue[0].repaired && overdue[0].note.starts_with("KB_TIPP:north_PCI"));
    rig.push.tick().await.unwrap();
    assert_found(&verify(&rig, false).await, &[]);
}

#[tokio::test(start_paused = true)]
async fn a_gokb_that_has_lost_its_index_does_not_empty_the_cache() {
    let rig = loaded(12).await;
    (2..12).for_each(|n| rig.gokb.expunge(Kind::Tipp, &tipp_uuid(n)));
    let kept = verify(&rig, true).await;
    assert!(kept.len() == 10 && kept.iter().all(|finding| !finding.repaired));
    (0..2).for_each(|n| rig.gokb.expunge(Kind::Tipp, &tipp_uuid(n)));
    assert!(
        compare(&rig, true, async |_, _| ())
            .await
            .unwrap_err()
            .reason
            .contains("finds no record of KB_TIPP")
    );
    rig.add_titles(0..12);
    rig.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn impossible_pointers_are_reset_and_what_they_hid_is_sent() {
    let rig = loaded(5).await;
    let cursor = push::cursor(rig.table(), rig.task(NORTH, Titles).await);
    let future = Position::at(rig.world.clock.now() + MINUTE * 24 * 60);
    let sent = rig.pointers().await;
    for pointers in [
        push::Pointers::at(future),
        push::Pointers {
            foot: future,
            ..sent
        },
    ] {
        let corrupted = cursor.overrule(|progress| {
            progress.lane.pointers = pointers;
            Ok(())
        });
        corrupted.await.unwrap();
        rig.touch(2);
        rig.ingest.tick().await.unwrap();
        tokio::time::sleep(MINUTE * 7 * 60).await;
        let found = verify(&rig, true).await;
        assert_eq!(
            Vec::from_iter(found.iter().map(|one| (&*one.id, one.repaired))),
            [("KB_TIPP:north_PCI", true)]
        );
        assert_found(&verify(&rig, false).await, &[]);
        rig.push.tick().await.unwrap();
        rig.assert_in_step(NORTH, &[]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn repair_writes_only_once_ingest_has_let_go() {
    let rig = loaded(5).await;
    lose(&rig, 2).await;
    let (run, before) = (rig.world.run(), rig.ingested().await);
    let lease = ingest::cursor(rig.table(), rig.source(Titles).await)
        .lease(&run)
        .await
        .unwrap()
        .unwrap();
    let ingesting = async {
        tokio::time::sleep(MINUTE).await;
        assert_eq!(rig.ingested().await, before);
        lease.release(&run, &Ok(())).await.unwrap();
    };
    assert_found(
        &tokio::join!(verify(&rig, true), ingesting).0,
        &[(2, Missing)],
    );
    rig.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn a_repair_never_puts_gokbs_slow_answer_over_what_ingest_has_stored_since() {
    let rig = Rig::new().await;
    rig.add_titles(0..1);
    rig.sync().await;
    edit_quietly(&rig, 0);
    let slow = axum::middleware::from_fn(
        async |request: axum::extract::Request, next: axum::middleware::Next| {
            let is_look_up = request
                .uri()
                .query()
                .is_some_and(|query| query.contains("uuid="));
            let response = next.run(request).await;
            tokio::time::sleep(MINUTE * u32::from(is_look_up)).await;
            response
        },
    );
    rig.world
        .aws
        .network
        .plug("gokb", rig.gokb.router().layer(slow));
    let meanwhile = async {
        tokio::time::sleep(MINUTE / 2).await;
        rig.touch(0);
        rig.ingest.tick().await.unwrap();
    };
    assert_found(&tokio::join!(verify(&rig, true), meanwhile).0, &[]);
    rig.assert_cached().await;
}
