//! Faults of the remote systems.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use shelfstream_standins::{Fault, Seen, Wire};
use tokio::time::Instant;

use crate::injected::InjectedFault::{
    self, AddressDown, BadRecord, DroppedRequest, GatewayTimeout, Hang, HollowSuccess, LostReply,
    Outage, RemoteError, RemoteThrottle, SizeLimit, SlowReply,
};
use crate::injector::FaultInjector;
use crate::{Sim, lock};

/// The faults that strike one request, whatever it holds.
const PASSING: [InjectedFault; 9] = [
    Outage,
    RemoteThrottle,
    RemoteError,
    HollowSuccess,
    DroppedRequest,
    LostReply,
    SlowReply,
    Hang,
    GatewayTimeout,
];
/// Longer than a lone record is retried with nothing to compare it with.
const LONGEST_ADDRESS_FAULT_MILLIS: u64 = 45 * 60_000;

/// A stand-in under faults. Its hooks are removed when this is dropped, since they may hold the stand-in.
#[must_use]
pub struct Remote {
    wire: Wire,
    failures: Arc<Mutex<Vec<Failure>>>,
    /// The requests that were left to the stand-in, with their bodies, which the wire's log leaves out.
    handled: Arc<Mutex<Vec<Seen>>>,
}

/// A request, with its body, that was made to fail by anything but 429 or 503.
struct Failure {
    request: Seen,
    /// Whether every request to its address was failing.
    address_down: bool,
}

/// How a server divides into addresses that can be down alone.
#[derive(Clone, Copy)]
pub struct Addresses {
    /// The address that a request goes to.
    pub of: fn(&Seen) -> &str,
    /// Whether a sound server can give this status as its answer to the request, so that no client could take it
    /// for a failure.
    pub is_an_answer: fn(&Seen, u16) -> bool,
}

impl Addresses {
    /// Each path is an address.
    pub const PATHS: Self = Self {
        of: |request| &request.path,
        is_an_answer: |_, _| false,
    };

    /// `fault`, or another if this one would pass for an answer.
    pub fn failure_for(self, request: &Seen, fault: Fault) -> Fault {
        match fault {
            Fault::Reply { status, .. } if (self.is_an_answer)(request, status) => {
                Fault::status(502)
            }
            fault => fault,
        }
    }
}

impl Remote {
    /// For [`Wire::forward_to`]: notes the 502 with which a function URL answers for a function that was killed.
    pub fn crash_observer(&self) -> impl Fn(&Seen, u16) + Clone + Send + Sync + 'static {
        let failures = self.failures.clone();
        move |request, status| {
            if status == 502 {
                lock(&failures).push(Failure {
                    request: request.clone(),
                    address_down: false,
                });
            }
        }
    }

    /// Whether any of the requests that `pick` picks was made to fail.
    pub fn failed(&self, pick: impl Fn(&Seen) -> bool) -> bool {
        lock(&self.failures)
            .iter()
            .any(|failure| pick(&failure.request))
            || self.denials(&pick) > 0
    }

    /// Whether a record was itself refused, which is the only excuse for parking it: requests that held nothing else
    /// failed twice, and at least once while their address was up. `holds_only_it` picks those requests.
    pub fn refused_twice(&self, holds_only_it: impl Fn(&Seen) -> bool) -> bool {
        let failures = lock(&self.failures);
        let own = Vec::from_iter(
            failures
                .iter()
                .filter(|failure| holds_only_it(&failure.request)),
        );
        let while_up = own.iter().filter(|failure| !failure.address_down).count();
        if own.len() >= 2 && while_up > 0 {
            return true;
        }
        let denials = self.denials(&holds_only_it);
        own.len() + denials >= 2 && while_up + denials > 0
    }

    /// How often the stand-in itself answered such a request with 401 twice in a row. One 401 only leads to a login.
    fn denials(&self, pick: impl Fn(&Seen) -> bool) -> usize {
        let log = self.wire.requests();
        let status = |request: &Seen| {
            let is_it = |logged: &&Seen| {
                logged.at == request.at
                    && logged.path == request.path
                    && logged.query == request.query
            };
            log.iter().find(is_it)?.status
        };
        let statuses = Vec::from_iter(
            lock(&self.handled)
                .iter()
                .filter(|request| pick(request))
                .map(status),
        );
        statuses
            .split(|status| *status != Some(401))
            .map(|run| run.len() / 2)
            .sum()
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.wire.heal();
    }
}

impl FaultInjector {
    /// Whether a new record goes bad, and if so what every request that holds it gets. It outlasts the other faults.
    pub fn bad_record(&self) -> Option<Fault> {
        self.strikes(BadRecord)
            .then(|| any_failure(&mut self.rng()))
    }

    /// Whether a server has a limit that we do not know of. If so: the most records that it takes, up to `most`, and
    /// what a larger request gets. It outlasts the other faults.
    pub fn size_limit(&self, most: usize, slowest: Duration) -> Option<(usize, Fault)> {
        if !self.strikes(SizeLimit) {
            return None;
        }
        let mut rng = self.rng();
        let fault = match rng.u8(..4) {
            0 => Fault::Hang,
            1 => gateway_timeout(&mut rng, slowest),
            _ => Fault::status([413, 414, 500, 502, 504][rng.usize(..5)]),
        };
        Some((rng.usize(1..=most), fault))
    }
}

