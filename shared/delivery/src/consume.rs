//! Reading a Kinesis event, and answering Lambda about it.

use aws_lambda_events::kinesis::KinesisEvent;
use bytes::Bytes;
use serde_json::{Value, json};

use crate::isolate::Stopped;
use crate::{Fault, Run, SettingError, Settings, kpl};

/// One record of a batch. Those of a KPL aggregate share a sequence number.
pub struct Message {
    /// The sequence number of the Kinesis record that carried it.
    pub sequence: String,
    /// The payload.
    pub data: Bytes,
}

/// The messages of a Kinesis event, in order, with aggregates opened.
pub fn messages(event: &str, run: &Run) -> Result<Vec<Message>, Fault> {
    // The parser's words can quote a payload, so only the place is given.
    let event: KinesisEvent = serde_json::from_str(event).map_err(|error| {
        let place = format!("line {} column {}", error.line(), error.column());
        Fault::rejected(format_args!("the event is not a Kinesis batch (at {place})")).with_detail(error)
    })?;
    let mut messages = Vec::with_capacity(event.records.len());
    for record in event.records {
        let record = record.kinesis;
        if let Ok(arrival) = jiff::Timestamp::from_second(record.approximate_arrival_timestamp.0.timestamp()) {
            run.metrics.longest("Lag", run.since(arrival));
        }
        let inner = kpl::unpack(record.data.0.into());
        messages.extend(inner.into_iter().map(|data| Message { sequence: record.sequence_number.clone(), data }));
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
        Ok(Self { partial: settings.flag("PARTIAL_BATCH_RESPONSES")? })
    }

    /// The reply for a batch, where `Stopped::settled` is the index of the first message that must come again.
    pub fn reply(self, run: &Run, messages: &[Message], outcome: Result<(), Stopped>) -> Result<Value, Fault> {
        let Err(Stopped { settled, fault }) = outcome else { return Ok(json!({"batchItemFailures": []})) };
        run.report("batch", &fault);
        match messages.get(settled) {
            // Lambda takes this as a checkpoint, and delivers everything from it on again.
            Some(first) if self.partial => Ok(json!({"batchItemFailures": [{"itemIdentifier": first.sequence}]})),
            _ => Err(fault),
        }
    }
}
