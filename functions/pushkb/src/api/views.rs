//! Configured things, as PushKB shows them.

use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;
use shelfstream_delivery::{Fault, json};
use utoipa::ToSchema;
use uuid::Uuid;

use super::call::Call;
use super::entries::{
    AuthType, DESTINATION_CLASS, DestinationType, SOURCE_CLASS, SourceType, TRANSFORM_CLASS,
};
use crate::config::{Config, Gokb, Kind, Object, Task, Tenant};
use crate::push;
use crate::push::Pointers;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct GokbView {
    id: Uuid,
    name: String,
    base_url: String,
}

impl GokbView {
    fn of(gokb: &Gokb) -> Self {
        Self {
            id: gokb.id(),
            name: gokb.name.clone(),
            base_url: gokb.base_url.clone(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct SourceView {
    id: Uuid,
    name: String,
    gokb_source_type: SourceType,
    gokb: Option<GokbView>,
    source_url: Option<String>,
    /// The newest `lastUpdatedDisplay` of the last complete pass.
    #[schema(value_type = Option<String>, format = DateTime)]
    pointer: Option<Timestamp>,
    #[schema(value_type = Option<String>, format = DateTime)]
    last_ingest_started: Option<Timestamp>,
    #[schema(value_type = Option<String>, format = DateTime)]
    last_ingest_completed: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct TenantView {
    id: Uuid,
    name: String,
    base_url: String,
    tenant: String,
    auth_type: AuthType,
    login_user: Option<String>,
    /// The name of the login's secret, after the stack's name.
    key: String,
}

impl TenantView {
    fn of(tenant: &Tenant) -> Self {
        Self {
            id: tenant.id(),
            name: tenant.name.clone(),
            base_url: tenant.base_url.clone(),
            tenant: tenant.tenant.clone(),
            auth_type: if tenant.user.is_some() {
                AuthType::Okapi
            } else {
                AuthType::None
            },
            login_user: tenant.user.clone(),
            key: format!("folioTenant/{}", tenant.id()),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct DestinationView {
    id: Uuid,
    name: String,
    destination_type: DestinationType,
    folio_tenant: Option<TenantView>,
    destination_url: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct PointersView {
    #[schema(value_type = String, format = DateTime)]
    foot_pointer: Timestamp,
    #[schema(value_type = String, format = DateTime)]
    last_sent_pointer: Timestamp,
    #[schema(value_type = String, format = DateTime)]
    destination_head_pointer: Timestamp,
}

impl PointersView {
    pub fn of(pointers: Pointers) -> Self {
        Self {
            foot_pointer: pointers.foot.instant(),
            last_sent_pointer: pointers.last_sent.instant(),
            destination_head_pointer: pointers.head.instant(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct TaskView {
    id: Uuid,
    pushable_id: Uuid,
    source_id: Uuid,
    source_type: String,
    destination_id: Uuid,
    destination_type: String,
    transform_id: Uuid,
    transform_type: String,
    #[serde(flatten)]
    pointers: PointersView,
    paused: bool,
}

impl TaskView {
    pub async fn of(call: &Call, task: &Task) -> Result<Self, Fault> {
        let progress = push::cursor(call.api.store.table.clone(), task.id())
            .read()
            .await?
            .state;
        Ok(Self {
            id: task.id(),
            pushable_id: task.id(),
            source_id: task.source,
            source_type: SOURCE_CLASS.into(),
            destination_id: task.destination,
            destination_type: DESTINATION_CLASS.into(),
            transform_id: task.transform,
            transform_type: TRANSFORM_CLASS.into(),
            pointers: PointersView::of(progress.lane.pointers),
            paused: progress.paused,
        })
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct TransformView {
    id: Uuid,
    name: String,
    slug: String,
    #[serde(rename = "type")]
    kind: String,
    source: String,
    spec: Value,
}

pub(super) async fn view(call: &Call, config: &Config, object: &Object) -> Result<Value, Fault> {
    let id = object.id();
    match object {
        Object::Gokb(gokb) => json::value(&GokbView::of(gokb)),
        Object::Source(source) => {
            let progress = call.api.store.ingested(id).await?;
            let gokb = config.gokbs.get(&source.gokb);
            json::value(&SourceView {
                id,
                name: source.name.clone(),
                gokb_source_type: match source.kind {
                    Kind::Packages => SourceType::Package,
                    Kind::Titles => SourceType::Tipp,
                },
                gokb: gokb.map(GokbView::of),
                source_url: gokb
                    .map(|gokb| format!("{}/gokb/api", gokb.base_url.trim_end_matches('/'))),
                pointer: progress.pointer,
                last_ingest_started: progress.last_ingest_started,
                last_ingest_completed: progress.last_ingest_completed,
            })
        }
        Object::Tenant(tenant) => json::value(&TenantView::of(tenant)),
        Object::Destination(destination) => {
            let tenant = config.tenants.get(&destination.tenant);
            json::value(&DestinationView {
                id,
                name: destination.name.clone(),
                destination_type: match destination.kind {
                    Kind::Packages => DestinationType::Package,
                    Kind::Titles => DestinationType::Pci,
                },
                folio_tenant: tenant.map(TenantView::of),
                destination_url: tenant.map(|tenant| tenant.base_url.clone()),
            })
        }
        Object::Task(task) => json::value(&TaskView::of(call, task).await?),
        Object::Transform(transform) => json::value(&TransformView {
            id,
            name: transform.name.clone(),
            slug: transform.slug.clone(),
            kind: "JSON_TO_JSON".into(),
            source: "STRING_SPEC".into(),
            spec: transform.spec.clone(),
        }),
    }
}
