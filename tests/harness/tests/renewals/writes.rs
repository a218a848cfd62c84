//! What is stored and when, and a table that is slow or reports failure falsely.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use jiff::SignedDuration;
use serde_json::json;
use shelfstream_delivery::files::Files;
use shelfstream_delivery::http::Transport;
use shelfstream_delivery::notice::Topic;
use shelfstream_delivery::payload::Bucket;
use shelfstream_delivery::publish::Stream;
use shelfstream_delivery::secret::Vault;
use shelfstream_delivery::table::{Condition, Key, Page, Put, Query, Row, Table, Write};
use shelfstream_delivery::{Backends, Fault};
use shelfstream_harness::memory::{Call, Memory, Mishap};
use shelfstream_harness::world::Lambda;
use shelfstream_standins::folio::circulation::{Trap, item_barcode, user_id};
use tokio::time::sleep;

use crate::{Fixture, codes, seconds, totals};

const QUEUED: (&str, &str) = ("DIRECT_ENTRIES", "0");

#[derive(Clone, Copy, PartialEq)]
enum Delay {
    /// This batch write reports failure, and takes effect a second later.
    Write(usize),
    /// The reply to each query takes five seconds.
    Queries,
}

/// AWS with a slow table.
#[derive(Clone)]
struct Slow {
    aws: Memory,
    delay: Delay,
    writes: Arc<AtomicUsize>,
}

impl Slow {
    fn new(fixture: &Fixture, delay: Delay) -> Self {
        Self {
            aws: fixture.world.aws.clone(),
            delay,
            writes: Arc::default(),
        }
    }

    fn serving(&self, function: &Lambda) -> Lambda {
        function.served_by(function.cold_start(self).into())
    }

    fn sound(&self) -> Arc<dyn Table> {
        self.aws.table("renewals")
    }
}

impl Backends for Slow {
    fn table(&self, _: &str) -> Arc<dyn Table> {
        Arc::new(self.clone())
    }

    fn vault(&self) -> Arc<dyn Vault> {
        self.aws.vault()
    }

    fn transport(&self) -> Arc<dyn Transport> {
        self.aws.transport()
    }

    fn signing_transport(&self, _: &'static str) -> Arc<dyn Transport> {
        unreachable!()
    }

    fn stream(&self, _: &str) -> Arc<dyn Stream> {
        unreachable!()
    }

    fn bucket(&self, _: &str) -> Arc<dyn Bucket> {
        unreachable!()
    }

    fn files(&self, _: &str) -> Arc<dyn Files> {
        unreachable!()
    }

    fn topic(&self, _: &str) -> Arc<dyn Topic> {
        unreachable!()
    }
}

#[async_trait]
impl Table for Slow {
    async fn write_many(&self, writes: Vec<Write>) -> Result<(), Fault> {
        let table = self.sound();
        if writes.is_empty()
            || self.delay != Delay::Write(self.writes.fetch_add(1, Ordering::Relaxed))
        {
            return table.write_many(writes).await;
        }
        tokio::spawn(async move {
            sleep(seconds(1)).await;
            table.write_many(writes).await
        });
        Err(Fault::outage("the write was not confirmed"))
    }

    async fn page(&self, query: &Query, after: Option<Row>) -> Result<Page, Fault> {
        let page = self.sound().page(query, after).await;
        sleep(seconds(if self.delay == Delay::Queries { 5 } else { 0 })).await;
        page
    }

    async fn put_if(&self, row: Row, condition: Condition) -> Result<Put, Fault> {
        self.sound().put_if(row, condition).await
    }

