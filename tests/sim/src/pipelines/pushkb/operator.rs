//! What an operator does through the API and the commands, and librarians in FOLIO. None of it asks to skip a record.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use futures::TryStreamExt;
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_delivery::Fault;
use shelfstream_delivery::operations::BackfillRange;
use shelfstream_delivery::parking::Parking;
use shelfstream_harness::fixtures::pushkb::Fixture;
use shelfstream_harness::world::{Answer, Lambda};
use shelfstream_pushkb::config::{Kind, transform_id};
use shelfstream_standins::gokb::package_uuid;
use tokio::time::sleep;

use super::curators::PACKAGES;
use crate::injector::FaultInjector;

/// Longer than a write that was reported as failed can take to land.
const BETWEEN_CALLS: Duration = Duration::from_secs(2);
const V1: &str = "GOKb_TIPP_to_PCI_V1";
const V2: &str = "GOKb_TIPP_to_PCI_V2";

/// A tenant, and what has been asked for it.
pub struct Tenant {
    pub name: &'static str,
    pub packages: Task,
    pub titles: Task,
    /// Whether its titles may have gone through V1.
    pub used_v1: bool,
    pub used_v2: bool,
    paused: BTreeSet<String>,
}

pub struct Task {
    pub id: String,
    /// When all was last asked to be sent again, and that was confirmed.
    pub resend_from: Option<Timestamp>,
}

impl Tenant {
    fn task(&mut self, kind: Kind) -> &mut Task {
        match kind {
            Kind::Packages => &mut self.packages,
            Kind::Titles => &mut self.titles,
        }
    }
}

pub struct Operator<'a> {
    injector: FaultInjector,
    rng: Rng,
    fixture: &'a Fixture,
    api: Lambda,
    pub tenants: Vec<Tenant>,
}

