//! One resource's clients for Sierra, the id stream and the service, as its deployed functions are set up.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use async_trait::async_trait;
use shelfstream_delivery::batch::{Access, BatchSink, Canary, send_all};
use shelfstream_delivery::http::Retry;
use shelfstream_delivery::operations::Installation;
use shelfstream_delivery::publish::{Entry, Stream};
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};
use shelfstream_records::{Hop, Record, Resource};

use super::POLLER;
use crate::api::{Fetch, MAX_IDS_PER_CALL, RequestKind, Sierra};
use crate::service::Service;
use crate::shape::Shape;

pub struct ResourceClients {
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

impl ResourceClients {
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
        let retriever = stage("retriever");
        let poller = installation.0.get(POLLER);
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

    /// Clients that can only ask the retriever for records.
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
        let read = |json: &str| {
            let avro = self.shape.record(json)?.into_avro(Hop::PostRequest)?;
            Record::from_avro(
                self.shape.resource,
                Hop::PostRequest,
                Entry::new("-", avro)?.data(),
            )
        };
        self.read(invocation, ids, &self.shape.fields, read).await
    }

    /// Those of the ids for which Sierra has neither a record nor a tombstone. One that it fails on is not among them.
    pub async fn unknown(&self, invocation: &Invocation, ids: &[u64]) -> Result<Vec<u64>, Fault> {
        let known = self.read(invocation, ids, "id", |_| Ok(())).await?;
        Ok(ids
            .iter()
            .copied()
            .filter(|id| !known.contains_key(id))
            .collect())
    }

    async fn read<T: Send>(
        &self,
        invocation: &Invocation,
        ids: &[u64],
        fields: &str,
        read: impl Fn(&str) -> Result<T, Fault> + Send + Sync,
    ) -> Result<BTreeMap<u64, Result<T, Fault>>, Fault> {
        let mut reader = Reader {
            sierra: self.sierra()?,
            invocation,
            resource: self.shape.resource,
            fields,
            read,
            highest: ids.iter().copied().max().unwrap_or_default(),
            found: BTreeMap::new(),
        };
        let at_fault = send_all(invocation, &mut reader, ids, MAX_IDS_PER_CALL)
            .await
            .finished()?;
        reader.found.extend(
            at_fault
                .into_iter()
                .map(|(place, fault)| (ids[place], Err(fault))),
        );
        Ok(reader.found)
    }
}

/// Fetching records by id, to keep them.
struct Reader<'a, T, F> {
    sierra: &'a Sierra,
    invocation: &'a Invocation,
    resource: Resource,
    fields: &'a str,
    read: F,
    highest: u64,
    found: BTreeMap<u64, T>,
}

#[async_trait]
impl<T: Send, F: Fn(&str) -> T + Send + Sync> BatchSink for Reader<'_, T, F> {
    type Item = u64;

    fn access(&self) -> Access {
        Access::Read
    }

    async fn send(&mut self, ids: &[u64], retry: Retry) -> Result<(), Fault> {
        let fetch = Fetch {
            resource: self.resource,
            fields: self.fields,
            retry,
        };
        let read = &self.read;
        let found = self
            .sierra
            .fetch(self.invocation, fetch, ids, &|_, json| read(json))
            .await?;
        self.found.extend(found);
        Ok(())
    }

    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        self.sierra
            .canary(
                self.invocation,
                self.resource,
                RequestKind::Fetch(self.fields),
                self.highest,
            )
            .await
    }
}
