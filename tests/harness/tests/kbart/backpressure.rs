//! An intake that is ahead of the matcher.

use std::time::Duration;

use serde_json::json;
use shelfstream_harness::events;
use shelfstream_harness::kbart::file;
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::rigs::kbart::{FILE, Rig, wait};
use shelfstream_standins::Fault;

/// Has the matcher work on a line that was sent an hour ago.
async fn match_late(rig: &Rig, line: usize) {
    let mut batch = events::kinesis(0, [&rig.lines()[line]]);
    let sent = rig.world.clock.now() - Duration::from_secs(3_600);
    batch["Records"][0]["kinesis"]["approximateArrivalTimestamp"] = json!(sent.as_second());
    rig.matcher
        .watched("kbart-matcher")
        .invoke(batch)
        .await
        .unwrap();
}

/// For 40 minutes, with the schedules running.
async fn stay_behind(rig: &Rig, lines: std::ops::Range<usize>) {
    for line in lines {
        match_late(rig, line).await;
        let (reply, run) = rig.intake.measured(json!({})).await;
        assert!(reply.unwrap().to_string().contains("paused") && run.metrics.get("Faults") == 0);
        rig.publisher.tick().await.unwrap();
        wait(600).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_waits_for_the_matcher_and_stalls_only_if_that_is_failing() {
    let rig = Rig::with_titles(40, &[("BATCH_LINES", "10")]).await;
    rig.upload("DEMO_GLOBAL_FIRST_2026-01-01.tsv", file(0..10))
        .await;
    // The matcher falls behind while the first ten lines of the next file are being written.
    let upload = rig.put(FILE, file(10..40)).await;
    let mut first = true;
    rig.world.aws.intercept(move |call| {
        (call.resource == "lines" && std::mem::take(&mut first)).then_some(Mishap::Partial)
    });
    let (sent, ()) = tokio::join!(rig.intake.invoke(upload), async {
        tokio::time::sleep(Duration::from_millis(10)).await;
        match_late(&rig, 0).await;
    });
    sent.unwrap();
    stay_behind(&rig, 1..5).await;
    assert_eq!((rig.lines().len(), rig.notices().len()), (20, 0));
    let says = rig
        .operations(&[])
        .trace(&rig.world.run(), FILE)
        .await
        .unwrap()
        .remove(0)
        .says;
    assert!(
        says.ends_with("The rest wait, because kbart-matcher is 60 minutes behind"),
        "{says}"
    );

    rig.sudoc.wire().intercept(|_| Some(Fault::status(503)));
    stay_behind(&rig, 10..14).await;
    let stalled =
        |notice: &String| notice.contains(FILE) && notice.contains("60 minutes behind and failing");
    assert!(rig.notices().iter().any(stalled), "{:?}", rig.notices());

    rig.sudoc.wire().heal();
    wait(900).await;
    rig.intake.tick().await.unwrap();
    rig.drain().await;
    assert_eq!(
        (rig.lines().len(), rig.published().of("WithPpn", FILE).len()),
        (40, 30)
    );
}
