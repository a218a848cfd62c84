//! The retriever: turns a stream of ids into a stream of whole records.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use serde_json::Value;
use shelfstream_delivery::consume::{Acknowledger, Message, messages};
use shelfstream_delivery::isolate::{Courier, Stopped, deliver};
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::publish::{Entry, Stream, publish};
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings};
use shelfstream_records::{Hop, Resource, decode_id, encode_id};

use crate::PIPELINE;
use crate::api::{MAX_IDS_PER_CALL, Sierra, parse_id};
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
                            self.parcel(&message.sequence, message.data.clone()),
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
        let groups: Vec<_> = wanted
            .chunks(self.ids_per_call)
            .map(|group| self.retrieve(invocation, group))
            .collect();
        // In order, so that the first failure seen is the earliest in the batch.
        let mut outcomes = stream::iter(groups).buffered(self.calls_in_flight);
        while let Some(outcome) = outcomes.next().await {
            outcome?;
        }
        Ok(())
    }

    async fn retrieve(&self, invocation: &Invocation, group: &[Wanted]) -> Result<(), Stopped> {
        let highest = group
            .iter()
            .map(|wanted| wanted.id)
            .max()
            .unwrap_or_default();
        let outcome = deliver(
            invocation,
            &self.parking,
            &mut Fetcher {
                retriever: self,
                invocation,
                highest,
            },
            group,
        )
        .await;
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

    fn parcel(&self, id: &str, payload: Bytes) -> ParkRequest {
        ParkRequest {
            stage: format!("retriever/{}", self.shape.resource),
            id: id.into(),
            payload,
        }
    }

    fn request_parcel(&self, id: u64) -> Result<ParkRequest, Fault> {
        let id = id.to_string();
        Ok(self.parcel(&id, encode_id(&id)?.into()))
    }
}

/// Sierra as a destination for ids: it can refuse a list for being too long, or for one record it cannot serve.
struct Fetcher<'a> {
    retriever: &'a Retriever,
    invocation: &'a Invocation,
    /// The highest id of the group.
    highest: u64,
}

#[async_trait]
impl Courier for Fetcher<'_> {
    type Item = Wanted;

    async fn send(&mut self, wanted: &[Wanted]) -> Result<(), Fault> {
        let Self {
            retriever,
            invocation,
            ..
        } = *self;
        let read = |id, json: &str| {
            (
                id,
                retriever
                    .entry(id, json)
                    .map_err(|fault| retriever.evidence(fault, json)),
            )
        };
        let mut missing: BTreeSet<u64> = wanted.iter().map(|wanted| wanted.id).collect();
        // A server can cut a reply short without saying so. An id is absent only when a call for it finds nothing.
        while !missing.is_empty() {
            let ids: Vec<u64> = missing.iter().copied().collect();
            let found = retriever
                .sierra
                .fetch(
                    invocation,
                    retriever.shape.resource,
                    &ids,
                    &retriever.shape.fields,
                    read,
                )
                .await?;
            if found.is_empty() {
                break;
            }
            let mut entries = Vec::with_capacity(found.len());
            for (id, entry) in found.into_iter().filter(|(id, _)| missing.remove(id)) {
                match entry {
                    Ok(entry) => entries.push(entry),
                    Err((fault, json)) => {
                        retriever
                            .parking
                            .park(invocation, retriever.parcel(&id.to_string(), json), &fault)
                            .await?
                    }
                }
            }
            publish(invocation, &*retriever.stream, &entries).await?;
            invocation.metrics.count("Delivered", entries.len());
        }
        for id in missing {
            // A deleted record comes back as a tombstone, so absence says nothing about deletion.
            let absent =
                Fault::bad_input("Sierra has neither a record nor a tombstone with this id");
            retriever
                .parking
                .park(invocation, retriever.request_parcel(id)?, &absent)
                .await?;
        }
        Ok(())
    }

    async fn send_witness(&mut self) -> Option<Result<(), Fault>> {
        let Self {
            retriever,
            invocation,
            highest,
        } = *self;
        retriever
            .sierra
            .witness(
                invocation,
                retriever.shape.resource,
                &retriever.shape.fields,
                highest,
            )
            .await
    }

    fn parcel(&self, wanted: &Wanted) -> Result<ParkRequest, Fault> {
        self.retriever.request_parcel(wanted.id)
    }
}
