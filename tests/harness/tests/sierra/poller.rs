//! Windows, resuming, backfills and resets.

use std::time::Duration;

use jiff::SignedDuration;
use serde_json::{Value, json};
use shelfstream_delivery::{Edges, random_id};
use shelfstream_harness::memory::Mishap;
use shelfstream_sierra::poller::{Feed, Progress};
use shelfstream_standins::Fault;
use shelfstream_standins::sierra::Kind::{Bib, Item};

use crate::rig::*;

fn bib_updates() -> Value {
    json!({"resource": "bibs", "change": "updates"})
}

#[tokio::test(start_paused = true)]
async fn a_late_commit_inside_a_finished_window_is_found_by_the_overlap() {
    let rig = Rig::new(&[]);
    rig.create(Bib, [1, 2]);
    rig.cycle().await;
    minutes(60).await;
    rig.cycle().await;
    rig.sierra.edit_at(
        Bib,
        2,
        rig.world.clock.now() - SignedDuration::from_mins(9),
        |bib| bib["title"] = json!("Late"),
    );
    rig.cycle().await;
    rig.cycle().await;
    assert_eq!(rig.polled(Bib), [1, 2, 2]);
    rig.assert_delivered(Bib, 2).await;
}

#[tokio::test(start_paused = true)]
async fn a_window_is_resumed_after_the_deadline() {
    let rig = Rig::new(&[("PAGE_SIZE", "2")]);
    rig.create(Bib, 1..=20);
    rig.sierra.wire().set_latency(Duration::from_secs(3));
    minutes(1).await;
    let reply = rig
        .poller
        .with_timeout(Duration::from_secs(20))
        .invoke(bib_updates())
        .await
        .unwrap();
    assert_eq!(reply["feeds"][0]["outcome"], "paused");
    assert_eq!(rig.progress(BIB_UPDATES).await.open.unwrap().0.next_id, 7);
    rig.sierra.wire().clear_log();
    rig.poller.invoke(bib_updates()).await.unwrap();
    assert!(is_bib_page(&rig.sierra.wire().requests()[0], 7));
    assert_eq!(rig.polled(Bib), Vec::from_iter(1..=20));
}

