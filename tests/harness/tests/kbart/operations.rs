//! What the operator sees and does.

use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use serde_json::json;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::parking::Parked;
use shelfstream_harness::fixtures::kbart::{FILE, Fixture, wait};
use shelfstream_harness::kbart::{TIED, file};
use shelfstream_kbart::operations::watch;
use shelfstream_standins::Fault;

use crate::kafka::{deliver, record};

async fn trace(fixture: &Fixture, id: &str) -> Vec<String> {
    let traced = fixture
        .operations(&[])
        .trace(&fixture.world.invocation(), id)
        .await
        .unwrap();
    traced.into_iter().map(|traced| traced.says).collect()
}

fn batch(lines: &[Bytes]) -> Vec<Message> {
    lines
        .iter()
        .zip(1..)
        .map(|(data, n): (_, u32)| Message {
            sequence: n.to_string(),
            data: data.clone(),
        })
        .collect()
}

#[track_caller]
fn assert_read_only(fixture: &Fixture) {
    let calls = fixture.world.aws.take_calls();
    assert!(!calls.is_empty());
    for call in calls {
        assert!(
            call.resource == "kbart" && ["GetItem", "Query"].contains(&call.action),
            "{}",
            call.action
        );
    }
}

#[tokio::test(start_paused = true)]
async fn status_gives_the_oldest_unfinished_file_and_the_ten_latest() {
    let fixture = Fixture::new(&[]).await;
    let watch = watch(
        &[("TABLE", "kbart"), ("BUCKET", "kbart")]
            .into_iter()
            .collect(),
        &fixture.world.aws,
    )
    .unwrap();
    for _ in 0..9 {
        fixture.load(FILE, file([1, 9])).await;
    }
    fixture.load(FILE, file([TIED])).await;
    assert_eq!(
        watch
            .status(&fixture.world.invocation())
            .await
            .unwrap()
            .lag_seconds,
        None
    );
    for _ in 0..2 {
        fixture.upload(FILE, file(0..3)).await;
        wait(100).await;
    }
    fixture.world.aws.take_calls();
    let status = watch.status(&fixture.world.invocation()).await.unwrap();
    assert_read_only(&fixture);
    assert_eq!(status.lag_seconds, Some(201));
    let states: Vec<&str> = status.recent.iter().map(|file| &*file.state).collect();
    assert_eq!(
        states,
        [&["matching", "matching", "blocked"][..], &["published"; 7]].concat()
    );
    assert_eq!(
        status.recent[3].note,
        "lines: 2, with a PPN: 1, input errors: 0, search errors: 0"
    );
}

#[tokio::test(start_paused = true)]
async fn a_trace_follows_each_upload_and_finds_a_line_by_its_place_in_the_file() {
    let fixture = Fixture::new(&[]).await;
    fixture.load(FILE, file([0, TIED])).await;
    fixture
        .load(
            &FILE.replace(".tsv", ".txt"),
            file(0..8).replace('\n', "\n\n"),
        )
        .await;
    let uploads = trace(&fixture, FILE).await;
    assert!(
        uploads[0].starts_with("published. lines: 8") && uploads[0].contains("s3://reports/DEMO_"),
        "{uploads:?}"
    );
    assert!(
        uploads.len() == 2 && uploads[1].starts_with("blocked. search errors: 1"),
        "{uploads:?}"
    );
    for n in 0..8 {
        let number = 3 + 2 * n;
        let says = trace(&fixture, &format!("{FILE}:{number}")).await.remove(0);
        assert_eq!(
            says,
            format!("line {number}, \"Traité des essais {n}\": PPN 10000000{n}. Published")
        );
        assert!(
            trace(&fixture, &format!("{FILE}:{}", number + 1)).await[0].contains("has no result")
        );
    }
    let tied = trace(&fixture, &format!("{FILE}:3")).await.remove(1);
    assert!(
        tied.contains("Search error: Plusieurs")
            && tied.ends_with("Not published. The file: blocked"),
        "{tied}"
    );
    assert!(trace(&fixture, "other.tsv:2").await[0].starts_with("no file of that name"));
}

