//! ABES's own line messages.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::library::{FILE, Library};

const NOON: i64 = 1_773_144_000_000;

/// Line `index` of three, which is title `n`, produced `after` milliseconds past noon.
pub fn record(index: usize, n: usize, after: i64) -> Value {
    let line = json!({
        "nbCurrentLines": index, "nbLinesTotal": 3, "publication_title": "T", "publication_type": "monograph",
        "online_identifier": format!("9782{n:09}"), "date_last_issue_online": "2019", "bestPpn": null, "unknown": [1],
    });
    json!({
        "topic": "bacon.kbart.toload", "partition": index % 2, "offset": after, "timestamp": NOON + after, "headers": [],
        "key": BASE64_STANDARD.encode(format!("{FILE}_{}", index + 2)), "value": BASE64_STANDARD.encode(line.to_string()),
    })
}

pub async fn deliver(library: &Library, records: &[Value]) {
    let event = json!({"eventSource": "aws:kafka", "records": {"bacon.kbart.toload-0": records}});
    library.matcher.invoke(event).await.unwrap();
    library.publisher.tick().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_redelivery_is_not_a_new_upload_and_a_new_upload_is() {
    let library = Library::new(&[]).await;
    let first = [record(2, 3, 12), record(0, 1, 10), record(1, 2, 11)];
    for batch in [&first[..1], &first[..2], &first[..2]] {
        deliver(&library, batch).await;
    }
    assert!(library.notices().is_empty());
    deliver(&library, &first[2..]).await;
    deliver(&library, &first).await;
    assert_eq!(library.states(), ["published"]);
    assert_eq!(library.published().of("WithPpn", FILE)[0]["DATE_LAST_ISSUE_ONLINE"], "2019-12-31");

    let again = |after| (0..3).map(move |index| record(index, index + 11, after + index as i64));
    let mixed: Vec<Value> = again(5_000).chain(first).chain(again(9_000)).collect();
    for _ in 0..2 {
        deliver(&library, &mixed).await;
    }
    assert_eq!(library.states(), ["published"; 3]);
    assert!(library.report(".tsv").unwrap().ends_with("\t100000013\n"));
    assert!(library.store.open_uploads().await.unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn old_producers_keep_the_counters_in_headers() {
    let library = Library::new(&[]).await;
    let mut old = record(0, 1, 0);
    old["key"] = BASE64_STANDARD.encode(FILE).into();
    old["value"] = BASE64_STANDARD.encode(r#"{"publication_title":"T","bestPpn":"048897507"}"#).into();
    old["headers"] = json!([{"nbCurrentLines": b"0"}, {"nbLinesTotal": b"1"}]);
    deliver(&library, &[old]).await;
    assert_eq!(library.published().of("WithPpn", FILE)[0]["BEST_PPN"], "048897507");
}

#[tokio::test(start_paused = true)]
async fn a_bad_message_is_parked_and_blocks_its_file_even_when_it_comes_last() {
    let library = Library::new(&[]).await;
    deliver(&library, &[record(0, 1, 0), record(2, 3, 1)]).await;
    let mut bad = record(1, 2, 2);
    bad["value"] = BASE64_STANDARD.encode("{").into();
    deliver(&library, &[bad]).await;
    assert_eq!((library.states(), library.world.parked("kbart").await.len()), (vec!["blocked".into()], 1));
    assert!(library.published().lines.is_empty());
    assert!(library.report(".log").unwrap().contains("LINES OK : 2\nLINES WITH INPUT DATA ERRORS : 1\n"));
}

#[tokio::test(start_paused = true)]
async fn an_unknown_provider_is_refused_before_any_scoring_and_can_be_put_right_at_once() {
    let library = Library::new(&[]).await;
    let provider = library.store.provider("DEMO").await.unwrap().unwrap();
    assert!(library.store.remove_provider("DEMO").await.unwrap());
    for index in 0..3 {
        deliver(&library, &[record(index, 1, index as i64)]).await;
    }
    assert_eq!((library.states(), library.sudoc.wire().requests().len()), (vec!["refused".into()], 0));
    library.store.set_provider(&provider).await.unwrap();
    deliver(&library, &[record(2, 3, 60_000), record(0, 1, 60_001), record(1, 2, 60_002)]).await;
    assert_eq!(library.states(), ["refused", "published"]);
}

#[tokio::test(start_paused = true)]
async fn a_lagging_partition_does_not_mix_two_uploads() {
    for gap in [5_000, 3_600_000] {
        let old = [record(0, 1, 0), record(2, 3, 1), record(1, 2, 2)];
        let new = [record(0, 11, gap), record(2, 13, gap + 1), record(1, 12, gap + 2)];
        let library = Library::new(&[]).await;
        for batch in [&old[..2], &new[..2], &old[2..], &new[2..]] {
            deliver(&library, batch).await;
        }
        assert_eq!(library.states(), ["published"; 2]);
        let file = library.report(".tsv").unwrap();
        let ppns: Vec<_> = file.lines().skip(1).filter_map(|row| row.rsplit('\t').next()).collect();
        assert_eq!(ppns, ["100000011", "100000012", "100000013"]);
    }
}
