//! Whether a failure is held against a line, or against Sudoc.

use std::time::Duration;

use serde_json::json;
use shelfstream_delivery::Backends;
use shelfstream_delivery::cursor::Cursor;
use shelfstream_harness::fixtures::kbart::{FILE, Fixture};
use shelfstream_harness::kbart::file;
use shelfstream_standins::Fault;

const FORCED: &str = "DEMO_GLOBAL_ALL_2026-01-01_FORCE.tsv";
const ISBN_1: &str = "9782000000001";
/// A part of the path of each of Sudoc's addresses, and a title that is found through it.
const SERVICES: [(&str, usize); 5] = [
    ("onlineId2ppn", 2),
    ("printId2ppn", 7),
    ("doi2ppn", 5),
    ("dat2ppn", 6),
    (".xml", 4),
];

/// The ways in which a request can fail without the server saying that it is busy.
fn failures() -> Vec<Fault> {
    let statuses = [400, 403, 404, 408, 500, 502, 504].map(Fault::status);
    let others = [Fault::Hang, Fault::Drop, Fault::html(200, "<p>Sorry")];
    statuses.into_iter().chain(others).collect()
}

/// Whether the matcher gets through the lines that are waiting.
async fn matches(fixture: &Fixture) -> bool {
    fixture.world.pump("lines", &fixture.matcher, 500).await
}

/// For a record, that is the answer "no such record".
fn is_404_for_a_record(path: &str, fault: &Fault) -> bool {
    path.ends_with(".xml") && matches!(fault, Fault::Reply { status: 404, .. })
}

#[tokio::test(start_paused = true)]
async fn a_question_that_fails_for_good_is_held_against_its_line_only() {
    for fault in failures() {
        for (path, title) in [(ISBN_1, 1), ("100000004.xml", 4)] {
            if is_404_for_a_record(path, &fault) {
                continue;
            }
            let fixture = Fixture::with_titles(20, &[]).await;
            fixture
                .sudoc
                .wire()
                .fail_next(usize::MAX, path, fault.clone());
            fixture.load(FORCED, file([2, title, 14])).await;
            let expected = json!(["100000002", null, "100000014"]);
            assert_eq!(fixture.ppns(FORCED), expected, "{fault:?} for {path}");
            let errors = fixture.report(".bad").unwrap();
            assert_eq!(errors.matches("Échec de l'appel").count(), 1, "{errors}");
            assert!(errors.contains(path), "{errors}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_that_is_down_blames_no_line_and_gets_few_requests() {
    for fault in failures() {
        for (path, title) in SERVICES {
            if is_404_for_a_record(path, &fault) {
                continue;
            }
            let fixture = Fixture::with_titles(20, &[]).await;
            let wire = fixture.sudoc.wire();
            wire.fail_next(usize::MAX, path, fault.clone());
            fixture.upload(FILE, file([title])).await;
            fixture.deliver(&fixture.lines()).await.ok();
            let asked = wire.count(path);
            assert!(
                (1..=6).contains(&asked),
                "{asked} times {fault:?} from {path}"
            );
            assert!(!matches(&fixture).await, "{fault:?} from {path}");
            wire.heal();
            fixture.drain().await;
            assert_eq!(fixture.ppns(FILE), json!([format!("1{title:08}")]));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_404_is_no_match_only_while_another_record_is_served() {
    let fixture = Fixture::with_titles(30, &[]).await;
    let wire = fixture.sudoc.wire();
    fixture.load(FILE, file([4])).await;
    wire.fail_next(usize::MAX, ".xml", Fault::status(404));
    fixture.upload(FILE, file([14, 24])).await;
    assert!(!matches(&fixture).await);

    wire.heal();
    wire.fail_next(usize::MAX, "100000024.xml", Fault::status(404));
    fixture.drain().await;
    let report = fixture.report(".csv").unwrap();
    assert!(report.contains("100000014"), "{report}");
    assert_eq!(report.matches("Aucun ppn trouvé").count(), 1, "{report}");
    assert_eq!(fixture.states(), ["published", "published"]);
}

#[tokio::test(start_paused = true)]
async fn a_service_that_goes_down_again_after_the_first_canary_blames_no_line() {
    let fixture = Fixture::with_titles(20, &[]).await;
    let wire = fixture.sudoc.wire();
    let mut requests = 0;
    wire.intercept(move |_| {
        requests += 1;
        (requests != 6).then(|| Fault::status(502))
    });
    fixture.upload(FILE, file([1])).await;
    assert!(!matches(&fixture).await);
    assert!(
        !wire.requests()[5].path.contains(ISBN_1),
        "the sixth is the canary"
    );
    wire.heal();
    fixture.drain().await;
    assert_eq!(fixture.ppns(FILE), json!(["100000001"]));
}

#[tokio::test(start_paused = true)]
async fn a_question_that_passes_after_the_canary_has_its_answer() {
    let fixture = Fixture::with_titles(20, &[]).await;
    fixture
        .sudoc
        .wire()
        .fail_next(9, ISBN_1, Fault::status(502));
    fixture.load(FILE, file([1])).await;
    assert_eq!(fixture.ppns(FILE), json!(["100000001"]));
}

#[tokio::test(start_paused = true)]
async fn time_that_runs_out_on_a_hang_is_a_fault_and_not_a_pause() {
    // In the first attempts, in the second ones, and just after them.
    for seconds in [20, 45, 56] {
        let fixture = Fixture::with_titles(20, &[]).await;
        fixture
            .sudoc
            .wire()
            .fail_next(usize::MAX, ISBN_1, Fault::Hang);
        fixture.upload(FILE, file([1])).await;
        let hurried = fixture.matcher.with_timeout(Duration::from_secs(seconds));
        assert!(!fixture.world.pump("lines", &hurried, 500).await);
        let permit = Cursor::<()>::new(fixture.world.aws.table("kbart"), "sudoc#files#0");
        let (_, reason) = permit.read().await.unwrap().last_error.unwrap();
        assert!(reason.contains("no reply within"), "{seconds}: {reason}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_time_out_is_a_setting() {
    let fixture = Fixture::with_titles(20, &[("SUDOC_TIMEOUT_SECONDS", "30")]).await;
    fixture.sudoc.wire().set_latency(Duration::from_secs(20));
    fixture.load(FILE, file([1])).await;
    assert_eq!(fixture.ppns(FILE), json!(["100000001"]));
}
