//! The configured tenants. Nothing in a request can add one, or change where its FOLIO is.

use std::collections::BTreeMap;
use std::time::Duration;

use shelfstream_delivery::secret::Secret;
use shelfstream_delivery::{Backends, SettingError, Settings};
use shelfstream_folio::Gateway;

use crate::folio::Folio;
use crate::store::Store;

pub(crate) struct Tenant {
    pub name: String,
    pub folio: Folio,
    pub store: Store,
    pub group_size: usize,
    pub concurrency: usize,
    /// How long a call in doubt is given to show in the loan.
    pub settling: Duration,
}

pub(crate) fn configured(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<BTreeMap<String, Tenant>, SettingError> {
    let bad = |problem| SettingError {
        name: "FOLIO_TENANTS",
        problem,
    };
    let tenant = |name: &str| {
        if name.is_empty()
            || !name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
        {
            return Err(bad(format!("{name:?} is not a tenant id")));
        }
        let gateway =
            Gateway::new(settings.url("FOLIO_URL")?, name).map_err(|fault| bad(fault.reason))?;
        let secret = Secret::new(
            backends.vault(),
            format!("{}{name}", settings.text("FOLIO_SECRET_PREFIX")?),
        );
        let timeout = settings.seconds("FOLIO_TIMEOUT_SECONDS", 65, 1..=90)?;
        // To find one term in 50 that hangs takes seven of these, which must fit in the worker's time.
        let read_timeout = settings.seconds("FOLIO_READ_TIMEOUT_SECONDS", 20, 1..=30)?;
        let tenant = Tenant {
            name: name.into(),
            folio: Folio::new(gateway, backends.transport(), secret, timeout, read_timeout),
            store: Store::new(backends.table(settings.text("TABLE")?), name),
            group_size: settings.number("GROUP_SIZE", 50, 1..=500)?,
            concurrency: settings.number("CONCURRENCY", 4, 1..=32)?,
            settling: settings.seconds("SETTLE_SECONDS", 120, 1..=1_800)?,
        };
        Ok((name.to_owned(), tenant))
    };
    settings
        .text("FOLIO_TENANTS")?
        .split(',')
        .map(str::trim)
        .map(tenant)
        .collect()
}
