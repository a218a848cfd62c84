//! Amazon MQ's events. AWS's own samples disagree about every field but `data`, so nothing else is required.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use serde_json::Value;
use shelfstream_delivery::Fault;

use super::{EVENT_TYPE_HEADER, Message};
use crate::jsonld::values;

pub fn messages(event: &Value) -> Result<Vec<Message>, Fault> {
    match (&event["messages"], &event["rmqMessagesByQueue"]) {
        (Value::Array(messages), _) => Ok(messages.iter().map(active_mq).collect()),
        (_, Value::Object(queues)) => Ok(queues.values().flat_map(values).map(rabbit_mq).collect()),
        _ => Err(Fault::bad_input(
            "the event has neither `messages` nor `rmqMessagesByQueue`",
        )),
    }
}

fn active_mq(message: &Value) -> Message {
    let millis = message["timestamp"].as_i64().filter(|millis| *millis > 0);
    Message {
        body: body(message),
        id: text(&message["messageID"]),
        sent: millis.and_then(|millis| Timestamp::from_millisecond(millis).ok()),
        event_type: text(&message["properties"][EVENT_TYPE_HEADER]),
    }
}

fn rabbit_mq(message: &Value) -> Message {
    let properties = &message["basicProperties"];
    let sent = properties["timestamp"].as_str().and_then(|text| {
        let time = jiff::civil::DateTime::strptime("%b %d, %Y, %I:%M:%S %p", text).ok()?;
        jiff::tz::Offset::UTC.to_timestamp(time).ok()
    });
    Message {
        body: body(message),
        id: text(&properties["messageId"]),
        sent,
        event_type: text(&properties["headers"][EVENT_TYPE_HEADER]),
    }
}

/// A message without readable data stands for itself, and so is parked whole.
fn body(message: &Value) -> Vec<u8> {
    let data = message["data"]
        .as_str()
        .and_then(|data| BASE64_STANDARD.decode(data).ok());
    data.unwrap_or_else(|| message.to_string().into_bytes())
}

/// RabbitMQ's headers come as lists of bytes.
fn text(value: &Value) -> Option<String> {
    let bytes = || String::from_utf8(serde_json::from_value(value["bytes"].clone()).ok()?).ok();
    value
        .as_str()
        .map(str::to_owned)
        .or_else(bytes)
        .filter(|text| !text.is_empty())
}
