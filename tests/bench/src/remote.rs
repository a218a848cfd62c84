//! Stand-ins on loopback sockets, arranged so that their own work is not what is timed.

use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use anyhow::Result;
use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use shelfstream_standins::serve;
use tokio::sync::oneshot;
use tower::ServiceExt;

use crate::figures::median;
use crate::lock;

/// How long a remote system takes to answer.
pub const LATENCY: Duration = Duration::from_millis(20);

/// A server with a thread of its own, so that it never waits for another's work. It stops when this is dropped.
pub struct Host {
    pub url: String,
    _running: oneshot::Sender<()>,
}

impl Host {
    pub fn start(router: Router) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let (running, stopped) = oneshot::channel();
        let (listening, url) = mpsc::channel();
        std::thread::spawn(move || {
            runtime.block_on(async {
                let server = serve(router).await;
                if listening.send(server.url()).is_ok() {
                    stopped.await.unwrap_or(());
                }
            });
        });
        Ok(Self {
            url: url.recv()?,
            _running: running,
        })
    }
}

/// A stand-in that answers a set time after it has a request. It does its work within that time, not on top of it.
pub struct Remote {
    host: Host,
    traffic: Arc<Mutex<Traffic>>,
}

#[derive(Default)]
struct Traffic {
    /// For each answer, the seconds by which it was late.
    lateness: Vec<f64>,
    in_hand: usize,
    most_in_hand: usize,
}

impl Remote {
    /// `latency` is given each request's path.
    pub fn start(router: Router, latency: fn(&str) -> Duration) -> Result<Self> {
        let traffic = Arc::<Mutex<Traffic>>::default();
        let noted = traffic.clone();
        let answer = async move |request: Request| {
            let (parts, body) = request.into_parts();
            let body = to_bytes(body, usize::MAX).await.unwrap_or_default();
            let due = Instant::now() + latency(parts.uri.path());
            {
                let mut traffic = lock(&noted);
                traffic.in_hand += 1;
                traffic.most_in_hand = traffic.most_in_hand.max(traffic.in_hand);
            }
            let Ok(response) = router
                .oneshot(Request::from_parts(parts, Body::from(body)))
                .await;
            if Instant::now() < due {
                tokio::time::sleep_until(due.into()).await;
            }
            let mut traffic = lock(&noted);
            traffic.in_hand -= 1;
            traffic.lateness.push(due.elapsed().as_secs_f64());
            response
        };
        Ok(Self {
            host: Host::start(Router::new().fallback(answer))?,
            traffic,
        })
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.host.url)
    }

    /// How many requests it has answered.
    pub fn requests(&self) -> usize {
        lock(&self.traffic).lateness.len()
    }

    /// The most requests that it had in hand at once.
    pub fn most_in_hand(&self) -> usize {
        lock(&self.traffic).most_in_hand
    }

    /// The seconds by which its answers were late, in all.
    pub fn overrun(&self) -> f64 {
        lock(&self.traffic).lateness.iter().sum()
    }

    /// The median of the seconds by which its answers were late. Timers alone account for about a millisecond.
    pub fn lateness(&self) -> f64 {
        median(lock(&self.traffic).lateness.iter().copied())
    }
}
