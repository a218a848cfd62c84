//! The operator: orders and cancels reindex jobs, retries what is parked, and sees that each job ends as it was told.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::TryStreamExt;
use serde_json::{Value, json};
use shelfstream_delivery::parking::{ParkedRow, Parking};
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
                self.retry_parked("").await;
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

    /// Judges the jobs. A crawl that had to leave a branch out is not over until that is retried.
    pub async fn follow_up(&self, findings: &mut Findings) {
        findings.require(
            self.retry_parked("reindex").await == 0,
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
            let (id, state) = (text(&job["id"]), text(&job["state"]));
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

    /// Says how many records there were whose stage starts with `stage`.
    async fn retry_parked(&self, stage: &str) -> usize {
        let (world, settings) = (&self.fixture.world, World::settings("dbsync", &[]));
        let parking =
            Parking::new("dbsync", &settings, &world.aws).expect("the settings are there");
        let mut slots: Vec<ParkedRow> = parking
            .rows()
            .try_collect()
            .await
            .expect("parked records can be listed");
        slots.retain(|slot| slot.parked.stage.starts_with(stage));
        for slot in &slots {
            let payload = parking
                .payload(slot)
                .await
                .expect("a parked payload can be read");
            let done = parking
                .retry(
                    slot,
                    self.fixture
                        .operations()
                        .retry(&world.invocation(), &slot.parked, &payload),
                )
                .await;
            self.sim.injector.note(format_args!(
                "the retry of {} gave {done:?}",
                slot.parked.id
            ));
        }
        slots.len()
    }
}
