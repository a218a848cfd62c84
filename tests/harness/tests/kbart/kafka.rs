//! ABES's own line messages.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use shelfstream_delivery::Edges;
use shelfstream_delivery::table::{Key, Row};
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::rigs::kbart::{FILE, Rig, kafka_event, kafka_record, wait};

const NOON: i64 = 1_773_144_000_000;

/// Line `index` of three, which is title `n`, produced `after` milliseconds past noon.
pub fn record(index: usize, n: usize, after: i64) -> Value {
    let line = json!({
        "nbCurrentLines": index, "nbLinesTotal": 3, "publication_title": "T", "publication_type": "monograph",
        "online_identifier": format!("9782{n:09}"), "date_last_issue_online": "2019", "bestPpn": null, "unknown": [1],
    });
    kafka_record(FILE, index, NOON + after, &line)
}

pub async fn deliver(rig: &Rig, records: &[Value]) {
    rig.matcher.invoke(kafka_event(records)).await.unwrap();
    rig.publisher.tick().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_redelivery_is_not_a_new_upload_and_a_new_upload_is() {
    let rig = Rig::new(&[]).await;
    let first = [record(2, 3, 12), record(0, 1, 10), record(1, 2, 11)];
    for batch in [&first[..1], &first[..2], &first[..2]] {
        deliver(&rig, batch).await;
    }
    assert!(rig.notices().is_empty());
    deliver(&rig, &first[2..]).await;
    deliver(&rig, &first).await;
    assert_eq!(rig.states(), ["published"]);
    assert_eq!(
        rig.published().of("WithPpn", FILE)[0]["DATE_LAST_ISSUE_ONLINE"],
        "2019-12-31"
    );

    let again = |after| (0..3).map(move |index| record(index, index + 11, after + index as i64));
    let mixed: Vec<Value> = again(5_000).chain(first).chain(again(9_000)).collect();
    for _ in 0..2 {
        deliver(&rig, &mixed).await;
    }
    assert_eq!(rig.states(), ["published"; 3]);
    assert!(rig.report(".tsv").unwrap().ends_with("\t100000013\n"));
    assert!(rig.store.open_uploads().await.unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn old_producers_keep_the_counters_in_headers() {
    let rig = Rig::new(&[]).await;
    let mut old = record(0, 1, 0);
    old["key"] = BASE64_STANDARD.encode(FILE).into();
    old["value"] = BASE64_STANDARD
        .encode(r#"{"publication_title":"T","bestPpn":"048897507"}"#)
        .into();
    old["headers"] = json!([{"nbCurrentLines": b"0"}, {"nbLinesTotal": b"1"}]);
    deliver(&rig, &[old]).await;
    assert_eq!(
        rig.published().of("WithPpn", FILE)[0]["BEST_PPN"],
        "048897507"
    );
}

#[tokio::test(start_paused = true)]
async fn a_bad_message_is_parked_and_blocks_its_file_even_when_it_comes_last() {
    let rig = Rig::new(&[]).await;
    deliver(&rig, &[record(0, 1, 0), record(2, 3, 1)]).await;
    let mut bad = record(1, 2, 2);
    bad["value"] = BASE64_STANDARD.encode("{").into();
    deliver(&rig, &[bad]).await;
    assert_eq!(
        (rig.states(), rig.world.parked("kbart").await.len()),
        (vec!["blocked".into()], 1)
    );
    assert!(rig.published().lines.is_empty());
    assert!(
        rig.report(".log")
            .unwrap()
            .contains("LINES OK : 2\nLINES WITH INPUT DATA ERRORS : 1\n")
    );
}

#[tokio::test(start_paused = true)]
async fn an_unknown_provider_is_refused_before_any_scoring_and_can_be_put_right_at_once() {
    let rig = Rig::new(&[]).await;
    let provider = rig.store.provider("DEMO").await.unwrap().unwrap();
    assert!(rig.store.remove_provider("DEMO").await.unwrap());
    for index in 0..3 {
        deliver(&rig, &[record(index, 1, index as i64)]).await;
    }
    assert_eq!(
        (rig.states(), rig.sudoc.wire().requests().len()),
        (vec!["refused".into()], 0)
    );
    rig.store.set_provider(&provider).await.unwrap();
    deliver(
        &rig,
        &[
            record(2, 3, 60_000),
            record(0, 1, 60_001),
            record(1, 2, 60_002),
        ],
    )
    .await;
    assert_eq!(rig.states(), ["refused", "published"]);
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
        let rig = Rig::new(&[]).await;
        for batch in [&old[..2], &new[..2], &old[2..], &new[2..]] {
            deliver(&rig, batch).await;
        }
        assert_eq!(rig.states(), ["published"; 2]);
        let file = rig.report(".tsv").unwrap();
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
        let (rig, mut calls) = (Rig::with_titles(4, &[]).await, 0);
        rig.world.aws.intercept(move |_| {
            calls += 1;
            (calls == victim / 2 + 1).then_some([Mishap::Fail, Mishap::FailAfter][victim % 2])
        });
        rig.world.aws.take_calls();
        let even = [record(0, 1, 0), record(2, 3, 2)];
        rig.matcher.invoke(kafka_event(&even)).await.ok();
        if rig.world.aws.take_calls().len() <= victim / 2 {
            assert!(victim > 20);
            return;
        }
        wait(1_000).await;
        deliver(&rig, &[record(1, 2, 1)]).await;
        deliver(&rig, &even).await;
        assert_eq!(rig.states(), ["published"], "{victim}");
        assert!(
            rig.store.open_uploads().await.unwrap().is_empty(),
            "{victim}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_the_first_release_began_is_finished() {
    let rig = Rig::new(&[]).await;
    deliver(&rig, &[record(0, 1, 0)]).await;
    let run = rig.store.open_uploads().await.unwrap().remove(0).run;
    let spans = format!(r#"[{{"run":"{run}","total":3,"first":{NOON},"last":{NOON}}}]"#);
    rig.world
        .aws
        .table("kbart")
        .put(Row::new(Key::new("kafka", FILE)).with_text("doc", spans))
        .await
        .unwrap();
    deliver(&rig, &[record(1, 2, 1), record(2, 3, 2)]).await;
    assert_eq!(rig.states(), ["published"]);
}
