//! Listing, counting, reading, creating, changing and deleting, alike for every kind of configured thing.

use axum::Json;
use axum::http::StatusCode;
use futures::future::try_join_all;
use serde_json::{Map, Value};
use shelfstream_delivery::{Fault, json};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::call::{Call, Id, Problem, Reply, Sent, reply};
use super::entries::{
    Checked, DestinationEntry, Entry, GokbEntry, SourceEntry, TaskEntry, TenantEntry,
    TransformEntry,
};
use super::page::{Page, Paging};
use super::views::{
    DestinationView, GokbView, SourceView, TaskView, TenantView, TransformView, view,
};
use crate::config::{Config, Object};
use crate::push::{Lane, TaskProgress, replay};
use crate::{ingest, push};

pub(super) fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .nest("/sources/gokbsource/gokb", gokbs::routes())
        .nest("/sources/gokbsource", sources::routes())
        .nest("/destinations/foliodestination/tenant", tenants::routes())
        .nest("/destinations/foliodestination", destinations::routes())
        .nest("/pushtasks", tasks::routes())
        .nest("/transforms/proteustransform", transforms::routes())
}

/// A kind of configured thing.
#[derive(Clone, Copy)]
pub(super) struct Section {
    noun: &'static str,
    holds: fn(&Object) -> bool,
}

macro_rules! resource {
    ($module:ident, $variant:ident, $noun:literal, $entry:ident, $view:ident) => {
        pub(super) mod $module {
            use super::*;

            pub(in crate::api) const SECTION: Section =
                Section { noun: $noun, holds: |object| matches!(object, Object::$variant(_)) };

            pub(super) fn routes() -> OpenApiRouter {
                OpenApiRouter::new().routes(routes!(list, create)).routes(routes!(count)).routes(routes!(read, update, delete))
            }

            /// List them
            #[utoipa::path(get, path = "/", params(Paging), responses((status = 200, description = "A page", body = Page<$view>)))]
            async fn list(call: Call, paging: Paging) -> Reply {
                SECTION.list(&call, &paging).await
            }

            /// Count them
            #[utoipa::path(get, path = "/count", responses((status = 200, description = "How many", body = u64, content_type = "application/json")))]
            async fn count(call: Call) -> Reply {
                reply(&SECTION.all(&call.config().await?).len())
            }

            /// Read one
            #[utoipa::path(get, path = "/{id}", params(("id" = Uuid, Path)), responses((status = 200, description = "It", body = $view)))]
            async fn read(call: Call, id: Id) -> Reply {
                SECTION.read(&call, id.0).await
            }

            /// Create one; 409 if its derived id exists
            #[utoipa::path(post, path = "/", request_body = $entry, responses((status = 201, description = "Created", body = $view)))]
            async fn create(call: Call, sent: Sent<$entry>) -> Result<(StatusCode, Json<Value>), Problem> {
                Ok((StatusCode::CREATED, SECTION.create(&call, sent.0).await?))
            }

            /// Change the fields given; 400 if that would change the id, 405 for a push task or a built-in transform
            #[utoipa::path(put, path = "/{id}", params(("id" = Uuid, Path)), request_body = $entry, responses((status = 200, description = "Changed", body = $view)))]
            async fn update(call: Call, id: Id, sent: Sent<Map<String, Value>>) -> Reply {
                SECTION.update::<$entry>(&call, id.0, sent.0).await
            }

            /// Delete one; 409 while a source, destination or task cannot do without it
            #[utoipa::path(delete, path = "/{id}", params(("id" = Uuid, Path)), responses((status = 204, description = "Deleted")))]
            async fn delete(call: Call, id: Id) -> Result<StatusCode, Problem> {
                SECTION.delete(&call, id.0).await.map(|()| StatusCode::NO_CONTENT)
            }
        }
    };
}

resource!(gokbs, Gokb, "GOKb server", GokbEntry, GokbView);
resource!(sources, Source, "source", SourceEntry, SourceView);
resource!(tenants, Tenant, "tenant", TenantEntry, TenantView);
resource!(
    destinations,
    Destination,
    "destination",
    DestinationEntry,
    DestinationView
);
resource!(tasks, Task, "push task", TaskEntry, TaskView);
resource!(
    transforms,
    Transform,
    "transform",
    TransformEntry,
    TransformView
);

impl Section {
    fn all(self, config: &Config) -> Vec<Object> {
        config.objects().into_iter().filter(self.holds).collect()
    }

    pub fn find(self, config: &Config, id: Uuid) -> Result<Object, Problem> {
        self.all(config)
            .into_iter()
            .find(|object| object.id() == id)
            .ok_or_else(|| Problem::unknown(self.noun, id))
    }

