//! From the record stream to a service.

use serde_json::json;
use shelfstream_harness::events;
use shelfstream_harness::memory::Mishap;
use shelfstream_standins::Fault;
use shelfstream_standins::sierra::Kind::Bib;

use crate::fixture::*;

#[tokio::test(start_paused = true)]
async fn an_existing_service_gets_whole_records_under_a_kept_and_renewed_token() {
    let fixture = Fixture::existing(&[]);
    fixture.post(&bibs([1])).await;
    fixture.post(&bibs([2])).await;
    assert_eq!(fixture.platform.tokens_issued(), 1);
    fixture.platform.expire_tokens();
    assert_eq!(fixture.post(&bibs([3])).await, finished());
    assert_eq!(
        (
            fixture.platform.tokens_issued(),
            fixture.platform.records(Bib).len()
        ),
        (2, 3)
    );
    let posted = fixture.platform.posts()[0].records().remove(0);
    assert_eq!(
        (posted.as_object().unwrap().len(), posted.get("author")),
        (21, Some(&json!(null)))
    );
}

#[tokio::test(start_paused = true)]
async fn an_existing_service_gets_only_the_newest_copy_in_a_batch() {
    let fixture = Fixture::existing(&[]);
    fixture
        .post(&[
            bib(1, 2, "First of that second"),
            bib(1, 2, "Newest"),
            bib(1, 1, "Old"),
        ])
        .await;
    assert_eq!(fixture.platform.posts()[0].records().len(), 1);
    assert_eq!(fixture.platform.records(Bib)["1"]["title"], "Newest");
}

#[tokio::test(start_paused = true)]
async fn requests_keep_within_both_limits() {
    let fixture = Fixture::existing(&[]);
    fixture.post(&bibs(1..=501)).await;
    assert_eq!(
        Vec::from_iter(
            fixture
                .platform
                .posts()
                .iter()
                .map(|post| post.records().len())
        ),
        [200, 200, 101]
    );

    let fixture = Fixture::existing(&[("POST_MAX_BYTES", "2000")]);
    fixture.post(&bibs(1..=30)).await;
    assert!(
        fixture
            .platform
            .posts()
            .iter()
            .all(|post| post.body.len() <= 2_000)
    );
    assert_eq!(fixture.platform.records(Bib).len(), 30);
}

#[tokio::test(start_paused = true)]
async fn a_smaller_limit_at_the_service_is_found_by_halving() {
    let fixture = Fixture::existing(&[]);
    fixture.platform.set_body_limit(2_000);
    assert_eq!(fixture.post(&bibs(1..=30)).await, finished());
    assert_eq!(
        (
            fixture.platform.records(Bib).len(),
            fixture.parked_ids().await.len()
        ),
        (30, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_refused_record_is_parked_alone_wherever_it_stands() {
    for refused in [1, 5, 9] {
        let fixture = Fixture::existing(&[]);
        fixture.platform.refuse(refused);
        assert_eq!(fixture.post(&bibs(1..=9)).await, finished());
        assert_eq!(fixture.platform.records(Bib).len(), 8);
        let [(parked, payload)] = &fixture.world.parked("sierra").await[..] else {
            panic!("one record is parked")
        };
        assert_eq!(*payload, bib_avro(&bibs([refused])[0]));
        assert!(
            parked
                .detail
                .as_ref()
                .unwrap()
                .contains("Unable to save a record")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_record_with_no_other_to_compare_waits_half_an_hour() {
    let fixture = Fixture::existing(&[]);
    fixture.platform.refuse(1);
    for (wait, reply, parked) in [
        (0, again_from(0), 0),
        (29, again_from(0), 0),
        (1, finished(), 1),
    ] {
        minutes(wait).await;
        assert_eq!(
            (
                fixture.post(&bibs([1])).await,
                fixture.parked_ids().await.len()
            ),
            (reply, parked)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn our_service_names_a_bad_record_so_it_is_parked_at_once() {
    let fixture = Fixture::new(&[]);
    assert_eq!(
        fixture
            .post(&[json!({"id": "1", "createdDate": "never"})])
            .await,
        finished()
    );
    let (parked, _) = fixture.world.parked("sierra").await.remove(0);
    assert!(
        parked
            .detail
            .unwrap()
            .contains("its createdDate is not an ISO 8601 time")
    );
}

#[tokio::test(start_paused = true)]
async fn errors_listed_in_a_200_are_parked() {
    let fixture = Fixture::existing(&[]);
    let reply = json!({"count": 2, "errors": [{"index": 1, "message": "Too long"}]});
    fixture
        .platform
        .wire()
        .fail_next(1, "bibs", Fault::json(200, reply));
    assert_eq!(fixture.post(&bibs(1..=3)).await, finished());
    assert_eq!(fixture.parked_ids().await, ["2"]);
}

#[tokio::test(start_paused = true)]
async fn an_outage_parks_nothing() {
    let faults = [401, 403, 404, 429, 502, 503, 504].map(|status| ("bibs", status));
    for (path, status) in faults.into_iter().chain([("token", 400), ("token", 500)]) {
        let fixture = Fixture::existing(&[]);
        fixture
            .platform
            .wire()
            .fail_next(usize::MAX, path, Fault::status(status));
        for _ in 0..2 {
            assert_eq!(
                fixture.post(&bibs(1..=4)).await,
                again_from(0),
                "{status} from {path}"
            );
            minutes(120).await;
        }
        assert!(
            fixture.parked_ids().await.is_empty(),
            "{status} from {path}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_behind_our_service_parks_nothing() {
    for resource in ["catalog", "bibs"] {
        let fixture = Fixture::new(&[]);
        fixture
            .world
            .aws
            .intercept(move |call| (call.resource == resource).then_some(Mishap::Fail));
        for _ in 0..2 {
            assert_eq!(fixture.post(&bibs(1..=4)).await, again_from(0));
            minutes(120).await;
        }
        fixture.world.aws.heal();
        assert_eq!(fixture.post(&bibs(1..=4)).await, finished());
        assert_eq!(
            (
                ids_of(&fixture.broadcast(Bib)),
                fixture.parked_ids().await.len()
            ),
            (vec![1, 2, 3, 4], 0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_checkpoint_is_the_first_message_with_any_copy_of_an_unsent_record() {
    for (partial, reply) in [("true", Some(again_from(1))), ("false", None)] {
        let fixture = Fixture::existing(&[
            ("POST_MAX_RECORDS", "1"),
            ("PARTIAL_BATCH_RESPONSES", partial),
        ]);
        fixture.platform.wire().intercept(|request| {
            String::from_utf8_lossy(&request.body)
                .contains("Unlucky")
                .then(|| Fault::status(503))
        });
        let batch = bib_batch(&[
            bib(1, 0, "A"),
            bib(2, 0, "B"),
            bib(3, 0, "C"),
            bib(2, 1, "Unlucky"),
        ]);
        assert_eq!(fixture.posters[0].invoke(batch).await.ok(), reply);
    }
}

#[tokio::test(start_paused = true)]
async fn messages_that_are_not_records_are_parked() {
    let fixture = Fixture::new(&[]);
    let batch = events::kinesis(
        0,
        [
            b"not Avro".to_vec(),
            bib_avro(&json!({"title": "No id"})),
            bib_avro(&bib(7, 0, "A")),
        ],
    );
    assert_eq!(fixture.posters[0].invoke(batch).await.unwrap(), finished());
    assert_eq!(
        (
            ids_of(&fixture.broadcast(Bib)),
            fixture.parked_ids().await.len()
        ),
        (vec![7], 2)
    );
}
