//! Telling a bad record from an outage.
//!
//! A refused batch is halved until one record is left. That record is parked only if the destination then accepts
//! another (a witness) and refuses it a second time. A destination that refuses everything has an outage.

use std::time::Duration;

use async_trait::async_trait;

use crate::parking::{ParkRequest, Parking};
use crate::{Fault, FaultKind, Invocation};

/// How long a record is retried when there is no known good one to compare it with. Without a limit, a bad record
/// that is alone in its batch would block everything behind it for good.
pub const PATIENCE: Duration = Duration::from_secs(30 * 60);
/// How many records further on are tried as witnesses.
const LOOK_AHEAD: usize = 4;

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

/// Where delivery stopped.
#[derive(Debug)]
pub struct Stopped {
    /// This many records, from the start, are delivered or parked.
    pub settled: usize,
    /// Why the next one is not.
    pub fault: Fault,
}

/// Delivers or parks `items`, in order.
pub async fn deliver<C: Courier>(
    invocation: &Invocation,
    parking: &Parking,
    courier: &mut C,
    items: &[C::Item],
) -> Result<(), Stopped> {
    let mut witness = None;
    let mut ranges = Vec::from_iter((!items.is_empty()).then_some(0..items.len()));
    while let Some(range) = ranges.pop() {
        let stop = |fault| Stopped {
            settled: range.start,
            fault,
        };
        invocation.proceed().map_err(stop)?;
        match courier.send(&items[range.clone()]).await {
            Ok(()) => witness = Some(range.start),
            Err(fault) if !matches!(fault.kind, FaultKind::SuspectInput | FaultKind::BadInput) => {
                return Err(stop(fault));
            }
            Err(_) if range.len() > 1 => {
                let middle = range.start + range.len() / 2;
                ranges.extend([middle..range.end, range.start..middle]);
            }
            Err(fault) => {
                let mut trial = Trial {
                    invocation,
                    parking,
                    courier: &mut *courier,
                    items,
                    witness: &mut witness,
                };
                trial.settle(range.start, fault).await.map_err(stop)?;
            }
        }
    }
    Ok(())
}

/// What the destination makes of other records.
enum Evidence {
    Accepts,
    RefusesKnownGood,
    None,
}

struct Trial<'a, C: Courier> {
    invocation: &'a Invocation,
    parking: &'a Parking,
    courier: &'a mut C,
    items: &'a [C::Item],
    /// A record of this batch that has been accepted.
    witness: &'a mut Option<usize>,
}

impl<C: Courier> Trial<'_, C> {
    /// Ends with the suspect delivered or parked, or with the fault that leaves it for later.
    async fn settle(&mut self, suspect: usize, mut refusal: Fault) -> Result<(), Fault> {
        let parcel = self.courier.parcel(&self.items[suspect])?;
        if refusal.kind == FaultKind::SuspectInput {
            match self.evidence(suspect).await? {
                Evidence::Accepts => match refusal_in(self.send(suspect).await)? {
                    Some(again) => refusal = again,
                    None => return Ok(()),
                },
                Evidence::None
                    if self.parking.doubted_for(self.invocation, &parcel).await? >= PATIENCE => {}
                Evidence::None | Evidence::RefusesKnownGood => {
                    return Err(Fault::outage(format_args!(
                        "every record tried is refused: {refusal}"
                    )));
                }
            }
        }
        self.parking.park(self.invocation, parcel, &refusal).await
    }

    async fn evidence(&mut self, suspect: usize) -> Result<Evidence, Fault> {
        let known_good = match *self.witness {
            Some(witness) => Some(self.send(witness).await),
            None => self.courier.send_witness().await,
        };
        let otherwise = match known_good.map(refusal_in).transpose()? {
            Some(None) => return Ok(Evidence::Accepts),
            Some(Some(_)) => Evidence::RefusesKnownGood,
            None => Evidence::None,
        };
        // Spread out, because bad records tend to be neighbours.
        let ahead = suspect + 1..self.items.len();
        for other in ahead
            .clone()
            .rev()
            .step_by(ahead.len().div_ceil(LOOK_AHEAD).max(1))
        {
            if refusal_in(self.send(other).await)?.is_none() {
                *self.witness = Some(other);
                return Ok(Evidence::Accepts);
            }
        }
        Ok(otherwise)
    }

    async fn send(&mut self, index: usize) -> Result<(), Fault> {
        self.courier.send(&self.items[index..=index]).await
    }
}

/// Separates a refusal, which is evidence, from any other fault, which ends the trial.
fn refusal_in(sent: Result<(), Fault>) -> Result<Option<Fault>, Fault> {
    match sent {
        Ok(()) => Ok(None),
        Err(fault) if matches!(fault.kind, FaultKind::SuspectInput | FaultKind::BadInput) => {
            Ok(Some(fault))
        }
        Err(fault) => Err(fault),
    }
}
