//! The publisher in a stack that leaves output streams out.

use shelfstream_harness::fixtures::kbart::{FILE, Fixture, wait};
use shelfstream_harness::kbart::{SETTINGS, STREAMS, file};
use shelfstream_harness::memory::Mishap;
use shelfstream_kbart::publisher;

const SETTING: [&str; 4] = [
    "WITH_PPN_STREAM",
    "FROM_PRINT_STREAM",
    "FROM_NOTHING_STREAM",
    "BYPASS_STREAM",
];
const SUBJECT: [&str; 4] = ["withppn", "imprime", "exnihilo", "bypass"];
const REGISTRY: (&str, &str) = ("SCHEMA_REGISTRY_URL", "http://registry");

fn streams_off(notice: &str) -> &str {
    notice
        .lines()
        .find_map(|line| line.strip_prefix("streams that were off: "))
        .unwrap_or_default()
}

#[tokio::test(start_paused = true)]
async fn any_streams_can_be_off_and_all_else_stays_the_same() {
    let mut all_on = None;
    for choice in 0..16 {
        let off = [0, 1, 2, 3].map(|stream| choice >> stream & 1 == 1);
        let settings: Vec<_> = (0..4)
            .filter(|n| off[*n])
            .map(|n| (SETTING[n], ""))
            .chain([REGISTRY])
            .collect();
        let fixture = Fixture::with_titles(20, &settings).await;
        let registry = fixture.plug_registry();
        fixture.load(FILE, file(0..20)).await;
        let reports = [".tsv", ".csv", ".log"].map(|ending| fixture.report(ending).unwrap());
        fixture
            .load("DEMO_GLOBAL_OTHER_2026-01-01_BYPASS.tsv", file(0..3))
            .await;
        assert_eq!(fixture.states(), ["published"; 2]);

        let written = STREAMS.map(|stream| fixture.world.aws.entries(stream));
        let (all_written, all_reports) =
            all_on.get_or_insert_with(|| (written.clone(), reports.clone()));
        assert_eq!(
            (all_written.each_ref().map(Vec::len), &*all_reports),
            ([20, 2, 2, 3], &reports)
        );
        let operations = fixture.operations(&settings);
        let invocation = fixture.world.invocation();
        let asked = SUBJECT.map(|subject| registry.count(subject));
        let checks = format!("{:?}", operations.doctor(&invocation).await);
        for stream in 0..4 {
            assert_eq!(
                written[stream],
                if off[stream] {
                    &[][..]
                } else {
                    &all_written[stream]
                }
            );
            assert_eq!(
                [asked[stream] > 0, checks.contains(SUBJECT[stream])],
                [!off[stream]; 2]
            );
        }

        let names = |streams: std::ops::Range<usize>| {
            streams
                .filter(|n| off[*n])
                .map(|n| format!("Kbart{}", STREAMS[n]))
                .collect::<Vec<_>>()
                .join(", ")
        };
        assert_eq!(
            Vec::from_iter(fixture.notices().iter().map(|notice| streams_off(notice))),
            [names(0..3), names(3..4)]
        );
        for id in [FILE.to_owned(), format!("{FILE}:2")] {
            let says = operations
                .trace(&invocation, &id)
                .await
                .unwrap()
                .remove(0)
                .says;
            let said = says
                .split(". ")
                .find_map(|sentence| sentence.strip_prefix("Streams that were off: "));
            assert_eq!(said.unwrap_or_default(), names(0..3), "{says}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_is_turned_on_during_a_file_starts_with_the_next() {
    let fixture = Fixture::with_titles(20, &[("WITH_PPN_STREAM", ""), ("BATCH_LINES", "10")]).await;
    fixture.upload(FILE, file(0..20)).await;
    assert!(fixture.world.pump("lines", &fixture.matcher, 500).await);
    let mut calls = 0;
    fixture.world.aws.intercept(move |call| {
        calls += usize::from(call.resource == "FromNothing");
        (call.resource == "FromNothing" && calls == 2).then_some(Mishap::Fail)
    });
    fixture.publisher.tick().await.unwrap_err();
    wait(60).await;
    let publisher = fixture.world.deploy(publisher::start, "kbart", &SETTINGS);
    publisher.tick().await.unwrap();
    assert_eq!(
        (
            streams_off(&fixture.notices()[0]),
            fixture.world.aws.entries("WithPpn").len()
        ),
        ("KbartWithPpn", 0)
    );

    fixture.upload(FILE, file(0..20)).await;
    assert!(fixture.world.pump("lines", &fixture.matcher, 500).await);
    publisher.tick().await.unwrap();
    assert_eq!(
        (
            streams_off(&fixture.notices()[1]),
            fixture.world.aws.entries("WithPpn").len()
        ),
        ("", 20)
    );
}
