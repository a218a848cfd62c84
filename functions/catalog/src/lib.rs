//! The Bib/Item service: keeps the newest copy of every bib and item, and broadcasts what it is sent.
//!
//! Its routes are tested in `tests/harness/tests/sierra`.

mod keys;
mod normalize;
mod routes;
mod search;
mod store;

use std::sync::Arc;

use shelfstream_delivery::http::Url;
use shelfstream_delivery::payload::Payloads;
use shelfstream_delivery::publish::Stream;
use shelfstream_delivery::{Backends, Function, SettingError, Settings};
use shelfstream_records::PerResource;
use shelfstream_service::{Guard, Service};

use crate::store::Store;

/// Builds the service.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let payloads = Payloads::new(backends.bucket(settings.text("BUCKET")?), "catalog/records");
    let stream = |setting| settings.optional(setting).map(|name| backends.stream(name));
    let catalog = Catalog {
        store: Store::new(backends.table(settings.text("TABLE")?), payloads),
        guard: Guard::new(settings, backends)?,
        broadcast: PerResource::new(stream("BIB_STREAM"), stream("ITEM_STREAM")),
        bulk: PerResource::new(stream("BIB_BULK_STREAM"), stream("ITEM_BULK_STREAM")),
        redirect_prefix: settings
            .optional("CATALOG_URL_PREFIX")
            .map(|_| settings.url("CATALOG_URL_PREFIX"))
            .transpose()?,
    };
    Ok(Box::new(Service::new(routes::router(Arc::new(catalog)))))
}

struct Catalog {
    store: Store,
    guard: Guard,
    /// For what is posted. Like the next, each can be off.
    broadcast: PerResource<Option<Arc<dyn Stream>>>,
    /// For replays.
    bulk: PerResource<Option<Arc<dyn Stream>>>,
    redirect_prefix: Option<Url>,
}
