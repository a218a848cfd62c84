//! Temporary push tasks.

use futures::future::join_all;
use serde_json::{Value, json};
use shelfstream_pushkb::config::Kind::Titles;
use shelfstream_pushkb::push::replay;
use shelfstream_standins::gokb::{Kind, package_uuid, tipp_uuid};
use tokio::time::sleep;
use uuid::Uuid;

use crate::crashes::at_every_call;
use crate::fixture::{Fixture, MINUTE, NORTH, slim_title, titles};

const ROUTE: &str = "/public/temporarypushtask";

/// Two paused packages, whose titles FOLIO has discarded: the even ones are in 0, and the odd ones in 1.
async fn paused(count: u64) -> Fixture {
    let fixture = Fixture::new().await;
    discard_titles(&fixture, count).await;
    fixture
}

async fn discard_titles(fixture: &Fixture, count: u64) {
    fixture.folio.sync_new_packages(NORTH, false);
    fixture.add_packages(0..2);
    (0..count).for_each(|n| {
        fixture
            .gokb
            .put(Kind::Tipp, slim_title(n, n % 2, fixture.at(n)))
    });
    fixture.sync().await;
    assert_eq!(fixture.folio.title_count(NORTH), 0);
}

async fn switch_on(fixture: &Fixture, package: u64) -> u16 {
    fixture
        .folio
        .switch_on(NORTH, &package_uuid(package))
        .await
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn b03_a_package_that_is_switched_on_gets_its_titles_under_the_parents_id() {
    // The first is served from the feed, and the second from the index.
    for wait in [MINUTE, MINUTE * 60] {
        let fixture = paused(50).await;
        let before = fixture.sizes().len();
        let pointers = fixture.pointers().await;
        sleep(wait).await;
        assert_eq!(switch_on(&fixture, 1).await, 200);
        fixture.push.tick().await.unwrap();
        fixture.push.tick().await.unwrap();
        assert_eq!(fixture.sizes()[before..], [10, 10, 5]);
        assert_eq!(
            fixture.requests(NORTH)[before..].concat(),
            titles((1..50).rev().step_by(2))
        );
        assert_eq!(
            (fixture.folio.title_count(NORTH), fixture.pointers().await),
            (25, pointers)
        );

        let parent = fixture.task(NORTH, Titles).await.to_string();
        assert_eq!(
            fixture.folio.packages(NORTH)[&package_uuid(1)].content_ingress_id,
            Some(parent)
        );
        fixture.folio.switch_off(NORTH, &package_uuid(1));
        assert_eq!(
            switch_on(&fixture, 1).await,
            200,
            "the task is gone, and the next call-back finds its parent"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn titles_that_have_moved_in_or_out_are_replayed_with_their_present_package() {
    let fixture = paused(8).await;
    sleep(MINUTE * 60).await;
    fixture.gokb.edit(Kind::Tipp, &tipp_uuid(0), |title| {
        title["tippPackageUuid"] = package_uuid(1).into()
    });
    fixture.gokb.edit(Kind::Tipp, &tipp_uuid(3), |title| {
        title["tippPackageUuid"] = package_uuid(0).into()
    });
    fixture.sync().await;
    switch_on(&fixture, 1).await;
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.requests(NORTH).pop().unwrap(), titles([0, 7, 5, 1]));
}

#[tokio::test(start_paused = true)]
async fn an_index_that_is_far_behind_hides_no_title() {
    let fixture = Fixture::new().await;
    fixture.world.aws.lag_indexes(|| MINUTE * 29);
    discard_titles(&fixture, 30).await;
    sleep(MINUTE * 25).await;
    switch_on(&fixture, 0).await;
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.folio.title_count(NORTH), 15);
}

#[tokio::test(start_paused = true)]
async fn w11_a_replay_never_overwrites_a_newer_version() {
    let fixture = paused(60).await;
    switch_on(&fixture, 0).await;
    switch_on(&fixture, 1).await;
    fixture
        .during_the_first_chunk(async {
            // One is in FOLIO's hands, and the replay has yet to reach the other.
            fixture.touch(58);
            fixture.touch(0);
            fixture.sync().await;
        })
        .await;
    fixture.assert_in_step(NORTH, &[]).await;
    assert_eq!(fixture.folio.peak_in_flight(NORTH), 1);
}

#[tokio::test(start_paused = true)]
async fn w12_a_pending_duplicate_gets_409_although_the_parent_has_moved() {
    let fixture = paused(4).await;
    let first = fixture.ask_for(&package_uuid(0)).await;
    assert_eq!(
        (first.status, &first.body["filterContext"]),
        (200, &json!(package_uuid(0)))
    );
    assert_eq!(
        first.body["pushTask"]["id"],
        json!(fixture.task(NORTH, Titles).await)
    );
    assert_eq!(first.body["footPointer"], "1970-01-01T00:00:00Z");
    sleep(MINUTE).await;
    fixture
        .control(
            "pointers",
            json!({"footPointer": fixture.world.clock.now()}),
        )
        .await;
    assert_eq!(fixture.ask_for(&package_uuid(0)).await.status, 409);
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.sizes(), [2, 4, 2]);
    assert_eq!(
        fixture.ask_for(&package_uuid(0)).await.body["id"],
        first.body["id"]
    );
}

#[tokio::test(start_paused = true)]
async fn of_simultaneous_duplicates_one_is_accepted() {
    let fixture = paused(2).await;
    let package = package_uuid(0);
    let answers = join_all((0..5).map(|_| fixture.ask_for(&package))).await;
    let mut statuses: Vec<u16> = answers.iter().map(|answer| answer.status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 409, 409, 409, 409]);
}

