//! The matcher's dealings with Sudoc.

use std::time::Duration;

use futures::future::join_all;
use serde_json::json;
use shelfstream_harness::events;
use shelfstream_harness::fixtures::kbart::{FILE, Fixture};
use shelfstream_harness::kbart::{SETTINGS, TIED, file};
use shelfstream_kbart::matcher;
use shelfstream_standins::Fault;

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
    for fault in everywhere
        .chain(of_records)
        .chain([Some(("dat2ppn", Fault::status(500))), None])
    {
        let fixture = Fixture::new(&[]).await;
        match fault.clone() {
            Some((path, fault)) => fixture.sudoc.wire().fail_next(usize::MAX, path, fault),
            None => fixture.sudoc.set_database_down(true),
        }
        fixture.upload(FILE, file([1, 4, 6])).await;
        assert!(
            !fixture.world.pump("lines", &fixture.matcher, 500).await,
            "{fault:?}"
        );
        fixture.publisher.tick().await.unwrap();
        assert!(fixture.notices().is_empty());
        fixture.sudoc.wire().heal();
        fixture.sudoc.set_database_down(false);
        fixture.drain().await;
        assert_eq!(
            fixture.ppns(FILE),
            json!(["100000001", "100000004", "100000006"]),
            "{fault:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_line_that_sudoc_alone_fails_on_is_an_error_and_holds_nothing_up() {
    let fixture = Fixture::new(&[]).await;
    fixture
        .sudoc
        .wire()
        .fail_next(usize::MAX, "9782000000002", Fault::status(500));
    let text = file(1..4).replace("9782000000003", "n/a");
    fixture.load(FILE, text.clone()).await;
    let errors = fixture.report(".bad").unwrap();
    assert!(
        errors.contains("HTTP 500") && errors.contains("Le format de l'ISBN n/a est incorrect"),
        "{errors}"
    );
    let forced = FILE.replace(".tsv", "_FORCE.tsv");
    fixture.load(&forced, text).await;
    assert_eq!(
        (fixture.states(), fixture.ppns(&forced)),
        (
            vec!["blocked".into(), "published".into()],
            json!(["100000001", null, null])
        )
    );
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_part_of_a_service_is_not_a_verdict_either() {
    // Every ISBN, every question with the provider, every ISBN that has a record, and every record that exists.
    for (warm, path) in [
        (false, "/monograph/"),
        (false, "/DEMO"),
        (true, "/9782"),
        (true, "4.xml"),
    ] {
        let fixture = Fixture::new(&[]).await;
        if warm {
            fixture.load(FILE, file([4])).await;
        }
        fixture
            .sudoc
            .wire()
            .fail_next(usize::MAX, path, Fault::status(500));
        fixture.upload(FILE, file([14])).await;
        assert!(
            !fixture.world.pump("lines", &fixture.matcher, 500).await,
            "{path}"
        );
        fixture.sudoc.wire().heal();
        fixture.drain().await;
        assert!(
            fixture.report(".tsv").unwrap().ends_with("\t100000014\n"),
            "{path}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_question_is_not_its_own_canary() {
    let fixture = Fixture::new(&[]).await;
    fixture.load(FILE, file([1])).await;
    fixture
        .sudoc
        .wire()
        .fail_next(usize::MAX, "9782000000001", Fault::status(500));
    fixture.load(FILE, file([1])).await;
    assert_eq!(fixture.states(), ["published", "blocked"]);
}

#[tokio::test(start_paused = true)]
async fn a_tie_is_not_declared_while_its_records_are_out_of_reach() {
    let fixture = Fixture::new(&[]).await;
    fixture
        .sudoc
        .wire()
        .fail_next(usize::MAX, ".xml", Fault::status(503));
    fixture.upload(FILE, file([TIED])).await;
    assert!(!fixture.world.pump("lines", &fixture.matcher, 500).await);
}

#[tokio::test(start_paused = true)]
async fn connections_are_bounded_across_instances() {
    let fixture = Fixture::new(&[]).await;
    fixture.sudoc.wire().set_latency(Duration::from_millis(200));
    fixture.upload(FILE, file(0..120)).await;
    let settings = [&SETTINGS[..], &[("SUDOC_CONNECTIONS", "5")]].concat();
    let lines = fixture.lines();
    let instance = async |shard| {
        fixture
            .world
            .deploy(matcher::start, "kbart", &settings)
            .invoke(events::kinesis(0, shard))
            .await
    };
    for reply in join_all(lines.chunks(30).map(instance)).await {
        assert_eq!(reply.unwrap(), json!({"batchItemFailures": []}));
    }
    assert_eq!(fixture.sudoc.wire().peak_in_flight(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_batch_too_slow_for_one_invocation_is_finished_by_the_next() {
    let fixture = Fixture::new(&[("SUDOC_CONNECTIONS", "1")]).await;
    fixture.sudoc.wire().set_latency(Duration::from_secs(1));
    fixture.upload(FILE, file(0..40)).await;
    assert!(
        fixture
            .world
            .pump(
                "lines",
                &fixture.matcher.with_timeout(Duration::from_secs(20)),
                500
            )
            .await
    );
    fixture.publisher.tick().await.unwrap();
    assert_eq!(fixture.states(), ["published"]);
}

#[tokio::test(start_paused = true)]
async fn identical_look_ups_are_shared_within_a_file_and_across_its_batches() {
    let fixture = Fixture::new(&[]).await;
    fixture.upload(FILE, file([4; 50])).await;
    assert!(fixture.world.pump("lines", &fixture.matcher, 20).await);
    assert_eq!(
        (
            fixture.sudoc.wire().count("onlineId2ppn"),
            fixture.sudoc.wire().count(".xml")
        ),
        (1, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_doi_is_found_in_the_title_id_and_a_number_in_a_url_is_not_one() {
    let fixture = Fixture::new(&[]).await;
    fixture
        .load(
            FILE,
            file([5, 9]).replace("example/9", "example/book/104512"),
        )
        .await;
    assert_eq!(
        (fixture.ppns(FILE), fixture.sudoc.wire().count("doi2ppn")),
        (json!(["100000005", null]), 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_blank_reply_about_a_doi_is_no_match_only_if_it_lasts_and_other_dois_are_answered() {
    // With nothing but its DOI to be found by.
    let by_doi = |n| file([n]).replace("Traité", "Autre traité");
    let fixture = Fixture::new(&[]).await;
    fixture
        .sudoc
        .wire()
        .fail_next(3, "doi2ppn", Fault::empty_200());
    fixture.load(FILE, by_doi(5)).await;
    assert!(fixture.report(".tsv").unwrap().ends_with("\t100000005\n"));

    fixture
        .sudoc
        .wire()
        .fail_next(usize::MAX, "doi2ppn", Fault::empty_200());
    fixture.upload(FILE, by_doi(15)).await;
    assert!(!fixture.world.pump("lines", &fixture.matcher, 500).await);

    fixture.sudoc.wire().heal();
    fixture
        .sudoc
        .wire()
        .intercept(|request| request.param("doi")?.ends_with("15").then(Fault::empty_200));
    fixture.drain().await;
    assert!(fixture.report(".csv").unwrap().contains("Aucun ppn trouvé"));
}

#[tokio::test(start_paused = true)]
async fn attempts_that_the_deadline_cut_short_are_no_verdict() {
    let fixture = Fixture::new(&[]).await;
    fixture
        .sudoc
        .wire()
        .fail_next(9, "9782000000001", Fault::status(500));
    fixture.upload(FILE, file([1])).await;
    assert!(
        !fixture
            .world
            .pump(
                "lines",
                &fixture.matcher.with_timeout(Duration::from_millis(500)),
                500
            )
            .await
    );
    fixture.drain().await;
    assert_eq!(fixture.ppns(FILE), json!(["100000001"]));
}

#[tokio::test(start_paused = true)]
async fn no_connection_is_idle_between_files_or_behind_a_shared_look_up() {
    let fixture = Fixture::new(&[]).await;
    fixture.sudoc.wire().set_latency(Duration::from_secs(1));
    // Sixty look-ups, each for three lines in a row, as a serial with gaps has.
    for package in 0..6 {
        let titles = (0..10).flat_map(|n| [100 * package + 10 * n; 3]);
        fixture
            .upload(&FILE.replace("ALL", &format!("P{package}")), file(titles))
            .await;
    }
    let start = tokio::time::Instant::now();
    fixture.deliver(&fixture.lines()).await.unwrap();
    assert_eq!(
        (
            fixture.sudoc.wire().requests().len(),
            start.elapsed().as_secs()
        ),
        (60, 60 / 15)
    );
}

#[tokio::test(start_paused = true)]
async fn a_message_that_is_not_ours_is_parked() {
    let fixture = Fixture::new(&[]).await;
    fixture.upload(FILE, file([1])).await;
    let stranger = r#"{"nbCurrentLines":0,"nbLinesTotal":1,"run":"other"}"#;
    fixture
        .deliver(&["{".into(), stranger.into(), fixture.lines().remove(0)])
        .await
        .unwrap();
    fixture.publisher.tick().await.unwrap();
    let parked: Vec<_> = fixture
        .world
        .parked("kbart")
        .await
        .into_iter()
        .map(|(_, payload)| payload)
        .collect();
    assert_eq!(
        (parked, fixture.states()),
        (
            vec![b"{".to_vec(), stranger.into()],
            vec!["published".into()]
        )
    );
}
