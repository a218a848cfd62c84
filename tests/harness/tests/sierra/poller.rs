//! Windows, resuming, backfills and resets.

use std::time::Duration;

use jiff::SignedDuration;
use serde_json::{Value, json};
use shelfstream_delivery::{Backends, random_id};
use shelfstream_harness::memory::Mishap;
use shelfstream_sierra::poller::{Feed, Progress};
use shelfstream_standins::Fault;
use shelfstream_standins::sierra::Kind::{Bib, Item};

use crate::fixture::*;

fn bib_updates() -> Value {
    json!({"resource": "bibs", "change": "updates"})
}

#[tokio::test(start_paused = true)]
async fn a_late_commit_inside_a_finished_window_is_found_by_the_overlap() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, [1, 2]);
    fixture.cycle().await;
    minutes(60).await;
    fixture.cycle().await;
    fixture.sierra.edit_at(
        Bib,
        2,
        fixture.world.clock.now() - SignedDuration::from_mins(9),
        |bib| bib["title"] = json!("Late"),
    );
    fixture.cycle().await;
    fixture.cycle().await;
    assert_eq!(fixture.polled(Bib), [1, 2, 2]);
    fixture.assert_delivered(Bib, 2).await;
}

#[tokio::test(start_paused = true)]
async fn a_window_is_resumed_after_the_deadline() {
    let fixture = Fixture::new(&[("PAGE_SIZE", "2")]);
    fixture.create(Bib, 1..=20);
    fixture.sierra.wire().set_latency(Duration::from_secs(3));
    minutes(1).await;
    let reply = fixture
        .poller
        .with_timeout(Duration::from_secs(20))
        .invoke(bib_updates())
        .await
        .unwrap();
    assert_eq!(reply["feeds"][0]["outcome"], "paused");
    assert_eq!(
        fixture.progress(BIB_UPDATES).await.open.unwrap().0.next_id,
        7
    );
    fixture.sierra.wire().clear_log();
    fixture.poller.invoke(bib_updates()).await.unwrap();
    assert!(is_bib_page(&fixture.sierra.wire().requests()[0], 7));
    assert_eq!(fixture.polled(Bib), Vec::from_iter(1..=20));
}

