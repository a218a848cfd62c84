//! A FOLIO gateway with any number of tenants: login, and the PushKB routes of mod-agreements.
//!
//! Every method that takes a tenant's name panics if that tenant was never added.

mod auth;
mod binding;
pub mod circulation;
mod controls;
mod diagnostics;
mod ledger;
mod packages;
mod push;
mod sync;
mod tenant;
#[cfg(test)]
mod tests;
mod titles;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::routing::post;

use crate::{Clock, Seen, Wire, lock};
pub use auth::Login;
pub use ledger::{CallBack, Chunk, Endpoint, Fate, Handled, Package, Title};
use tenant::Tenant;

const TENANT_HEADER: &str = "x-okapi-tenant";

/// A FOLIO gateway.
#[derive(Clone)]
pub struct Folio {
    clock: Clock,
    wire: Wire,
    tenants: Arc<Mutex<BTreeMap<String, Tenant>>>,
    call_backs: Arc<Mutex<sync::CallBacks>>,
}

impl Folio {
    /// A gateway with no tenants.
    pub fn new(clock: Clock) -> Self {
        let wire = Wire::with_lanes(clock.clone(), pushing_tenant);
        Self {
            clock,
            wire,
            tenants: Arc::default(),
            call_backs: Arc::default(),
        }
    }

    /// Adds an empty tenant with one user, whom [`Login::None`] ignores.
    pub fn add_tenant(&self, name: &str, login: Login, user: &str, password: &str) {
        lock(&self.tenants).insert(
            name.to_owned(),
            Tenant::new(auth::Account::new(login, user, password)),
        );
    }

    /// The routes under `/authn` and `/erm`.
    pub fn router(&self) -> Router {
        let routes = Router::new()
            .route("/authn/login-with-expiry", post(auth::log_in))
            .route("/authn/refresh", post(auth::refresh))
            .route(Endpoint::Pkg.path(), post(push::packages))
            .route(Endpoint::Pci.path(), post(push::titles))
            .route("/erm/packages/controlSync", post(sync::control))
            .merge(diagnostics::routes());
        self.wire.wrap(routes.with_state(self.clone()))
    }

    /// The request log, latency and faults, for all tenants together.
    pub fn wire(&self) -> Wire {
        self.wire.clone()
    }

    fn with<T>(&self, tenant: &str, action: impl FnOnce(&mut Tenant) -> T) -> T {
        action(
            lock(&self.tenants)
                .get_mut(tenant)
                .unwrap_or_else(|| panic!("tenant {tenant} was never added")),
        )
    }
}

/// Pushes are counted on the wire, so that overlaps during latency and delays are seen too.
fn pushing_tenant(request: &Seen) -> Option<String> {
    let is_push = [Endpoint::Pkg, Endpoint::Pci]
        .iter()
        .any(|endpoint| endpoint.path() == request.path);
    request
        .header(TENANT_HEADER)
        .filter(|_| is_push)
        .map(str::to_owned)
}
