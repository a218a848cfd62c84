//! What the operator sees and does.

use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use serde_json::json;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::operations::{Installation, Operations};
use shelfstream_delivery::parking::Parked;
use shelfstream_harness::kbart::{SETTINGS, TIED, file};
use shelfstream_harness::world::World;
use shelfstream_kbart::operations::{start, watch};
use shelfstream_standins::Fault;

use crate::kafka::{deliver, record};
use crate::library::{FILE, Library, wait};

fn operator(library: &Library, settings: &[(&str, &str)]) -> Box<dyn Operations> {
    let settings = World::settings("kbart", &[&SETTINGS[..], settings].concat());
    let functions = ["kbart-intake", "kbart-matcher", "kbart-publisher"].map(|name| (name.into(), settings.clone()));
    start(&Installation(functions.into()), &library.world.aws).unwrap()
}

async fn trace(library: &Library, id: &str) -> Vec<String> {
    let sightings = operator(library, &[]).trace(&library.world.run(), id).await.unwrap();
    sightings.into_iter().map(|sighting| sighting.says).collect()
}

fn batch(lines: &[Bytes]) -> Vec<Message> {
    lines.iter().zip(1..).map(|(data, n): (_, u32)| Message { sequence: n.to_string(), data: data.clone() }).collect()
}

#[track_caller]
fn assert_read_only(library: &Library) {
    let calls = library.world.aws.take_calls();
    assert!(!calls.is_empty());
    for call in calls {
        assert!(call.resource == "kbart" && ["GetItem", "Query"].contains(&call.action), "{}", call.action);
    }
}

#[tokio::test(start_paused = true)]
async fn status_gives_the_oldest_unfinished_file_and_the_ten_latest() {
    let library = Library::new(&[]).await;
    let watch = watch(&[("TABLE", "kbart"), ("BUCKET", "kbart")].into_iter().collect(), &library.world.aws).unwrap();
    for _ in 0..9 {
        library.load(FILE, file([1, 9])).await;
    }
    library.load(FILE, file([TIED])).await;
    assert_eq!(watch.status(&library.world.run()).await.unwrap().lag_seconds, None);
    for _ in 0..2 {
        library.upload(FILE, file(0..3)).await;
        wait(100).await;
    }
    library.world.aws.take_calls();
    let status = watch.status(&library.world.run()).await.unwrap();
    assert_read_only(&library);
    assert_eq!(status.lag_seconds, Some(201));
    let states: Vec<&str> = status.recent.iter().map(|file| &*file.state).collect();
    assert_eq!(states, [&["matching", "matching", "blocked"][..], &["published"; 7]].concat());
    assert_eq!(status.recent[3].note, "lines: 2, with a PPN: 1, input errors: 0, search errors: 0");
}

#[tokio::test(start_paused = true)]
async fn a_trace_follows_each_upload_and_finds_a_line_by_its_place_in_the_file() {
    let library = Library::new(&[]).await;
    library.load(FILE, file([0, TIED])).await;
    library.load(&FILE.replace(".tsv", ".txt"), file(0..8).replace('\n', "\n\n")).await;
    let uploads = trace(&library, FILE).await;
    assert!(uploads[0].starts_with("published. lines: 8") && uploads[0].contains("s3://reports/DEMO_"), "{uploads:?}");
    assert!(uploads.len() == 2 && uploads[1].starts_with("blocked. search errors: 1"), "{uploads:?}");
    for n in 0..8 {
        let number = 3 + 2 * n;
        let says = trace(&library, &format!("{FILE}:{number}")).await.remove(0);
        assert_eq!(says, format!("line {number}, \"Traité des essais {n}\": PPN 10000000{n}. Published"));
        assert!(trace(&library, &format!("{FILE}:{}", number + 1)).await[0].contains("has no result"));
    }
    let tied = trace(&library, &format!("{FILE}:3")).await.remove(1);
    assert!(tied.contains("Search error: Plusieurs") && tied.ends_with("Not published. The file: blocked"), "{tied}");
    assert!(trace(&library, "other.tsv:2").await[0].starts_with("no file of that name"));
}

