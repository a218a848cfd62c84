//! Damage done behind the pipeline's back.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde_json::{Value, json};
use shelfstream_delivery::Fault;
use shelfstream_delivery::operations::Finding;
use shelfstream_delivery::operations::Mismatch::{self, Missing, Orphaned, Stale};
use shelfstream_delivery::table::{Attribute, Key, Query, Row, Write};
use shelfstream_pushkb::config::Kind::Titles;
use shelfstream_pushkb::position::Position;
use shelfstream_pushkb::{ingest, push};
use shelfstream_standins::gokb::{Kind, tipp_uuid};

use crate::fixture::{Fixture, MINUTE, NORTH, titles};

/// A whole comparison. `between` is given the number of each call and the place before it.
async fn compare(
    fixture: &Fixture,
    repair: bool,
    between: impl AsyncFn(usize, &Option<Value>),
) -> Result<Vec<Finding>, Fault> {
    let mut place = None;
    let mut findings = Vec::new();
    for call in 0..100 {
        between(call, &place).await;
        let page = fixture
            .operations()
            .verify(&fixture.world.invocation(), place, repair)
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

pub async fn verify(fixture: &Fixture, repair: bool) -> Vec<Finding> {
    compare(fixture, repair, async |_, _| ()).await.unwrap()
}

fn assert_found(findings: &[Finding], expected: &[(u64, Mismatch)]) {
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

async fn loaded(count: u64) -> Fixture {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..count);
    fixture.sync().await;
    tokio::time::sleep(MINUTE * 10).await;
    fixture
}

async fn row(fixture: &Fixture, n: u64) -> Row {
    let key = Key::new(
        format!("record#{}", tipp_uuid(n)),
        fixture.source(Titles).await.to_string(),
    );
    fixture.table().get(&key).await.unwrap().unwrap()
}

async fn lose(fixture: &Fixture, n: u64) {
    fixture
        .table()
        .write_many(vec![Write::Delete(row(fixture, n).await.key)])
        .await
        .unwrap();
}

async fn falsify(fixture: &Fixture, n: u64, fact: &str, value: Value) {
    let row = row(fixture, n).await;
    let mut facts: Value = row.document().unwrap();
    facts[fact] = value;
    fixture
        .table()
        .put(row.with_text("doc", facts.to_string()))
        .await
        .unwrap();
}

async fn unlist(fixture: &Fixture, n: u64) {
    let table = fixture.table();
    let feed = Query::partition(format!("feed#{}", fixture.source(Titles).await));
    for row in table.rows(feed).try_collect::<Vec<_>>().await.unwrap() {
        let mut slots: Vec<Value> = row.document().unwrap();
        slots.retain(|slot| slot[1] != tipp_uuid(n));
        table.put(Row::of(row.key, &slots).unwrap()).await.unwrap();
    }
}

pub fn edit_quietly(fixture: &Fixture, n: u64) {
    let mut title = fixture.gokb.record(Kind::Tipp, &tipp_uuid(n)).unwrap();
    title["name"] = "Edited under the old date".into();
    fixture.gokb.put(Kind::Tipp, title);
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_damage_is_found_exactly_and_mended() {
    let fixture = loaded(35).await;
    fixture.gokb.wire().clear_log();
    assert_found(&verify(&fixture, false).await, &[]);
    assert_eq!(
        fixture.gokb.wire().requests().len(),
        5,
        "one page of packages, four of titles, and no look-up"
    );

    lose(&fixture, 34).await;
    edit_quietly(&fixture, 3);
    edit_quietly(&fixture, 11);
    falsify(&fixture, 11, "updated", json!("2099-01-01T00:00:00Z")).await;
    let other_body = row(&fixture, 0).await.attributes["packed"].clone();
    fixture
        .table()
        .put(row(&fixture, 12).await.with("packed", other_body))
        .await
        .unwrap();
    fixture
        .table()
        .put(
            row(&fixture, 13)
                .await
                .with("packed", Attribute::Binary("rubbish".into())),
        )
        .await
        .unwrap();
    fixture
        .table()
        .put(row(&fixture, 14).await.with_text("doc", "rubbish"))
        .await
        .unwrap();
    unlist(&fixture, 20).await;
    falsify(
        &fixture,
        21,
        "position",
        row(&fixture, 22).await.document::<Value>().unwrap()["position"].clone(),
    )
    .await;
    fixture.gokb.expunge(Kind::Tipp, &tipp_uuid(25));
    let stale = [3, 11, 12, 13, 14].map(|n| (n, Stale));
    let damage = [
        &stale[..],
        &[(20, Missing), (21, Missing), (34, Missing), (25, Orphaned)],
    ]
    .concat();

    assert_found(&verify(&fixture, false).await, &damage);
    let repaired = verify(&fixture, true).await;
    assert_found(&repaired, &damage);
    assert!(repaired.iter().all(|finding| finding.repaired));
    assert_found(&verify(&fixture, false).await, &[]);
    fixture.assert_cached().await;

    let before = fixture.requests(NORTH).len();
    fixture.push.tick().await.unwrap();
    let mut sent = fixture.requests(NORTH)[before..].concat();
    let mut expected = titles([3, 11, 12, 13, 14, 20, 21, 34]);
    sent.sort();
    expected.sort();
    assert_eq!(sent, expected);
    assert_eq!(
        fixture.folio.titles(NORTH)[&tipp_uuid(11)]["title"],
        "Edited under the old date"
    );
    assert!(fixture.folio.titles(NORTH).contains_key(&tipp_uuid(25)));
}

#[tokio::test(start_paused = true)]
async fn a_comparison_survives_an_expired_scroll_and_a_lost_page() {
    let fixture = loaded(45).await;
    let damage = [5, 9, 15, 19, 25, 44].map(|n| (n, Missing));
    for (n, _) in damage {
        lose(&fixture, n).await;
    }
    let expiring = compare(&fixture, false, async |_, _| {
        tokio::time::sleep(MINUTE * 20).await
    });
    assert_found(&expiring.await.unwrap(), &damage);
    let interrupted = compare(&fixture, false, async |call, place| {
        if call == 3 {
            let lost = fixture
                .operations()
                .verify(&fixture.world.invocation(), place.clone(), false)
                .await
                .unwrap();
            assert_eq!(lost.findings.len(), 2);
        }
    });
    assert_found(&interrupted.await.unwrap(), &damage);
}

#[tokio::test(start_paused = true)]
async fn changes_on_their_way_are_no_damage_and_are_not_undone() {
    let fixture = loaded(25).await;
    fixture.touch(1);
    assert_found(&verify(&fixture, false).await, &[]);
    let overtaken = compare(&fixture, true, async |call, _| {
        if call == 3 {
            fixture.touch(20);
            fixture.ingest.tick().await.unwrap();
        }
    });
    assert_found(&overtaken.await.unwrap(), &[]);
    fixture.assert_cached().await;

    tokio::time::sleep(MINUTE * 7 * 60).await;
    let overdue = verify(&fixture, true).await;
    assert_found(&overdue, &[(1, Missing), (20, Missing)]);
    assert!(!overdue[0].repaired && overdue[0].note.starts_with("KB_TIPP:north_PCI"));
    fixture.push.tick().await.unwrap();
    assert_found(&verify(&fixture, false).await, &[]);
}

#[tokio::test(start_paused = true)]
async fn a_gokb_that_has_lost_its_index_does_not_empty_the_cache() {
    let fixture = loaded(12).await;
    (2..12).for_each(|n| fixture.gokb.expunge(Kind::Tipp, &tipp_uuid(n)));
    let kept = verify(&fixture, true).await;
    assert!(kept.len() == 10 && kept.iter().all(|finding| !finding.repaired));
    (0..2).for_each(|n| fixture.gokb.expunge(Kind::Tipp, &tipp_uuid(n)));
    assert!(
        compare(&fixture, true, async |_, _| ())
            .await
            .unwrap_err()
            .reason
            .contains("finds no record of KB_TIPP")
    );
    fixture.add_titles(0..12);
    fixture.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn impossible_pointers_are_reset_and_what_they_hid_is_sent() {
    let fixture = loaded(5).await;
    let cursor = push::cursor(fixture.table(), fixture.task(NORTH, Titles).await);
    let future = Position::at(fixture.world.clock.now() + MINUTE * 24 * 60);
    let sent = fixture.pointers().await;
    for pointers in [
        push::Pointers::at(future),
        push::Pointers {
            foot: future,
            ..sent
        },
    ] {
        let corrupted = cursor.force_update(|progress| {
            progress.lane.pointers = pointers;
            Ok(())
        });
        corrupted.await.unwrap();
        fixture.touch(2);
        fixture.ingest.tick().await.unwrap();
        tokio::time::sleep(MINUTE * 7 * 60).await;
        let found = verify(&fixture, true).await;
        assert_eq!(
            Vec::from_iter(found.iter().map(|one| (&*one.id, one.repaired))),
            [("KB_TIPP:north_PCI", true)]
        );
        assert_found(&verify(&fixture, false).await, &[]);
        fixture.push.tick().await.unwrap();
        fixture.assert_in_step(NORTH, &[]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn repair_writes_only_once_ingest_has_let_go() {
    let fixture = loaded(5).await;
    lose(&fixture, 2).await;
    let invocation = fixture.world.invocation();
    let before = fixture.ingested().await;
    let lease = ingest::cursor(fixture.table(), fixture.source(Titles).await)
        .lease(&invocation)
        .await
        .unwrap()
        .unwrap();
    let ingesting = async {
        tokio::time::sleep(MINUTE).await;
        assert_eq!(fixture.ingested().await, before);
        lease.release(&invocation, &Ok(())).await.unwrap();
    };
    assert_found(
        &tokio::join!(verify(&fixture, true), ingesting).0,
        &[(2, Missing)],
    );
    fixture.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn a_repair_never_puts_gokbs_slow_answer_over_what_ingest_has_stored_since() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..1);
    fixture.sync().await;
    edit_quietly(&fixture, 0);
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
    fixture
        .world
        .aws
        .network
        .plug("gokb", fixture.gokb.router().layer(slow));
    let meanwhile = async {
        tokio::time::sleep(MINUTE / 2).await;
        fixture.touch(0);
        fixture.ingest.tick().await.unwrap();
    };
    assert_found(&tokio::join!(verify(&fixture, true), meanwhile).0, &[]);
    fixture.assert_cached().await;
}
