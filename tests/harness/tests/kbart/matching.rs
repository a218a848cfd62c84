//! The matcher's dealings with Sudoc.

use std::time::Duration;

use futures::future::join_all;
use serde_json::json;
use shelfstream_harness::events;
use shelfstream_harness::kbart::{SETTINGS, TIED, file};
use shelfstream_kbart::matcher;
use shelfstream_standins::Fault;

use crate::library::{FILE, Library};

fn ppns(library: &Library, file: &str) -> serde_json::Value {
    library.published().of("WithPpn", file).iter().map(|line| line["BEST_PPN"].clone()).collect()
}

#[tokio::test(start_paused = true)]
async fn no_kind_of_outage_becomes_a_verdict() {
    let faults = [
        Fault::status(503),
        Fault::status(500),
        Fault::status(404),
        Fault::html(200, "<html/>"),
        Fault::empty_200(),
        Fault::Drop,
        Fault::Hang,
    ];
    let everywhere = faults.iter().map(|fault| Some(("", fault.clone())));
    let of_records = faults
        .iter()
        .filter(|fault| !matches!(fault, Fault::Reply { status: 404, .. }))
        .map(|fault| Some((".xml", fault.clone())));
    for fault in everywhere.chain(of_records).chain([Some(("dat2ppn", Fault::status(500))), None]) {
        let library = Library::new(&[]).await;
        match fault.clone() {
            Some((path, fault)) => library.sudoc.wire().fail_next(usize::MAX, path, fault),
            None => library.sudoc.set_database_down(true),
        }
        library.upload(FILE, file([1, 4, 6])).await;
        assert!(!library.world.pump("lines", &library.matcher, 500).await, "{fault:?}");
        library.publisher.tick().await.unwrap();
        assert!(library.notices().is_empty());
        library.sudoc.wire().heal();
        library.sudoc.set_database_down(false);
        library.drain().await;
        assert_eq!(ppns(&library, FILE), json!(["100000001", "100000004", "100000006"]), "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_line_that_sudoc_alone_fails_on_is_an_error_and_holds_nothing_up() {
    let library = Library::new(&[]).await;
    library.sudoc.wire().fail_next(usize::MAX, "9782000000002", Fault::status(500));
    let text = file(1..4).replace("9782000000003", "n/a");
    library.load(FILE, text.clone()).await;
    let errors = library.report(".bad").unwrap();
    assert!(errors.contains("HTTP 500") && errors.contains("Le format de l'ISBN n/a est incorrect"), "{errors}");
    let forced = FILE.replace(".tsv", "_FORCE.tsv");
    library.load(&forced, text).await;
    assert_eq!(
        (library.states(), ppns(&library, &forced)),
        (vec!["blocked".into(), "published".into()], json!(["100000001", null, null]))
    );
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_part_of_a_service_is_not_a_verdict_either() {
    // Every ISBN, every question with the provider, every ISBN that has a record, and every record that exists.
    for (warm, path) in [(false, "/monograph/"), (false, "/DEMO"), (true, "/9782"), (true, "4.xml")] {
        let library = Library::new(&[]).await;
        if warm {
            library.load(FILE, file([4])).await;
        }
        library.sudoc.wire().fail_next(usize::MAX, path, Fault::status(500));
        library.upload(FILE, file([14])).await;
        assert!(!library.world.pump("lines", &library.matcher, 500).await, "{path}");
        library.sudoc.wire().heal();
        library.drain().await;
        assert!(library.report(".tsv").unwrap().ends_with("\t100000014\n"), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_question_is_not_its_own_witness() {
    let library = Library::new(&[]).await;
    library.load(FILE, file([1])).await;
    library.sudoc.wire().fail_next(usize::MAX, "9782000000001", Fault::status(500));
    library.load(FILE, file([1])).await;
    assert_eq!(library.states(), ["published", "blocked"]);
}

#[tokio::test(start_paused = true)]
async fn a_tie_is_not_declared_while_its_records_are_out_of_reach() {
    let library = Library::new(&[]).await;
    library.sudoc.wire().fail_next(usize::MAX, ".xml", Fault::status(503));
    library.upload(FILE, file([TIED])).await;
    assert!(!library.world.pump("lines", &library.matcher, 500).await);
}

#[tokio::test(start_paused = true)]
async fn connections_are_bounded_across_instances() {
    let library = Library::new(&[]).await;
    library.sudoc.wire().set_latency(Duration::from_millis(200));
    library.upload(FILE, file(0..120)).await;
    let (settings, lines) = ([&SETTINGS[..], &[("SUDOC_CONNECTIONS", "5")]].concat(), library.lines());
    let instance =
        async |shard| library.world.deploy(matcher::start, "kbart", &settings).invoke(events::kinesis(0, shard)).await;
    for reply in join_all(lines.chunks(30).map(instance)).await {
        assert_eq!(reply.unwrap(), json!({"batchItemFailures": []}));
    }
    assert_eq!(library.sudoc.wire().peak_in_flight(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_batch_too_slow_for_one_invocation_is_finished_by_the_next() {
    let library = Library::new(&[("SUDOC_CONNECTIONS", "1")]).await;
    library.sudoc.wire().set_latency(Duration::from_secs(1));
    library.upload(FILE, file(0..40)).await;
    assert!(library.world.pump("lines", &library.matcher.with_timeout(Duration::from_secs(20)), 500).await);
    library.publisher.tick().await.unwrap();
    assert_eq!(library.states(), ["published"]);
}

#[tokio::test(start_paused = true)]
async fn identical_look_ups_are_shared_within_a_file_and_across_its_batches() {
    let library = Library::new(&[]).await;
    library.upload(FILE, file([4; 50])).await;
    assert!(library.world.pump("lines", &library.matcher, 20).await);
    assert_eq!((library.sudoc.wire().count("onlineId2ppn"), library.sudoc.wire().count(".xml")), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_doi_is_found_in_the_title_id_and_a_number_in_a_url_is_not_one() {
    let library = Library::new(&[]).await;
    library.load(FILE, file([5, 9]).replace("example/9", "example/book/104512")).await;
    assert_eq!((ppns(&library, FILE), library.sudoc.wire().count("doi2ppn")), (json!(["100000005", null]), 1));
}

#[tokio::test(start_paused = true)]
async fn a_supplied_ppn_is_kept_and_an_earlier_one_is_reused_on_request() {
    for (reuse, first, asked) in [("true", "048897507", 1), ("false", "100000001", 3)] {
        let library = Library::new(&[("REUSE_PPNS", reuse)]).await;
        library
            .load(FILE, file([1]).replace("\tP\n", "\tP\t048897507\n") + file([2, 3]).split_once('\n').unwrap().1)
            .await;
        assert_eq!(library.sudoc.wire().count("9782000000001"), 0);
        library.sudoc.wire().clear_log();
        let next = FILE.replace("2026", "2027");
        library.load(&next, file(1..4).replace("essais 3", "essais trois").replace("\tP\n", "\tF\n")).await;
        assert_eq!(
            (ppns(&library, &next), library.sudoc.wire().count("Id2ppn")),
            (json!([first, "100000002", "100000003"]), asked)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_is_not_ours_is_parked() {
    let library = Library::new(&[]).await;
    library.upload(FILE, file([1])).await;
    let stranger = r#"{"nbCurrentLines":0,"nbLinesTotal":1,"run":"other"}"#;
    library.deliver(&["{".into(), stranger.into(), library.lines().remove(0)]).await.unwrap();
    library.publisher.tick().await.unwrap();
    let parked: Vec<_> = library.world.parked("kbart").await.into_iter().map(|(_, payload)| payload).collect();
    assert_eq!((parked, library.states()), (vec![b"{".to_vec(), stranger.into()], vec!["published".into()]));
}