#[tokio::test(start_paused = true)]
async fn a_package_paused_and_switched_on_again_during_its_replay_misses_nothing() {
    let fixture = paused(40).await;
    switch_on(&fixture, 0).await;
    fixture
        .during_the_first_chunk(async {
            fixture.folio.switch_off(NORTH, &package_uuid(0));
            sleep(MINUTE / 12).await;
            assert_eq!(switch_on(&fixture, 0).await, 409);
        })
        .await;
    assert_eq!(fixture.folio.title_count(NORTH), 20);
}

#[tokio::test(start_paused = true)]
async fn everything_is_replayed_only_for_a_bearer_and_holds_up_no_package() {
    let fixture = paused(60).await;
    let everything = json!({"pushTaskId": fixture.task(NORTH, Titles).await});
    for headers in [&[][..], &[("authorization", "Bearer wrong")]] {
        assert_eq!(
            fixture
                .api
                .request("POST", ROUTE, headers, everything.to_string().as_bytes())
                .await
                .status,
            401
        );
    }
    fixture.expect(200, "POST", ROUTE, everything).await;
    let before = fixture.sizes().len();
    switch_on(&fixture, 1).await;
    fixture.push.tick().await.unwrap();
    let requests = &fixture.requests(NORTH)[before..];
    assert_eq!(requests.concat().len(), 60 + 30);
    assert!(requests[..2].contains(&titles((41..60).rev().step_by(2))));
}

#[tokio::test(start_paused = true)]
async fn an_unknown_parent_a_bad_filter_and_a_full_queue_are_refused() {
    let fixture = paused(2).await;
    fixture
        .expect(
            404,
            "POST",
            ROUTE,
            json!({"pushTaskId": Uuid::nil(), "filterContext": "p"}),
        )
        .await;
    for filter in [String::new(), "x".repeat(101), "a\nb".into()] {
        assert_eq!(fixture.ask_for(&filter).await.status, 400);
    }
    // The largest that the row can get.
    let request = |n: usize| replay::Request {
        package: Some(format!("{n:\">100}")),
        ticket: Uuid::nil(),
        window: Default::default(),
    };
    let queue = replay::queue(fixture.table(), fixture.task(NORTH, Titles).await);
    let filled = queue.force_update(|pending| {
        pending.extend((1..replay::MAX_PENDING).map(request));
        Ok(())
    });
    filled.await.unwrap();
    assert_eq!(
        [
            fixture.ask_for("last").await.status,
            fixture.ask_for("one more").await.status
        ],
        [200, 429]
    );
}

#[tokio::test(start_paused = true)]
async fn a_paused_task_keeps_its_replays_for_later() {
    let fixture = paused(4).await;
    fixture.control("pause", Value::Null).await;
    assert_eq!(switch_on(&fixture, 0).await, 200);
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.folio.title_count(NORTH), 0);
    fixture.control("resume", Value::Null).await;
    fixture.push.tick().await.unwrap();
    assert_eq!(fixture.folio.title_count(NORTH), 2);
}

#[tokio::test(start_paused = true)]
async fn a_replay_may_break_at_any_call() {
    let prepare = async || {
        let fixture = paused(4).await;
        sleep(MINUTE * 60).await;
        switch_on(&fixture, 0).await;
        fixture
    };
    let check = async |fixture: &Fixture| {
        fixture.push.tick().await.unwrap();
        assert_eq!(fixture.folio.title_count(NORTH), 2);
        assert_eq!(fixture.ask_for(&package_uuid(0)).await.status, 200);
    };
    at_every_call(prepare, |fixture| &fixture.push, check).await;
}
