//! How a test sets up a tenant, and makes it misbehave.

use std::time::Duration;

use super::Folio;
use super::tenant::Troubles;

impl Folio {
    /// Expires the tenant's access and refresh tokens, so that only a new login helps.
    pub fn expire_tokens(&self, tenant: &str) {
        self.with(tenant, |tenant| tenant.account.expire_tokens());
    }

    /// Changes the user's password. Tokens already issued stay valid.
    pub fn set_password(&self, tenant: &str, password: &str) {
        self.with(tenant, |tenant| {
            tenant.account.password = password.to_owned()
        });
    }

    /// Whether new packages start switched on. By default they are paused, and their titles are discarded.
    pub fn sync_new_packages(&self, tenant: &str, sync: bool) {
        self.with(tenant, |tenant| tenant.packages.sync_new = sync);
    }

    /// How long each record takes to process; no time by default.
    pub fn set_record_time(&self, tenant: &str, time: Duration) {
        self.with(tenant, |tenant| tenant.record_time = time);
    }

    /// Whether the module is configured to harvest, and so fails every push.
    pub fn harvest_mode(&self, tenant: &str, on: bool) {
        self.with(tenant, |tenant| tenant.troubles.harvest_mode = on);
    }

    /// Whether a failed push gets HTTP 200 with the 500 only in its body, as in early versions of the module.
    pub fn errors_as_200(&self, tenant: &str, on: bool) {
        self.with(tenant, |tenant| tenant.troubles.errors_as_200 = on);
    }

    /// Whether every push that has a record fails with 500, storing nothing.
    pub fn fail_every_record(&self, tenant: &str, on: bool) {
        self.with(tenant, |tenant| tenant.troubles.fail_every_record = on);
    }

    /// Whether the user lacks the permission, and so gets 403 after a good login.
    pub fn forbid(&self, tenant: &str, on: bool) {
        self.with(tenant, |tenant| tenant.troubles.forbidden = on);
    }

    /// Makes saving a record throw. A Pkg, named by its slug, ends its request with 500.
    /// A PCI, named by its `sourceIdentifier`, is counted but skipped.
    pub fn throw_on(&self, tenant: &str, id: &str) {
        self.with(tenant, |tenant| {
            tenant.troubles.throws.insert(id.to_owned())
        });
    }

    /// Makes a record fail binding although it breaks no published rule.
    /// A PCI is left out of `titleCount`; a Pkg is skipped with no sign in the reply.
    pub fn invalid(&self, tenant: &str, id: &str) {
        self.with(tenant, |tenant| {
            tenant.troubles.invalid.insert(id.to_owned())
        });
    }

    /// Makes every push stall for `time` when it reaches this record, and then carry on.
    pub fn hang_on(&self, tenant: &str, id: &str, time: Duration) {
        self.with(tenant, |tenant| {
            tenant.troubles.hangs.insert(id.to_owned(), time)
        });
    }

    /// Undoes `harvest_mode`, `errors_as_200`, `fail_every_record`, `forbid`, `throw_on`, `invalid` and `hang_on`.
    /// A push that has already stalled still waits out its time.
    pub fn heal(&self, tenant: &str) {
        self.with(tenant, |tenant| tenant.troubles = Troubles::default());
    }
}