    async fn get(&self, key: &Key) -> Result<Option<Row>, Fault> {
        self.sound().get(key).await
    }

    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Row>, Fault> {
        self.sound().get_many(keys).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_lands_late_does_not_undo_a_later_one() {
    for at in 0..5 {
        let fixture = Fixture::new(3, &[QUEUED, ("GROUP_SIZE", "2")]);
        let accepted = fixture.post(fixture.entries(0..3)).await;
        let slow = Slow::new(&fixture, Delay::Write(at));
        slow.serving(&fixture.worker).tick().await.ok();
        fixture.worker.tick().await.unwrap();
        sleep(seconds(5)).await;
        assert!(slow.writes.load(Ordering::Relaxed) > at);
        assert_eq!(
            fixture
                .judge(0..3, &fixture.finish(&accepted).await)
                .delivered,
            3,
            "write {at}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_starts_while_another_is_being_accepted_is_its_rival_even_on_a_slow_clock() {
    for behind in [0, 2] {
        let mut fixture = Fixture::new(1, &[]);
        fixture.folio.set_renewal_time(seconds(2));
        let mut prompt = fixture.service.clone();
        fixture.service = Slow::new(&fixture, Delay::Queries).serving(&prompt);
        prompt.clock = prompt.clock.skewed(SignedDuration::from_secs(-behind));
        let token = fixture.folio.token("desk");
        let body = json!({"renewals": fixture.entries(0..1)}).to_string();
        let overtaking = async {
            sleep(seconds(1)).await;
            let headers = [("x-okapi-tenant", "east"), ("x-okapi-token", &token)];
            prompt
                .request(
                    "POST",
                    shelfstream_renewals::job::PATH,
                    &headers,
                    body.as_bytes(),
                )
                .await
        };
        let (page, other) = tokio::join!(fixture.results(fixture.entries(0..1)), overtaking);
        assert_eq!(
            (totals(&other.body), codes(&page)),
            ([1, 0, 0], vec![(0, "RENEWED_BY_ANOTHER_BATCH")])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_intent_that_was_stored_despite_a_failure_is_taken_back() {
    let fixture = Fixture::new(1, &[]);
    let mut mishap = Some(Mishap::FailAfter);
    fixture.world.aws.intercept(move |call| {
        mishap.take_if(|_| call.action == "PutItem" && call.keys[0].starts_with("job#"))
    });
    let accepted = fixture.post(fixture.entries(0..1)).await;
    assert_eq!((accepted.status, fixture.calls(0..1)), (202, vec![0]));
    assert_eq!(
        (
            totals(&fixture.finish(&accepted).await[0]),
            fixture.calls(0..1)
        ),
        ([1, 0, 0], vec![1])
    );
}

#[tokio::test(start_paused = true)]
async fn an_intent_allows_for_a_call_that_leaves_as_late_as_it_can() {
    let fixture = Fixture::new(1, &[QUEUED]);
    fixture.folio.trap(0, Trap::Slow(seconds(180)));
    let accepted = fixture.post(fixture.entries(0..1)).await;
    let deadline = fixture.world.clock.now() + fixture.worker.timeout;
    assert!(
        tokio::time::timeout(seconds(10), fixture.worker.tick())
            .await
            .is_err()
    );
    let rows = fixture.world.aws.rows("renewals");
    let intent = rows
        .iter()
        .find(|row| row.key.sort == "entry#00000")
        .unwrap()
        .document::<serde_json::Value>()
        .unwrap();
    assert_eq!(intent["sent"]["settlesAt"], json!(deadline + seconds(120)));
    assert_eq!(totals(&fixture.finish(&accepted).await[0]), [1, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn answers_are_stored_when_the_loans_cannot_be_read_before_the_worker_stops() {
    let fixture = Fixture::new(2, &[QUEUED]);
    fixture.folio.trap(1, Trap::NotSaved);
    let accepted = fixture.post(fixture.entries(0..2)).await;
    let away = shelfstream_standins::Fault::status(503);
    fixture.folio.wire().intercept(move |request| {
        request
            .param("query")?
            .starts_with("id==")
            .then(|| away.clone())
    });
    assert!(fixture.worker.tick().await.is_err());
    fixture.folio.wire().heal();
    let page = fixture.finish(&accepted).await.remove(0);
    assert_eq!(
        (totals(&page), page["success"][0].get("recovered")),
        ([1, 0, 1], None)
    );
    assert_eq!(page["error"][0]["outcome"], "notSaved");
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_is_checked_again_after_its_twin_gets_its_own_refusal_and_no_call() {
    for (borrower, code) in [
        (1, "ITEM_CHECKED_OUT_TO_DIFFERENT_USER"),
        (0, "DUPLICATE_ENTRY"),
    ] {
        let fixture = Fixture::new(1, &[QUEUED]);
        let first = json!({"itemBarcode": item_barcode(0), "userId": user_id(borrower)});
        let accepted = fixture.post(json!([first, fixture.entries(0..1)[0]])).await;
        // The first entry cannot be read, and the worker dies before it has stored that.
        let failure = shelfstream_standins::Fault::status(500);
        fixture.folio.wire().intercept(move |seen| {
            seen.param("query")?
                .contains(&item_barcode(0))
                .then(|| failure.clone())
        });
        let is_end =
            |call: &Call| call.action == "BatchWriteItem" && call.keys[0].starts_with("job#");
        fixture
            .world
            .aws
            .intercept(move |call| is_end(call).then_some(Mishap::Hang));
        assert!(fixture.worker.tick().await.is_err());
        fixture.world.aws.heal();
        fixture.folio.wire().heal();
        assert_eq!(
            (
                codes(&fixture.finish(&accepted).await[0]),
                fixture.calls(0..1)
            ),
            (vec![(0, code)], vec![1])
        );
    }
}
