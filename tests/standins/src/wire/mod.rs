//! What lies between a client and a stand-in: the request log, latency and faults.

mod fault;
mod seen;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes, to_bytes};
use axum::extract::{Extension, Request, State};
use axum::http::header::DATE;
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::Response;
use tokio::time::sleep;

use crate::{Clock, lock, reply};
pub use fault::Fault;
pub use seen::Seen;

type Hook = Arc<Mutex<dyn FnMut(&Seen) -> Option<Fault> + Send>>;

/// Names the group, if any, in which a request is counted as well as in the total.
type Lane = fn(&Seen) -> Option<String>;

/// The request log, latency and fault hooks of one stand-in.
#[derive(Clone)]
pub struct Wire {
    clock: Clock,
    lane: Lane,
    traffic: Arc<Mutex<Traffic>>,
}

#[derive(Default)]
struct Traffic {
    log: Vec<Seen>,
    /// How many entries have been cleared from the front of the log.
    cleared: usize,
    latency: Duration,
    hooks: Vec<Hook>,
    /// By lane; `None` is the total.
    gauges: HashMap<Option<String>, Gauge>,
}

#[derive(Clone, Copy, Default)]
struct Gauge {
    now: usize,
    peak: usize,
}

impl Wire {
    /// A wire with no latency and no faults.
    pub fn new(clock: Clock) -> Self {
        Self::with_lanes(clock, |_| None)
    }

    pub(crate) fn with_lanes(clock: Clock, lane: Lane) -> Self {
        Self {
            clock,
            lane,
            traffic: Arc::default(),
        }
    }

    /// Puts this wire in front of `router`, whose handlers find the whole request in an `Extension<Seen>`.
    pub fn wrap(&self, router: Router) -> Router {
        router.layer(from_fn_with_state(self.clone(), carry))
    }

    /// Puts this wire in front of a server that is no stand-in, and so reads its own requests. `observe` sees the
    /// status of each reply that the server itself gives.
    pub fn forward_to(
        &self,
        server: Router,
        observe: impl Fn(&Seen, u16) + Clone + Send + Sync + 'static,
    ) -> Router {
        let forward = move |Extension(seen): Extension<Seen>, request: Request, next: Next| {
            let observe = observe.clone();
            async move {
                let response = next
                    .run(request.map(|_| Body::from(seen.body.clone())))
                    .await;
                observe(&seen, response.status().as_u16());
                response
            }
        };
        self.wrap(server.layer(from_fn(forward)))
    }

    /// Every request so far, in order of arrival.
    pub fn requests(&self) -> Vec<Seen> {
        lock(&self.traffic).log.clone()
    }

    /// How many logged requests have `path_contains` in their path.
    pub fn count(&self, path_contains: &str) -> usize {
        lock(&self.traffic)
            .log
            .iter()
            .filter(|seen| seen.path.contains(path_contains))
            .count()
    }

    /// Empties the request log.
    pub fn clear_log(&self) {
        let mut traffic = lock(&self.traffic);
        traffic.cleared += traffic.log.len();
        traffic.log.clear();
    }

    /// Makes every request wait this long before it is handled.
    pub fn set_latency(&self, latency: Duration) {
        lock(&self.traffic).latency = latency;
    }

    /// How many requests are in flight, counting work whose client has hung up.
    pub fn in_flight(&self) -> usize {
        self.gauge(None).now
    }

    /// The most requests that were ever in flight at once.
    pub fn peak_in_flight(&self) -> usize {
        self.gauge(None).peak
    }

    /// Shows each request to `hook` before it is handled. No lock is held, so the hook may use the stand-in.
    /// Hooks are asked in the order they were installed, until one returns a fault.
    /// A hook that owns a handle keeps its stand-in in memory until [`Wire::heal`].
    pub fn intercept(&self, hook: impl FnMut(&Seen) -> Option<Fault> + Send + 'static) {
        lock(&self.traffic).hooks.push(Arc::new(Mutex::new(hook)));
    }

    /// Gives `fault` to the next `n` requests that have `path_contains` in their path.
    pub fn fail_next(&self, mut n: usize, path_contains: &str, fault: Fault) {
        let part = path_contains.to_owned();
        self.intercept(move |seen| {
            (n > 0 && seen.path.contains(&part)).then(|| {
                n -= 1;
                fault.clone()
            })
        });
    }

    /// Removes every hook. The latency stays.
    pub fn heal(&self) {
        lock(&self.traffic).hooks.clear();
    }

