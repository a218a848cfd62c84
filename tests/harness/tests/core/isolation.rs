use std::collections::BTreeSet;

use async_trait::async_trait;
use shelfstream_delivery::isolate::{Courier, PATIENCE, Stopped, deliver};
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::{Fault, FaultKind};
use shelfstream_harness::world::World;

/// A destination that answers as `rule` says, given the request's number and its records.
struct Destination<R> {
    rule: R,
    requests: usize,
    accepted: BTreeSet<u32>,
}

#[async_trait]
impl<R: Fn(usize, &[u32]) -> Option<FaultKind> + Send> Courier for Destination<R> {
    type Item = u32;

    async fn send(&mut self, items: &[u32]) -> Result<(), Fault> {
        self.requests += 1;
        if let Some(kind) = (self.rule)(self.requests, items) {
            return Err(Fault::new(kind, "HTTP 500").with_detail("its own words"));
        }
        self.accepted.extend(items);
        Ok(())
    }

    fn parcel(&self, item: &u32) -> Result<ParkRequest, Fault> {
        Ok(ParkRequest {
            stage: "test".into(),
            id: item.to_string(),
            payload: format!("record {item}").into(),
        })
    }
}

struct Outcome {
    stopped: Option<Stopped>,
    accepted: BTreeSet<u32>,
    parked: BTreeSet<u32>,
    requests: usize,
}

fn parking(world: &World) -> Parking {
    Parking::new("p", &World::settings("p", &[]), &world.aws).expect("the settings are there")
}

async fn send(
    world: &World,
    count: u32,
    rule: impl Fn(usize, &[u32]) -> Option<FaultKind> + Send,
) -> Outcome {
    let mut destination = Destination {
        rule,
        requests: 0,
        accepted: BTreeSet::new(),
    };
    let stopped = deliver(
        &world.invocation(),
        &parking(world),
        &mut destination,
        &Vec::from_iter(0..count),
    )
    .await
    .err();
    let parked = world
        .parked("p")
        .await
        .iter()
        .filter_map(|(parked, _)| parked.id.parse().ok())
        .collect();
    Outcome {
        stopped,
        accepted: destination.accepted,
        parked,
        requests: destination.requests,
    }
}

#[tokio::test(start_paused = true)]
async fn exactly_the_bad_records_are_parked_wherever_they_lie() {
    for bad in [
        &[0][..],
        &[99],
        &[41],
        &[0, 1, 2, 3, 4, 5, 6],
        &[0, 99],
        &[10, 11, 50, 98, 99],
    ] {
        let world = World::new(1);
        let outcome = send(&world, 100, |_, items| {
            items
                .iter()
                .any(|item| bad.contains(item))
                .then_some(FaultKind::SuspectInput)
        })
        .await;
        assert!(outcome.stopped.is_none(), "{bad:?}");
        assert_eq!(Vec::from_iter(outcome.parked), bad);
        assert_eq!(outcome.accepted.len(), 100 - bad.len());
    }
}

#[tokio::test(start_paused = true)]
async fn a_destination_that_refuses_everything_has_an_outage() {
    let outcome = send(&World::new(1), 1_000, |_, _| Some(FaultKind::SuspectInput)).await;
    let stopped = outcome.stopped.unwrap();
    assert_eq!(
        (stopped.settled, stopped.fault.kind, outcome.parked.len()),
        (0, FaultKind::Outage, 0)
    );
    assert!(outcome.requests <= 15, "{} requests", outcome.requests);
}

#[tokio::test(start_paused = true)]
async fn a_spell_of_refusals_parks_nothing_whenever_it_comes() {
    for (start, length) in (1..12).flat_map(|start| (1..20).map(move |length| (start, length))) {
        // The first refusal starts the splitting, and the spell falls somewhere in it.
        let refuses = move |request, _: &[u32]| {
            (request == 1 || (start..start + length).contains(&request))
                .then_some(FaultKind::SuspectInput)
        };
        let outcome = send(&World::new(1), 16, refuses).await;
        let settled = outcome.stopped.map_or(16, |stopped| stopped.settled as u32);
        assert!(
            outcome.parked.is_empty() && (0..settled).all(|item| outcome.accepted.contains(&item)),
            "{start}+{length}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_lone_refused_record_is_parked_only_when_patience_runs_out() {
    let world = World::new(1);
    for _ in 0..2 {
        let outcome = send(&world, 1, |_, _| Some(FaultKind::SuspectInput)).await;
        assert!(outcome.stopped.is_some() && outcome.parked.is_empty());
        tokio::time::sleep(PATIENCE / 2).await;
    }
    assert!(
        send(&world, 1, |_, _| Some(FaultKind::SuspectInput))
            .await
            .stopped
            .is_none()
    );
    let (parked, payload) = &world.parked("p").await[0];
    assert_eq!(
        (&*parked.reason, parked.detail.as_deref(), &payload[..]),
        ("HTTP 500", Some("its own words"), &b"record 0"[..])
    );
}

#[tokio::test(start_paused = true)]
async fn only_a_rejection_needs_no_witness() {
    use FaultKind::*;
    for kind in [Outage, NoAnswer, Denied, Misconfigured, OutOfTime, BadInput] {
        let outcome = send(&World::new(1), 4, move |_, _| Some(kind)).await;
        assert_eq!(
            outcome.parked.len(),
            if kind == BadInput { 4 } else { 0 },
            "{kind:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_large_payload_is_parked_in_s3_and_only_once() {
    let world = World::new(1);
    let noise: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..))
        .take(900_000)
        .collect();
    let invocation = world.invocation();
    for _ in 0..2 {
        let parcel = ParkRequest {
            stage: "test".into(),
            id: "x".repeat(5_000),
            payload: noise.clone().into(),
        };
        parking(&world)
            .park(&invocation, parcel, &Fault::bad_input("too odd"))
            .await
            .unwrap();
    }
    let parked = world.parked("p").await;
    assert!(parked.len() == 1 && parked[0].1 == noise);
    assert_eq!(
        (world.aws.objects().len(), invocation.metrics.get("Parked")),
        (1, 1)
    );
}
