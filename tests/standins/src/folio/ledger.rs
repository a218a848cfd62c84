//! What each tenant has received and stored.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde_json::Value;

use super::Folio;
use crate::lock;

/// One of the two push routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endpoint {
    /// Packages.
    Pkg,
    /// Package content items: titles in packages.
    Pci,
}

impl Endpoint {
    /// The route's path.
    pub fn path(self) -> &'static str {
        match self {
            Self::Pkg => "/erm/pushKB/pkg",
            Self::Pci => "/erm/pushKB/pci",
        }
    }
}

/// A stored package.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Package {
    /// FOLIO's own id, which `controlSync` takes.
    pub id: String,
    /// The stored header fields after all updates. A blank, empty or cleared field is absent.
    pub header: Value,
    /// The `{namespace, value}` pairs of the last Pkg.
    pub identifiers: Vec<Value>,
    /// False while it is paused.
    pub syncing: bool,
    /// The `pushableId` of the last Pkg.
    pub ingress_id: Option<String>,
    /// The `pushKbUrl` of the last Pkg.
    pub ingress_url: Option<String>,
    /// The `pushableId` of the last PCI.
    pub content_ingress_id: Option<String>,
    /// The `pushKbUrl` of the last PCI.
    pub content_ingress_url: Option<String>,
}

/// A stored PCI row, live or removed.
#[derive(Clone, Debug, PartialEq)]
pub struct Title {
    /// Its `sourceIdentifier`.
    pub source_identifier: String,
    /// Its package's key in [`Folio::packages`].
    pub package: String,
    /// The last record accepted, exactly as sent.
    pub record: Value,
    /// The last usable coverage list, which may be older than `record`.
    pub coverage: Vec<Value>,
    /// The last well-formed embargo, which may be older than `record`.
    pub embargo: Option<String>,
    /// The electronic title's identifiers as namespace and value, the namespace normalised.
    pub identifiers: Vec<(String, String)>,
    /// The same for its print sibling.
    pub sibling_identifiers: Vec<(String, String)>,
}

/// A push that passed the gateway and was JSON.
#[derive(Clone, Debug, PartialEq)]
pub struct Chunk {
    /// When its processing began.
    pub at: Timestamp,
    /// The route.
    pub endpoint: Endpoint,
    /// The envelope's `sessionId`.
    pub session_id: Option<String>,
    /// The envelope's `chunkId`.
    pub chunk_id: Option<String>,
    /// The envelope's `pushableId`.
    pub pushable_id: Option<String>,
    /// The envelope's `pushKbUrl`.
    pub push_kb_url: Option<String>,
    /// Each record's slug or `sourceIdentifier`, in order; empty where it has none.
    pub ids: Vec<String>,
    /// The HTTP status, or `None` while it is being processed.
    pub status: Option<u16>,
    /// Whether it has finished with `success` true, which the status alone does not show.
    pub success: bool,
    /// The error log: why records were skipped.
    pub errors: Vec<String>,
}

/// What became of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It was stored, or was there already.
    Stored,
    /// It removed a title.
    Removed,
    /// Its package is paused, so only the header took effect.
    Discarded,
    /// It was invalid, or failed while being saved.
    Skipped,
}

/// One record of a push, at the moment when it was processed.
#[derive(Clone, Debug, PartialEq)]
pub struct Handled {
    /// When that was.
    pub at: Timestamp,
    /// Its push's place in [`Folio::chunks`].
    pub chunk: usize,
    /// Its slug or `sourceIdentifier`.
    pub id: String,
    /// Its `packageName` or `title`.
    pub name: Option<String>,
    /// The `description` in its package's header.
    pub description: Option<String>,
    /// What became of it.
    pub fate: Fate,
}

/// A call that FOLIO made, or would have made, when a package was switched on.
#[derive(Clone, Debug, PartialEq)]
pub struct CallBack {
    /// The calling tenant.
    pub tenant: String,
    /// The whole URL.
    pub url: String,
    /// The JSON body.
    pub body: Value,
    /// What the hook returned. `None` until then, or if there is no hook.
    pub status: Option<u16>,
}

impl Folio {
    /// The packages by slug. A second package with the same slug from another source is under `slug@source`.
    pub fn packages(&self, tenant: &str) -> BTreeMap<String, Package> {
        self.with(tenant, |tenant| tenant.packages.by_key.clone())
    }

    /// The last record accepted for each live title, exactly as sent, by `sourceIdentifier`.
    pub fn titles(&self, tenant: &str) -> BTreeMap<String, Value> {
        self.title_rows(tenant)
            .into_iter()
            .map(|row| (row.source_identifier, row.record))
            .collect()
    }

    /// The live rows, least recently written first. A title that has changed platform or package has several.
    pub fn title_rows(&self, tenant: &str) -> Vec<Title> {
        self.with(tenant, |tenant| tenant.titles.live_rows())
    }

    /// The number of live rows; cheap enough to poll.
    pub fn title_count(&self, tenant: &str) -> usize {
        self.with(tenant, |tenant| tenant.titles.live_count())
    }

    /// The removed rows, in order. Each repeat of a removal adds one.
    pub fn removed(&self, tenant: &str) -> Vec<Title> {
        self.with(tenant, |tenant| tenant.titles.removed.clone())
    }

    /// The chunks received, in order.
    pub fn chunks(&self, tenant: &str) -> Vec<Chunk> {
        self.with(tenant, |tenant| tenant.chunks.clone())
    }

    /// Every record processed, in order, also those of pushes whose client had hung up.
    pub fn handled(&self, tenant: &str) -> Vec<Handled> {
        self.with(tenant, |tenant| tenant.handled.clone())
    }

    /// The number of successful logins.
    pub fn logins(&self, tenant: &str) -> usize {
        self.with(tenant, |tenant| tenant.account.logins)
    }

    /// The number of successful refreshes.
    pub fn refreshes(&self, tenant: &str) -> usize {
        self.with(tenant, |tenant| tenant.account.refreshes)
    }

    /// The most pushes ever in flight at once for this tenant, counting those whose client has hung up.
    pub fn peak_in_flight(&self, tenant: &str) -> usize {
        self.with(tenant, |_| self.wire.peak_in_lane(tenant))
    }

    /// The call-backs of all tenants, in order.
    pub fn call_backs(&self) -> Vec<CallBack> {
        lock(&self.call_backs).log.clone()
    }
}
