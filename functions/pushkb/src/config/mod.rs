//! Sources, destinations and the push tasks between them.

pub mod bootstrap;
mod model;
pub(crate) mod rules;
mod transform;

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;
use shelfstream_delivery::cursor::Cursor;
use shelfstream_delivery::secret::{Secret, Vault};
use shelfstream_delivery::table::{Key, Query, Row, Table, Write};
use shelfstream_delivery::{Backends, Fault, FaultKind, SettingError, Settings, json};
use shelfstream_folio::Credentials;
use uuid::Uuid;

pub(crate) use self::model::derive;
pub use self::model::{Destination, Gokb, Kind, Object, Source, Task, Tenant, transform_id};
pub use self::transform::Transform;
pub(crate) use self::transform::{Compiled, suits};

const PARTITION: &str = "config";
pub(crate) const MISMATCH: &str = "PACKAGE sources go to PACKAGE destinations, and TIPP to PCI";
/// Every tenant is served at once, each with a chunk in memory.
pub const MAX_TENANTS: usize = 100;
/// Every source is read at once, each with a page in memory.
pub const MAX_GOKBS: usize = 5;
/// Enough for every source to go to every destination that can take it.
pub const MAX_TASKS: usize = MAX_TENANTS * MAX_GOKBS * 2;
/// The built-in ones included. All are read on every tick.
pub const MAX_TRANSFORMS: usize = 40;

/// Everything that is configured, by id.
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// GOKb servers.
    pub gokbs: BTreeMap<Uuid, Gokb>,
    /// Sources.
    pub sources: BTreeMap<Uuid, Source>,
    /// Tenants.
    pub tenants: BTreeMap<Uuid, Tenant>,
    /// Destinations.
    pub destinations: BTreeMap<Uuid, Destination>,
    /// Push tasks.
    pub tasks: BTreeMap<Uuid, Task>,
    /// Transforms, the built-in ones included.
    pub transforms: BTreeMap<Uuid, Transform>,
}

impl Config {
    /// Adds an object, and gives the one that had its id.
    pub fn insert(&mut self, object: Object) -> Option<Object> {
        let id = object.id();
        match object {
            Object::Gokb(gokb) => self.gokbs.insert(id, gokb).map(Object::Gokb),
            Object::Source(source) => self.sources.insert(id, source).map(Object::Source),
            Object::Tenant(tenant) => self.tenants.insert(id, tenant).map(Object::Tenant),
            Object::Destination(destination) => self
                .destinations
                .insert(id, destination)
                .map(Object::Destination),
            Object::Task(task) => self.tasks.insert(id, task).map(Object::Task),
            Object::Transform(transform) => {
                self.transforms.insert(id, transform).map(Object::Transform)
            }
        }
    }

    /// Everything, in order of kind and id.
    pub fn objects(&self) -> Vec<Object> {
        let mut all: Vec<Object> = self.gokbs.values().cloned().map(Object::Gokb).collect();
        all.extend(self.sources.values().cloned().map(Object::Source));
        all.extend(self.tenants.values().cloned().map(Object::Tenant));
        all.extend(self.destinations.values().cloned().map(Object::Destination));
        all.extend(self.tasks.values().cloned().map(Object::Task));
        all.extend(self.transforms.values().cloned().map(Object::Transform));
        all
    }

    /// What a task connects, or why it cannot run. As in PushKB, a task may be stored before the things it names.
    pub fn ends(&self, task: &Task) -> Result<(&Source, &Destination), String> {
        match (
            self.sources.get(&task.source),
            self.destinations.get(&task.destination),
        ) {
            (None, _) => Err(format!("there is no source {}", task.source)),
            (_, None) => Err(format!("there is no destination {}", task.destination)),
            (Some(source), Some(destination)) if source.kind != destination.kind => {
                Err(MISMATCH.into())
            }
            (_, Some(destination)) if !self.tenants.contains_key(&destination.tenant) => {
                Err(format!("there is no tenant {}", destination.tenant))
            }
            (Some(source), Some(destination)) => Ok((source, destination)),
        }
    }

    fn check_size(&self) -> Result<(), Fault> {
        let limits = [
            (self.tenants.len(), MAX_TENANTS, "tenants"),
            (self.gokbs.len(), MAX_GOKBS, "GOKb servers"),
            (self.tasks.len(), MAX_TASKS, "push tasks"),
            (self.transforms.len(), MAX_TRANSFORMS, "transforms"),
        ];
        match limits.into_iter().find(|(count, limit, _)| count > limit) {
            Some((_, limit, what)) => Err(Fault::bad_input(format_args!(
                "a stack has at most {limit} {what}"
            ))),
            None => Ok(()),
        }
    }
}

