//! The one policy, against a destination that answers by rule.

use std::collections::BTreeSet;
use std::time::Duration;

use async_trait::async_trait;
use shelfstream_delivery::batch::{Access, BatchSink, Batcher, PATIENCE, ParkingSink, Stopped};
use shelfstream_delivery::http::Retry;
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
impl<R: Fn(usize, &[u32]) -> Option<FaultKind> + Send> BatchSink for Destination<R> {
    type Item = u32;

    fn access(&self) -> Access {
        Access::Write {
            settling_time: Duration::from_secs(10),
        }
    }

    async fn send(&mut self, items: &[u32], _: Retry) -> Result<(), Fault> {
        self.requests += 1;
        if let Some(kind) = (self.rule)(self.requests, items) {
            return Err(Fault::new(kind, "HTTP 500").with_detail("its own words"));
        }
        self.accepted.extend(items);
        Ok(())
    }
}

impl<R: Fn(usize, &[u32]) -> Option<FaultKind> + Send> ParkingSink for Destination<R> {
    fn park_request(&self, item: &u32) -> Result<ParkRequest, Fault> {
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
    let invocation = world.invocation();
    let parking = parking(world);
    let mut batcher = Batcher::load(&invocation, &parking, "test", 1_000)
        .await
        .expect("the table answers");
    let outcome = batcher
        .deliver(&mut destination, &Vec::from_iter(0..count))
        .await;
    batcher.save(&outcome).await;
    let stopped = outcome.err();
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
async fn only_a_rejection_needs_no_canary() {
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
        let request = ParkRequest {
            stage: "test".into(),
            id: "x".repeat(5_000),
            payload: noise.clone().into(),
        };
        parking(&world)
            .park(&invocation, request, &Fault::bad_input("too odd"))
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

#[tokio::test(start_paused = true)]
async fn any_mix_of_bad_records_and_a_size_limit_ends_with_only_those_parked() {
    for seed in 0..200 {
        let world = World::new(seed);
        let count = fastrand::u32(12..60);
        let most = fastrand::usize(1..80);
        let bad = BTreeSet::from_iter((0..fastrand::usize(..4)).map(|_| fastrand::u32(..count)));
        let kinds = [FaultKind::SuspectInput, FaultKind::NoAnswer];
        let [for_size, for_record] = [(); 2].map(|()| kinds[fastrand::usize(..2)]);
        let rule = |_, items: &[u32]| match items.len() > most {
            true => Some(for_size),
            false => items
                .iter()
                .any(|item| bad.contains(item))
                .then_some(for_record),
        };
        let mut accepted = BTreeSet::new();
        for deliveries in 1.. {
            assert!(deliveries <= 40, "seed {seed} is stuck");
            let outcome = send(&world, count, rule).await;
            accepted.extend(outcome.accepted);
            assert!(outcome.parked.is_subset(&bad), "seed {seed}");
            if outcome.stopped.is_none() {
                assert_eq!(outcome.parked, bad, "seed {seed}");
                break;
            }
        }
        assert_eq!(accepted.len() + bad.len(), count as usize, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn two_records_that_both_hang_do_not_wait_on_each_other_for_good() {
    let world = World::new(1);
    let started = tokio::time::Instant::now();
    while send(&world, 2, |_, _| Some(FaultKind::NoAnswer))
        .await
        .stopped
        .is_some()
    {
        assert!(started.elapsed() < PATIENCE * 3);
        tokio::time::sleep(Duration::from_secs(60)).await;
    }
    assert_eq!(world.parked("p").await.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_repeat_of_a_parked_record_does_not_wait_out_its_patience_again() {
    let world = World::new(1);
    let refused = async || send(&world, 1, |_, _| Some(FaultKind::SuspectInput)).await;
    refused().await;
    tokio::time::sleep(PATIENCE).await;
    assert_eq!(refused().await.parked.len(), 1);
    assert!(refused().await.stopped.is_some());
    assert!(refused().await.stopped.is_none());
}

/// A program that was written against the earlier names.
#[allow(deprecated)]
mod earlier_names {
    use shelfstream_delivery::isolate::{Courier, deliver};
    use shelfstream_delivery::parking::{Parcel, Parking};
    use shelfstream_delivery::{Edges, Fault, FaultKind, Run};
    use shelfstream_harness::world::World;

    struct RefusesThree;

    #[async_trait::async_trait]
    impl Courier for RefusesThree {
        type Item = u8;

        async fn send(&mut self, items: &[u8]) -> Result<(), Fault> {
            if items.contains(&3) {
                Err(Fault::refused("no"))
            } else {
                Ok(())
            }
        }

        fn parcel(&self, item: &u8) -> Result<Parcel, Fault> {
            Ok(Parcel {
                stage: "test".into(),
                id: item.to_string(),
                payload: vec![*item].into(),
            })
        }
    }

    #[tokio::test(start_paused = true)]
    async fn still_deliver_and_park() {
        let world = World::new(1);
        let run: Run = world.invocation();
        let edges: &dyn Edges = &world.aws;
        let parking =
            Parking::new("p", &World::settings("p", &[]), edges).expect("the settings are there");
        let delivered = deliver(&run, &parking, &mut RefusesThree, &[1, 2, 3, 4]).await;
        assert!(delivered.is_ok());
        assert!(matches!(&world.parked("p").await[..], [(_, payload)] if *payload == [3]));
        assert!(matches!(Fault::rejected("no").kind, FaultKind::Rejected));
        assert_eq!(
            format!("{:?}", [FaultKind::SuspectInput, FaultKind::BadInput]),
            "[Refused, Rejected]"
        );
    }
}
