//! PPNs that are carried over from a package's previous version.

use serde_json::json;
use shelfstream_delivery::Backends;
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::table::{Key, Row, Write};
use shelfstream_harness::fixtures::kbart::{FILE, Fixture};
use shelfstream_harness::kbart::{SETTINGS, file};
use shelfstream_harness::memory::{Call, Mishap};
use shelfstream_kbart::matcher;

const NEXT: &str = "DEMO_GLOBAL_ALL_2027-01-01.tsv";

#[tokio::test(start_paused = true)]
async fn a_supplied_ppn_is_kept_and_an_earlier_one_is_reused_on_request() {
    for (reuse, first, asked) in [("true", "048897507", 1), ("false", "100000001", 3)] {
        let fixture = Fixture::new(&[("REUSE_PPNS", reuse)]).await;
        fixture
            .load(
                FILE,
                file([1]).replace("\tP\n", "\tP\t048897507\n")
                    + file([2, 3]).split_once('\n').unwrap().1,
            )
            .await;
        assert_eq!(fixture.sudoc.wire().count("9782000000001"), 0);
        fixture.sudoc.wire().clear_log();
        fixture
            .load(
                NEXT,
                file(1..4)
                    .replace("essais 3", "essais trois")
                    .replace("\tP\n", "\tF\n"),
            )
            .await;
        assert_eq!(
            (fixture.ppns(NEXT), fixture.sudoc.wire().count("Id2ppn")),
            (json!([first, "100000002", "100000003"]), asked)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn reuse_can_be_turned_on_between_versions_and_each_ppn_is_unpacked_once() {
    let fixture = Fixture::new(&[("BATCH_LINES", "2")]).await;
    fixture.load(FILE, file(0..6)).await;
    let reusing = fixture.world.deploy(
        matcher::start,
        "kbart",
        &[&SETTINGS[..], &[("REUSE_PPNS", "true")]].concat(),
    );
    fixture.upload(NEXT, file((0..6).rev())).await;
    fixture.sudoc.wire().clear_log();
    fixture.world.aws.take_calls();
    let unpacks =
        |call: &Call| call.action == "BatchWriteItem" && call.keys[0].starts_with("reuse#");
    let mut calls = 0;
    fixture.world.aws.intercept(move |call| {
        calls += usize::from(unpacks(call));
        (unpacks(call) && calls == 2).then_some(Mishap::Fail)
    });
    assert!(!fixture.world.pump("lines", &reusing, 2).await);
    assert!(fixture.world.pump("lines", &reusing, 2).await);
    fixture.publisher.tick().await.unwrap();
    assert_eq!(
        fixture.ppns(NEXT),
        json!(
            (0..6)
                .rev()
                .map(|n| format!("10000000{n}"))
                .collect::<Vec<_>>()
        )
    );
    // Three batches, and the attempt that failed.
    let unpacked = fixture
        .world
        .aws
        .take_calls()
        .iter()
        .filter(|call| unpacks(call))
        .count();
    assert_eq!((fixture.sudoc.wire().requests().len(), unpacked), (0, 4));
}

#[tokio::test(start_paused = true)]
async fn a_ppn_that_the_first_release_stored_is_reused() {
    let fixture = Fixture::new(&[("REUSE_PPNS", "true")]).await;
    fixture.upload(FILE, file([1])).await;
    let run = fixture.store.open_uploads().await.unwrap().remove(0).run;
    fixture.drain().await;
    let title = "Traité des essais 1||9782000000001|https://books.example/1|||Presses des essais|monograph|||2021-01-01";
    let hash = fingerprint(title.replace('|', "\0").as_bytes());
    let stored = Row::new(Key::new(
        format!("reuse#DEMO#GLOBAL_ALL#{}", &hash[..1]),
        hash,
    ))
    .with_text("doc", format!(r#"{{"run":"{run}","ppn":"048897507"}}"#));
    let writes = vec![
        Write::Delete(Key::new("offers#DEMO#GLOBAL_ALL", "0000000")),
        Write::Put(stored),
    ];
    fixture
        .world
        .aws
        .table("kbart")
        .write_many(writes)
        .await
        .unwrap();
    fixture.load(NEXT, file([1])).await;
    assert_eq!(fixture.ppns(NEXT), json!(["048897507"]));
}