/// Any way to fail but 429 and 503, by which a server says that it is busy and no request is at fault.
fn any_failure(rng: &mut Rng) -> Fault {
    const STATUSES: [u16; 14] = [
        302, 400, 401, 403, 404, 408, 409, 413, 418, 422, 500, 501, 502, 504,
    ];
    match rng.u8(..10) {
        0 | 1 => Fault::Hang,
        2 => Fault::Drop,
        3 => Fault::Reply {
            status: 200,
            headers: vec![("content-type".into(), "application/json".into())],
            body: b"{\"entries\": [{\"title\": \"caf\xE9\x1F".to_vec(),
        },
        _ => Fault::status(STATUSES[rng.usize(..STATUSES.len())]),
    }
}

/// The gateway gives up part of the way to `slowest`, and the work ends before that.
fn gateway_timeout(rng: &mut Rng, slowest: Duration) -> Fault {
    let handled_after = slowest.mul_f32(rng.f32());
    Fault::GatewayTimeout {
        status: if rng.bool() { 408 } else { 504 },
        after: handled_after.mul_f32(0.5 + rng.f32() / 2.0),
        handled_after,
    }
}

/// One server's faults that do not depend on a request's records.
struct Server {
    injector: FaultInjector,
    addresses: Addresses,
    rng: Rng,
    slowest: Duration,
    down_until: Instant,
    /// A path, what it answers, and until when. A server has at most one such in a run.
    address_fault: Option<(String, Fault, Instant)>,
}

impl Server {
    /// What the request gets if its server or its address is down.
    fn outage(&mut self, request: &Seen) -> Option<Fault> {
        if self.injector.is_active() && Instant::now() < self.down_until {
            return Some(Fault::status(503));
        }
        if self.address_fault.is_none() && self.injector.strikes(AddressDown) {
            let until =
                Instant::now() + self.injector.millis(60_000..=LONGEST_ADDRESS_FAULT_MILLIS);
            self.injector.address_down_until(until);
            let address = (self.addresses.of)(request).to_owned();
            let fault = any_failure(&mut self.rng);
            self.address_fault = Some((address, self.addresses.failure_for(request, fault), until));
        }
        let (address, fault, until) = self.address_fault.as_ref()?;
        (address == (self.addresses.of)(request) && Instant::now() < *until).then(|| fault.clone())
    }

    fn passing_fault(&mut self) -> Option<Fault> {
        let Self { injector, rng, .. } = self;
        Some(match injector.first_of(&PASSING)? {
            Outage => {
                self.down_until = Instant::now() + injector.millis(1_000..=120_000);
                Fault::status(503)
            }
            RemoteThrottle => Fault::throttled(injector.millis(0..=20_000)),
            RemoteError => Fault::status(if rng.bool() { 500 } else { 502 }),
            HollowSuccess if rng.bool() => Fault::empty_200(),
            HollowSuccess => Fault::html(200, "<p>Down for maintenance"),
            DroppedRequest => Fault::Drop,
            LostReply => Fault::LoseReply,
            SlowReply => Fault::Delay(self.slowest.mul_f32(rng.f32())),
            GatewayTimeout => gateway_timeout(rng, self.slowest),
            _ => Fault::Hang,
        })
    }
}

impl Sim {
    /// Gives the requests on `wire` a varying latency, and faults. A slow one is handled within `slowest`.
    /// `meddle` sees each request that finds its address up: it can change the stand-in, or give a fault that depends
    /// on what the request holds.
    pub fn disturb(
        &self,
        wire: Wire,
        slowest: Duration,
        meddle: impl FnMut(&Seen) -> Option<Fault> + Send + 'static,
    ) -> Remote {
        self.disturb_addresses(Addresses::PATHS, wire, slowest, meddle)
    }

    /// The same, for a server whose addresses are not simply its paths.
    pub fn disturb_addresses(
        &self,
        addresses: Addresses,
        wire: Wire,
        slowest: Duration,
        mut meddle: impl FnMut(&Seen) -> Option<Fault> + Send + 'static,
    ) -> Remote {
        let mut server = Server {
            injector: self.injector.clone(),
            addresses,
            rng: self.injector.rng(),
            slowest,
            down_until: Instant::now(),
            address_fault: None,
        };
        let failures = Arc::<Mutex<Vec<Failure>>>::default();
        let ledger = failures.clone();
        let handled = Arc::<Mutex<Vec<Seen>>>::default();
        let passed_on = handled.clone();
        wire.intercept(move |request| {
            let outage = server.outage(request);
            let address_down = outage.is_some();
            let fault = outage
                .or_else(|| meddle(request))
                .or_else(|| server.passing_fault());
            let Some(fault) = fault else {
                lock(&passed_on).push(request.clone());
                return Some(Fault::Delay(server.injector.millis(5..=80)));
            };
            if !matches!(
                fault,
                Fault::Reply {
                    status: 429 | 503,
                    ..
                }
            ) {
                lock(&ledger).push(Failure {
                    request: request.clone(),
                    address_down,
                });
            }
            Some(fault)
        });
        Remote {
            wire,
            failures,
            handled,
        }
    }
}