#[tokio::test(start_paused = true)]
async fn a_spilled_batch_completes_its_file_and_counts_once_unless_it_is_too_late() {
    for late in [false, true] {
        let fixture = Fixture::new(&[]).await;
        fixture.upload(FILE, file(0..10)).await;
        let lines = fixture.lines();
        fixture.deliver(&lines[..6]).await.unwrap();
        for seconds in [0, if late { 9 * 86_400 } else { 60 }] {
            wait(seconds).await;
            fixture.publisher.tick().await.unwrap();
        }
        let invocation = fixture.world.invocation();
        let spilled = batch(&[&lines[4..], &["{".into()]].concat());
        let retried = fixture
            .operations(&[])
            .retry_batch(&invocation, "kbart-matcher", &spilled)
            .await;
        fixture.deliver(&fixture.lines()[10..]).await.unwrap();
        fixture.publisher.tick().await.unwrap();
        assert_eq!(fixture.world.parked("kbart").await.len(), 1);
        if late {
            assert!(
                retried
                    .unwrap_err()
                    .reason
                    .contains("takes no more lines (abandoned)")
            );
        } else {
            retried.unwrap();
            assert_eq!(
                (
                    fixture.published().of("WithPpn", FILE).len(),
                    fixture.published().repeats
                ),
                (10, 0)
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_parked_message_is_sent_again_only_if_the_matcher_can_use_it() {
    let fixture = Fixture::new(&[]).await;
    let invocation = fixture.world.invocation();
    let operator = fixture.operations(&[]);
    fixture
        .deliver(&[
            "{".into(),
            r#"{"nbCurrentLines":0,"nbLinesTotal":1,"run":"other"}"#.into(),
        ])
        .await
        .unwrap();
    let parked = fixture.world.parked("kbart").await;
    for (parked, payload) in &parked {
        assert!(
            operator
                .retry(&invocation, parked, payload)
                .await
                .unwrap_err()
                .reason
                .contains("upload the file again")
        );
    }
    assert!(parked.len() == 2 && fixture.lines().is_empty());

    // As if an earlier release had parked messages that this one reads.
    deliver(&fixture, &[record(0, 1, 0), record(2, 3, 2)]).await;
    let from_kafka = Parked {
        stage: "matcher/kafka".into(),
        ..parked[0].0.clone()
    };
    operator
        .retry(
            &invocation,
            &from_kafka,
            record(1, 2, 1).to_string().as_bytes(),
        )
        .await
        .unwrap();
    operator
        .retry(&invocation, &parked[0].0, &fixture.lines()[0])
        .await
        .unwrap();
    fixture.drain().await;
    let published = fixture.published();
    assert_eq!(
        (
            fixture.lines().len(),
            published.of("WithPpn", FILE).len(),
            published.repeats
        ),
        (2, 3, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn the_doctor_names_what_is_wrong_and_changes_nothing() {
    let fixture = Fixture::new(&[]).await;
    let ailing = async |settings: &[(&str, &str)]| -> Vec<String> {
        fixture.world.aws.take_calls();
        let checks = fixture
            .operations(settings)
            .doctor(&fixture.world.invocation())
            .await;
        assert_read_only(&fixture);
        checks
            .into_iter()
            .filter(|check| check.problem.is_some())
            .map(|check| check.what)
            .collect()
    };
    assert_eq!(ailing(&[]).await, [""; 0]);
    fixture.load(FILE, file([1])).await;
    for (path, what) in ["onlineId2ppn", "printId2ppn", "doi2ppn", "dat2ppn"]
        .map(|name| (name, name))
        .into_iter()
        .chain([(".xml", "records")])
    {
        fixture
            .sudoc
            .wire()
            .fail_next(usize::MAX, path, Fault::status(404));
        assert_eq!(ailing(&[]).await, [format!("Sudoc's {what}")]);
        fixture.sudoc.wire().heal();
    }
    let look_up = post(async |Path(subject): Path<String>| {
        (
            if subject.contains("bypass") {
                StatusCode::NOT_FOUND
            } else {
                StatusCode::OK
            },
            Json(json!({"id": 1})),
        )
    });
    fixture.world.aws.network.plug(
        "registry",
        Router::new().route("/subjects/{subject}", look_up),
    );
    fixture.store.remove_provider("DEMO").await.unwrap();
    assert_eq!(
        ailing(&[("SCHEMA_REGISTRY_URL", "http://registry")]).await,
        [
            "the schema registry's bacon.kbart.bypass.toload-value",
            "KBART providers"
        ]
    );
}