impl<'a> Operator<'a> {
    /// Also chooses each tenant's transform.
    pub async fn new(
        injector: &FaultInjector,
        fixture: &'a Fixture,
        api: Lambda,
        names: &[&'static str],
    ) -> Self {
        let mut rng = injector.rng();
        let mut tenants = Vec::new();
        for &name in names {
            let task = async |kind| Task {
                id: fixture.task(name, kind).await.to_string(),
                resend_from: None,
            };
            let titles = task(Kind::Titles).await;
            let uses_v2 = rng.u8(..3) > 0;
            if uses_v2 {
                let target = format!("/pushtasks/{}/transform", titles.id);
                let choice = json!({"transformId": transform_id(V2)});
                fixture.expect(200, "PUT", &target, choice).await;
            }
            tenants.push(Tenant {
                name,
                packages: task(Kind::Packages).await,
                titles,
                used_v1: !uses_v2,
                used_v2: uses_v2,
                paused: BTreeSet::new(),
            });
        }
        Self {
            injector: injector.clone(),
            rng,
            fixture,
            api,
            tenants,
        }
    }

    /// Pauses a package in FOLIO, or switches one on again.
    pub async fn switch_a_package(&mut self) {
        let place = self.rng.usize(..self.tenants.len());
        let slug = package_uuid(self.rng.u64(..PACKAGES));
        let tenant = &mut self.tenants[place];
        // FOLIO can call back only for a package that has had both a header and a title.
        let package = self.fixture.folio.packages(tenant.name).remove(&slug);
        if let Some(slug) = tenant.paused.pop_first() {
            self.switch_on(place, &slug).await;
        } else if package
            .is_some_and(|it| it.ingress_id.is_some() && it.content_ingress_id.is_some())
        {
            self.injector
                .note(format_args!("{} pauses {slug}", tenant.name));
            self.fixture.folio.switch_off(tenant.name, &slug);
            tenant.paused.insert(slug);
        }
    }

    pub async fn switch_all_on(&mut self) {
        for place in 0..self.tenants.len() {
            while let Some(slug) = self.tenants[place].paused.pop_first() {
                self.switch_on(place, &slug).await;
            }
        }
    }

    /// FOLIO does not repeat a call-back that failed, so the librarian does as the manual says.
    async fn switch_on(&self, place: usize, slug: &str) {
        let folio = &self.fixture.folio;
        let tenant = self.tenants[place].name;
        self.injector
            .note(format_args!("{tenant} switches {slug} on"));
        while ![200, 409].contains(
            &folio
                .switch_on(tenant, slug)
                .await
                .expect("FOLIO calls back"),
        ) {
            sleep(BETWEEN_CALLS).await;
            folio.switch_off(tenant, slug);
        }
    }

    pub async fn command(&mut self) {
        let place = self.rng.usize(..self.tenants.len());
        let kind = if self.rng.u8(..3) == 0 {
            Kind::Packages
        } else {
            Kind::Titles
        };
        let task_id = self.tenants[place].task(kind).id.clone();
        let task = format!("/pushtasks/{task_id}");
        let now = self.fixture.world.clock.now();
        match self.rng.u8(..13) {
            0..=2 => {
                if self
                    .call("PUT", &format!("{task}/resetPointers"), Value::Null)
                    .await
                    .status
                    == 200
                {
                    self.tenants[place].task(kind).resend_from = Some(now);
                }
            }
            3 => {
                let asked = self
                    .call(
                        "POST",
                        "/public/temporarypushtask",
                        json!({"pushTaskId": task_id}),
                    )
                    .await;
                if [200, 409].contains(&asked.status) {
                    self.tenants[place].task(kind).resend_from = Some(now);
                }
            }
            4 => self.rewind_task(&task).await,
            5 => self.rewind_source(kind).await,
            6 => {
                self.call("PUT", &format!("{task}/pause"), Value::Null)
                    .await;
                sleep(self.injector.millis(0..=70_000)).await;
                self.insist(&format!("{task}/resume")).await;
            }
            7 => {
                let tenant = &mut self.tenants[place];
                let slug = if self.rng.bool() { V1 } else { V2 };
                tenant.used_v1 |= slug == V1;
                tenant.used_v2 |= slug == V2;
                let titles = tenant.titles.id.clone();
                let choice = json!({"transformId": transform_id(slug)});
                self.call("PUT", &format!("/pushtasks/{titles}/transform"), choice)
                    .await;
            }
            8 => {
                // Clearing drops unsent changes, so the sources must then be read again.
                self.call("DELETE", "/sourcerecords/clearRecords", Value::Null)
                    .await;
                for kind in Kind::ALL {
                    self.insist(&format!("{}/resetPointer", self.source(kind).await))
                        .await;
                }
            }
            other => {
                let only = self.rng.bool().then_some(task_id);
                let done = match other {
                    9 => self.backfill(only).await,
                    10 => self.repair().await,
                    _ => self.retry_parked().await,
                };
                self.injector
                    .note(format_args!("the operator's command {other} gave {done:?}"));
            }
        }
    }

    /// Moves the foot down, with or without the stretch above the gap.
    async fn rewind_task(&mut self, task: &str) {
        let seen = self.call("GET", task, Value::Null).await.body;
        let Some(foot) = self.earlier(&seen["footPointer"]) else {
            return;
        };
        let mut pointers = json!({"footPointer": foot});
        if seen["footPointer"] != seen["destinationHeadPointer"] && self.rng.bool() {
            ["lastSentPointer", "destinationHeadPointer"]
                .iter()
                .for_each(|name| pointers[name] = seen[name].clone());
        }
        self.call("PUT", &format!("{task}/pointers"), pointers)
            .await;
    }

    async fn rewind_source(&mut self, kind: Kind) {
        let source = self.source(kind).await;
        let seen = self.call("GET", &source, Value::Null).await.body;
        match self.earlier(&seen["pointer"]).filter(|_| self.rng.bool()) {
            Some(pointer) => {
                self.call(
                    "PUT",
                    &format!("{source}/pointer"),
                    json!({"pointer": pointer}),
                )
                .await
            }
            None => {
                self.call("PUT", &format!("{source}/resetPointer"), Value::Null)
                    .await
            }
        };
    }

    async fn backfill(&self, only: Option<String>) -> Result<(), Fault> {
        let from = Some(self.fixture.world.clock.now() - self.injector.millis(0..=600_000));
        self.fixture
            .operations()
            .backfill(
                &self.fixture.world.invocation(),
                &BackfillRange {
                    from,
                    to: None,
                    only,
                },
            )
            .await
            .map(drop)
    }

    async fn repair(&self) -> Result<(), Fault> {
        let operations = self.fixture.operations();
        let mut place = None;
        loop {
            place = operations
                .verify(&self.fixture.world.invocation(), place, true)
                .await?
                .next;
            if place.is_none() {
                return Ok(());
            }
        }
    }

    /// One that cannot be retried does not keep the others from it.
    async fn retry_parked(&self) -> Result<(), Fault> {
        let operations = self.fixture.operations();
        let fixture = self.fixture;
        let parking = Parking::new("pushkb", &fixture.settings, &fixture.world.aws)
            .expect("the settings are there");
        let mut outcome = Ok(());
        for row in parking.rows().try_collect::<Vec<_>>().await? {
            let payload = parking.payload(&row).await?;
            let invocation = fixture.world.invocation();
            outcome = outcome.and(
                parking
                    .retry(&row, operations.retry(&invocation, &row.parked, &payload))
                    .await,
            );
        }
        outcome
    }

    fn earlier(&self, shown: &Value) -> Option<Timestamp> {
        let shown: Timestamp = shown.as_str()?.parse().ok()?;
        Some((shown - self.injector.millis(0..=200_000)).max(Timestamp::UNIX_EPOCH))
    }

    async fn source(&self, kind: Kind) -> String {
        format!("/sources/gokbsource/{}", self.fixture.source(kind).await)
    }

    async fn insist(&self, target: &str) {
        while self.call("PUT", target, Value::Null).await.status != 200 {}
    }

    async fn call(&self, method: &str, target: &str, body: Value) -> Answer {
        let answer = self.api.call(method, target, &body).await;
        self.injector.note(format_args!(
            "the operator's {method} {target} {body} gave {}",
            answer.status
        ));
        sleep(BETWEEN_CALLS).await;
        answer
    }
}
