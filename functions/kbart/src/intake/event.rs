//! S3's notifications.

use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use shelfstream_delivery::{Fault, json};

use crate::store::{Source, Upload};

/// The uploads that an event tells of. Nothing for a tick, or for S3's test event.
pub(super) fn uploads(event: &str) -> Result<Option<Vec<Upload>>, Fault> {
    let records = json::event::<Event>(event)?.records;
    Ok(records.map(|records| {
        records
            .into_iter()
            .filter_map(Notification::upload)
            .collect()
    }))
}

#[derive(Deserialize)]
struct Event {
    #[serde(rename = "Records")]
    records: Option<Vec<Notification>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Notification {
    event_name: String,
    event_time: Timestamp,
    s3: Entity,
}

#[derive(Deserialize)]
struct Entity {
    bucket: Named,
    object: Object,
}

#[derive(Deserialize)]
struct Named {
    name: String,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Object {
    key: String,
    size: u64,
    e_tag: String,
    sequencer: String,
}

impl Notification {
    fn upload(self) -> Option<Upload> {
        let Entity { bucket, object } = self.s3;
        let key = percent_decode_str(&object.key.replace('+', " "))
            .decode_utf8_lossy()
            .into_owned();
        // The console makes a folder by storing an empty object whose key ends in a slash.
        let file = key
            .rsplit('/')
            .next()
            .filter(|file| !file.is_empty() && self.event_name.contains("ObjectCreated"))?;
        let identity = format!("{key}\n{}\n{}", object.e_tag, object.sequencer);
        let source = Source::S3 {
            bucket: bucket.name,
            key: key.clone(),
            tag: object.e_tag,
            size: object.size,
        };
        Some(Upload::new(file, self.event_time, source, &identity))
    }
}
