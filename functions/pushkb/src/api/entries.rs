//! What clients send to create or change things, and the checks on it. Fields that are not listed are ignored, so a
//! reply can be sent back as it came.

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use shelfstream_folio::Credentials;
use utoipa::ToSchema;
use uuid::Uuid;

use super::call::{Call, Problem};
use crate::config::{
    Config, Declared, Destination, Gokb, Kind, MISMATCH, Object, Source, Task, Tenant, Transform,
    rules, suits, transform_id,
};
use crate::position::Position;
use crate::push::Pointers;

/// PushKB names the kinds of things by their Java classes.
pub(super) const SOURCE_CLASS: &str = "com.k_int.pushKb.interactions.gokb.model.GokbSource";
pub(super) const DESTINATION_CLASS: &str =
    "com.k_int.pushKb.interactions.folio.model.FolioDestination";
pub(super) const TRANSFORM_CLASS: &str = "com.k_int.pushKb.transform.model.ProteusTransform";

/// An object that passed its checks.
pub(super) struct Checked {
    pub object: Declared,
    /// The server or tenant that it needs, if that is new.
    pub parent: Option<Declared>,
}

pub(super) trait Entry: DeserializeOwned + Send {
    fn check(self, config: &Config) -> Result<Checked, Problem>;

    /// Where a new push task starts.
    fn start(&self) -> PointersEntry {
        PointersEntry::default()
    }
}

fn checked(object: Object, credentials: Option<Credentials>, parent: Option<Checked>) -> Checked {
    Checked {
        object: Declared {
            object,
            label: String::new(),
            credentials,
        },
        parent: parent.map(|parent| parent.object),
    }
}

fn field(
    name: &str,
    value: String,
    rule: fn(&str) -> Result<(), String>,
) -> Result<String, Problem> {
    rule(&value)
        .map(|()| value)
        .map_err(|problem| Problem::bad(format!("{name}: {problem}")))
}

#[derive(Clone, Copy, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
pub(super) enum SourceType {
    Package,
    Tipp,
}

#[derive(Clone, Copy, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
pub(super) enum DestinationType {
    Package,
    Pci,
}

