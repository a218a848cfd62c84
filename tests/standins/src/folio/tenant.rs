//! Everything that one tenant holds.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::auth::Account;
use super::packages::Packages;
use super::titles::Titles;
use super::{Chunk, Handled};

pub(super) struct Tenant {
    pub(super) account: Account,
    pub(super) packages: Packages,
    pub(super) titles: Titles,
    pub(super) chunks: Vec<Chunk>,
    pub(super) handled: Vec<Handled>,
    pub(super) troubles: Troubles,
    pub(super) record_time: Duration,
}

/// What `Folio::heal` puts right.
#[derive(Default)]
pub(super) struct Troubles {
    pub(super) harvest_mode: bool,
    pub(super) errors_as_200: bool,
    pub(super) fail_every_record: bool,
    pub(super) forbidden: bool,
    pub(super) throws: BTreeSet<String>,
    pub(super) invalid: BTreeSet<String>,
    pub(super) hangs: BTreeMap<String, Duration>,
}

impl Tenant {
    pub(super) fn new(account: Account) -> Self {
        Self {
            account,
            packages: Packages::default(),
            titles: Titles::default(),
            chunks: Vec::new(),
            handled: Vec::new(),
            troubles: Troubles::default(),
            record_time: Duration::ZERO,
        }
    }
}
