//! A record, a size or a server that makes requests fail, at each of the three stages.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_harness::events;
use shelfstream_standins::sierra::Kind::Bib;
use shelfstream_standins::{Fault, Seen};

use crate::fixture::*;

/// Every way to fail that is not "I am busy".
fn failures() -> Vec<Fault> {
    let statuses = [302, 400, 401, 403, 404, 408, 500, 501, 502, 504].map(Fault::status);
    let others = [
        Fault::Hang,
        Fault::Drop,
        Fault::empty_200(),
        Fault::html(200, "<p>Oops"),
    ];
    statuses.into_iter().chain(others).collect()
}

fn posted_ids(request: &Seen) -> Vec<u64> {
    ids_of(&serde_json::from_slice::<Vec<Value>>(&request.body).unwrap_or_default())
}

/// The service answers `fault` to each post that `fails` picks by its ids.
fn service_fails(
    fixture: &Fixture,
    fault: &Fault,
    fails: impl Fn(&[u64]) -> bool + Send + 'static,
) {
    let fault = fault.clone();
    let hook = move |request: &Seen| {
        (request.path.ends_with("bibs") && fails(&posted_ids(request))).then(|| fault.clone())
    };
    fixture.platform.wire().intercept(hook);
}

/// Sierra answers `fault` in place of each page that `fails` picks by its ids.
fn sierra_fails(fixture: &Fixture, fault: &Fault, fails: impl Fn(&[u64]) -> bool + Send + 'static) {
    let sierra = fixture.sierra.clone();
    let fault = fault.clone();
    let hook = move |request: &Seen| fails(&sierra.page_for(request)?.1).then(|| fault.clone());
    fixture.sierra.wire().intercept(hook);
}

/// Delivers bibs to the poster as Lambda does, until all are acknowledged. Gives how many deliveries that took.
async fn deliveries_to_post(fixture: &Fixture, bibs: &[Value]) -> usize {
    let mut done = 0;
    for deliveries in 1..=30 {
        let event = events::kinesis(done, bibs[done..].iter().map(bib_avro));
        if let Ok(reply) = fixture.posters[0].invoke(event).await {
            done += events::acknowledged(&reply, done, bibs.len() - done);
        }
        if done == bibs.len() {
            return deliveries;
        }
    }
    panic!("the poster is stuck at message {done}");
}

/// Delivers a batch of ids whole, until it succeeds. Gives how many deliveries that took.
async fn deliveries_to_retrieve(fixture: &Fixture, count: u64) -> usize {
    for deliveries in 1..=30 {
        if fixture.retrieve(Bib, 1..=count).await == finished() {
            return deliveries;
        }
    }
    panic!("the retriever is stuck");
}

/// Ticks until the poller has finished a window. Gives how many ticks that took.
async fn ticks_to_poll(fixture: &Fixture) -> usize {
    for ticks in 1..=30 {
        minutes(1).await;
        let reply = fixture
            .poller
            .invoke(json!({"resource": "bibs", "change": "updates"}))
            .await;
        if reply.is_ok_and(|reply| reply["feeds"][0]["outcome"] == "done") {
            return ticks;
        }
    }
    panic!("the poller is stuck");
}

fn in_sierra(count: u64) -> Fixture {
    let fixture = Fixture::new(&[]);
    bibs(1..=count)
        .into_iter()
        .for_each(|bib| fixture.sierra.put(Bib, bib));
    fixture
}

fn retrieved(fixture: &Fixture) -> BTreeSet<u64> {
    ids_of(&fixture.retrieved(Bib)).into_iter().collect()
}

