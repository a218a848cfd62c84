//! ABES's own line messages.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_delivery::table::{Key, Row};
use shelfstream_harness::fixtures::kbart::{FILE, Fixture, kafka_event, kafka_record, wait};
use shelfstream_harness::memory::Mishap;

const NOON: i64 = 1_773_144_000_000;

/// Line `index` of three, which is title `n`, produced `after` milliseconds past noon.
pub fn record(index: usize, n: usize, after: i64) -> Value {
    let line = json!({
        "nbCurrentLines": index, "nbLinesTotal": 3, "publication_title": "T", "publication_type": "monograph",
        "online_identifier": format!("9782{n:09}"), "date_last_issue_online": "2019", "bestPpn": null, "unknown": [1],
    });
    kafka_record(FILE, index, NOON + after, &line)
}

pub async fn deliver(fixture: &Fixture, records: &[Value]) {
    fixture.matcher.invoke(kafka_event(records)).await.unwrap();
    fixture.publisher.tick().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_redelivery_is_not_a_new_upload_and_a_new_upload_is() {
    let fixture = Fixture::new(&[]).await;
    let first = [record(2, 3, 12), record(0, 1, 10), record(1, 2, 11)];
    for batch in [&first[..1], &first[..2], &first[..2]] {
        deliver(&fixture, batch).await;
    }
    assert!(fixture.notices().is_empty());
    deliver(&fixture, &first[2..]).await;
    deliver(&fixture, &first).await;
    assert_eq!(fixture.states(), ["published"]);
    assert_eq!(
        fixture.published().of("WithPpn", FILE)[0]["DATE_LAST_ISSUE_ONLINE"],
        "2019-12-31"
    );

    let again = |after| (0..3).map(move |index| record(index, index + 11, after + index as i64));
    let mixed: Vec<Value> = again(5_000).chain(first).chain(again(9_000)).collect();
    for _ in 0..2 {
        deliver(&fixture, &mixed).await;
    }
    assert_eq!(fixture.states(), ["published"; 3]);
    assert!(fixture.report(".tsv").unwrap().ends_with("\t100000013\n"));
    assert!(fixture.store.open_uploads().await.unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn old_producers_keep_the_counters_in_headers() {
    let fixture = Fixture::new(&[]).await;
    let mut old = record(0, 1, 0);
    old["key"] = BASE64_STANDARD.encode(FILE).into();
    old["value"] = BASE64_STANDARD
        .encode(r#"{"publication_title":"T","bestPpn":"048897507"}"#)
        .into();
    old["headers"] = json!([{"nbCurrentLines": b"0"}, {"nbLinesTotal": b"1"}]);
    deliver(&fixture, &[old]).await;
    assert_eq!(
        fixture.published().of("WithPpn", FILE)[0]["BEST_PPN"],
        "048897507"
    );
}

#[tokio::test(start_paused = true)]
async fn a_bad_message_is_parked_and_blocks_its_file_even_when_it_comes_last() {
    let fixture = Fixture::new(&[]).await;
    deliver(&fixture, &[record(0, 1, 0), record(2, 3, 1)]).await;
    let mut bad = record(1, 2, 2);
    bad["value"] = BASE64_STANDARD.encode("{").into();
    deliver(&fixture, &[bad]).await;
    assert_eq!(
        (fixture.states(), fixture.world.parked("kbart").await.len()),
        (vec!["blocked".into()], 1)
    );
    assert!(fixture.published().lines.is_empty());
    assert!(
        fixture
            .report(".log")
            .unwrap()
            .contains("LINES OK : 2\nLINES WITH INPUT DATA ERRORS : 1\n")
    );
}

#[tokio::test(start_paused = true)]
async fn an_unknown_provider_is_refused_before_any_scoring_and_can_be_put_right_at_once() {
    let fixture = Fixture::new(&[]).await;
    let provider = fixture.store.provider("DEMO").await.unwrap().unwrap();
    assert!(fixture.store.remove_provider("DEMO").await.unwrap());
    for index in 0..3 {
        deliver(&fixture, &[record(index, 1, index as i64)]).await;
    }
    assert_eq!(
        (fixture.states(), fixture.sudoc.wire().requests().len()),
        (vec!["refused".into()], 0)
    );
    fixture.store.set_provider(&provider).await.unwrap();
    deliver(
        &fixture,
        &[
            record(2, 3, 60_000),
            record(0, 1, 60_001),
            record(1, 2, 60_002),
        ],
    )
    .await;
    assert_eq!(fixture.states(), ["refused", "published"]);
}

#[tokio::test(start_paused = true)]
async fn a_lagging_partition_does_not_mix_two_uploads() {
    for gap in [5_000, 3_600_000] {
        let old = [record(0, 1, 0), record(2, 3, 1), record(1, 2, 2)];
        let new = [
            record(0, 11, gap),
            record(2, 13, gap + 1),
            record(1, 12, gap + 2),
        ];
        let fixture = Fixture::new(&[]).await;
        for batch in [&old[..2], &new[..2], &old[2..], &new[2..]] {
            deliver(&fixture, batch).await;
        }
        assert_eq!(fixture.states(), ["published"; 2]);
        let file = fixture.report(".tsv").unwrap();
        let ppns: Vec<_> = file
            .lines()
            .skip(1)
            .filter_map(|row| row.rsplit('\t').next())
            .collect();
        assert_eq!(ppns, ["100000011", "100000012", "100000013"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_mishap_in_one_partitions_batch_does_not_make_two_runs_of_an_upload() {
    for victim in 0.. {
        let fixture = Fixture::with_titles(4, &[]).await;
        let mut calls = 0;
        fixture.world.aws.intercept(move |_| {
            calls += 1;
            (calls == victim / 2 + 1).then_some([Mishap::Fail, Mishap::FailAfter][victim % 2])
        });
        fixture.world.aws.take_calls();
        let even = [record(0, 1, 0), record(2, 3, 2)];
        fixture.matcher.invoke(kafka_event(&even)).await.ok();
        if fixture.world.aws.take_calls().len() <= victim / 2 {
            assert!(victim > 20);
            return;
        }
        wait(1_000).await;
        deliver(&fixture, &[record(1, 2, 1)]).await;
        deliver(&fixture, &even).await;
        assert_eq!(fixture.states(), ["published"], "{victim}");
        assert!(
            fixture.store.open_uploads().await.unwrap().is_empty(),
            "{victim}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_the_first_release_began_is_finished() {
    let fixture = Fixture::new(&[]).await;
    deliver(&fixture, &[record(0, 1, 0)]).await;
    let run = fixture.store.open_uploads().await.unwrap().remove(0).run;
    let spans = format!(r#"[{{"run":"{run}","total":3,"first":{NOON},"last":{NOON}}}]"#);
    fixture
        .world
        .aws
        .table("kbart")
        .put(Row::new(Key::new("kafka", FILE)).with_text("doc", spans))
        .await
        .unwrap();
    deliver(&fixture, &[record(1, 2, 1), record(2, 3, 2)]).await;
    assert_eq!(fixture.states(), ["published"]);
}
