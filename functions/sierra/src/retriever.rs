//! The retriever: turns a stream of ids into a stream of whole records.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use serde_json::Value;
use shelfstream_delivery::batch::{Access, BatchSink, Batcher, Canary, ParkingSink, Stopped};
use shelfstream_delivery::consume::{Acknowledger, Message, messages};
use shelfstream_delivery::http::Retry;
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::publish::{Entry, Stream, publish};
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings};
use shelfstream_records::{Hop, Resource, decode_id, encode_id};

use crate::PIPELINE;
use crate::api::{Fetch, MAX_IDS_PER_CALL, RequestKind, Sierra, parse_id};
use crate::shape::{PATRON_FIELDS, Shape};

/// Builds the retriever for one resource.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    Ok(Box::new(Retriever {
        shape: Shape::new(settings.parsed("RESOURCE")?, settings)?,
        ids_per_call: settings.number("IDS_PER_CALL", MAX_IDS_PER_CALL, 1..=MAX_IDS_PER_CALL)?,
        calls_in_flight: settings.number("CALLS_IN_FLIGHT", 2, 1..=16)?,
        sierra: Sierra::new(settings, backends)?,
        stream: backends.stream(settings.text("RECORD_STREAM")?),
        parking: Parking::new(PIPELINE, settings, backends)?,
        acknowledger: Acknowledger::new(settings)?,
    }))
}

struct Retriever {
    shape: Shape,
    ids_per_call: usize,
    calls_in_flight: usize,
    sierra: Sierra,
    stream: Arc<dyn Stream>,
    parking: Parking,
    acknowledger: Acknowledger,
}

/// An id, and the first message of the batch that asked for it.
struct Wanted {
    id: u64,
    message: usize,
}

#[async_trait]
impl Function for Retriever {
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let messages = messages(event, invocation)?;
        let wanted = self.wanted(invocation, &messages).await?;
        self.acknowledger.reply(
            invocation,
            &messages,
            self.retrieve_all(invocation, &wanted).await,
        )
    }
}

impl Retriever {
    /// The batch's distinct ids. A message that holds none is parked.
    async fn wanted(
        &self,
        invocation: &Invocation,
        messages: &[Message],
    ) -> Result<Vec<Wanted>, Fault> {
        let mut seen = HashSet::new();
        let mut wanted = Vec::new();
        for (index, message) in messages.iter().enumerate() {
            let not_a_number = || Fault::bad_input("the id is not a Sierra record number");
            match decode_id(&message.data).and_then(|id| parse_id(&id).ok_or_else(not_a_number)) {
                Ok(id) if seen.insert(id) => wanted.push(Wanted { id, message: index }),
                Ok(_) => {}
                Err(fault) => {
                    self.parking
                        .park(
                            invocation,
                            self.park_request(&message.sequence, message.data.clone()),
                            &fault,
                        )
                        .await?
                }
            }
        }
        Ok(wanted)
    }

    async fn retrieve_all(
        &self,
        invocation: &Invocation,
        wanted: &[Wanted],
    ) -> Result<(), Stopped> {
        let loaded =
            Batcher::load(invocation, &self.parking, self.stage(), self.ids_per_call).await;
        let mut batcher = loaded.map_err(|fault| Stopped { settled: 0, fault })?;
        // After a fault no more groups are started. Those under way are seen to their end, so that what they have
        // found out is kept.
        let halted = AtomicBool::new(false);
        let groups = wanted
            .chunks(self.ids_per_call)
            .take_while(|_| !halted.load(Ordering::Relaxed));
        let attempts = groups.map(|group| async {
            let stopped = self.retrieve(invocation, &batcher, group).await.err()?;
            halted.store(true, Ordering::Relaxed);
            Some(stopped)
        });
        let ended: Vec<_> = stream::iter(attempts)
            .boxed()
            .buffer_unordered(self.calls_in_flight)
            .collect()
            .await;
        let earliest = ended
            .into_iter()
            .flatten()
            .min_by_key(|stopped| stopped.settled);
        let outcome = earliest.map_or(Ok(()), Err);
        batcher.save(&outcome).await;
        outcome
    }

