//! The operator: orders and cancels reindex jobs, retries what is parked, and sees that each job ends as it was told.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::TryStreamExt;
use serde_json::{Value, json};
use shelfstream_delivery::parking::{Parked, ParkedRow, Parking};
use shelfstream_harness::fixtures::dbsync::{EXAMPLE, Fixture, text};
use shelfstream_harness::world::{Lambda, World};
use tokio::time::sleep;

use crate::Sim;
use crate::verdict::{Breach, Findings};

pub struct Operator<'a> {
    sim: &'a Sim,
    fixture: &'a Fixture,
    api: Lambda,
    /// Jobs that were accepted.
    ordered: BTreeSet<String>,
    /// Those of them that were said to be cancelled.
    cancelled: BTreeSet<String>,
}

impl<'a> Operator<'a> {
    pub fn new(sim: &'a Sim, fixture: &'a Fixture, api: Lambda) -> Self {
        Self {
            sim,
            fixture,
            api,
            ordered: BTreeSet::new(),
            cancelled: BTreeSet::new(),
        }
    }

    /// Orders the crawl that makes up for lost events.
    pub async fn crawl_all(&mut self) {
        while self.order(json!({"path": "/"})).await.is_none() {
            sleep(Duration::from_secs(5)).await;
        }
    }

    pub async fn act(&mut self) {
        let mut rng = self.sim.injector.rng();
        let order = match rng.u8(..7) {
            0 => return self.fixture.apply(EXAMPLE).await,
            1 => {
                self.retry_parked(|_| true).await;
                return;
            }
            2 => json!({"action": "error"}),
            3 => json!({"action": "updated"}),
            4 => json!({"path": "/item/a", "no_crawl": rng.bool()}),
            _ => json!({"path": "/"}),
        };
        if let Some(id) = self.order(order).await.filter(|_| rng.bool()) {
            sleep(self.sim.injector.millis(0..=60_000)).await;
            let answer = self
                .api
                .call("DELETE", &format!("/reindex/{id}"), &Value::Null)
                .await;
            self.cancelled
                .extend((answer.body["state"] == "cancelled").then_some(id));
        }
    }

    /// Judges the jobs. A crawl that had to leave a branch out is not over until that is retried, unless
    /// the branch is `unreadable` for good.
    pub async fn follow_up(&self, findings: &mut Findings, unreadable: &[String]) {
        let can_be_crawled =
            |parked: &Parked| parked.stage == "reindex" && !unreadable.contains(&parked.id);
        findings.require(
            self.retry_parked(can_be_crawled).await == 0,
            Breach::Stuck,
            "a branch of a crawl is parked",
        );
        let listed = self
            .fixture
            .api
            .call("GET", "/reindex", &Value::Null)
            .await
            .body;
        let jobs = listed["jobs"].as_array().expect("the jobs are listed");
        for job in jobs {
            let id = text(&job["id"]);
            let state = text(&job["state"]);
            findings.require(
                ["done", "cancelled"].contains(&state),
                Breach::Stuck,
                format_args!("the job {job}"),
            );
            let revived = self.cancelled.contains(id) && state != "cancelled";
            findings.require(
                !revived,
                Breach::Stale,
                format_args!("the cancelled job {job}"),
            );
        }
        for id in self
            .ordered
            .iter()
            .filter(|id| jobs.iter().all(|job| job["id"] != **id))
        {
            findings.breach(Breach::Lost, format_args!("the job {id}"));
        }
    }

    async fn order(&mut self, order: Value) -> Option<String> {
        let answer = self.api.call("POST", "/reindex", &order).await;
        self.sim
            .injector
            .note(format_args!("the order {order} gave {}", answer.status));
        let id = answer.body["id"]
            .as_str()
            .filter(|_| answer.status == 202)?;
        self.ordered.insert(id.into());
        Some(id.into())
    }

    /// Says how many records `chosen` picked.
    async fn retry_parked(&self, chosen: impl Fn(&Parked) -> bool) -> usize {
        let world = &self.fixture.world;
        let settings = World::settings("dbsync", &[]);
        let parking =
            Parking::new("dbsync", &settings, &world.aws).expect("the settings are there");
        let mut rows: Vec<ParkedRow> = parking
            .rows()
            .try_collect()
            .await
            .expect("parked records can be listed");
        rows.retain(|row| chosen(&row.parked));
        for row in &rows {
            let payload = parking
                .payload(row)
                .await
                .expect("a parked payload can be read");
            let done = parking
                .retry(
                    row,
                    self.fixture
                        .operations()
                        .retry(&world.invocation(), &row.parked, &payload),
                )
                .await;
            self.sim
                .injector
                .note(format_args!("the retry of {} gave {done:?}", row.parked.id));
        }
        rows.len()
    }
}
