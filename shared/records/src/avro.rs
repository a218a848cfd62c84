//! Stream payloads: one raw Avro datum each, with no header.

use std::sync::OnceLock;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_avro_fast::Schema;
use serde_avro_fast::de::read::ReaderRead;
use serde_avro_fast::de::{DeserializerConfig, DeserializerState};
use serde_avro_fast::ser::SerializerConfig;
use shelfstream_delivery::Fault;

use crate::schema::{Hop, schema};
use crate::{PerResource, Record, Resource, Scalar};

type Compiled = OnceLock<Result<Schema, Fault>>;

fn compiled(
    cell: &'static Compiled,
    text: impl FnOnce() -> String,
) -> Result<&'static Schema, Fault> {
    cell.get_or_init(|| text().parse().map_err(Fault::misconfigured))
        .as_ref()
        .map_err(Fault::clone)
}

fn record_schema(resource: Resource, hop: Hop) -> Result<&'static Schema, Fault> {
    static POST_REQUEST: PerResource<Compiled> = PerResource::new(OnceLock::new(), OnceLock::new());
    static BROADCAST: PerResource<Compiled> = PerResource::new(OnceLock::new(), OnceLock::new());
    let cell = match hop {
        Hop::PostRequest => &POST_REQUEST[resource],
        Hop::Broadcast => &BROADCAST[resource],
    };
    compiled(cell, || schema(resource, hop).to_string())
}

/// A record of one string field is written exactly as the string is.
fn id_schema() -> Result<&'static Schema, Fault> {
    static SCHEMA: Compiled = OnceLock::new();
    compiled(&SCHEMA, || "\"string\"".into())
}

fn encode(value: &impl Serialize, schema: &Schema) -> Result<Vec<u8>, Fault> {
    serde_avro_fast::to_datum_vec(value, &mut SerializerConfig::new(schema)).map_err(|error| {
        Fault::bad_input("the record cannot be written as Avro").with_detail(error)
    })
}

fn decode<T: DeserializeOwned>(data: &[u8], schema: &Schema) -> Result<T, Fault> {
    let unreadable = || Fault::bad_input("the message is not Avro of the expected schema");
    // Nothing in a datum can be longer than the datum, whatever its length fields claim.
    let mut reader = ReaderRead::new(data);
    reader.max_alloc_size = data.len();
    let mut config = DeserializerConfig::new(schema);
    config.max_seq_size = data.len();
    let mut state = DeserializerState::with_config(reader, config);
    let value =
        T::deserialize(state.deserializer()).map_err(|error| unreadable().with_detail(error))?;
    match state.into_reader().into_inner().len() {
        0 => Ok(value),
        left => Err(unreadable().with_detail(format_args!("{left} bytes follow the record"))),
    }
}

/// A retrieval request.
pub fn encode_id(id: &str) -> Result<Vec<u8>, Fault> {
    encode(&id, id_schema()?)
}

/// The id in a retrieval request.
pub fn decode_id(data: &[u8]) -> Result<String, Fault> {
    decode(data, id_schema()?)
}

impl Record {
    /// The record as `hop` carries it.
    pub fn into_avro(mut self, hop: Hop) -> Result<Vec<u8>, Fault> {
        if let Self::Bib(bib) = &mut self {
            bib.standard_numbers = None;
            bib.control_number = None;
            if hop == Hop::Broadcast {
                // That schema has no null for these.
                bib.deleted.get_or_insert(false);
                let named = [&mut bib.lang, &mut bib.country]
                    .into_iter()
                    .flatten()
                    .map(|part| &mut part.code);
                let valued = [&mut bib.material_type, &mut bib.bib_level]
                    .into_iter()
                    .flatten()
                    .map(|part| &mut part.code);
                for code in named.chain(valued) {
                    code.get_or_insert_default();
                }
            } else {
                // And this one has no boolean for these.
                for content in bib
                    .var_fields
                    .iter_mut()
                    .flatten()
                    .filter_map(|field| field.content.as_mut())
                {
                    if let Scalar::Flag(flag) = content {
                        *content = Scalar::Text(flag.to_string());
                    }
                }
            }
        }
        encode(&self, record_schema(self.resource(), hop)?)
    }

