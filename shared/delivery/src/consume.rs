//! Reading a Kinesis event, and answering Lambda about it.

use aws_lambda_events::encodings::Base64Data;
use aws_lambda_events::streams::KinesisEventResponse;
use bytes::Bytes;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;

use crate::batch::Stopped;
use crate::{Fault, Invocation, SettingError, Settings, json, kpl};

/// One record of a batch. Those of a KPL aggregate share a sequence number.
pub struct Message {
    /// The sequence number of the Kinesis record that carried it.
    pub sequence: String,
    /// The payload.
    pub data: Bytes,
}

// Only what is used is parsed, so that a null or a new value in any other field cannot fail a batch.
#[derive(Deserialize)]
struct Event {
    #[serde(rename = "Records")]
    records: Vec<Envelope>,
}

#[derive(Deserialize)]
struct Envelope {
    kinesis: Record,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Record {
    data: Base64Data,
    sequence_number: Option<String>,
    #[serde(default)]
    approximate_arrival_timestamp: Value,
}

impl Record {
    /// It serves only to measure the lag, so one that cannot be read is passed over.
    fn arrival(&self) -> Option<Timestamp> {
        let given = &self.approximate_arrival_timestamp;
        let seconds = given.as_f64().or_else(|| given.as_str()?.parse().ok())?;
        Timestamp::from_second(seconds as i64).ok()
    }
}

/// The messages of a Kinesis event, in order, with aggregates opened.
pub fn messages(event: &str, invocation: &Invocation) -> Result<Vec<Message>, Fault> {
    // The parser's words can quote a payload, so only the place is given.
    let event: Event = serde_json::from_str(event).map_err(|error| {
        let place = format!("line {} column {}", error.line(), error.column());
        Fault::bad_input(format_args!(
            "the event is not a Kinesis batch (at {place})"
        ))
        .with_detail(error)
    })?;
    let mut messages = Vec::with_capacity(event.records.len());
    for Envelope { kinesis: record } in event.records {
        if let Some(arrival) = record.arrival() {
            invocation.metrics.longest("Lag", invocation.since(arrival));
        }
        let inner = kpl::unpack(record.data.0.into());
        let sequence = record.sequence_number.unwrap_or_default();
        messages.extend(inner.into_iter().map(|data| Message {
            sequence: sequence.clone(),
            data,
        }));
    }
    Ok(messages)
}

/// How a function tells its event source mapping about unfinished work.
#[derive(Clone, Copy)]
pub struct Acknowledger {
    partial: bool,
}

impl Acknowledger {
    /// Partial replies are off unless `PARTIAL_BATCH_RESPONSES` says the mapping reads them: one that does not
    /// would take them for success.
    pub fn new(settings: &Settings) -> Result<Self, SettingError> {
        Ok(Self {
            partial: settings.flag("PARTIAL_BATCH_RESPONSES")?,
        })
    }

    /// The reply for a batch, where `Stopped::settled` is the index of the first message that must come again.
    pub fn reply(
        self,
        invocation: &Invocation,
        messages: &[Message],
        outcome: Result<(), Stopped>,
    ) -> Result<Value, Fault> {
        let mut reply = KinesisEventResponse::default();
        if let Err(Stopped { settled, fault }) = outcome {
            invocation.report("batch", &fault);
            // Lambda takes this as a checkpoint, and delivers everything from it on again.
            reply.add_failure(
                &messages
                    .get(settled)
                    .filter(|_| self.partial)
                    .ok_or(fault)?
                    .sequence,
            );
        }
        json::value(&reply)
    }
}
