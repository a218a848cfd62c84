//! The way to one tenant, which all its tasks share.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use shelfstream_delivery::http::{Client, Request, parse_base_url};
use shelfstream_delivery::{Fault, FaultKind, Invocation};
use shelfstream_folio::Gateway;

use super::Push;
use super::receipt::Receipt;
use crate::config::{Kind, Tenant};

/// A moment, counted in the requests that had left by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mark(usize);

pub(super) struct Line {
    gateway: Gateway,
    client: Client,
    timeout: Duration,
    requests: AtomicUsize,
}

impl Line {
    pub fn to(push: &Push, tenant: &Tenant) -> Result<Self, Fault> {
        let gateway = Gateway::new(
            parse_base_url(&tenant.base_url).map_err(Fault::misconfigured)?,
            &tenant.tenant,
        )?;
        let client = gateway.client(push.transport.clone(), push.store.registry.login(tenant));
        Ok(Self {
            gateway,
            client,
            timeout: push.timeout,
            requests: AtomicUsize::new(0),
        })
    }

    pub fn mark(&self) -> Mark {
        Mark(self.requests.load(Ordering::Relaxed))
    }

    pub async fn post(
        &self,
        invocation: &Invocation,
        kind: Kind,
        body: String,
    ) -> Result<Receipt, Fault> {
        self.requests.fetch_add(1, Ordering::Relaxed);
        let path = ["erm", "pushKB", ["pkg", "pci"][kind as usize]];
        let request = Request {
            timeout: self.timeout,
            ..self.gateway.post(&path, body)
        };
        self.client.call(invocation, &request, Receipt::of).await
    }
}

/// Whether the password was turned down. A token or a permission that is denied costs the account nothing.
pub(super) fn is_refused_login(fault: &Fault) -> bool {
    fault.kind == FaultKind::Denied && fault.reason.contains("/authn/login")
}
