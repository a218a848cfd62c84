//! Bibs and items in Avro.

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::strategy::Union;
use serde_json::{Value, json};
use shelfstream_parsers::avro::{Blocks, STREAMS, carried, encode, kind, schema, survives};
use shelfstream_records::Record;

use crate::{cases, damage, damaged, text};

const PIECES: &[&str] = &[
    "a",
    "12",
    "null",
    "Null",
    "true",
    " ",
    "é",
    "😀",
    "\0",
    "\"\\\n",
    "Thirty-two characters of a title",
];

/// Any value of a schema. With `loose`, a value or a content is any scalar that Sierra's JSON could hold.
fn value(schema: &Value, loose: bool) -> BoxedStrategy<Value> {
    match kind(schema) {
        "null" => Just(Value::Null).boxed(),
        "boolean" => any::<bool>().prop_map_into().boxed(),
        "int" => prop_oneof![any::<i32>(), select(&[0, -1, 64, i32::MIN, i32::MAX][..])]
            .prop_map_into()
            .boxed(),
        "string" => text(PIECES, 4).prop_map_into().boxed(),
        "array" => vec(value(&schema["items"], loose), 0..3)
            .prop_map_into()
            .boxed(),
        "map" => btree_map(
            (0..120_u8).prop_map(|number| number.to_string()),
            value(&schema["values"], loose),
            0..4,
        )
        .prop_map(|fields| {
            fields
                .into_iter()
                .filter(|(_, field)| !field.is_null())
                .collect()
        })
        .boxed(),
        "record" => {
            let field = |field: &Value| {
                let name = field["name"].as_str().unwrap().to_owned();
                let values = match (schema["name"].as_str().unwrap(), &*name) {
                    (_, "id") => value(&json!("string"), loose),
                    ("fixedField", "value") | ("varField", "content") if loose => scalar(),
                    _ => value(&field["type"], loose),
                };
                (Just(name), values)
            };
            Vec::from_iter(schema["fields"].as_array().unwrap().iter().map(field))
                .prop_map(Value::from_iter)
                .boxed()
        }
        _ => {
            let branch = |branch| {
                (
                    if kind(branch) == "null" { 1 } else { 3 },
                    value(branch, loose),
                )
            };
            Union::new_weighted(schema.as_array().unwrap().iter().map(branch).collect()).boxed()
        }
    }
}

fn scalar() -> BoxedStrategy<Value> {
    let price = (0..100_000, 1..100)
        .prop_map(|(whole, cents)| json!(f64::from(whole * 100 + cents) / 100.0));
    let wide = prop_oneof![any::<i64>().prop_map_into(), any::<u64>().prop_map_into()];
    prop_oneof![
        value(&json!(["null", "string", "boolean", "int"]), false),
        price,
        wide
    ]
    .boxed()
}

fn record(loose: bool) -> impl Strategy<Value = (usize, Value)> {
    Union::new((0..STREAMS.len()).map(|stream| (Just(stream), value(schema(stream), loose))))
}

proptest! {
    #![proptest_config(cases(300))]

    #[test]
    fn avro_in_any_layout_is_read_exactly_and_written_in_ours((stream, sent) in record(false)) {
        let (_, resource, hop) = STREAMS[stream];
        let [ours, theirs] = [Blocks::One, Blocks::Sized].map(|blocks| encode(schema(stream), &sent, blocks).unwrap());
        for bytes in [&ours, &theirs] {
            let record = Record::from_avro(resource, hop, bytes).unwrap();
            prop_assert_eq!(&json!(record), &sent);
            prop_assert_eq!(&record.into_avro(hop).unwrap(), &ours);
        }
    }

    #[test]
    fn json_survives_both_streams((stream, sent) in record(true)) {
        let record = Record::from_json(STREAMS[stream].1, sent.to_string().as_bytes()).unwrap();
        let post_request = stream & !1;
        let posted = carried(&record, post_request);
        for arrived in [carried(&posted, post_request + 1), carried(&record, post_request + 1), posted] {
            prop_assert!(survives(&sent, &json!(arrived)), "{}", json!(arrived));
        }
    }

    #[test]
    fn damage_gives_an_error_or_a_record_in_memory_bounded_by_the_message(
        (stream, sent) in record(false),
        blocks in select(&[Blocks::One, Blocks::Sized][..]),
        damage in damage(),
        cut: Index,
    ) {
        let (_, resource, hop) = STREAMS[stream];
        let sound = encode(schema(stream), &sent, blocks).unwrap();
        prop_assert!(Record::from_avro(resource, hop, &sound[..cut.index(sound.len())]).is_err());
        prop_assert!(Record::from_avro(resource, hop, &[&sound[..], &[0]].concat()).is_err());
        let bytes = damaged(sound, &damage);
        let peak = allocation_counter::measure(|| drop(Record::from_avro(resource, hop, &bytes))).bytes_max;
        prop_assert!(peak <= 4_096 + 100 * bytes.len() as u64, "{peak} bytes for {}", bytes.len());
        shelfstream_parsers::avro::check(&[vec![stream as u8], bytes].concat());
    }
}