fn post_sizes(fixture: &Fixture) -> Vec<usize> {
    fixture
        .platform
        .posts()
        .iter()
        .map(|post| post.records().len())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn the_poster_parks_only_the_record_that_the_service_fails_on() {
    for fault in failures() {
        for (bad, partial) in [(1, "true"), (13, "true"), (20, "true"), (13, "false")] {
            let fixture = Fixture::existing(&[("PARTIAL_BATCH_RESPONSES", partial)]);
            service_fails(&fixture, &fault, move |ids| ids.contains(&bad));
            let deliveries = deliveries_to_post(&fixture, &bibs(1..=20)).await;
            let case = format!("{fault:?} for {bad}, in {deliveries} deliveries");
            assert!(deliveries <= 6, "{case}");
            assert_eq!(fixture.platform.records(Bib).len(), 19, "{case}");
            let parked = fixture.world.parked("sierra").await;
            let payloads = Vec::from_iter(parked.into_iter().map(|(_, payload)| payload));
            assert_eq!(payloads, [bib_avro(&bibs([bad])[0])], "{case}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn several_records_that_hang_are_all_found_even_if_the_batch_comes_again_whole() {
    for partial in ["true", "false"] {
        let fixture = Fixture::existing(&[("PARTIAL_BATCH_RESPONSES", partial)]);
        service_fails(&fixture, &Fault::Hang, |ids| {
            ids.iter().any(|id| [3, 4, 12].contains(id))
        });
        deliveries_to_post(&fixture, &bibs(1..=12)).await;
        assert_eq!(fixture.parked_ids().await, ["12", "3", "4"]);
        assert_eq!(fixture.platform.records(Bib).len(), 9);

        // Once the service is mended, being parked keeps no record from being sent.
        fixture.platform.wire().heal();
        deliveries_to_post(&fixture, &bibs(1..=12)).await;
        assert_eq!(fixture.platform.records(Bib).len(), 12);
    }
}

#[tokio::test(start_paused = true)]
async fn the_poster_remembers_a_smaller_size_and_lets_it_grow_back() {
    for fault in [
        Fault::status(413),
        Fault::status(502),
        Fault::status(504),
        Fault::Hang,
    ] {
        let fixture = Fixture::existing(&[]);
        service_fails(&fixture, &fault, |ids| ids.len() > 100);
        assert!(deliveries_to_post(&fixture, &bibs(1..=200)).await <= 2);
        assert_eq!(fixture.platform.records(Bib).len(), 200);
        assert!(fixture.parked_ids().await.is_empty());

        fixture.platform.wire().heal();
        let before = post_sizes(&fixture).len();
        for _ in 0..4 {
            assert_eq!(fixture.post(&bibs(1..=200)).await, finished());
        }
        assert_eq!(
            post_sizes(&fixture)[before..],
            [100, 100, 100, 100, 200, 200],
            "{fault:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn no_post_is_sent_while_one_that_a_gateway_gave_up_on_is_running() {
    for status in [408, 504] {
        let fixture = Fixture::existing(&[]);
        let slow = Fault::GatewayTimeout {
            status,
            after: Duration::from_secs(29),
            handled_after: Duration::from_secs(90),
        };
        service_fails(&fixture, &slow, |ids| ids.len() > 5);
        deliveries_to_post(&fixture, &bibs(1..=40)).await;
        assert_eq!(fixture.platform.wire().peak_in_flight(), 1);
        assert_eq!(fixture.platform.records(Bib).len(), 40);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_fails_everything_parks_nothing_and_gets_few_requests() {
    for fault in failures() {
        for count in [1, 3, 200] {
            let poster = Fixture::existing(&[]);
            service_fails(&poster, &fault, |_| true);
            let retriever = in_sierra(count);
            sierra_fails(&retriever, &fault, |_| true);
            for _ in 0..8 {
                assert_eq!(poster.post(&bibs(1..=count)).await, again_from(0));
                assert_eq!(retriever.retrieve(Bib, 1..=count).await, again_from(0));
                let tick = retriever
                    .poller
                    .invoke(json!({"resource": "bibs", "change": "updates"}))
                    .await;
                assert!(tick.is_err(), "{fault:?}");
                minutes(20).await;
            }
            // A 401 is tried again after a new login.
            let most = if matches!(fault, Fault::Reply { status: 401, .. }) {
                2
            } else {
                1
            } * 8;
            assert!(
                poster.platform.wire().count("bibs") <= most * 10,
                "{fault:?}"
            );
            assert!(
                retriever.sierra.wire().count("bibs") <= most * (13 + 6),
                "{fault:?}"
            );
            assert!(
                poster.parked_ids().await.is_empty(),
                "{fault:?} for {count}"
            );
            assert!(
                retriever.parked_ids().await.is_empty(),
                "{fault:?} for {count}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_that_answers_and_stores_nothing_parks_none_of_a_batch() {
    let fixture = Fixture::existing(&[]);
    service_fails(&fixture, &Fault::status(500), |ids| !ids.is_empty());
    for _ in 0..4 {
        assert_eq!(fixture.post(&bibs(1..=20)).await, again_from(0));
        minutes(60).await;
    }
    assert!(fixture.parked_ids().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_success_forgets_an_old_refusal() {
    let fixture = Fixture::existing(&[]);
    for _ in 0..2 {
        fixture.platform.refuse(1);
        assert_eq!(fixture.post(&bibs([1])).await, again_from(0));
        fixture.platform.accept(1);
        assert_eq!(fixture.post(&bibs([1])).await, finished());
        assert!(fixture.world.aws.rows("sierra").is_empty());
        minutes(45).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_doubt_stored_as_a_bare_time_still_counts_unless_it_is_old() {
    use shelfstream_delivery::payload::fingerprint;
    use shelfstream_delivery::table::{Key, Row};

    for (minutes_ago, reply) in [(31, finished()), (24 * 60, again_from(0))] {
        let fixture = Fixture::existing(&[]);
        fixture.platform.refuse(1);
        let key = format!("poster/bibs#1#{}", fingerprint(&bib_avro(&bibs([1])[0])));
        let since = fixture.world.clock.now() - Duration::from_secs(minutes_ago * 60);
        let row = Row::new(Key::new("doubted", key)).with_text("doc", format!("\"{since}\""));
        fixture.world.aws.table("sierra").put(row).await.unwrap();
        assert_eq!(fixture.post(&bibs([1])).await, reply);
    }
}

#[tokio::test(start_paused = true)]
async fn the_retriever_parks_only_the_record_that_sierra_fails_on() {
    for fault in failures() {
        for bad in [1, 13, 20] {
            let fixture = in_sierra(20);
            sierra_fails(&fixture, &fault, move |ids| ids.contains(&bad));
            let deliveries = deliveries_to_retrieve(&fixture, 20).await;
            let case = format!("{fault:?} for {bad}, in {deliveries} deliveries");
            assert!(deliveries <= 4, "{case}");
            assert_eq!(retrieved(&fixture).len(), 19, "{case}");
            assert_eq!(fixture.parked_ids().await, [bad.to_string()], "{case}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_retriever_shortens_a_list_that_is_too_slow_and_remembers_that() {
    for fault in [Fault::status(502), Fault::status(504), Fault::Hang] {
        let fixture = in_sierra(250);
        sierra_fails(&fixture, &fault, |ids| ids.len() > 60);
        assert!(
            deliveries_to_retrieve(&fixture, 250).await <= 2,
            "{fault:?}"
        );
        assert_eq!(retrieved(&fixture).len(), 250);
        assert!(fixture.parked_ids().await.is_empty());

        fixture.sierra.wire().clear_log();
        fixture.retrieve(Bib, 1..=250).await;
        let first = fixture.sierra.wire().requests().remove(0);
        assert!(
            first.param("id").unwrap().split(',').count() < 125,
            "{fault:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_byte_that_is_not_utf8_costs_one_character_and_a_control_byte_one_record() {
    for (byte, title) in [(0xE9, Some("Caf\u{FFFD}")), (0x1F, None)] {
        let fixture = in_sierra(20);
        let sierra = fixture.sierra.clone();
        fixture.sierra.wire().intercept(move |request| {
            let (_, ids) = sierra
                .page_for(request)
                .filter(|(_, ids)| ids.contains(&13))?;
            let entries = Vec::from_iter(
                ids.iter()
                    .map(|id| bib(*id, 0, if *id == 13 { "Caf~" } else { "A" })),
            );
            let text = json!({"entries": entries}).to_string();
            let body = text
                .bytes()
                .map(|sent| if sent == b'~' { byte } else { sent })
                .collect();
            Some(Fault::Reply {
                status: 200,
                headers: Vec::new(),
                body,
            })
        });
        assert_eq!(fixture.retrieve(Bib, 1..=20).await, finished());
        let records = fixture.retrieved(Bib);
        let thirteenth = records.iter().find(|record| record["id"] == "13");
        assert_eq!(
            thirteenth.and_then(|record| record["title"].as_str()),
            title
        );
        assert_eq!(
            retrieved(&fixture).len() + fixture.parked_ids().await.len(),
            20
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_sierra_that_hangs_is_a_fault_and_not_a_pause() {
    for seconds in [100, 150, 300] {
        let fixture = in_sierra(20);
        sierra_fails(&fixture, &Fault::Hang, |_| true);
        let limit = Duration::from_secs(seconds);
        let whole = Fixture::new(&[("PARTIAL_BATCH_RESPONSES", "false")]);
        sierra_fails(&whole, &Fault::Hang, |_| true);
        let retrieval = whole.retrievers[0]
            .with_timeout(limit)
            .invoke(id_batch(1..=20))
            .await;
        let tick = fixture.poller.with_timeout(limit).tick().await;
        for fault in [retrieval.unwrap_err(), tick.unwrap_err()] {
            assert!(
                !fault.is_pause() && fault.reason.contains("no reply within 60s"),
                "{fault:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn sierras_rate_limit_is_not_asked_again_at_once() {
    let fixture = in_sierra(20);
    let limited = Fault::json(
        403,
        json!({"code": 138, "name": "Rate exceeded for endpoint"}),
    );
    sierra_fails(&fixture, &limited, |_| true);
    assert_eq!(fixture.retrieve(Bib, 1..=20).await, again_from(0));
    assert_eq!(fixture.sierra.wire().count("bibs"), 1);
}

#[tokio::test(start_paused = true)]
async fn the_poller_shrinks_a_page_that_is_too_slow_and_remembers_that() {
    for fault in [Fault::status(502), Fault::status(504), Fault::Hang] {
        let fixture = Fixture::new(&[]);
        fixture.create(Bib, 1..=200);
        sierra_fails(&fixture, &fault, |ids| ids.len() > 60);
        assert!(ticks_to_poll(&fixture).await <= 3, "{fault:?}");
        assert_eq!(fixture.polled(Bib), Vec::from_iter(1..=200));
        assert!(fixture.parked_ids().await.is_empty());

        fixture.sierra.wire().clear_log();
        ticks_to_poll(&fixture).await;
        let requests = fixture.sierra.wire().requests();
        let limit = requests
            .iter()
            .find_map(|request| request.param("limit")?.parse::<usize>().ok());
        assert!(limit.unwrap() <= 128, "{limit:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_poller_steps_over_an_id_that_it_cannot_list() {
    let ids = || (1..=20).map(|n| 10_000_000 + n * 1_237);
    for fault in failures() {
        for place in [0, 12, 19] {
            let bad = ids().nth(place).unwrap();
            let fixture = Fixture::new(&[]);
            ids().for_each(|id| fixture.sierra.put(Bib, json!({"id": id.to_string(), "updatedDate": format!("{:.0}", fixture.world.clock.now())})));
            sierra_fails(&fixture, &fault, move |ids| ids.contains(&bad));
            let ticks = ticks_to_poll(&fixture).await;
            let case = format!("{fault:?} for {bad}, in {ticks} ticks");
            assert!(ticks <= 6, "{case}");
            assert_eq!(
                fixture.polled(Bib),
                Vec::from_iter(ids().filter(|id| *id != bad)),
                "{case}"
            );
            assert_eq!(fixture.parked_ids().await, [bad.to_string()], "{case}");

            // The next window holds it too, and needs no search.
            fixture.sierra.wire().clear_log();
            assert_eq!(ticks_to_poll(&fixture).await, 1, "{case}");
            assert!(fixture.sierra.wire().count("bibs") <= 14, "{case}");

            fixture.sierra.wire().heal();
            fixture
                .world
                .retry_parked("sierra", &*fixture.operations())
                .await
                .unwrap();
            assert_eq!(fixture.polled(Bib).last(), Some(&bad));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_backfill_and_verify_step_over_it_too() {
    let fixture = in_sierra(20);
    sierra_fails(&fixture, &Fault::status(500), |ids| ids.contains(&13));
    let backfill = json!({"resource": "bibs", "backfill": "everything"});
    fixture.poller.invoke(backfill).await.unwrap();
    assert!(fixture.drain().await);
    assert_eq!(
        fixture.verdict(Bib).await,
        "20 changed, 19 delivered, 1 parked, 0 lost"
    );

    let mut findings = Vec::new();
    let mut place = None;
    loop {
        let page = fixture
            .operations()
            .verify(&fixture.world.invocation(), place, false)
            .await
            .unwrap();
        findings.extend(page.findings.into_iter().map(|finding| finding.id));
        place = page.next;
        if place.is_none() {
            break;
        }
    }
    assert_eq!(findings, ["bibs/13"]);
}

#[tokio::test(start_paused = true)]
async fn a_backfill_that_was_queued_without_paging_is_carried_out() {
    use shelfstream_delivery::table::{Key, Row};

    let fixture = in_sierra(5);
    let stored = r#"{"state":[{"selection":"everything","nextId":3}],"lease":null,"lastSuccess":null,"lastError":null}"#;
    let row = Row::new(Key::new("cursor#bibs-updates-backfill", "-"))
        .with_text("doc", stored)
        .with_text("token", "t");
    fixture.world.aws.table("sierra").put(row).await.unwrap();
    fixture.poll().await;
    assert_eq!(fixture.polled(Bib), [3, 4, 5]);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_fails_every_second_request_gets_no_record_parked() {
    let every_second = || {
        let requests = AtomicUsize::new(0);
        move |_: &[u64]| requests.fetch_add(1, Ordering::Relaxed).is_multiple_of(2)
    };
    for fault in [403, 404, 500].map(Fault::status) {
        let poster = Fixture::existing(&[]);
        service_fails(&poster, &fault, every_second());
        deliveries_to_post(&poster, &bibs(1..=64)).await;
        assert_eq!(poster.platform.records(Bib).len(), 64, "{fault:?}");
        assert!(poster.parked_ids().await.is_empty(), "{fault:?}");

        let retriever = in_sierra(64);
        sierra_fails(&retriever, &fault, every_second());
        for _ in 0..5 {
            retriever.retrieve(Bib, 1..=64).await;
        }
        assert_eq!(retrieved(&retriever).len(), 64, "{fault:?}");
        assert!(retriever.parked_ids().await.is_empty(), "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_firewall_that_blocks_lists_of_ids_and_not_ranges_parks_nothing() {
    let fixture = in_sierra(40);
    let is_list = |request: &Seen| request.param("id").is_some_and(|ids| !ids.starts_with('['));
    fixture
        .sierra
        .wire()
        .intercept(move |request| is_list(request).then(|| Fault::status(403)));
    for _ in 0..3 {
        assert_eq!(fixture.retrieve(Bib, 1..=40).await, again_from(0));
        minutes(45).await;
    }
    assert!(fixture.parked_ids().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_date_filter_that_fails_whenever_it_finds_something_parks_nothing() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, 1..=40);
    let sierra = fixture.sierra.clone();
    fixture.sierra.wire().intercept(move |request| {
        let (_, ids) = sierra.page_for(request)?;
        (request.param("updatedDate").is_some() && !ids.is_empty()).then(|| Fault::status(500))
    });
    for _ in 0..20 {
        minutes(1).await;
        fixture.poller.tick().await.unwrap_err();
    }
    assert!(fixture.parked_ids().await.is_empty());
    fixture.sierra.wire().heal();
    fixture.poll().await;
    assert_eq!(fixture.polled(Bib), Vec::from_iter(1..=40));
}

#[tokio::test(start_paused = true)]
async fn the_first_two_records_being_unlistable_stops_no_later_tick() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, 1..=40);
    sierra_fails(&fixture, &Fault::status(500), |ids| {
        ids.iter().any(|id| *id <= 2)
    });
    ticks_to_poll(&fixture).await;
    assert_eq!(fixture.parked_ids().await, ["1", "2"]);
    for _ in 0..8 {
        assert_eq!(ticks_to_poll(&fixture).await, 1);
    }
}
