//! Reading Fedora's events and both forms of fin's reindex event, as plain JSON.

use jiff::Timestamp;
use serde_json::Value;
use shelfstream_delivery::{Fault, json};

use super::Message;
use crate::jsonld::texts;
use crate::path::Path;
use crate::queue::PathEvent;

const STREAMS: &str = "https://www.w3.org/ns/activitystreams#";
const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_ID_BYTES: usize = 512;
const MAX_TYPES_BYTES: usize = 32 * 1024;
/// What RabbitMQ's shovel can put before the JSON.
const SHOVEL_BYTES: usize = 8;

/// The event in a message, or nothing for a health check.
pub fn read(message: &Message, root: &str, now: Timestamp) -> Result<Option<PathEvent>, Fault> {
    let event = parse(&message.body)?;
    let (object, update_types, event_id) = match activity(&event, "object") {
        Value::Null if message.event_type.is_some() => (
            &event,
            message
                .event_type
                .iter()
                .flat_map(|types| types.split(','))
                .map(local_name)
                .collect(),
            None,
        ),
        object => (
            object,
            texts(keyword(&event, "type")).map(local_name).collect(),
            keyword(&event, "id").as_str(),
        ),
    };
    let update_types: Vec<String> = update_types;
    if update_types
        .iter()
        .any(|kind| kind == "IntegrationTestPing")
    {
        return Ok(None);
    }
    let id = object.as_str().or(keyword(object, "id").as_str());
    let id = id.ok_or_else(|| {
        Fault::bad_input("the message names no resource: it has no `object` with an `id`")
    })?;
    let roots = [object["isPartOf"].as_str().unwrap_or(root), root];
    let published = [&event, object]
        .into_iter()
        .flat_map(|holder| texts(activity(holder, "published")));
    let path_event = PathEvent {
        path: Path::of_id(id, &roots)
            .map_err(|why| Fault::bad_input(format_args!("the resource's id: {why}")))?,
        event_id: event_id.map_or_else(|| message.id(), str::to_owned),
        event_timestamp: published
            .filter_map(|text| text.parse().ok())
            .chain(message.sent)
            .next()
            .unwrap_or(now),
        update_types,
        container_types: texts(keyword(object, "type")).map(str::to_owned).collect(),
        swept: false,
        retry: false,
    };
    if path_event.event_id.len() > MAX_ID_BYTES {
        return Err(Fault::bad_input(format_args!(
            "the event's id is over {MAX_ID_BYTES} bytes"
        )));
    }
    if json::text(&[&path_event.update_types, &path_event.container_types])?.len() > MAX_TYPES_BYTES
    {
        return Err(Fault::bad_input(format_args!(
            "the event's types are over {MAX_TYPES_BYTES} bytes"
        )));
    }
    Ok((!path_event.is_health_check()).then_some(path_event))
}

fn parse(body: &[u8]) -> Result<Value, Fault> {
    if body.len() > MAX_BODY_BYTES {
        let size = body.len();
        return Err(Fault::bad_input(format_args!(
            "the message is {size} bytes, and the limit is {MAX_BODY_BYTES}"
        )));
    }
    json::parse(body).or_else(|error| {
        let shovelled = body
            .get(SHOVEL_BYTES..)
            .and_then(|rest| json::parse(rest).ok());
        shovelled.ok_or_else(|| Fault::bad_input(format_args!("the message is not JSON: {error}")))
    })
}

fn keyword<'a>(holder: &'a Value, name: &str) -> &'a Value {
    holder
        .get(name)
        .unwrap_or_else(|| &holder[format!("@{name}")])
}

fn activity<'a>(holder: &'a Value, name: &str) -> &'a Value {
    holder
        .get(name)
        .unwrap_or_else(|| &holder[format!("{STREAMS}{name}")])
}

fn local_name(uri: &str) -> String {
    uri.rsplit(['#', '/']).next().unwrap_or(uri).trim().into()
}