    async fn list(self, call: &Call, paging: &Paging) -> Reply {
        let config = call.config().await?;
        let all = self.all(&config);
        let views: Vec<_> = all
            .iter()
            .map(|object| view(call, &config, object))
            .collect();
        paging.of(try_join_all(views).await?)
    }

    pub async fn read(self, call: &Call, id: Uuid) -> Reply {
        let config = call.config().await?;
        Ok(Json(view(call, &config, &self.find(&config, id)?).await?))
    }

    async fn create(self, call: &Call, entry: impl Entry) -> Reply {
        let config = call.config().await?;
        let pointers = entry.start().check(call)?;
        let checked = entry.check(&config)?;
        let id = checked.object.object.id();
        if self.find(&config, id).is_ok() {
            return Err(Problem::conflict(format!(
                "The {} {id} exists already.",
                self.noun
            )));
        }
        if let Object::Task(_) = checked.object.object {
            // Before the task exists, or a push could start from the beginning.
            restart_task(
                call,
                id,
                Lane {
                    pointers,
                    ..Lane::default()
                },
            )
            .await?;
        }
        self.store(call, checked).await
    }

    async fn update<E: Entry>(self, call: &Call, id: Uuid, changes: Map<String, Value>) -> Reply {
        let config = call.config().await?;
        let object = self.find(&config, id)?;
        if let Object::Task(_) = object {
            let ways = "A push task is changed through /transform, /pointers, /pause and /resume.";
            return Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, ways));
        }
        refuse_built_in(&object)?;
        let mut merged = view(call, &config, &object).await?;
        for (name, value) in changes {
            merged[name] = value;
        }
        let checked = json::parse::<E>(merged.to_string().as_bytes())
            .map_err(Problem::bad)?
            .check(&config)?;
        if checked.object.object.id() != id {
            return Err(Problem::bad(format!(
                "That would change the id, which makes it another {}.",
                self.noun
            )));
        }
        self.store(call, checked).await
    }

    pub async fn store(self, call: &Call, checked: Checked) -> Reply {
        let id = checked.object.object.id();
        let declared: Vec<_> = checked.parent.into_iter().chain([checked.object]).collect();
        call.api.store.registry.apply(&declared).await?;
        self.read(call, id).await
    }

    async fn delete(self, call: &Call, id: Uuid) -> Result<(), Problem> {
        let config = call.config().await?;
        let object = self.find(&config, id)?;
        refuse_built_in(&object)?;
        if let Some(user) = config
            .objects()
            .iter()
            .find(|other| needs(other) == Some(id))
        {
            return Err(Problem::conflict(format!(
                "The {} is in use by {}.",
                self.noun,
                user.id()
            )));
        }
        call.api.store.registry.remove(&object).await?;
        // These also stop a worker that is running.
        match object {
            Object::Source(_) => restart_source(call, id, None).await?,
            Object::Task(_) => restart_task(call, id, Lane::default()).await?,
            _ => {}
        }
        Ok(())
    }
}

/// What an object cannot be stored without.
fn needs(object: &Object) -> Option<Uuid> {
    match object {
        Object::Source(source) => Some(source.gokb),
        Object::Destination(destination) => Some(destination.tenant),
        Object::Task(task) => Some(task.transform),
        _ => None,
    }
}

fn refuse_built_in(object: &Object) -> Result<(), Problem> {
    match object {
        Object::Transform(transform) if transform.is_built_in() => Err(Problem::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "A built-in transform is read only.",
        )),
        _ => Ok(()),
    }
}

pub(super) async fn restart_source(
    call: &Call,
    id: Uuid,
    pointer: Option<jiff::Timestamp>,
) -> Result<(), Fault> {
    let cursor = ingest::cursor(call.api.store.table.clone(), id);
    let changed = cursor.force_update(|progress| {
        progress.restart_at(pointer);
        Ok(())
    });
    changed.await.map(drop)
}

pub(super) async fn change_task(
    call: &Call,
    id: Uuid,
    change: impl Fn(&mut TaskProgress) + Sync,
) -> Result<(), Fault> {
    let cursor = push::cursor(call.api.store.table.clone(), id);
    let changed = cursor.force_update(|progress| {
        change(progress);
        Ok(())
    });
    changed.await.map(drop)
}

async fn restart_task(call: &Call, id: Uuid, lane: Lane) -> Result<(), Fault> {
    change_task(call, id, move |progress| {
        *progress = TaskProgress {
            lane,
            ..TaskProgress::default()
        }
    })
    .await?;
    let queue = replay::queue(call.api.store.table.clone(), id);
    let emptied = queue.force_update(|pending| {
        pending.clear();
        Ok(())
    });
    emptied.await.map(drop)
}