    async fn retrieve(
        &self,
        invocation: &Invocation,
        batcher: &Batcher<'_>,
        group: &[Wanted],
    ) -> Result<(), Stopped> {
        let mut fetcher = Fetcher {
            retriever: self,
            invocation,
            highest: group
                .iter()
                .map(|wanted| wanted.id)
                .max()
                .unwrap_or_default(),
        };
        let outcome = batcher.deliver(&mut fetcher, group).await;
        outcome.map_err(|stopped| Stopped {
            settled: group[stopped.settled].message,
            ..stopped
        })
    }

    fn entry(&self, id: u64, json: &str) -> Result<Entry, Fault> {
        Entry::new(
            id.to_string(),
            self.shape.record(json)?.into_avro(Hop::PostRequest)?,
        )
    }

    /// What is wrong and what Sierra sent, less what we were told not to keep.
    fn evidence(&self, mut fault: Fault, json: &str) -> (Fault, Bytes) {
        if !(self.shape.drop_patron_numbers && self.shape.resource == Resource::Items) {
            return (fault, Bytes::copy_from_slice(json.as_bytes()));
        }
        // The parser quotes the value that it stumbled on.
        fault.detail.take_if(|words| {
            PATRON_FIELDS
                .iter()
                .any(|number| words.starts_with(&format!("fixedFields.{number}")))
        });
        let mut record: Value = serde_json::from_str(json).unwrap_or_default();
        if let Some(Value::Object(fields)) = record.get_mut("fixedFields") {
            fields.retain(|number, _| !PATRON_FIELDS.contains(&number.as_str()));
        }
        (fault, record.to_string().into())
    }

    fn stage(&self) -> String {
        format!("retriever/{}", self.shape.resource)
    }

    fn park_request(&self, id: &str, payload: Bytes) -> ParkRequest {
        ParkRequest {
            stage: self.stage(),
            id: id.into(),
            payload,
        }
    }

    /// For an id whose record Sierra did not give.
    fn park_request_for_id(&self, id: u64) -> Result<ParkRequest, Fault> {
        let id = id.to_string();
        Ok(self.park_request(&id, encode_id(&id)?.into()))
    }
}

/// Sierra as a destination for ids: it can fail a list for being too long, or for one record it cannot serve.
struct Fetcher<'a> {
    retriever: &'a Retriever,
    invocation: &'a Invocation,
    /// The highest id of the group.
    highest: u64,
}

#[async_trait]
impl BatchSink for Fetcher<'_> {
    type Item = Wanted;

    fn access(&self) -> Access {
        Access::Read
    }

    async fn send(&mut self, wanted: &[Wanted], retry: Retry) -> Result<(), Fault> {
        let Self {
            retriever,
            invocation,
            ..
        } = *self;
        let Retriever { shape, parking, .. } = retriever;
        let ids: Vec<u64> = wanted.iter().map(|wanted| wanted.id).collect();
        let fetch = Fetch {
            resource: shape.resource,
            fields: &shape.fields,
            retry,
        };
        let read = |id, json: &str| {
            retriever
                .entry(id, json)
                .map_err(|fault| retriever.evidence(fault, json))
        };
        let found = retriever
            .sierra
            .fetch(invocation, fetch, &ids, &read)
            .await?;
        let mut absent = BTreeSet::from_iter(ids);
        let mut entries = Vec::with_capacity(found.len());
        for (id, entry) in found {
            absent.remove(&id);
            match entry {
                Ok(entry) => entries.push(entry),
                Err((fault, json)) => {
                    parking
                        .park(
                            invocation,
                            retriever.park_request(&id.to_string(), json),
                            &fault,
                        )
                        .await?
                }
            }
        }
        publish(invocation, &*retriever.stream, &entries).await?;
        invocation.metrics.count("Delivered", entries.len());
        for id in absent {
            // A deleted record comes back as a tombstone, so absence says nothing about deletion.
            let why = Fault::bad_input("Sierra has neither a record nor a tombstone with this id");
            parking
                .park(invocation, retriever.park_request_for_id(id)?, &why)
                .await?;
        }
        Ok(())
    }

    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        let Retriever { sierra, shape, .. } = self.retriever;
        sierra
            .canary(
                self.invocation,
                shape.resource,
                RequestKind::Fetch(&shape.fields),
                self.highest,
            )
            .await
    }
}

impl ParkingSink for Fetcher<'_> {
    fn park_request(&self, wanted: &Wanted) -> Result<ParkRequest, Fault> {
        self.retriever.park_request_for_id(wanted.id)
    }
}