    /// Reads a record off a stream.
    pub fn from_avro(resource: Resource, hop: Hop, data: &[u8]) -> Result<Self, Fault> {
        let schema = record_schema(resource, hop)?;
        match resource {
            Resource::Bibs => decode(data, schema).map(Self::Bib),
            Resource::Items => decode(data, schema).map(Self::Item),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(resource: Resource, record: &Value) -> Record {
        Record::from_json(resource, record.to_string().as_bytes()).unwrap()
    }

    fn through(resource: Resource, hop: Hop, record: &Value) -> Value {
        let avro = read(resource, record).into_avro(hop).unwrap();
        serde_json::to_value(Record::from_avro(resource, hop, &avro).unwrap()).unwrap()
    }

    #[test]
    fn an_id_request_is_one_string() {
        assert_eq!(encode_id("12289715").unwrap(), b"\x1012289715");
        assert_eq!(decode_id(b"\x1012289715").unwrap(), "12289715");
        for bad in [
            &b""[..],
            b"\x10122",
            b"\x021extra",
            b"\x01",
            b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f",
        ] {
            assert!(decode_id(bad).is_err(), "{bad:?}");
        }
    }

    #[test]
    fn an_item_tombstone_has_the_known_bytes() {
        let tombstone = json!({
            "id": "1357947", "nyplSource": "sierra-nypl", "nyplType": "item", "deletedDate": "2014-01-31",
            "deleted": true, "bibIds": [], "fixedFields": {}, "varFields": [],
        });
        assert_eq!(
            read(Resource::Items, &tombstone).into_avro(Hop::PostRequest).unwrap(),
            b"\x0e1357947\x02\x16sierra-nypl\x02\x08item\0\0\x02\x142014-01-31\x02\x01\x02\0\0\0\0\0\0\x02\0\x02\0"
        );
    }

    #[test]
    fn numbers_without_a_branch_travel_as_text() {
        for (given, sent) in [
            (json!(12.5), json!("12.5")),
            (json!(0.0), json!(0)),
            (json!(2700), json!(2700)),
            (json!(-3_000_000_000_i64), json!("-3000000000")),
            (json!(false), json!(false)),
            (json!("0.000000"), json!("0.000000")),
        ] {
            for resource in Resource::ALL {
                for hop in [Hop::PostRequest, Hop::Broadcast] {
                    let record = json!({"id": "1", "fixedFields": {"62": {"value": given}}});
                    assert_eq!(
                        through(resource, hop, &record)["fixedFields"]["62"]["value"],
                        sent
                    );
                }
            }
        }
    }

    #[test]
    fn a_boolean_content_is_text_where_the_schema_has_no_branch_for_it() {
        let record = json!({"id": "1", "varFields": [{"content": false}]});
        let contents = Resource::ALL.map(|resource| {
            [Hop::PostRequest, Hop::Broadcast]
                .map(|hop| through(resource, hop, &record)["varFields"][0]["content"].take())
        });
        assert_eq!(
            json!(contents),
            json!([["false", false], ["false", "false"]])
        );
    }

    #[test]
    fn fixed_fields_are_in_numeric_order() {
        let Record::Item(item) = read(
            Resource::Items,
            &json!({"fixedFields": {"108": {}, "57": {}, "9": null}}),
        ) else {
            panic!("an item was read as a bib")
        };
        assert_eq!(
            item.fixed_fields
                .unwrap()
                .0
                .iter()
                .map(|(number, _)| number)
                .collect::<Vec<_>>(),
            ["57", "108"]
        );
    }

    #[test]
    fn a_sparse_bib_fits_both_schemas() {
        let bib = json!({"id": 7, "lang": {"name": "Welsh"}, "varFields": [null, {"subFields": [{"tag": "a"}]}]});
        assert_eq!(
            through(Resource::Bibs, Hop::PostRequest, &bib)["fixedFields"],
            Value::Null
        );
        let broadcast = through(Resource::Bibs, Hop::Broadcast, &bib);
        assert_eq!(
            [
                &broadcast["id"],
                &broadcast["deleted"],
                &broadcast["lang"]["code"]
            ],
            [&json!("7"), &json!(false), &json!("")]
        );
        assert_eq!(
            broadcast["varFields"][0]["subfields"],
            json!([{"tag": "a", "content": null}])
        );
    }
}
