//! The HTTP client for one tenant, which all its tasks share.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use shelfstream_delivery::http::{Client, Request, Retry, parse_base_url};
use shelfstream_delivery::{Fault, FaultKind, Invocation};
use shelfstream_folio::Gateway;

use super::context::PushContext;
use super::receipt::Receipt;
use crate::config::{Kind, Tenant};

/// How many requests had left for the tenant at some moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct RequestCount(usize);

pub(super) struct TenantClient {
    gateway: Gateway,
    client: Client,
    timeout: Duration,
    sent: Mutex<Sent>,
}

#[derive(Default)]
struct Sent {
    count: RequestCount,
    /// Until then, a request that got no answer may still be running.
    busy_until: Option<Timestamp>,
}

impl TenantClient {
    pub fn new(context: &PushContext, tenant: &Tenant) -> Result<Self, Fault> {
        let base = parse_base_url(&tenant.base_url).map_err(Fault::misconfigured)?;
        let gateway = Gateway::new(base, &tenant.tenant)?;
        let login = context.store.registry.login(tenant);
        Ok(Self {
            client: gateway.client(context.transport.clone(), login),
            gateway,
            timeout: context.timeout,
            sent: Mutex::default(),
        })
    }

    pub fn request_count(&self) -> RequestCount {
        self.sent().count
    }

    /// Whether FOLIO may still be working on a request. A task's batcher knows only of that task's requests.
    pub fn may_be_busy(&self, invocation: &Invocation) -> bool {
        self.sent()
            .busy_until
            .is_some_and(|until| invocation.now() < until)
    }

    pub async fn post(
        &self,
        invocation: &Invocation,
        kind: Kind,
        body: String,
        retry: Retry,
    ) -> Result<Receipt, Fault> {
        self.sent().count.0 += 1;
        let route = match kind {
            Kind::Packages => "pkg",
            Kind::Titles => "pci",
        };
        let request = Request {
            timeout: self.timeout,
            retry,
            ..self.gateway.post(&["erm", "pushKB", route], body)
        };
        let receipt = self.client.call(invocation, &request, Receipt::of).await;
        if receipt
            .as_ref()
            .is_err_and(|fault| fault.kind == FaultKind::NoAnswer)
        {
            self.sent().busy_until = Some(invocation.now() + self.timeout);
        }
        receipt
    }

    fn sent(&self) -> MutexGuard<'_, Sent> {
        self.sent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
