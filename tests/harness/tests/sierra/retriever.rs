//! From ids to records.

use std::io::{self, Write};
use std::sync::Mutex;
use std::time::Duration;

use serde_json::json;
use shelfstream_harness::events;
use shelfstream_standins::Fault;
use shelfstream_standins::sierra::Kind::{Bib, Item};

use crate::fixture::*;

fn with_small_bibs(count: u64, settings: &[(&str, &str)]) -> Fixture {
    let fixture = Fixture::new(settings);
    bibs(1..=count)
        .into_iter()
        .for_each(|bib| fixture.sierra.put(Bib, bib));
    fixture
}

fn ids_per_call(fixture: &Fixture) -> Vec<usize> {
    fixture
        .sierra
        .wire()
        .requests()
        .iter()
        .filter_map(|request| request.param("id").filter(|ids| !ids.starts_with('[')))
        .map(|ids| ids.split(',').count())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_hundred_ids_cost_one_call_however_often_they_are_repeated() {
    let fixture = with_small_bibs(100, &[]);
    assert_eq!(
        fixture
            .retrieve(Bib, (1..=100).chain(1..=100).chain([7]))
            .await,
        finished()
    );
    assert_eq!(ids_per_call(&fixture), [100]);
    let records = fixture.retrieved(Bib);
    assert_eq!(ids_of(&records), Vec::from_iter(1..=100));
    assert_eq!(
        [&records[0]["nyplSource"], &records[0]["nyplType"]],
        ["sierra-nypl", "bib"]
    );
}

#[tokio::test(start_paused = true)]
async fn calls_hold_250_ids_and_are_bounded_in_number() {
    let fixture = with_small_bibs(1_100, &[("CALLS_IN_FLIGHT", "3")]);
    fixture.sierra.wire().set_latency(Duration::from_millis(20));
    assert_eq!(fixture.retrieve(Bib, 1..=1_100).await, finished());
    assert_eq!(ids_per_call(&fixture), [250, 250, 250, 250, 100]);
    assert_eq!(
        (
            fixture.sierra.wire().peak_in_flight(),
            fixture.sierra.tokens_issued()
        ),
        (3, 1)
    );
    assert_eq!(fixture.retrieved(Bib).len(), 1_100);
}

#[tokio::test(start_paused = true)]
async fn a_silent_page_cap_is_not_taken_for_absence() {
    let fixture = with_small_bibs(100, &[]);
    fixture.sierra.set_page_cap(40);
    assert_eq!(fixture.retrieve(Bib, 1..=100).await, finished());
    assert_eq!(
        (ids_per_call(&fixture), fixture.retrieved(Bib).len()),
        (vec![100, 60, 20], 100)
    );
    assert!(fixture.parked_ids().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_list_that_gets_414_is_halved() {
    let fixture = with_small_bibs(100, &[]);
    fixture.sierra.set_url_limit(300);
    assert_eq!(fixture.retrieve(Bib, 1..=100).await, finished());
    assert_eq!(
        (ids_per_call(&fixture), fixture.retrieved(Bib).len()),
        (vec![100, 1, 50, 50], 100)
    );
}

#[tokio::test(start_paused = true)]
async fn a_record_that_sierra_cannot_serve_is_parked_alone() {
    // Among others, alone in its batch, and alone while also being the record that is tried as the canary.
    for (broken, batch) in [(5, 1..=9), (5, 5..=5), (1, 1..=1)] {
        let fixture = with_small_bibs(9, &[]);
        fixture.sierra.break_record(Bib, broken);
        assert_eq!(fixture.retrieve(Bib, batch.clone()).await, finished());
        let (parked, _) = fixture.world.parked("sierra").await.remove(0);
        assert!(
            parked.reason.contains("HTTP 500, Sierra error 109"),
            "{}",
            parked.reason
        );
        assert_eq!(fixture.parked_ids().await, [broken.to_string()]);
        let retrieved = ids_of(&fixture.retrieved(Bib));
        assert!(
            batch
                .into_iter()
                .all(|id| retrieved.contains(&id) != (id == broken))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_any_length_parks_nothing() {
    for status in [403, 404, 500, 503] {
        let fixture = with_small_bibs(4, &[]);
        fixture
            .sierra
            .wire()
            .fail_next(usize::MAX, "bibs", Fault::status(status));
        for _ in 0..2 {
            assert_eq!(fixture.retrieve(Bib, 1..=4).await, again_from(0));
            minutes(120).await;
        }
        assert!(fixture.parked_ids().await.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn an_absent_id_deletes_nothing() {
    let fixture = Fixture::new(&[]);
    fixture.store("bibs", json!(bibs([8]))).await;
    assert_eq!(fixture.retrieve(Bib, [8]).await, finished());
    assert!(fixture.drain().await && fixture.retrieved(Bib).is_empty());
    assert_eq!(fixture.stored("bibs", 8).await["deleted"], false);
    assert_eq!(fixture.parked_ids().await, ["8"]);
}

#[tokio::test(start_paused = true)]
async fn aggregates_are_opened_and_messages_without_an_id_are_parked() {
    let inner = |id| [b"\x1a\x06\x08\x00\x1a\x02\x02", &[id][..]].concat();
    let digest = b"\xf7\xe9\xe5\x12\x0f\xe1\x7a\xbe\x2f\x0f\xcc\xbd\x77\xa6\xe8\x79".to_vec();
    let aggregate = [
        b"\xf3\x89\x9a\xc2\x0a\x01k".to_vec(),
        inner(b'1'),
        inner(b'2'),
        inner(b'3'),
        digest,
    ]
    .concat();
    let fixture = with_small_bibs(4, &[]);
    let batch = events::kinesis(0, [&aggregate[..], b"\xff", b"\x061,2", b"\x024"]);
    assert_eq!(
        fixture.retrievers[0].invoke(batch).await.unwrap(),
        finished()
    );
    assert_eq!(ids_of(&fixture.retrieved(Bib)), [1, 2, 3, 4]);
    let payloads: Vec<_> = fixture
        .world
        .parked("sierra")
        .await
        .into_iter()
        .map(|(_, payload)| payload)
        .collect();
    assert_eq!(payloads, [&b"\xff"[..], b"\x061,2"]);
}

#[tokio::test(start_paused = true)]
async fn unfinished_work_is_a_checkpoint_or_else_a_failure() {
    for (partial, reply) in [("true", Some(again_from(3))), ("false", None)] {
        let fixture = with_small_bibs(
            6,
            &[("IDS_PER_CALL", "2"), ("PARTIAL_BATCH_RESPONSES", partial)],
        );
        fixture
            .sierra
            .wire()
            .intercept(|request| (request.param("id") == Some("3,4")).then(|| Fault::status(503)));
        assert_eq!(
            fixture.retrievers[0]
                .invoke(id_batch([1, 1, 2, 3, 4, 5, 6, 3]))
                .await
                .ok(),
            reply
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_too_large_for_a_stream_is_parked_in_s3() {
    let fixture = with_small_bibs(2, &[]);
    let title = noise(1_100_000);
    fixture
        .sierra
        .edit(Bib, 1, |bib| bib["title"] = json!(title));
    assert_eq!(fixture.retrieve(Bib, [1, 2]).await, finished());
    let (parked, payload) = fixture.world.parked("sierra").await.remove(0);
    assert!(parked.reason.contains("a stream takes") && payload.len() > title.len());
    assert_eq!(
        (
            ids_of(&fixture.retrieved(Bib)),
            fixture.world.aws.objects().len()
        ),
        (vec![2], 1)
    );
}

#[tokio::test(start_paused = true)]
async fn patron_numbers_are_dropped_on_request_also_from_what_is_parked() {
    for (drop, kept) in [("false", true), ("true", false)] {
        let fixture = Fixture::new(&[("DROP_PATRON_NUMBERS", drop)]);
        fixture.create(Item, [1, 2]);
        fixture
            .sierra
            .edit(Item, 2, |item| item["fixedFields"]["66"] = json!(7_000_002));
        fixture.cycle().await;
        let fields = fixture.stored("items", 1).await["fixedFields"].take();
        assert_eq!(
            ["66", "67", "76"].map(|number| fields.get(number).is_some()),
            [kept, kept, true]
        );
        let (parked, payload) = fixture.world.parked("sierra").await.remove(0);
        let texts = [String::from_utf8(payload).unwrap(), format!("{parked:?}")];
        assert_eq!(texts.map(|text| text.contains("7000002")), [kept, kept]);
    }
}

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Log;

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn patron_numbers_and_secrets_never_reach_the_log() {
    shelfstream_aws::log_json(|| Log);
    let fixture = Fixture::existing(&[]);
    let patron = 7_654_321;
    fixture.create(Item, 9_001..=9_003);
    fixture.sierra.edit(Item, 9_001, |item| {
        item["fixedFields"]["66"] = json!(patron)
    });
    fixture.sierra.edit(Item, 9_002, |item| {
        item["fixedFields"]["66"]["value"] = json!(patron)
    });
    let quoting = Fault::json(
        500,
        json!({"code": 109, "description": format!("patron {patron}")}),
    );
    fixture.sierra.wire().fail_next(1, "items", quoting.clone());
    fixture.platform.wire().intercept(move |request| {
        String::from_utf8_lossy(&request.body)
            .contains(&patron.to_string())
            .then(|| quoting.clone())
    });
    fixture.cycle().await;
    let log = String::from_utf8_lossy(&LOG.lock().unwrap()).into_owned();
    for logged in [
        r#""id":"9001""#,
        r#""id":"9002""#,
        "request will be retried",
    ] {
        assert!(log.contains(logged), "{logged} is not in the log");
    }
    for secret in [
        &patron.to_string(),
        "8009002",
        "sierra-secret",
        "platform-secret",
    ] {
        assert!(!log.contains(secret), "{secret} is in the log");
    }
}

#[tokio::test(start_paused = true)]
async fn bad_records_at_both_ends_of_the_catalogue_block_nothing() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, 1..=3);
    [1, 3]
        .into_iter()
        .for_each(|id| fixture.sierra.break_record(Bib, id));
    assert_eq!(fixture.retrieve(Bib, [3]).await, finished());
    assert_eq!(fixture.parked_ids().await, ["3"]);
}

#[tokio::test(start_paused = true)]
async fn only_the_last_of_one_seconds_edits_is_passed_on() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, [1, 2]);
    minutes(1).await;
    fixture
        .sierra
        .edit(Bib, 1, |bib| bib["title"] = "First".into());
    let again = async {
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        fixture
            .sierra
            .edit(Bib, 1, |bib| bib["title"] = "Second".into());
    };
    assert_eq!(
        tokio::join!(fixture.retrieve(Bib, [1, 2]), again).0,
        finished()
    );
    let passed = fixture.retrieved(Bib);
    assert_eq!(
        (ids_of(&passed), &passed[1]["title"]),
        (vec![2, 1], &"Second".into())
    );
}

#[tokio::test(start_paused = true)]
async fn that_holds_in_the_second_of_a_records_creation_too() {
    let fixture = Fixture::new(&[]);
    fixture.create(Bib, [1]);
    let edit = async {
        tokio::time::sleep(Duration::from_millis(500)).await;
        fixture
            .sierra
            .edit(Bib, 1, |bib| bib["title"] = "Second".into());
    };
    assert_eq!(tokio::join!(fixture.retrieve(Bib, [1]), edit).0, finished());
    let titles = Vec::from_iter(
        fixture
            .retrieved(Bib)
            .into_iter()
            .map(|mut bib| bib["title"].take()),
    );
    assert_eq!(titles, ["Second"]);
}
