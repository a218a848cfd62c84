use std::time::Duration;

use shelfstream_delivery::cursor::{Cursor, Lease};
use shelfstream_delivery::{Backends, Fault, FaultKind};
use shelfstream_harness::memory::Mishap;
use shelfstream_harness::world::{TIMEOUT, World};
use tokio::time::sleep;

fn cursor(world: &World) -> Cursor<u32> {
    Cursor::new(world.aws.table("t"), "place")
}

async fn lease(world: &World) -> Option<Lease<u32>> {
    cursor(world)
        .lease(&world.invocation())
        .await
        .expect("the table answers")
}

#[tokio::test(start_paused = true)]
async fn of_two_ticks_at_once_one_gets_the_lease() {
    let world = World::new(1);
    let (one, other) = tokio::join!(lease(&world), lease(&world));
    assert!(one.is_some() != other.is_some());
}

#[tokio::test(start_paused = true)]
async fn a_lease_lasts_until_the_deadline_and_then_frees_itself() {
    let world = World::new(1);
    let mut crashed = lease(&world).await.unwrap();
    crashed.checkpoint(1).await.unwrap();
    sleep(TIMEOUT).await;
    assert!(lease(&world).await.is_none());
    sleep(Duration::from_secs(3)).await;
    let mut successor = lease(&world).await.unwrap();
    assert_eq!(*successor.state(), 1);

    assert_eq!(
        crashed.checkpoint(9).await.unwrap_err().kind,
        FaultKind::Fenced
    );
    crashed.release(&world.invocation(), &Ok(())).await.unwrap();
    assert!(
        lease(&world).await.is_none(),
        "the old holder must not free its successor's lease"
    );
    successor.checkpoint(2).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_reset_beats_a_running_worker() {
    let world = World::new(1);
    let mut worker = lease(&world).await.unwrap();
    worker.checkpoint(5).await.unwrap();
    let reset = |place: &mut u32| {
        *place = 0;
        Ok(())
    };
    cursor(&world).force_update(reset).await.unwrap();
    assert!(
        lease(&world).await.is_none(),
        "the worker may still have a request in flight"
    );
    let outcome = worker.checkpoint(6).await;
    assert_eq!(outcome.as_ref().unwrap_err().kind, FaultKind::Fenced);
    worker.release(&world.invocation(), &outcome).await.unwrap();
    assert_eq!(*lease(&world).await.unwrap().state(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_checkpoint_that_landed_and_reported_failure_is_kept() {
    let world = World::new(1);
    let mut worker = lease(&world).await.unwrap();
    world.aws.intercept(|_| Some(Mishap::FailAfter));
    let outcome = worker.checkpoint(5).await;
    world.aws.heal();
    worker.release(&world.invocation(), &outcome).await.unwrap();
    let stored = cursor(&world).read().await.unwrap();
    assert_eq!(
        (stored.state, stored.lease, stored.last_success),
        (5, None, None)
    );
    assert!(stored.last_error.unwrap().1.contains("injected"));
}

#[tokio::test(start_paused = true)]
async fn a_rest_keeps_everyone_out() {
    let world = World::new(1);
    let rest = Duration::from_secs(60);
    lease(&world)
        .await
        .unwrap()
        .release_after(&world.invocation(), &Err(Fault::outage("no reply")), rest)
        .await
        .unwrap();
    assert!(lease(&world).await.is_none());
    sleep(rest).await;
    assert!(lease(&world).await.is_some());
}