    pub(crate) fn peak_in_lane(&self, lane: &str) -> usize {
        self.gauge(Some(lane.to_owned())).peak
    }

    fn gauge(&self, lane: Option<String>) -> Gauge {
        lock(&self.traffic)
            .gauges
            .get(&lane)
            .copied()
            .unwrap_or_default()
    }

    fn fault_for(&self, seen: &Seen) -> Option<Fault> {
        let hooks = lock(&self.traffic).hooks.clone();
        hooks
            .iter()
            .find_map(|hook| hook.lock().expect("a hook has not panicked")(seen))
    }
}

/// Counts a request as in flight until it is dropped.
struct Flight {
    wire: Wire,
    number: usize,
    lanes: Vec<Option<String>>,
    latency: Duration,
}

impl Flight {
    fn begin(wire: &Wire, seen: &Seen) -> Self {
        let lanes: Vec<_> = std::iter::once(None)
            .chain((wire.lane)(seen).map(Some))
            .collect();
        let mut traffic = lock(&wire.traffic);
        for lane in &lanes {
            let gauge = traffic.gauges.entry(lane.clone()).or_default();
            gauge.now += 1;
            gauge.peak = gauge.peak.max(gauge.now);
        }
        let number = traffic.cleared + traffic.log.len();
        traffic.log.push(Seen {
            body: Bytes::new(),
            ..seen.clone()
        });
        Self {
            wire: wire.clone(),
            number,
            lanes,
            latency: traffic.latency,
        }
    }

    async fn finish(self, fault: Option<Fault>, request: Request, next: Next) -> Response {
        let wait = self.latency
            + if let Some(Fault::Delay(delay)) = fault {
                delay
            } else {
                Duration::ZERO
            };
        if !wait.is_zero() {
            sleep(wait).await;
        }
        let lose_reply = matches!(fault, Some(Fault::LoseReply));
        let response = match fault {
            Some(Fault::Drop) => return broken(),
            Some(Fault::Reply {
                status,
                headers,
                body,
            }) => {
                let head = headers
                    .into_iter()
                    .fold(Response::builder(), |head, (k, v)| head.header(k, v));
                head.status(status)
                    .body(body.into())
                    .expect("a fault has a valid status and headers")
            }
            _ => next.run(request).await,
        };
        self.log_status(response.status().as_u16());
        if lose_reply { broken() } else { response }
    }

    fn log_status(&self, status: u16) {
        let mut traffic = lock(&self.wire.traffic);
        if let Some(index) = self.number.checked_sub(traffic.cleared) {
            traffic.log[index].status = Some(status);
        }
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let mut traffic = lock(&self.wire.traffic);
        for lane in self.lanes.drain(..) {
            traffic.gauges.entry(lane).or_default().now -= 1;
        }
    }
}

async fn carry(State(wire): State<Wire>, request: Request, next: Next) -> Response {
    let (mut parts, body) = request.into_parts();
    let mut response = match to_bytes(body, usize::MAX).await {
        Err(_) => reply::text(400, "The request body was cut short"),
        Ok(body) => {
            let seen = Seen::new(&parts, body, wire.clock.now());
            let flight = Flight::begin(&wire, &seen);
            let fault = wire.fault_for(&seen);
            if matches!(fault, Some(Fault::Hang)) {
                return std::future::pending().await;
            }
            parts.extensions.insert(seen);
            let (fault, gateway) = match fault {
                Some(Fault::GatewayTimeout {
                    status,
                    after,
                    handled_after,
                }) => (Some(Fault::Delay(handled_after)), Some((status, after))),
                other => (other, None),
            };
            // A task of its own, because a real server does not stop working when its client hangs up.
            let work =
                tokio::spawn(flight.finish(fault, Request::from_parts(parts, Body::empty()), next));
            match gateway {
                Some((status, after)) => {
                    sleep(after).await;
                    reply::text(status, "The gateway timed out")
                }
                None => match work.await {
                    Ok(response) => response,
                    Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                    Err(_) => broken(),
                },
            }
        }
    };
    let date = wire
        .clock
        .now()
        .strftime("%a, %d %b %Y %H:%M:%S GMT")
        .to_string();
    response
        .headers_mut()
        .entry(DATE)
        .or_insert(date.parse().expect("a date is a valid header value"));
    response
}

fn broken() -> Response {
    let reset = async { Err::<Bytes, _>(io::Error::from(io::ErrorKind::ConnectionReset)) };
    Response::new(Body::from_stream(futures::stream::once(reset)))
}
