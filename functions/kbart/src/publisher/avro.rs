//! The two output records, in Avro behind Confluent's five bytes.

use jiff::civil::Date;
use serde::{Serialize, Serializer};
use serde_avro_fast::Schema;
use serde_avro_fast::ser::SerializerConfig;
use serde_json::{Value, json};
use shelfstream_delivery::Fault;

use crate::line::{Column, Line};
use crate::name::Name;
use crate::pattern;

/// `LigneKbartImprime` declares these as integers, and they are always null there.
const NUMBERED: [Column; 5] = [
    Column::FirstVolume,
    Column::FirstIssue,
    Column::LastVolume,
    Column::LastIssue,
    Column::Volume,
];

fn schema(name: &str, fields: impl IntoIterator<Item = (String, Value)>) -> Value {
    let fields: Vec<Value> = fields
        .into_iter()
        .map(|(name, kind)| json!({"name": name, "type": kind}))
        .collect();
    json!({"type": "record", "name": name, "namespace": "fr.abes", "fields": fields})
}

fn fields<const N: usize>(fields: [(&str, Value); N]) -> impl Iterator<Item = (String, Value)> {
    fields.into_iter().map(|(name, kind)| (name.into(), kind))
}

/// The schema of `LigneKbartConnect`.
pub fn connect_schema() -> Value {
    // Oracle's names stop at 30 characters.
    let cells = Column::NAMES.map(|name| {
        (
            name[..name.len().min(30)].to_uppercase(),
            json!(["null", "string"]),
        )
    });
    let package = fields([
        ("PROVIDER_PACKAGE_PACKAGE", json!("string")),
        (
            "PROVIDER_PACKAGE_DATE_P",
            json!({"type": "int", "logicalType": "date"}),
        ),
        ("PROVIDER_PACKAGE_IDT_PROVIDER", json!("int")),
        ("ID_PROVIDER_PACKAGE", json!("int")),
        ("BEST_PPN", json!(["null", "string"])),
    ]);
    schema(
        "LigneKbartConnect",
        fields([
            ("CURRENT_LINE", json!("int")),
            ("TOTAL_LINES", json!("int")),
        ])
        .chain(cells)
        .chain(package),
    )
}

/// The schema of `LigneKbartImprime`.
pub fn imprime_schema() -> Value {
    let cells = Column::ALL.map(|column| {
        let name = pattern!("_(.)").replace_all(column.name(), |letter: &regex::Captures| {
            letter[1].to_uppercase()
        });
        (
            name.into_owned(),
            json!([
                "null",
                if NUMBERED.contains(&column) {
                    "int"
                } else {
                    "string"
                }
            ]),
        )
    });
    let head = fields([
        ("currentLine", json!("int")),
        ("totalLines", json!("int")),
        ("ppn", json!("string")),
    ]);
    schema("LigneKbartImprime", head.chain(cells))
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Field<'a> {
    Int(i32),
    Text(&'a str),
    Nullable(Option<&'a str>),
    Date(Option<String>),
}

/// Line numbers and totals are at most a million.
fn count<'a>(number: usize) -> Field<'a> {
    Field::Int(i32::try_from(number).unwrap_or(i32::MAX))
}

/// What every `LigneKbartConnect` of a file says.
pub(super) struct Package<'a> {
    pub name: &'a Name,
    pub provider_id: i32,
    pub id: i32,
}

pub(super) fn connect<'a>(
    index: usize,
    total: usize,
    line: &'a Line,
    ppn: Option<&'a str>,
    package: &Package<'a>,
) -> Vec<Field<'a>> {
    let cells = Column::ALL.map(|column| match &line[column] {
        date if Column::DATES.contains(&column) => {
            Field::Date(if pattern!("^[0-9]{4}$").is_match(date) {
                Some(format!(
                    "{date}{}",
                    if column == Column::LastDate {
                        "-12-31"
                    } else {
                        "-01-01"
                    }
                ))
            } else {
                pattern!("^[0-9]{4}-[0-9]{2}-[0-9]{2}$")
                    .is_match(date)
                    .then(|| date.into())
            })
        }
        number if NUMBERED.contains(&column) => Field::Nullable(Some(number)),
        _ => Field::Nullable(line.cells[column as usize].as_deref()),
    });
    let day = package
        .name
        .date
        .duration_since(Date::constant(1970, 1, 1))
        .as_hours()
        / 24;
    let rest = [
        Field::Text(&package.name.package),
        Field::Int(day as i32),
        Field::Int(package.provider_id),
        Field::Int(package.id),
        Field::Nullable(ppn),
    ];
    [count(index), count(total)]
        .into_iter()
        .chain(cells)
        .chain(rest)
        .collect()
}

pub(super) fn imprime<'a>(
    index: usize,
    total: usize,
    line: &'a Line,
    ppn: &'a str,
) -> Vec<Field<'a>> {
    let cell = |column: Column| {
        Field::Nullable(
            line.cells[column as usize]
                .as_deref()
                .filter(|_| !NUMBERED.contains(&column)),
        )
    };
    [count(index), count(total), Field::Text(ppn)]
        .into_iter()
        .chain(Column::ALL.map(cell))
        .collect()
}

pub(super) struct Encoder {
    names: Vec<String>,
    schema: Schema,
}

impl Encoder {
    pub fn new(schema: &Value) -> Result<Self, Fault> {
        let names = schema["fields"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|field| field["name"].as_str());
        Ok(Self {
            names: names.map(Into::into).collect(),
            schema: schema.to_string().parse().map_err(Fault::misconfigured)?,
        })
    }

    pub fn encode(&self, schema_id: u32, fields: &[Field]) -> Result<Vec<u8>, Fault> {
        struct Record<'a>(&'a [String], &'a [Field<'a>]);

        impl Serialize for Record<'_> {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_map(self.0.iter().zip(self.1))
            }
        }

        let frame = [&[0], &schema_id.to_be_bytes()[..]].concat();
        serde_avro_fast::to_datum(
            &Record(&self.names, fields),
            frame,
            &mut SerializerConfig::new(&self.schema),
        )
        .map_err(|error| {
            Fault::misconfigured("a line cannot be written as Avro").with_detail(error)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_are_those_that_abes_reads() {
        let mut line = Line::default();
        line.cells[0] = Some("T".into());
        let name = Name::parse("P_Z_K_2024-01-01.tsv", true).unwrap();
        let mut fields = connect(
            0,
            1,
            &line,
            Some("155212915"),
            &Package {
                name: &name,
                provider_id: 7,
                id: 300,
            },
        );
        for column in NUMBERED {
            let field = std::mem::replace(&mut fields[2 + column as usize], Field::Nullable(None));
            assert!(matches!(field, Field::Nullable(Some(""))));
        }
        let expected = [
            b"\0\0\0\0\x01\0\x02\x02\x02T",
            &[0; 24][..],
            b"\x06Z_K\x96\xb4\x02\x0e\xd8\x04\x02\x12155212915",
        ];
        assert_eq!(
            Encoder::new(&connect_schema())
                .unwrap()
                .encode(1, &fields)
                .unwrap(),
            expected.concat()
        );
    }
}
