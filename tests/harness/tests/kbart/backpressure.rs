//! An intake that is ahead of the matcher.

use std::time::Duration;

use serde_json::json;
use shelfstream_harness::events;
use shelfstream_harness::fixtures::kbart::{FILE, Fixture, wait};
use shelfstream_harness::kbart::file;
use shelfstream_harness::memory::Mishap;
use shelfstream_standins::Fault;

/// Has the matcher work on a line that was sent an hour ago.
async fn match_late(fixture: &Fixture, line: usize) {
    let mut batch = events::kinesis(0, [&fixture.lines()[line]]);
    let sent = fixture.world.clock.now() - Duration::from_secs(3_600);
    batch["Records"][0]["kinesis"]["approximateArrivalTimestamp"] = json!(sent.as_second());
    fixture
        .matcher
        .watched("kbart-matcher")
        .invoke(batch)
        .await
        .unwrap();
}

/// For 40 minutes, with the schedules running.
async fn stay_behind(fixture: &Fixture, lines: std::ops::Range<usize>) {
    for line in lines {
        match_late(fixture, line).await;
        let (reply, invocation) = fixture.intake.measured(json!({})).await;
        assert!(
            reply.unwrap().to_string().contains("paused") && invocation.metrics.get("Faults") == 0
        );
        fixture.publisher.tick().await.unwrap();
        wait(600).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_waits_for_the_matcher_and_stalls_only_if_that_is_failing() {
    let fixture = Fixture::with_titles(40, &[("BATCH_LINES", "10")]).await;
    fixture
        .upload("DEMO_GLOBAL_FIRST_2026-01-01.tsv", file(0..10))
        .await;
    // The matcher falls behind while the first ten lines of the next file are being written.
    let upload = fixture.put(FILE, file(10..40)).await;
    let mut first = true;
    fixture.world.aws.intercept(move |call| {
        (call.resource == "lines" && std::mem::take(&mut first)).then_some(Mishap::Partial)
    });
    let (sent, ()) = tokio::join!(fixture.intake.invoke(upload), async {
        tokio::time::sleep(Duration::from_millis(10)).await;
        match_late(&fixture, 0).await;
    });
    sent.unwrap();
    stay_behind(&fixture, 1..5).await;
    assert_eq!((fixture.lines().len(), fixture.notices().len()), (20, 0));
    let says = fixture
        .operations(&[])
        .trace(&fixture.world.invocation(), FILE)
        .await
        .unwrap()
        .remove(0)
        .says;
    assert!(
        says.ends_with("The rest wait, because kbart-matcher is 60 minutes behind"),
        "{says}"
    );

    fixture.sudoc.wire().intercept(|_| Some(Fault::status(503)));
    stay_behind(&fixture, 10..14).await;
    let stalled =
        |notice: &String| notice.contains(FILE) && notice.contains("60 minutes behind and failing");
    assert!(
        fixture.notices().iter().any(stalled),
        "{:?}",
        fixture.notices()
    );

    fixture.sudoc.wire().heal();
    wait(900).await;
    fixture.intake.tick().await.unwrap();
    fixture.drain().await;
    assert_eq!(
        (
            fixture.lines().len(),
            fixture.published().of("WithPpn", FILE).len()
        ),
        (40, 30)
    );
}