#[tokio::test(start_paused = true)]
async fn nothing_is_lost_wherever_the_poller_is_killed_or_a_call_fails() {
    for mishap in [Mishap::Hang, Mishap::Fail, Mishap::FailAfter] {
        for step in 1.. {
            let rig = Rig::new(&[("PAGE_SIZE", "2")]);
            rig.poll().await;
            rig.create(Bib, 1..=6);
            minutes(1).await;
            let mut calls = 0;
            rig.world.aws.intercept(move |_| {
                calls += 1;
                (calls == step).then_some(mishap)
            });
            if rig.poller.invoke(bib_updates()).await.is_ok() {
                assert!(step > 12, "{mishap:?} at call {step} went unnoticed");
                break;
            }
            minutes(20).await;
            rig.poll().await;
            let mut polled = rig.polled(Bib);
            assert!(
                polled.len() <= 8,
                "{mishap:?} at call {step} repeats more than a page: {polled:?}"
            );
            polled.sort_unstable();
            polled.dedup();
            assert_eq!(polled, [1, 2, 3, 4, 5, 6], "{mishap:?} at call {step}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn once_idle_it_publishes_nothing_not_even_tombstones() {
    let rig = Rig::new(&[]);
    rig.create(Item, 1..=4);
    rig.poll().await;
    rig.sierra.delete(Item, 2);
    rig.poll().await;
    let published = rig.polled(Item);
    assert_eq!(published[4..].first(), Some(&2));
    for wait in [0, 0, 5, 60, 11 * 60, 12 * 60, 24 * 60, 24 * 60] {
        minutes(wait).await;
        rig.poll().await;
        assert_eq!(rig.polled(Item), published);
    }
}

#[tokio::test(start_paused = true)]
async fn changes_during_an_outage_on_the_first_day_are_kept() {
    let rig = Rig::new(&[]);
    rig.sierra.set_secret("rotated");
    rig.poller.tick().await.unwrap_err();
    rig.create(Bib, [1]);
    minutes(600).await;
    rig.world.aws.set_secret(
        "sierra",
        json!({"key": shelfstream_standins::sierra::KEY, "secret": "rotated"}),
    );
    rig.poll().await;
    assert_eq!(rig.polled(Bib), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_page_that_sierra_cuts_short_does_not_end_the_window() {
    let rig = Rig::new(&[]);
    rig.create(Bib, 1..=10);
    rig.sierra.set_page_cap(3);
    rig.poll().await;
    assert_eq!(rig.polled(Bib), Vec::from_iter(1..=10));
}

/// Bibs 1 to 4, edited on the first of January to April 2020, and 5, deleted in February.
async fn with_history() -> Rig {
    let rig = Rig::new(&[("PAGE_SIZE", "1")]);
    for id in 1..=4 {
        rig.sierra.put(
            Bib,
            json!({"id": id.to_string(), "updatedDate": format!("2020-0{id}-01T10:00:00Z")}),
        );
    }
    rig.sierra.put(
        Bib,
        json!({"id": "5", "deleted": true, "deletedDate": "2020-02-15"}),
    );
    rig.poll().await;
    rig
}

#[tokio::test(start_paused = true)]
async fn a_backfill_leaves_the_live_cursors_alone() {
    let range = json!({"from": "2020-02-01", "to": "2020-03-01"});
    for (backfill, expected) in [
        (range, vec![2, 3, 5]),
        (json!("everything"), vec![1, 2, 3, 4, 5]),
    ] {
        let rig = with_history().await;
        let cursors = || futures::future::join_all(Feed::all().map(|feed| rig.progress(feed)));
        let before = cursors().await;
        minutes(5).await;
        rig.poller
            .invoke(json!({"backfill": backfill}))
            .await
            .unwrap();
        assert_eq!(cursors().await, before);
        rig.poll().await;
        let mut polled = rig.polled(Bib);
        polled.sort_unstable();
        assert_eq!(polled, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn ordinary_ticks_finish_a_backfill() {
    let rig = with_history().await;
    rig.sierra.wire().set_latency(Duration::from_secs(3));
    let hurried = rig.poller.with_timeout(Duration::from_secs(10));
    hurried
        .invoke(json!({"resource": "bibs", "backfill": "everything"}))
        .await
        .unwrap();
    assert_eq!(rig.polled(Bib), [1, 2]);
    rig.poll().await;
    assert_eq!(rig.polled(Bib), [1, 2, 3, 4, 5]);
}

#[tokio::test(start_paused = true)]
async fn a_reset_beats_a_running_worker_and_a_second_tick_stays_out() {
    let rig = Rig::new(&[("PAGE_SIZE", "2")]);
    rig.create(Bib, 1..=6);
    let reset = Progress {
        done_to: Some(rig.world.clock.now()),
        open: None,
        memory: random_id(),
    };
    minutes(1).await;
    rig.sierra.wire().intercept(|request| {
        is_bib_page(request, 3).then_some(Fault::Delay(Duration::from_secs(10)))
    });
    let operator = async {
        tokio::time::sleep(Duration::from_secs(5)).await;
        assert_eq!(
            rig.poller.invoke(bib_updates()).await.unwrap()["feeds"][0]["outcome"],
            "busy"
        );
        let cursor = BIB_UPDATES.cursor(rig.world.aws.table("sierra"));
        let set = |progress: &mut Progress| {
            progress.clone_from(&reset);
            Ok(())
        };
        cursor.overrule(set).await.unwrap();
    };
    let (reply, ()) = tokio::join!(rig.poller.invoke(bib_updates()), operator);
    assert_eq!(reply.unwrap()["feeds"][0]["outcome"], "paused");
    assert_eq!(rig.progress(BIB_UPDATES).await, reset);
    rig.poll().await;
    assert_eq!(rig.polled(Bib), [1, 2, 3, 4, 1, 2, 3, 4, 5, 6]);
}
