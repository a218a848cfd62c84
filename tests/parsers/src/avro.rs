//! Avro, written by hand from its specification.

use serde_json::{Value, json};
use shelfstream_records::{Hop, Record, Resource, decode_id, encode_id, schema_named};

use crate::varint;

/// Each stream's schema, by name.
pub const STREAMS: [(&str, Resource, Hop); 4] = [
    ("BibPostRequest", Resource::Bibs, Hop::PostRequest),
    ("Bib", Resource::Bibs, Hop::Broadcast),
    ("ItemPostRequest", Resource::Items, Hop::PostRequest),
    ("Item", Resource::Items, Hop::Broadcast),
];

/// How a writer lays out a list or a map. A reader must take either.
#[derive(Clone, Copy, Debug)]
pub enum Blocks {
    /// All members in one block, as we write them.
    One,
    /// A block for each member, with a negative count and then its size.
    Sized,
}

/// The schema of one of [`STREAMS`].
pub fn schema(stream: usize) -> &'static Value {
    static SCHEMAS: std::sync::LazyLock<[Value; 4]> = std::sync::LazyLock::new(|| {
        STREAMS.map(|(name, ..)| schema_named(name).expect("the schema is known"))
    });
    &SCHEMAS[stream]
}

/// The name of a schema's type, which is empty for a union.
pub fn kind(schema: &Value) -> &str {
    schema
        .as_str()
        .or(schema["type"].as_str())
        .unwrap_or_default()
}

/// A number, zigzagged.
pub fn long(number: i64) -> Vec<u8> {
    varint((number << 1 ^ number >> 63) as u64)
}

fn string(text: &str) -> Vec<u8> {
    [&long(text.len() as i64), text.as_bytes()].concat()
}

/// The datum, or nothing if the value does not fit the schema.
pub fn encode(schema: &Value, value: &Value, blocks: Blocks) -> Option<Vec<u8>> {
    let members: Vec<Vec<u8>> = match (kind(schema), value) {
        ("", _) => {
            let branch =
                |(index, branch)| Some([long(index), encode(branch, value, blocks)?].concat());
            return (0..).zip(schema.as_array()?).find_map(branch);
        }
        ("null", Value::Null) => return Some(Vec::new()),
        ("boolean", Value::Bool(flag)) => return Some(vec![u8::from(*flag)]),
        ("int", Value::Number(number)) => {
            return Some(long(i32::try_from(number.as_i64()?).ok()?.into()));
        }
        ("string", Value::String(text)) => return Some(string(text)),
        ("record", Value::Object(_)) => {
            let field =
                |field: &Value| encode(&field["type"], &value[field["name"].as_str()?], blocks);
            return Some(
                schema["fields"]
                    .as_array()?
                    .iter()
                    .map(field)
                    .collect::<Option<Vec<_>>>()?
                    .concat(),
            );
        }
        ("array", Value::Array(items)) => items
            .iter()
            .map(|item| encode(&schema["items"], item, blocks))
            .collect::<Option<_>>()?,
        ("map", Value::Object(entries)) => {
            let mut entries = Vec::from_iter(entries);
            // The only maps are of fixed fields, which go in numeric order.
            entries.sort_by_key(|(key, _)| (key.len(), *key));
            let entry = |(key, value): (&String, _)| {
                Some([string(key), encode(&schema["values"], value, blocks)?].concat())
            };
            entries.into_iter().map(entry).collect::<Option<_>>()?
        }
        _ => return None,
    };
    let mut bytes = match blocks {
        _ if members.is_empty() => Vec::new(),
        Blocks::One => [long(members.len() as i64), members.concat()].concat(),
        Blocks::Sized => members
            .into_iter()
            .flat_map(|one| [long(-1), long(one.len() as i64), one].concat())
            .collect(),
    };
    bytes.push(0);
    Some(bytes)
}

/// Whether all that `sent` says is in `arrived`. A number or a boolean may have become its text.
pub fn survives(sent: &Value, arrived: &Value) -> bool {
    match (sent, arrived) {
        (Value::Null, _) => true,
        (Value::Object(fields), _) => fields
            .iter()
            .all(|(name, field)| survives(field, &arrived[name])),
        (Value::Array(sent), Value::Array(arrived)) => {
            sent.len() == arrived.len()
                && sent
                    .iter()
                    .zip(arrived)
                    .all(|(sent, arrived)| survives(sent, arrived))
        }
        (Value::Number(_) | Value::Bool(_), Value::String(text)) => {
            text.parse::<Value>().is_ok_and(|read| read == *sent)
        }
        _ => sent == arrived,
    }
}

/// Sends a record over a stream and gives what arrives, having checked the bytes against [`encode`].
pub fn carried(record: &Record, stream: usize) -> Record {
    let (_, resource, hop) = STREAMS[stream];
    let bytes = record
        .clone()
        .into_avro(hop)
        .unwrap_or_else(|fault| panic!("{fault}: {:?}", fault.detail));
    let arrived = Record::from_avro(resource, hop, &bytes).expect("what we write can be read");
    assert_eq!(
        encode(schema(stream), &json!(arrived), Blocks::One),
        Some(bytes)
    );
    arrived
}

/// The first byte picks a stream, and the rest is read as its Avro, as JSON and as an id.
pub fn check(input: &[u8]) {
    let Some((first, data)) = input.split_first() else {
        return;
    };
    let stream = usize::from(*first) % STREAMS.len();
    let (_, resource, hop) = STREAMS[stream];
    if let Ok(id) = decode_id(data) {
        assert!(data.ends_with(id.as_bytes()) && encode_id(&id) == Ok(string(&id)));
    }
    if let Ok(record) = Record::from_avro(resource, hop, data) {
        assert_eq!(carried(&record, stream), record);
        assert_eq!(
            Record::from_json(resource, json!(record).to_string().as_bytes()),
            Ok(record)
        );
    }
    if let Some(record) = Record::from_json(resource, data)
        .ok()
        .filter(|record| !record.id().is_empty())
    {
        let mut sent = json!(record);
        // No stream has these.
        sent["standardNumbers"] = Value::Null;
        sent["controlNumber"] = Value::Null;
        assert!(survives(&sent, &json!(carried(&record, stream))));
    }
}

/// One record for each stream, as JSON and in both layouts.
pub fn seeds() -> Vec<Vec<u8>> {
    let record = json!({
        "id": "12", "deleted": false, "title": "é", "publishYear": 1999, "lang": {"code": "fre"}, "bibIds": ["1", "2"],
        "locations": [{"code": "a"}], "status": {"code": "-"}, "fixedFields": {"9": {"value": true}, "62": {"value": -7}},
        "varFields": [{"marcTag": "020", "content": "x", "subfields": [{"tag": "a", "content": "978"}]}],
    });
    let forms = |stream: usize| {
        let avro =
            |blocks| encode(schema(stream), &record, blocks).expect("the record fits every schema");
        [
            record.to_string().into(),
            avro(Blocks::One),
            avro(Blocks::Sized),
        ]
        .map(|data| [vec![stream as u8], data].concat())
    };
    (0..STREAMS.len())
        .flat_map(forms)
        .chain([b"\0\x0412".into()])
        .collect()
}
