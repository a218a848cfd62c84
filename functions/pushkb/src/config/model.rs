//! What is configured. Ids are derived as PushKB derives them, because FOLIO has stored the push tasks' ids.

use serde::{Deserialize, Serialize};
use shelfstream_transforms::{BuiltIn, PACKAGE_V1, TIPP_V1};
use uuid::Uuid;

use super::Transform;

/// The version 5 UUID of `com.k_int.pushKb` in the DNS namespace.
const NAMESPACE: Uuid = uuid::uuid!("3211485f-e113-5150-8d1d-1c0eb10a579d");

pub(crate) fn derive(name: &str) -> Uuid {
    Uuid::new_v5(&NAMESPACE, name.as_bytes())
}

/// Packages or titles. GOKb calls a title in a package a TIPP, and FOLIO calls it a PCI.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// Packages.
    Packages,
    /// Titles.
    Titles,
}

impl Kind {
    /// Both.
    pub const ALL: [Self; 2] = [Self::Packages, Self::Titles];

    /// Its name as a source's type.
    pub fn source_type(self) -> &'static str {
        match self {
            Self::Packages => "PACKAGE",
            Self::Titles => "TIPP",
        }
    }

    /// Its name as a destination's type.
    pub fn destination_type(self) -> &'static str {
        match self {
            Self::Packages => "PACKAGE",
            Self::Titles => "PCI",
        }
    }

    /// The transform that a task gets unless it names another.
    pub fn default_transform(self) -> &'static BuiltIn {
        match self {
            Self::Packages => &PACKAGE_V1,
            Self::Titles => &TIPP_V1,
        }
    }
}

/// A GOKb server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Gokb {
    /// A label.
    pub name: String,
    /// The address, exactly as it was written, since the id depends on it.
    pub base_url: String,
}

impl Gokb {
    /// The derived id.
    pub fn id(&self) -> Uuid {
        derive(&format!("gokb_object::{}", self.base_url))
    }
}

/// One kind of record on one GOKb server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    /// A label.
    pub name: String,
    /// The server's id.
    pub gokb: Uuid,
    /// What it holds.
    pub kind: Kind,
}

impl Source {
    /// The derived id.
    pub fn id(&self) -> Uuid {
        derive(&format!(
            "gokb_source::{}:{}",
            self.gokb,
            self.kind.source_type()
        ))
    }

    /// The id that the source of packages on the same server has.
    pub(crate) fn packages_id(&self) -> Uuid {
        Self {
            kind: Kind::Packages,
            ..self.clone()
        }
        .id()
    }
}

/// A FOLIO tenant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tenant {
    /// A label.
    pub name: String,
    /// The gateway's address, exactly as it was written, since the id depends on it.
    pub base_url: String,
    /// FOLIO's id for the tenant.
    pub tenant: String,
    /// Who logs in, if anyone does. The password is in Secrets Manager.
    pub user: Option<String>,
}

impl Tenant {
    /// The derived id.
    pub fn id(&self) -> Uuid {
        derive(&format!("folio_tenant:{}:{}", self.tenant, self.base_url))
    }
}

/// One of a tenant's two endpoints.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Destination {
    /// A label.
    pub name: String,
    /// The tenant's id.
    pub tenant: Uuid,
    /// What it takes.
    pub kind: Kind,
}

impl Destination {
    /// The derived id.
    pub fn id(&self) -> Uuid {
        derive(&format!(
            "folio_destination:{}:{}",
            self.tenant,
            self.kind.destination_type()
        ))
    }
}

/// The standing order to send a source to a destination.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Task {
    /// The source's id.
    pub source: Uuid,
    /// The destination's id.
    pub destination: Uuid,
    /// The transform's id.
    pub transform: Uuid,
}

impl Task {
    /// The derived id, which FOLIO stores as the `pushableId`.
    pub fn id(&self) -> Uuid {
        derive(&format!("push_task:{}:{}", self.source, self.destination))
    }
}

/// The derived id of the transform with this slug.
pub fn transform_id(slug: &str) -> Uuid {
    derive(&format!("transform:{slug}"))
}

/// Any of them, as it is stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Object {
    /// A GOKb server.
    Gokb(Gokb),
    /// A source.
    Source(Source),
    /// A tenant.
    Tenant(Tenant),
    /// A destination.
    Destination(Destination),
    /// A push task.
    Task(Task),
    /// A transform.
    Transform(Transform),
}

impl Object {
    /// The derived id.
    pub fn id(&self) -> Uuid {
        match self {
            Self::Gokb(gokb) => gokb.id(),
            Self::Source(source) => source.id(),
            Self::Tenant(tenant) => tenant.id(),
            Self::Destination(destination) => destination.id(),
            Self::Task(task) => task.id(),
            Self::Transform(transform) => transform_id(&transform.slug),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_those_that_pushkb_derives() {
        let gokb = Gokb {
            name: "any".into(),
            base_url: "https://gokbt.gbv.de".into(),
        }
        .id();
        let source = Source {
            name: "any".into(),
            gokb,
            kind: Kind::Packages,
        }
        .id();
        let tenant = Tenant {
            name: "any".into(),
            base_url: "https://testing.com".into(),
            tenant: "test1".into(),
            user: None,
        }
        .id();
        let destination = Destination {
            name: "any".into(),
            tenant,
            kind: Kind::Packages,
        }
        .id();
        let task = Task {
            source,
            destination: uuid::uuid!("704ea032-920d-5a82-abaf-674e4449bf36"),
            transform: Uuid::nil(),
        }
        .id();
        let [packages, titles] = Kind::ALL.map(|kind| transform_id(kind.default_transform().slug));
        assert_eq!(
            [gokb, source, tenant, destination, packages, titles, task].map(|id| id.to_string()),
            [
                "1098b5bd-c14e-51e2-871a-74b39fb286fa",
                "35956c55-6aa1-539a-8c45-27000c4853c5",
                "e0aecbc2-a11d-58d3-a88b-e368878052a6",
                "14ef6976-d96a-51bc-9ca6-6bca2b692223",
                "2129eed6-166f-5a40-832e-510d7f2781d9",
                "fd1d7dd4-5e2f-5449-98b5-5917f9ee55c9",
                "e3a02ea1-3fbe-53f5-b654-13c8cb430e68",
            ]
        );
    }
}
