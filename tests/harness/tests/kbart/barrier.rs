//! Whole files: repeats, crashes, stalls and versions.

use std::time::Duration;

use serde_json::json;
use shelfstream_harness::fixtures::kbart::{FILE, Fixture, wait};
use shelfstream_harness::kbart::{TIED, electronic_ppn, file};
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::{events, root};

#[track_caller]
fn assert_whole(fixture: &Fixture, rows: usize) {
    let published = fixture.published();
    let found: Vec<_> = published
        .of("WithPpn", FILE)
        .iter()
        .map(|line| json!([line["CURRENT_LINE"], line["TOTAL_LINES"], line["BEST_PPN"]]))
        .collect();
    assert_eq!(
        found,
        (0..rows)
            .map(|n| json!([n, rows, electronic_ppn(n)]))
            .collect::<Vec<_>>()
    );
    for (stream, total) in [("FromPrint", "totalLines"), ("FromNothing", "TOTAL_LINES")] {
        assert_eq!(
            published
                .of(stream, FILE)
                .iter()
                .map(|line| &line[total])
                .collect::<Vec<_>>(),
            vec![&json!(rows / 10); rows / 10]
        );
    }
    assert_eq!(fixture.report(".tsv").unwrap().lines().count(), rows + 1);
}

#[tokio::test(start_paused = true)]
async fn repeats_do_not_stand_in_for_a_missing_line() {
    let fixture = Fixture::new(&[]).await;
    let event = fixture.put(FILE, file(0..40)).await;
    for _ in 0..2 {
        fixture.intake.invoke(event.clone()).await.unwrap();
    }
    let mut lines = fixture.lines();
    assert_eq!(lines.len(), 40);
    let late = lines.remove(17);
    lines.extend(lines.clone());
    for _ in 0..2 {
        fastrand::shuffle(&mut lines);
        fixture.deliver(&lines).await.unwrap();
        fixture.publisher.tick().await.unwrap();
    }
    assert!(
        fixture.published().lines.is_empty()
            && fixture.notices().is_empty()
            && fixture.world.aws.objects() == [FILE]
    );

    fixture.deliver(&[late]).await.unwrap();
    let (one, other) = tokio::join!(fixture.publisher.tick(), fixture.publisher.tick());
    one.and(other).unwrap();
    fixture.intake.invoke(event).await.unwrap();
    fixture.drain().await;
    assert_whole(&fixture, 40);
    assert_eq!(
        (fixture.published().repeats, fixture.states()),
        (0, vec!["published".into()])
    );
    assert!(fixture.store.open_uploads().await.unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_mishap_at_any_call_loses_nothing() {
    let mishaps = [Mishap::Fail, Mishap::FailAfter, Mishap::Hang];
    for victim in 0.. {
        let fixture = Fixture::new(&[("STALL_SECONDS", "86400")]).await;
        let event = fixture.put(FILE, file(0..10)).await;
        fixture.world.aws.take_calls();
        let mut calls = 0;
        fixture.world.aws.intercept(move |_| {
            calls += 1;
            (calls == victim / 3 + 1).then_some(mishaps[victim % 3])
        });
        // Lambda delivers a failed event again.
        while fixture.intake.invoke(event.clone()).await.is_err() {}
        for _ in 0..3 {
            fixture.world.pump("lines", &fixture.matcher, 500).await;
            fixture.publisher.tick().await.ok();
            if fixture
                .world
                .aws
                .rows("kbart")
                .iter()
                .all(|row| row.key.partition != "open")
            {
                break;
            }
            wait(1_000).await;
            fixture.intake.tick().await.unwrap();
        }
        assert_whole(&fixture, 10);
        assert!(
            fixture.states().iter().all(|state| state == "published"),
            "{victim}"
        );
        if fixture.world.aws.take_calls().len() <= victim / 3 {
            assert!(victim > 150);
            return;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn sending_and_publishing_resume_where_they_stopped() {
    let fixture = Fixture::new(&[]).await;
    for stream in ["lines", "FromNothing"] {
        let mut calls = 0;
        fixture.world.aws.intercept(move |call| {
            calls += usize::from(call.resource == stream);
            (call.resource == stream && calls == 2).then_some(Mishap::Hang)
        });
    }
    let event = fixture.put(FILE, file(0..1_100)).await;
    fixture.intake.invoke(event).await.unwrap_err();
    wait(5).await;
    fixture.intake.tick().await.unwrap();
    assert_eq!(fixture.lines().len(), 1_100);
    assert!(fixture.world.pump("lines", &fixture.matcher, 500).await);
    fixture.publisher.tick().await.unwrap_err();
    wait(5).await;
    fixture.publisher.tick().await.unwrap();
    assert_whole(&fixture, 1_100);
    // The second batch's 500 lines, and its 50 that have only a print record.
    assert_eq!(fixture.published().repeats, 550);
}

#[tokio::test(start_paused = true)]
async fn a_stall_is_reported_once_and_the_file_goes_on_or_is_given_up() {
    for line_comes in [true, false] {
        let fixture = Fixture::new(&[]).await;
        fixture.upload(FILE, file(0..10)).await;
        fixture.deliver(&fixture.lines()[..9]).await.unwrap();
        for (seconds, notices) in [(0, 0), (1_700, 0), (200, 1), (4_000, 1)] {
            wait(seconds).await;
            fixture.publisher.tick().await.unwrap();
            assert_eq!(fixture.notices().len(), notices);
        }
        assert!(fixture.notices()[0].contains("data row 10 of 10 has no outcome"));
        if line_comes {
            fixture.drain().await;
            assert_whole(&fixture, 10);
        } else {
            wait(8 * 86_400).await;
            fixture.publisher.tick().await.unwrap();
            assert_eq!(fixture.states(), ["stalled", "abandoned"]);
            assert!(
                fixture.published().lines.is_empty()
                    && fixture.report(".bad").unwrap().contains("never came: 1")
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_publisher_keeps_out_of_the_intakes_way_once_it_has_reported_a_stall() {
    let fixture = Fixture::new(&[]).await;
    fixture
        .world
        .aws
        .intercept(|call| (call.resource == "lines").then_some(Mishap::Fail));
    fixture.upload(FILE, file(0..10)).await;
    wait(1_800).await;
    fixture.publisher.tick().await.unwrap();
    fixture.world.aws.heal();
    fixture.world.aws.take_calls();
    fixture.publisher.tick().await.unwrap();
    assert!(
        fixture
            .world
            .aws
            .take_calls()
            .iter()
            .all(|call| call.action != "PutItem")
    );
    fixture.intake.tick().await.unwrap();
    fixture.drain().await;
    assert_eq!(fixture.states(), ["stalled", "published"]);
}

#[tokio::test(start_paused = true)]
async fn a_run_that_goes_on_can_be_traced_though_its_event_failed() {
    for victim in ["open", "uploads"] {
        let fixture = Fixture::new(&[]).await;
        let event = fixture.put(FILE, file(0..10)).await;
        fixture.world.aws.intercept(move |call| {
            let mishap = if call.keys.len() > 1 {
                Mishap::Partial
            } else {
                Mishap::FailAfter
            };
            call.keys.iter().any(|key| key == victim).then_some(mishap)
        });
        fixture.intake.invoke(event).await.unwrap_err();
        fixture.world.aws.heal();
        let traced = fixture
            .operations(&[])
            .trace(&fixture.world.invocation(), FILE)
            .await
            .unwrap();
        assert!(traced[0].place.starts_with("run "), "{victim}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_blocked_file_gives_only_reports_and_its_correction_is_a_new_run() {
    let fixture = Fixture::new(&[]).await;
    fixture.load(FILE, file([0, TIED, 8])).await;
    assert!(fixture.published().lines.is_empty() && fixture.report(".tsv").is_none());
    let errors = fixture.report(".bad").unwrap();
    assert!(
        errors.starts_with(
            "LINE\tMESSAGE\t\n3\tPlusieurs ppn électroniques (100999990 OU 300999990) ont le même score. [ "
        ),
        "{errors}"
    );
    assert_eq!(fixture.report(".csv").unwrap().lines().count(), 4);
    fixture.load(FILE, file(0..10)).await;
    assert_whole(&fixture, 10);
    assert_eq!(fixture.states(), ["blocked", "published"]);
}

#[tokio::test(start_paused = true)]
async fn a_reload_keeps_its_package_id_and_an_older_version_is_refused() {
    let fixture = Fixture::new(&[("FIRST_PACKAGE_ID", "300")]).await;
    let [older, newer] = ["2025", "2027"].map(|year| FILE.replace("2026", year));
    for name in [FILE, FILE, &newer, &older] {
        fixture.load(name, file([1])).await;
    }
    assert_eq!(
        fixture.states(),
        ["published", "published", "published", "refused"]
    );
    assert!(
        fixture
            .report(".bad")
            .unwrap()
            .contains("-1\tUn package plus récent est déjà présent dans la base")
    );
    let published = fixture.published();
    assert_eq!(
        [FILE, &newer].map(|name| published.of("WithPpn", name)[0]["ID_PROVIDER_PACKAGE"].clone()),
        [300, 301]
    );
    assert_eq!(
        (
            published.repeats,
            fixture.sudoc.wire().count("onlineId2ppn")
        ),
        (1, 3)
    );
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_is_overtaken_is_not_published() {
    for (second, verdict) in [
        (FILE.into(), "superseded"),
        (FILE.replace("2026", "2027"), "refused"),
    ] {
        let fixture = Fixture::new(&[]).await;
        fixture.upload(FILE, file([1])).await;
        fixture.upload(&second, file([2])).await;
        fixture.deliver(&fixture.lines()[1..]).await.unwrap();
        fixture.publisher.tick().await.unwrap();
        fixture.drain().await;
        assert_eq!(fixture.states(), ["published", verdict]);
        assert_eq!(
            fixture
                .report(".bad")
                .is_some_and(|errors| errors.contains("plus récent")),
            verdict == "refused"
        );
        assert_eq!(
            fixture
                .published()
                .lines
                .values()
                .map(|line| &line["BEST_PPN"])
                .collect::<Vec<_>>(),
            ["100000002"]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_version_waits_for_one_that_is_half_published() {
    let fixture = Fixture::new(&[]).await;
    fixture
        .world
        .aws
        .intercept(|call| (call.resource == "FromPrint").then_some(Mishap::Fail));
    fixture.upload(FILE, file([8])).await;
    fixture
        .upload(&FILE.replace("2026", "2027"), file([2]))
        .await;
    fixture.deliver(&fixture.lines()).await.unwrap();
    fixture.publisher.tick().await.unwrap_err();
    assert_eq!(fixture.published().lines.len(), 1);
    fixture.world.aws.heal();
    // What was not confirmed may still be on its way, and must not land after the later version.
    fixture.publisher.tick().await.unwrap();
    assert_eq!(fixture.published().lines.len(), 1);
    wait(10).await;
    fixture.publisher.tick().await.unwrap();
    assert_eq!(fixture.states(), ["published", "published"]);
}

#[tokio::test(start_paused = true)]
async fn what_is_refused_is_reported_and_never_scored() {
    let fixture = Fixture::new(&[("STRICT", "true")]).await;
    let files = [
        (
            FILE.replace("DEMO", "OTHER"),
            file(0..3),
            "Provider OTHER inconnu",
        ),
        (
            "=titles.xlsx".into(),
            file(0..3),
            "Le nom du fichier =titles.xlsx n'est pas correct",
        ),
        (
            FILE.into(),
            file(0..3) + "T\t\n",
            "5\tErreur dans le fichier en entrée à la ligne 5",
        ),
        (FILE.into(), String::new(), "Le fichier est vide !"),
    ];
    for (name, text, words) in files {
        fixture.load(&name, text).await;
        assert!(fixture.report(".bad").unwrap().contains(words), "{words}");
    }
    let event = fixture.put(FILE, file(0..3)).await;
    fixture.put(FILE, file(0..4)).await;
    fixture.intake.invoke(event).await.unwrap();
    fixture.drain().await;
    assert_eq!(
        fixture.states(),
        ["refused", "refused", "refused", "refused", "superseded"]
    );
    assert!(fixture.lines().is_empty() && fixture.sudoc.wire().requests().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_key_is_form_decoded_and_its_folder_is_ignored() {
    let fixture = Fixture::new(&[]).await;
    let text = file(0..10);
    let tag = fixture.world.aws.upload(
        "uploads",
        "à voir/DEMO_GLOBAL_ALL_2026-01-01.txt",
        text.clone(),
    );
    for key in ["%C3%A0+voir/", "%C3%A0+voir/DEMO_GLOBAL_ALL_2026-01-01.txt"] {
        let event = events::s3_put("uploads", key, text.len(), &tag, fixture.world.clock.now());
        fixture
            .intake
            .with_timeout(Duration::from_secs(30))
            .invoke(event)
            .await
            .unwrap();
    }
    fixture.drain().await;
    assert_whole(&fixture, 10);
    assert_eq!(fixture.states(), ["published"]);
}

#[tokio::test(start_paused = true)]
async fn the_sample_events_publish_three_files() {
    let fixture = Fixture::new(&[("PUBLIC", "true")]).await;
    let name = "DEMO_GLOBAL_SAMPLE_2026-01-01.tsv";
    fixture.world.aws.upload(
        "uploads",
        name,
        std::fs::read(root().join("examples").join(name)).unwrap(),
    );
    let Fixture {
        intake,
        matcher,
        publisher,
        service,
        ..
    } = &fixture;
    let samples = [
        (intake, "intake/s3"),
        (intake, "intake/schedule"),
        (matcher, "matcher/kinesis"),
        (matcher, "matcher/msk"),
        (matcher, "matcher/kafka"),
        (publisher, "publisher/schedule"),
        (service, "service/function-url"),
    ];
    let mut reply = json!(null);
    for (function, sample) in samples {
        let event = std::fs::read(root().join(format!("events/kbart-{sample}.json"))).unwrap();
        reply = function
            .invoke(serde_json::from_slice(&event).unwrap())
            .await
            .unwrap();
    }
    assert_eq!(fixture.states(), ["published"; 3]);
    assert!(reply["body"].as_str().unwrap().contains("100000001"));
}
