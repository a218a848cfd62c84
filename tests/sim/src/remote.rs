//! Faults of the remote systems.

use std::time::Duration;

use shelfstream_standins::{Fault, Seen, Wire};
use tokio::time::Instant;

use crate::Sim;
use crate::injected::InjectedFault::{
    self, DroppedRequest, Hang, HollowSuccess, LostReply, Outage, RemoteError, RemoteThrottle,
    SlowReply,
};

const INJECTED: [InjectedFault; 8] = [
    Outage,
    RemoteThrottle,
    RemoteError,
    HollowSuccess,
    DroppedRequest,
    LostReply,
    SlowReply,
    Hang,
];

/// A stand-in in the storm. Its hooks are removed when this is dropped, since they may hold the stand-in.
#[must_use]
pub struct Remote(Wire);

impl Sim {
    /// Gives the requests on `wire` a varying latency, and faults. A slow one is handled within `slowest`.
    /// `meddle` sees each request first: it can change the stand-in, or give a fault that only this system has.
    pub fn disturb(
        &self,
        wire: Wire,
        slowest: Duration,
        mut meddle: impl FnMut(&Seen) -> Option<Fault> + Send + 'static,
    ) -> Remote {
        let (injector, mut rng, mut down_until) =
            (self.injector.clone(), self.injector.rng(), Instant::now());
        wire.intercept(move |request| {
            if injector.is_active() && Instant::now() < down_until {
                return Some(Fault::status(503));
            }
            meddle(request).or_else(|| {
                Some(match injector.first_of(&INJECTED) {
                    Some(Outage) => {
                        down_until = Instant::now() + injector.millis(1_000..=120_000);
                        Fault::status(503)
                    }
                    Some(RemoteThrottle) => Fault::throttled(injector.millis(0..=20_000)),
                    Some(RemoteError) => Fault::status(if rng.bool() { 500 } else { 502 }),
                    Some(HollowSuccess) if rng.bool() => Fault::empty_200(),
                    Some(HollowSuccess) => Fault::html(200, "<p>Down for maintenance"),
                    Some(DroppedRequest) => Fault::Drop,
                    Some(LostReply) => Fault::LoseReply,
                    Some(SlowReply) => Fault::Delay(slowest.mul_f32(rng.f32())),
                    Some(_) => Fault::Hang,
                    None => Fault::Delay(injector.millis(5..=80)),
                })
            })
        });
        Remote(wire)
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.0.heal();
    }
}
