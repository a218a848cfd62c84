//! Records and cursors as the table holds them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;
use shelfstream_delivery::table::{Attribute, Key, Row};
use shelfstream_harness::corpus;
use shelfstream_pushkb::config::Kind::Titles;
use shelfstream_pushkb::position::Position;
use shelfstream_pushkb::{ingest, push};
use shelfstream_standins::gokb::Kind;

use crate::fixture::{Fixture, NORTH};

#[tokio::test(start_paused = true)]
async fn a_record_that_the_first_release_cached_is_sent_and_is_not_taken_for_changed() {
    const JSON: &str = r#"{"hostPlatformUrl":"https://example.org","lastUpdatedDisplay":"2026-03-09T12:00:00Z","name":"Released","publicationType":"Serial","tippPackageName":"P","tippPackageUuid":"p","url":"https://example.org/t","uuid":"t"}"#;
    const FACTS: &str = r#"{"position":16,"updated":"2026-03-09T12:00:00Z","hash":"096596a7408328bd387ff658eb2da844","bytes":215,"revised":false}"#;
    const BODY: &str = "KLUv/SDXtQQA0kkgIGBFnAODVF9uFjZrTLMobLlAauA3ScKExOsWD0QAAMIFA+9GpKvz2ZuTGAWhTgI0qTC7vvqmg6rgaYme\
        62zcMiS+etOYupo4u0IZXX2xFluLJYPFsA7COgrJSs4+5XJ0h6adjZmOuVd34BPoMpQBiiAscvdz9oUMBF+jc5WO77lABgBM\
        DQgaYJIBM6e8t0K2gaXM";

    let fixture = Fixture::new().await;
    let table = fixture.table();
    let source = fixture.source(Titles).await;
    let body = Attribute::Binary(BASE64_STANDARD.decode(BODY).unwrap().into());
    table
        .put(
            Row::new(Key::new("record#t", source.to_string()))
                .with_text("doc", FACTS)
                .with("body", body),
        )
        .await
        .unwrap();
    let feed = Row::new(Key::new(format!("feed#{source}"), "0000000000000000016"));
    table
        .put(feed.with_text("doc", r#"[[0,"t",null,null]]"#))
        .await
        .unwrap();
    fixture
        .gokb
        .put(Kind::Tipp, serde_json::from_str::<Value>(JSON).unwrap());
    fixture.sync().await;
    assert_eq!(fixture.folio.titles(NORTH)["t"]["title"], "Released");
    assert_eq!(
        ingest::cursor(table, source)
            .read()
            .await
            .unwrap()
            .state
            .extent
            .watermark,
        Position(16)
    );
}

#[tokio::test(start_paused = true)]
#[ignore = "needs SHELFSTREAM_CORPUS"]
async fn a_real_title_takes_one_write_unit_and_one_for_the_index() {
    let fixture = Fixture::new().await;
    fixture.ingest.tick().await.unwrap();
    let units = async || {
        fixture.world.aws.take_tally();
        fixture.ingest.tick().await.unwrap();
        fixture.world.aws.take_tally().write_units
    };
    let idle = units().await;
    let titles = corpus::list("pushkb/gokb_tipps.json");
    titles
        .iter()
        .for_each(|title| fixture.gokb.put(Kind::Tipp, title.clone()));
    assert_eq!(
        units().await - idle,
        titles.len() * 2 + 1,
        "the last is the feed's"
    );
    fixture.assert_cached().await;
}

#[tokio::test(start_paused = true)]
async fn a_task_cursor_that_an_earlier_release_left_in_a_stall_goes_on() {
    const CURSOR: &str = r#"{"state":{"lane":{"pointers":{"foot":16,"lastSent":16,"head":16},"headsTurn":true,"stall":{"low":17,"high":26,"since":"2026-03-10T11:00:00Z","waited":{"secs":300,"nanos":0},"limit":5},"takeover":null,"setAt":null},"replays":[],"turn":4,"paused":false,"witness":["t",16],"removals":null},"lease":null,"lastSuccess":null,"lastError":["2026-03-10T11:00:00Z","no reply within 300s"]}"#;

    let fixture = Fixture::new().await;
    let task = fixture.task(NORTH, Titles).await;
    let row = Row::new(Key::new(format!("cursor#task#{task}"), "-"));
    let row = row.with_text("doc", CURSOR).with_text("token", "1");
    fixture.table().put(row).await.unwrap();
    let state = push::cursor(fixture.table(), task)
        .read()
        .await
        .unwrap()
        .state;
    let mut expected = serde_json::from_str::<Value>(CURSOR).unwrap()["state"].take();
    expected["lane"].as_object_mut().unwrap().remove("stall");
    assert_eq!(serde_json::to_value(state).unwrap(), expected);

    fixture.add_titles(0..10);
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn a_source_cursor_without_a_page_size_goes_on() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..3);
    fixture.sync().await;
    let source = fixture.source(Titles).await;
    let key = Key::new(format!("cursor#source#{source}"), "-");
    let row = fixture.table().get(&key).await.unwrap().unwrap();
    let mut cursor: Value = row.document().unwrap();
    cursor["state"]
        .as_object_mut()
        .unwrap()
        .remove("pageSize")
        .unwrap();
    fixture
        .table()
        .put(row.with_text("doc", cursor.to_string()))
        .await
        .unwrap();
    fixture.add_titles(3..6);
    fixture.sync().await;
    fixture.assert_in_step(NORTH, &[]).await;
}