#[derive(Clone, Copy, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
pub(super) enum AuthType {
    Okapi,
    None,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct GokbEntry {
    name: String,
    #[schema(example = "https://gokb.example.org")]
    base_url: String,
}

impl Entry for GokbEntry {
    fn check(self, _: &Config) -> Result<Checked, Problem> {
        let gokb = Gokb {
            name: field("name", self.name, rules::label)?,
            base_url: field("baseUrl", self.base_url, rules::address)?,
        };
        Ok(checked(Object::Gokb(gokb), None, None))
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct SourceEntry {
    name: String,
    gokb_source_type: SourceType,
    gokb: GokbEntry,
}

impl Entry for SourceEntry {
    fn check(self, config: &Config) -> Result<Checked, Problem> {
        let server = self.gokb.check(config)?;
        let gokb = server.object.object.id();
        let source = Source {
            name: field("name", self.name, rules::label)?,
            gokb,
            kind: match self.gokb_source_type {
                SourceType::Package => Kind::Packages,
                SourceType::Tipp => Kind::Titles,
            },
        };
        Ok(checked(
            Object::Source(source),
            None,
            (!config.gokbs.contains_key(&gokb)).then_some(server),
        ))
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct TenantEntry {
    name: String,
    #[schema(example = "https://folio.example.org")]
    base_url: String,
    #[schema(example = "diku")]
    tenant: String,
    auth_type: AuthType,
    login_user: Option<String>,
    /// Goes to Secrets Manager and is never returned. Leave it out to keep the stored one.
    login_password: Option<String>,
}

impl Entry for TenantEntry {
    fn check(self, config: &Config) -> Result<Checked, Problem> {
        let user = match (self.auth_type, self.login_user) {
            (AuthType::None, _) => None,
            (AuthType::Okapi, Some(user)) => Some(field("loginUser", user, rules::label)?),
            (AuthType::Okapi, None) => {
                return Err(Problem::bad("loginUser: authType OKAPI needs one"));
            }
        };
        let tenant = Tenant {
            name: field("name", self.name, rules::label)?,
            base_url: field("baseUrl", self.base_url, rules::address)?,
            tenant: field("tenant", self.tenant, rules::tenant_id)?,
            user,
        };
        let same_user = config
            .tenants
            .get(&tenant.id())
            .is_some_and(|stored| stored.user == tenant.user);
        let credentials = match (tenant.user.clone(), self.login_password) {
            (Some(username), Some(password)) => Some(Credentials {
                username,
                password: field("loginPassword", password, rules::password)?,
            }),
            (Some(_), None) if !same_user => {
                return Err(Problem::bad("loginPassword: a new loginUser needs one"));
            }
            _ => None,
        };
        Ok(checked(Object::Tenant(tenant), credentials, None))
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct DestinationEntry {
    name: String,
    destination_type: DestinationType,
    folio_tenant: TenantEntry,
}

impl Entry for DestinationEntry {
    fn check(self, config: &Config) -> Result<Checked, Problem> {
        let owner = self.folio_tenant.check(config)?;
        let tenant = owner.object.object.id();
        let kind = match self.destination_type {
            DestinationType::Package => Kind::Packages,
            DestinationType::Pci => Kind::Titles,
        };
        let destination = Destination {
            name: field("name", self.name, rules::label)?,
            tenant,
            kind,
        };
        Ok(checked(
            Object::Destination(destination),
            None,
            (!config.tenants.contains_key(&tenant)).then_some(owner),
        ))
    }
}

/// Instants of ingest. Whatever was cached up to `footPointer` counts as sent.
#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct PointersEntry {
    #[schema(value_type = Option<String>, format = DateTime)]
    pub foot_pointer: Option<Timestamp>,
    #[schema(value_type = Option<String>, format = DateTime)]
    last_sent_pointer: Option<Timestamp>,
    #[schema(value_type = Option<String>, format = DateTime)]
    destination_head_pointer: Option<Timestamp>,
}

impl PointersEntry {
    pub fn check(self, call: &Call) -> Result<Pointers, Problem> {
        let at = |name: &str, given: Option<Timestamp>| {
            call.past(name, given.unwrap_or_default()).map(Position::at)
        };
        Pointers::given(
            at("footPointer", self.foot_pointer)?,
            at("lastSentPointer", self.last_sent_pointer)?,
            at("destinationHeadPointer", self.destination_head_pointer)?,
        )
        .map_err(Problem::bad)
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct TaskEntry {
    source_id: Uuid,
    source_type: Option<String>,
    destination_id: Uuid,
    destination_type: Option<String>,
    /// By default, the V1 transform for the source's type.
    transform_id: Option<Uuid>,
    transform_type: Option<String>,
    #[schema(value_type = Option<String>, format = DateTime)]
    foot_pointer: Option<Timestamp>,
    #[schema(value_type = Option<String>, format = DateTime)]
    last_sent_pointer: Option<Timestamp>,
    #[schema(value_type = Option<String>, format = DateTime)]
    destination_head_pointer: Option<Timestamp>,
}

impl Entry for TaskEntry {
    fn check(self, config: &Config) -> Result<Checked, Problem> {
        for (name, given, class) in [
            ("sourceType", &self.source_type, SOURCE_CLASS),
            ("destinationType", &self.destination_type, DESTINATION_CLASS),
            ("transformType", &self.transform_type, TRANSFORM_CLASS),
        ] {
            if given.as_deref().is_some_and(|given| given != class) {
                return Err(Problem::bad(format!("{name}: it must be {class}")));
            }
        }
        let default = config
            .sources
            .get(&self.source_id)
            .map(|source| transform_id(source.kind.default_transform().slug));
        let transform = self
            .transform_id
            .or(default)
            .ok_or_else(|| Problem::bad("transformId: it is needed while the source is unknown"))?;
        check_task(
            config,
            Task {
                source: self.source_id,
                destination: self.destination_id,
                transform,
            },
        )
    }

    fn start(&self) -> PointersEntry {
        let Self {
            foot_pointer,
            last_sent_pointer,
            destination_head_pointer,
            ..
        } = *self;
        PointersEntry {
            foot_pointer,
            last_sent_pointer,
            destination_head_pointer,
        }
    }
}

/// The source and the destination may come later, but what is there must fit.
pub(super) fn check_task(config: &Config, task: Task) -> Result<Checked, Problem> {
    let gives = config.sources.get(&task.source).map(|source| source.kind);
    let takes = config
        .destinations
        .get(&task.destination)
        .map(|destination| destination.kind);
    if gives
        .zip(takes)
        .is_some_and(|(gives, takes)| gives != takes)
    {
        return Err(Problem::bad(format!("destinationId: {MISMATCH}")));
    }
    if !config.transforms.contains_key(&task.transform) {
        return Err(Problem::bad(format!(
            "transformId: there is no transform {}",
            task.transform
        )));
    }
    if gives
        .or(takes)
        .is_some_and(|kind| !suits(task.transform, kind))
    {
        return Err(Problem::bad(
            "transformId: that transform is for the other type of record",
        ));
    }
    Ok(checked(Object::Task(task), None, None))
}

#[derive(Deserialize, ToSchema)]
pub(super) struct TransformEntry {
    slug: String,
    name: Option<String>,
    /// A Proteus spec, or its JSON text.
    #[schema(example = json!({"records": "$.records"}))]
    spec: Value,
}

impl Entry for TransformEntry {
    fn check(self, _: &Config) -> Result<Checked, Problem> {
        let transform =
            Transform::checked(self.slug, self.name, self.spec).map_err(Problem::bad)?;
        Ok(checked(Object::Transform(transform), None, None))
    }
}
