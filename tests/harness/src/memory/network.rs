//! HTTP without sockets, so that it works on a paused clock.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use axum::Router;
use axum::body::Body;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::{Fault, FaultKind};
use tower::ServiceExt;

use super::lock;

/// Routers by host name. Any other host refuses the connection.
#[derive(Clone, Default)]
pub struct Network {
    hosts: Arc<Mutex<BTreeMap<String, Router>>>,
    requests: Arc<AtomicUsize>,
}

impl Network {
    /// Makes `router` answer at `http://{host}`.
    pub fn plug(&self, host: &str, router: Router) {
        lock(&self.hosts).insert(host.into(), router);
    }

    /// Takes every host off the network.
    pub fn clear(&self) {
        lock(&self.hosts).clear();
    }

    /// How many requests were sent since this was last asked.
    pub(super) fn take_count(&self) -> usize {
        self.requests.swap(0, Ordering::Relaxed)
    }
}

#[async_trait]
impl Transport for Network {
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault> {
        self.requests.fetch_add(1, Ordering::Relaxed);
        let router = lock(&self.hosts)
            .get(request.url.host_str().unwrap_or_default())
            .cloned();
        let router = router.ok_or_else(|| Fault::outage("connection refused"))?;
        let target = [Some(request.url.path()), request.url.query()]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join("?");
        let mut sent = http::Request::new(Body::from(request.body.clone()));
        *sent.method_mut() = request.method.clone();
        *sent.uri_mut() = target.parse().map_err(Fault::outage)?;
        *sent.headers_mut() = request.headers.clone();
        let Ok(response) = router.oneshot(sent).await;
        let (parts, body) = response.into_parts();
        match axum::body::to_bytes(body, usize::MAX).await {
            Ok(body) if body.len() > request.max_reply_bytes => {
                Err(Fault::suspect_input("the reply is too large"))
            }
            Ok(body) => Ok(Reply {
                status: parts.status,
                headers: parts.headers,
                body,
            }),
            Err(_) => Err(Fault::new(FaultKind::NoAnswer, "connection reset")),
        }
    }
}
