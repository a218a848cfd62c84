//! Finding out whether the server handles other records than those in doubt.

use std::ops::Range;

use super::{Search, server_fault};
use crate::Fault;
use crate::batch::{BatchSink, Canary, Doubt, PATIENCE, Probe};
use crate::http::Retry;

/// How many other records of the batch are tried when no canary goes through. If they all fail, the server does.
const OTHERS_TRIED: usize = 4;

impl<S: BatchSink> Search<'_, S> {
    /// Before a search goes on from an earlier delivery. A server that hangs on everything would otherwise have its
    /// requests cut down to one record, and that size remembered.
    pub(super) async fn check_server(&mut self) -> Result<(), Fault> {
        if self.probe != Probe::Untried || self.doubt.failed_alone {
            return Ok(());
        }
        let canary = self.send_canary().await;
        if canary == Ok(Canary::Unavailable) {
            return Ok(());
        }
        self.judge_canary(canary).await
    }

    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        self.wait_for_server().await?;
        match self.accepted.filter(|_| self.sink.may_repeat()) {
            Some(place) => {
                let sent = self.send_one(place).await;
                self.erratic |= sent.as_ref().is_err_and(Fault::may_depend_on_request);
                sent.map(|()| Canary::Accepted)
            }
            None => {
                let canary = self.sink.send_canary().await;
                canary.inspect_err(|fault| self.note_unanswered(fault))
            }
        }
    }

    /// Finds out whether the server handles other records. If it does not, that is the fault, and what was held
    /// against the records is forgotten.
    pub(super) async fn send_probe(&mut self) -> Result<(), Fault> {
        let canary = self.send_canary().await;
        self.judge_canary(canary).await
    }

    async fn judge_canary(&mut self, canary: Result<Canary, Fault>) -> Result<(), Fault> {
        let canary_fault = match canary {
            Ok(Canary::Accepted) => {
                self.probe = Probe::Passed;
                return Ok(());
            }
            Ok(Canary::Unavailable) => None,
            Err(fault) if !fault.may_depend_on_request() => return Err(fault),
            Err(fault) if self.may_still_be_running(&fault) => {
                return Err(self.clear_records(fault));
            }
            Err(fault) => Some(fault),
        };
        // The canary itself may have gone bad.
        let others = spread(self.position + 1..self.items.len(), |place| {
            !self.sink.may_repeat() || self.doubts.contains_key(&place)
        });
        let too_few_to_tell = others.len() < OTHERS_TRIED && canary_fault.is_none();
        let mut last_fault = canary_fault;
        for place in others {
            match self.send_one(place).await {
                Ok(()) => {
                    self.accepted = Some(place);
                    self.passed_as_probes.insert(place);
                    self.probe = Probe::Passed;
                    return Ok(());
                }
                Err(fault) if !fault.may_depend_on_request() => return Err(fault),
                // With two records that both hang, each would otherwise be the other's probe for good.
                Err(fault) if self.may_still_be_running(&fault) => {
                    if too_few_to_tell && self.failing_for() >= PATIENCE {
                        break;
                    }
                    return Err(fault);
                }
                Err(fault) => last_fault = Some(fault),
            }
        }
        match last_fault {
            Some(fault) if !too_few_to_tell => Err(self.clear_records(fault)),
            _ => {
                self.probe = Probe::Inconclusive;
                Ok(())
            }
        }
    }

    /// The server is at fault, so no record is.
    fn clear_records(&mut self, probe_fault: Fault) -> Fault {
        self.doubt = Doubt::default();
        server_fault(self.failure.take().unwrap_or(probe_fault))
    }

    async fn send_one(&mut self, place: usize) -> Result<(), Fault> {
        self.send(place..place + 1, Retry::WhenBusy).await
    }
}

/// A few places from all over `range`, the last first, since bad records tend to be neighbours. They are drawn at
/// random, so that the next delivery tries others.
fn spread(range: Range<usize>, exclude: impl Fn(usize) -> bool) -> Vec<usize> {
    let places: Vec<usize> = range.filter(|place| !exclude(*place)).collect();
    let picks = places.len().min(OTHERS_TRIED);
    let pick = |n: usize| {
        places[fastrand::usize(places.len() * n / picks..places.len() * (n + 1) / picks)]
    };
    (0..picks).rev().map(pick).collect()
}