#[tokio::test(start_paused = true)]
async fn nothing_is_lost_wherever_the_poller_is_killed_or_a_call_fails() {
    for mishap in [Mishap::Hang, Mishap::Fail, Mishap::FailAfter] {
        for step in 1.. {
            let fixture = Fixture::new(&[("PAGE_SIZE", "2")]);
            fixture.poll().await;
            fixture.create(Bib, 1..=6);
            minutes(1).await;
            let mut calls = 0;
            fixture.world.aws.intercept(move |_| {
                calls += 1;
                (calls == step).then_some(mishap)
            });
            if fixture.poller.invoke(bib_updates()).await.is_ok() {
                assert!(step > 12, "{mishap:?} at call {step} went unnoticed");
                break;
            }
            minutes(20).await;
            fixture.poll().await;
            let mut polled = fixture.polled(Bib);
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
    let fixture = Fixture::new(&[]);
    fixture.create(Item, 1..=4);
    fixture.poll().await;
    fixture.sierra.delete(Item, 2);
    fixture.poll().await;
    let published = fixture.polled(Item);
    assert_eq!(published[4..].first(), Some(&2));
    for wait in [0, 0, 5, 60, 11 * 60, 12 * 60, 24 * 60, 24 * 60] {
        minutes(wait).await;
        fixture.poll().await;
        assert_eq!(fixture.polled(Item), published);
    }
}

#[tokio::test(start_paused = true)]
async fn changes_during_an_outage_on_the_first_day_are_kept() {
    let fixture = Fixture::new(&[]);
    fixture.sierra.set_secret("rotated");
    fixture.poller.tick().await.unwrap_err();
    fixture.create(Bib, [1]);
    minutes(600).await;
    fixture.world.aws.set_secret(
        "sierra",
        json!({"key": shelfstream_standins::sierra::KEY, "secret": "rotated"}),
    );
    fixture.poll().await;
    assert_eq!(fixture.polled(Bib), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_page_that_sierra_cuts_short_does_not_end_the_window() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, 1..=10);
    fixture.sierra.set_page_cap(3);
    fixture.poll().await;
    assert_eq!(fixture.polled(Bib), Vec::from_iter(1..=10));
}

/// Bibs 1 to 4, edited on the first of January to April 2020, and 5, deleted in February.
async fn with_history() -> Fixture {
    let fixture = Fixture::new(&[("PAGE_SIZE", "1")]);
    for id in 1..=4 {
        fixture.sierra.put(
            Bib,
            json!({"id": id.to_string(), "updatedDate": format!("2020-0{id}-01T10:00:00Z")}),
        );
    }
    fixture.sierra.put(
        Bib,
        json!({"id": "5", "deleted": true, "deletedDate": "2020-02-15"}),
    );
    fixture.poll().await;
    fixture
}

#[tokio::test(start_paused = true)]
async fn a_backfill_leaves_the_live_cursors_alone() {
    let range = json!({"from": "2020-02-01", "to": "2020-03-01"});
    for (backfill, expected) in [
        (range, vec![2, 3, 5]),
        (json!("everything"), vec![1, 2, 3, 4, 5]),
    ] {
        let fixture = with_history().await;
        let cursors = || futures::future::join_all(Feed::all().map(|feed| fixture.progress(feed)));
        let before = cursors().await;
        minutes(5).await;
        fixture
            .poller
            .invoke(json!({"backfill": backfill}))
            .await
            .unwrap();
        assert_eq!(cursors().await, before);
        fixture.poll().await;
        let mut polled = fixture.polled(Bib);
        polled.sort_unstable();
        assert_eq!(polled, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn ordinary_ticks_finish_a_backfill() {
    let fixture = with_history().await;
    fixture.sierra.wire().set_latency(Duration::from_secs(3));
    let hurried = fixture.poller.with_timeout(Duration::from_secs(10));
    hurried
        .invoke(json!({"resource": "bibs", "backfill": "everything"}))
        .await
        .unwrap();
    assert_eq!(fixture.polled(Bib), [1, 2]);
    fixture.poll().await;
    assert_eq!(fixture.polled(Bib), [1, 2, 3, 4, 5]);
}

#[tokio::test(start_paused = true)]
async fn a_reset_beats_a_running_worker_and_a_second_tick_stays_out() {
    let fixture = Fixture::new(&[("PAGE_SIZE", "2")]);
    fixture.create(Bib, 1..=6);
    let reset = Progress {
        done_to: Some(fixture.world.clock.now()),
        memory: random_id(),
        ..Progress::default()
    };
    minutes(1).await;
    fixture.sierra.wire().intercept(|request| {
        is_bib_page(request, 3).then_some(Fault::Delay(Duration::from_secs(10)))
    });
    let operator = async {
        tokio::time::sleep(Duration::from_secs(5)).await;
        assert_eq!(
            fixture.poller.invoke(bib_updates()).await.unwrap()["feeds"][0]["outcome"],
            "busy"
        );
        let cursor = BIB_UPDATES.cursor(fixture.world.aws.table("sierra"));
        let set = |progress: &mut Progress| {
            progress.clone_from(&reset);
            Ok(())
        };
        cursor.force_update(set).await.unwrap();
    };
    let (reply, ()) = tokio::join!(fixture.poller.invoke(bib_updates()), operator);
    assert_eq!(reply.unwrap()["feeds"][0]["outcome"], "paused");
    assert_eq!(fixture.progress(BIB_UPDATES).await, reset);
    fixture.poll().await;
    assert_eq!(fixture.polled(Bib), [1, 2, 3, 4, 1, 2, 3, 4, 5, 6]);
}