/// An object to store, with a tenant's password.
pub struct Declared {
    /// The object.
    pub object: Object,
    /// What to call it when reporting.
    pub label: String,
    /// The login, which goes to Secrets Manager.
    pub credentials: Option<Credentials>,
}

/// What storing an object did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Effect {
    /// It is new.
    Created,
    /// It, or its password, was different.
    Updated,
    /// Nothing was written.
    Unchanged,
}

/// Where the configuration is kept.
#[derive(Clone)]
pub struct Registry {
    table: Arc<dyn Table>,
    vault: Arc<dyn Vault>,
    secret_prefix: String,
}

impl Registry {
    /// The registry in the function's `TABLE`, with passwords under `TENANT_SECRET_PREFIX`.
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self {
            table: backends.table(settings.text("TABLE")?),
            vault: backends.vault(),
            secret_prefix: settings.text("TENANT_SECRET_PREFIX")?.into(),
        })
    }

    /// Everything that is configured.
    pub async fn load(&self) -> Result<Config, Fault> {
        load(&*self.table).await
    }

    /// Creates or updates objects, in order. It deletes nothing and moves no pointer.
    pub async fn apply(&self, declared: &[Declared]) -> Result<Vec<Effect>, Fault> {
        let mut config = self.load().await?;
        let before: Vec<Option<Object>> = declared
            .iter()
            .map(|one| config.insert(one.object.clone()))
            .collect();
        config.check_size()?;
        let mut effects = Vec::new();
        for (
            Declared {
                object,
                credentials,
                ..
            },
            before,
        ) in declared.iter().zip(before)
        {
            // The password first, so that a running push never finds a tenant without one.
            let new_password = match credentials {
                Some(credentials) => {
                    self.store_login(object.id(), credentials).await? == Effect::Updated
                }
                None => false,
            };
            if new_password && before.is_some() {
                let tenant_lease = self.tenant_lease(object.id());
                let forgotten = tenant_lease.force_update(|refused| {
                    *refused = None;
                    Ok(())
                });
                forgotten.await?;
            }
            if before.as_ref() != Some(object) {
                self.table
                    .put(Row::of(
                        Key::new(PARTITION, object.id().to_string()),
                        object,
                    )?)
                    .await?;
            }
            if logs_in(before.as_ref()) && !logs_in(Some(object)) {
                self.vault.remove(&self.secret_name(object.id())).await?;
            }
            effects.push(match before {
                None => Effect::Created,
                Some(before) if before != *object || new_password => Effect::Updated,
                Some(_) => Effect::Unchanged,
            });
        }
        Ok(effects)
    }

    /// Deletes an object, with its password.
    pub async fn remove(&self, object: &Object) -> Result<(), Fault> {
        // The password first: once the tenant is gone, nothing would lead a second attempt to it.
        if logs_in(Some(object)) {
            self.vault.remove(&self.secret_name(object.id())).await?;
        }
        self.table
            .write_many(vec![Write::Delete(Key::new(
                PARTITION,
                object.id().to_string(),
            ))])
            .await
    }

    /// Writes a login unless it is there already: Secrets Manager keeps only so many versions.
    async fn store_login(&self, tenant: Uuid, credentials: &Credentials) -> Result<Effect, Fault> {
        let name = self.secret_name(tenant);
        let text = json::text(credentials)?;
        match self.vault.read(&name).await {
            Ok(stored) if stored == text => Ok(Effect::Unchanged),
            Err(fault) if fault.kind != FaultKind::Misconfigured => Err(fault),
            _ => self
                .vault
                .write(&name, &text)
                .await
                .map(|()| Effect::Updated),
        }
    }

    fn secret_name(&self, tenant: Uuid) -> String {
        format!("{}{tenant}", self.secret_prefix)
    }

    /// The right to send to a tenant, and when FOLIO last refused its password.
    pub(crate) fn tenant_lease(&self, tenant: Uuid) -> Cursor<Option<Timestamp>> {
        Cursor::new(self.table.clone(), &format!("tenant#{tenant}"))
    }

    /// The tenant's login, if it has one.
    pub(crate) fn login(&self, tenant: &Tenant) -> Option<Secret> {
        tenant
            .user
            .as_ref()
            .map(|_| Secret::new(self.vault.clone(), self.secret_name(tenant.id())))
    }
}

fn logs_in(object: Option<&Object>) -> bool {
    matches!(object, Some(Object::Tenant(Tenant { user: Some(_), .. })))
}

pub(crate) async fn load(table: &(dyn Table + 'static)) -> Result<Config, Fault> {
    let mut config = Config::default();
    for object in table.documents(Query::partition(PARTITION)).await? {
        config.insert(object);
    }
    for transform in Transform::built_in()? {
        config.insert(Object::Transform(transform));
    }
    Ok(config)
}
