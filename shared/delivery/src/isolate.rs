//! The earlier interface to [`crate::batch`].

#![allow(deprecated)]

use std::time::Duration;

use async_trait::async_trait;

use crate::batch::{Access, BatchSink, Batcher, Canary, ParkingSink};
pub use crate::batch::{PATIENCE, Stopped};
use crate::http::Retry;
use crate::parking::{ParkRequest, Parking};
use crate::{Fault, Invocation};

/// The way to one destination. Sending a record twice must be harmless.
#[async_trait]
pub trait Courier: Send {
    /// What is sent.
    type Item: Sync;

    /// Sends some records in one request.
    async fn send(&mut self, items: &[Self::Item]) -> Result<(), Fault>;

    /// Sends something that is known to be good, if there is any such thing.
    async fn send_witness(&mut self) -> Option<Result<(), Fault>> {
        None
    }

    /// A record as it would be parked.
    fn parcel(&self, item: &Self::Item) -> Result<ParkRequest, Fault>;
}

/// Delivers or parks `items`, in order.
pub async fn deliver<C: Courier>(
    invocation: &Invocation,
    parking: &Parking,
    courier: &mut C,
    items: &[C::Item],
) -> Result<(), Stopped> {
    let Some(first) = items.first() else {
        return Ok(());
    };
    let stop = |fault| Stopped { settled: 0, fault };
    let stage = courier.parcel(first).map_err(stop)?.stage;
    let mut batcher = Batcher::load(invocation, parking, stage, usize::MAX)
        .await
        .map_err(stop)?;
    let outcome = batcher.deliver(&mut Adapter(courier), items).await;
    batcher.save(&outcome).await;
    outcome
}

struct Adapter<'a, C>(&'a mut C);

#[async_trait]
impl<C: Courier> BatchSink for Adapter<'_, C> {
    type Item = C::Item;

    // Its callers do their own waiting after a write that got no answer.
    fn access(&self) -> Access {
        Access::Write {
            settling_time: Duration::ZERO,
        }
    }

    async fn send(&mut self, items: &[C::Item], _: Retry) -> Result<(), Fault> {
        self.0.send(items).await
    }

    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        let sent = self.0.send_witness().await;
        sent.map_or(Ok(Canary::Unavailable), |sent| {
            sent.map(|()| Canary::Accepted)
        })
    }
}

impl<C: Courier> ParkingSink for Adapter<'_, C> {
    fn park_request(&self, item: &C::Item) -> Result<ParkRequest, Fault> {
        self.0.parcel(item)
    }
}