#[tokio::test(start_paused = true)]
async fn a_spilled_batch_completes_its_file_and_counts_once_unless_it_is_too_late() {
    for late in [false, true] {
        let library = Library::new(&[]).await;
        library.upload(FILE, file(0..10)).await;
        let lines = library.lines();
        library.deliver(&lines[..6]).await.unwrap();
        for seconds in [0, if late { 9 * 86_400 } else { 60 }] {
            wait(seconds).await;
            library.publisher.tick().await.unwrap();
        }
        let (run, spilled) = (library.world.run(), batch(&[&lines[4..], &["{".into()]].concat()));
        let retried = operator(&library, &[]).retry_batch(&run, "kbart-matcher", &spilled).await;
        library.deliver(&library.lines()[10..]).await.unwrap();
        library.publisher.tick().await.unwrap();
        assert_eq!(library.world.parked("kbart").await.len(), 1);
        if late {
            assert!(retried.unwrap_err().reason.contains("takes no more lines (abandoned)"));
        } else {
            retried.unwrap();
            assert_eq!((library.published().of("WithPpn", FILE).len(), library.published().repeats), (10, 0));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_parked_message_is_sent_again_only_if_the_matcher_can_use_it() {
    let library = Library::new(&[]).await;
    let (run, operator) = (library.world.run(), operator(&library, &[]));
    library.deliver(&["{".into(), r#"{"nbCurrentLines":0,"nbLinesTotal":1,"run":"other"}"#.into()]).await.unwrap();
    let parked = library.world.parked("kbart").await;
    for (parked, payload) in &parked {
        assert!(operator.retry(&run, parked, payload).await.unwrap_err().reason.contains("upload the file again"));
    }
    assert!(parked.len() == 2 && library.lines().is_empty());

    // As if an earlier release had parked messages that this one reads.
    deliver(&library, &[record(0, 1, 0), record(2, 3, 2)]).await;
    let from_kafka = Parked { stage: "matcher/kafka".into(), ..parked[0].0.clone() };
    operator.retry(&run, &from_kafka, record(1, 2, 1).to_string().as_bytes()).await.unwrap();
    operator.retry(&run, &parked[0].0, &library.lines()[0]).await.unwrap();
    library.drain().await;
    let published = library.published();
    assert_eq!((library.lines().len(), published.of("WithPpn", FILE).len(), published.repeats), (2, 3, 0));
}

#[tokio::test(start_paused = true)]
async fn the_doctor_names_what_is_wrong_and_changes_nothing() {
    let library = Library::new(&[]).await;
    let ailing = async |settings: &[(&str, &str)]| -> Vec<String> {
        library.world.aws.take_calls();
        let checks = operator(&library, settings).doctor(&library.world.run()).await;
        assert_read_only(&library);
        checks.into_iter().filter(|check| check.problem.is_some()).map(|check| check.what).collect()
    };
    assert_eq!(ailing(&[]).await, [""; 0]);
    library.load(FILE, file([1])).await;
    for (path, what) in ["onlineId2ppn", "printId2ppn", "doi2ppn", "dat2ppn"]
        .map(|name| (name, name))
        .into_iter()
        .chain([(".xml", "records")])
    {
        library.sudoc.wire().fail_next(usize::MAX, path, Fault::status(404));
        assert_eq!(ailing(&[]).await, [format!("Sudoc's {what}")]);
        library.sudoc.wire().heal();
    }
    let look_up = post(async |Path(subject): Path<String>| {
        (if subject.contains("bypass") { StatusCode::NOT_FOUND } else { StatusCode::OK }, Json(json!({"id": 1})))
    });
    library.world.aws.network.plug("registry", Router::new().route("/subjects/{subject}", look_up));
    library.store.remove_provider("DEMO").await.unwrap();
    assert_eq!(
        ailing(&[("SCHEMA_REGISTRY_URL", "http://registry")]).await,
        ["the schema registry's bacon.kbart.bypass.toload-value", "KBART providers"]
    );
}
