//! One resource's way from Sierra to the service, as its deployed functions are set up.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use shelfstream_delivery::operations::Installation;
use shelfstream_delivery::publish::{Entry, Stream};
use shelfstream_delivery::{Backends, Fault, FaultKind, Invocation, SettingError, Settings};
use shelfstream_records::{Hop, Record, Resource};

use super::POLLER;
use crate::api::Sierra;
use crate::service::Service;
use crate::shape::Shape;

pub struct Line {
    pub shape: Shape,
    pub sierra: Option<Sierra>,
    pub service: Option<Service>,
    ids: Option<Arc<dyn Stream>>,
}

/// A record as the poster would get it, or why it would be parked before that.
pub type Current = Result<Record, Fault>;

pub fn needs(stage: &str) -> Fault {
    Fault::misconfigured(format_args!(
        "this needs the {stage}, which this stack does not run"
    ))
}

fn id_stream_in(settings: &Settings, resource: Resource) -> Option<&str> {
    settings.optional(match resource {
        Resource::Bibs => "BIB_ID_STREAM",
        Resource::Items => "ITEM_ID_STREAM",
    })
}

impl Line {
    pub fn new(
        resource: Resource,
        installation: &Installation,
        backends: &dyn Backends,
    ) -> Result<Self, SettingError> {
        let stage = |name| {
            installation
                .0
                .get(&format!("sierra-{}-{name}", resource.singular()))
        };
        let (retriever, poller) = (stage("retriever"), installation.0.get(POLLER));
        let written = || id_stream_in(poller?, resource);
        let id_stream = written().or_else(|| retriever?.optional("ID_STREAM_NAME"));
        Ok(Self {
            shape: Shape::new(resource, retriever.unwrap_or(&Settings::default()))?,
            sierra: retriever
                .or(poller)
                .map(|settings| Sierra::new(settings, backends))
                .transpose()?,
            service: stage("poster")
                .map(|settings| Service::new(resource, settings, backends))
                .transpose()?,
            ids: id_stream.map(|name| backends.stream(name)),
        })
    }

    /// A line that can only ask the retriever for records.
    pub fn for_requests(
        resource: Resource,
        settings: &Settings,
        backends: &dyn Backends,
    ) -> Result<Self, SettingError> {
        let ids = id_stream_in(settings, resource).map(|name| backends.stream(name));
        Ok(Self {
            shape: Shape::new(resource, settings)?,
            sierra: None,
            service: None,
            ids,
        })
    }

    pub fn sierra(&self) -> Result<&Sierra, Fault> {
        self.sierra
            .as_ref()
            .ok_or_else(|| needs("poller or the retriever"))
    }

    pub fn service(&self) -> Result<&Service, Fault> {
        self.service.as_ref().ok_or_else(|| needs("poster"))
    }

    /// A record's name, as `trace` takes it.
    pub fn name(&self, id: impl std::fmt::Display) -> String {
        format!("{}/{id}", self.shape.resource)
    }

    /// Has the retriever fetch these records.
    pub async fn request(
        &self,
        invocation: &Invocation,
        ids: impl IntoIterator<Item = u64> + Send,
    ) -> Result<(), Fault> {
        let stream = self
            .ids
            .as_deref()
            .ok_or_else(|| needs("poller or the retriever"))?;
        crate::ids::request(invocation, stream, Vec::from_iter(BTreeSet::from_iter(ids))).await
    }

    /// What Sierra has under these ids now.
    pub async fn current(
        &self,
        invocation: &Invocation,
        ids: &[u64],
    ) -> Result<BTreeMap<u64, Current>, Fault> {
        let Shape {
            resource, fields, ..
        } = &self.shape;
        let read = |json: &str| {
            let avro = self.shape.record(json)?.into_avro(Hop::PostRequest)?;
            Record::from_avro(*resource, Hop::PostRequest, Entry::new("-", avro)?.data())
        };
        let (mut found, mut lists) = (BTreeMap::new(), vec![ids]);
        while let Some(ids) = lists.pop() {
            match (self.fetch_all(invocation, ids, fields, &read).await, ids) {
                (Ok(records), _) => found.extend(records),
                (Err(fault), _) if fault.kind != FaultKind::SuspectInput => return Err(fault),
                (Err(fault), &[id]) => {
                    // It is the record's fault only if Sierra serves another with the same fields.
                    let sierra = self.sierra()?;
                    if sierra
                        .fetch_first(invocation, *resource, id + 1, fields)
                        .await
                        != Ok(true)
                    {
                        sierra
                            .witness(invocation, *resource, fields, id)
                            .await
                            .transpose()?;
                    }
                    found.insert(id, Err(fault));
                }
                (Err(_), _) => lists.extend(ids.chunks(ids.len().div_ceil(2))),
            }
        }
        Ok(found)
    }

    /// Those of the ids for which Sierra has neither a record nor a tombstone.
    pub async fn unknown(&self, invocation: &Invocation, ids: &[u64]) -> Result<Vec<u64>, Fault> {
        let known = self.fetch_all(invocation, ids, "id", &|_| ()).await?;
        Ok(ids
            .iter()
            .copied()
            .filter(|id| !known.contains_key(id))
            .collect())
    }

    /// A server can cut a reply short without saying so. An id is absent only when a call for it finds nothing.
    async fn fetch_all<T: Send>(
        &self,
        invocation: &Invocation,
        ids: &[u64],
        fields: &str,
        read: &(impl Fn(&str) -> T + Sync),
    ) -> Result<BTreeMap<u64, T>, Fault> {
        let (mut found, mut wanted) = (BTreeMap::new(), ids.to_vec());
        while !wanted.is_empty() {
            let reply = self
                .sierra()?
                .fetch(
                    invocation,
                    self.shape.resource,
                    &wanted,
                    fields,
                    |id, json| (id, read(json)),
                )
                .await?;
            if reply.is_empty() {
                break;
            }
            found.extend(reply);
            wanted.retain(|id| !found.contains_key(id));
        }
        Ok(found)
    }
}
