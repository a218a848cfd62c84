//! Title lists with known answers, and a consumer of what the KBART pipeline publishes.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use shelfstream_kbart::line::Column;
use shelfstream_kbart::publisher::avro::{connect_schema, imprime_schema};
use shelfstream_standins::sudoc::{Medium, Record, Sudoc};

/// The provider of the generated titles.
pub const PROVIDER: &str = "DEMO";
/// Its display name.
pub const PROVIDER_NAME: &str = "Presses des essais";
/// Its id.
pub const PROVIDER_ID: i32 = 7;
/// The title that two records describe equally well.
pub const TIED: usize = 999_990;

/// Settings for any of the functions, in a world whose Sudoc is at `http://sudoc`.
pub const SETTINGS: [(&str, &str); 10] = [
    ("UPLOAD_BUCKET", "uploads"),
    ("REPORT_BUCKET", "reports"),
    ("NOTICE_TOPIC", "notices"),
    ("LINE_STREAM", "lines"),
    ("WITH_PPN_STREAM", "WithPpn"),
    ("FROM_PRINT_STREAM", "FromPrint"),
    ("FROM_NOTHING_STREAM", "FromNothing"),
    ("BYPASS_STREAM", "Bypass"),
    ("SUDOC_URL", "http://sudoc/services"),
    ("RECORDS_URL", "http://sudoc"),
];
/// The output streams.
pub const STREAMS: [&str; 4] = ["WithPpn", "FromPrint", "FromNothing", "Bypass"];

/// The electronic record of title `n`, if it has one.
pub fn electronic_ppn(n: usize) -> Option<String> {
    (n % 10 < 8).then(|| format!("1{n:08}"))
}

/// The print record of title `n`, which those that end in 7 or 8 have.
pub fn print_ppn(n: usize) -> String {
    format!("2{n:08}")
}

/// The text of title `n`.
pub fn title(n: usize) -> String {
    format!("Traité des essais {n}")
}

/// The ISBN or ISSN of title `n`.
pub fn identifier(n: usize) -> String {
    if n % 10 == 7 {
        format!("{:04}-{:04}", n / 10_000, n % 10_000)
    } else {
        format!("9782{n:09}")
    }
}

/// Catalogues titles. The last digit says how each is found: 0 to 3 by ISBN and provider, 4 by ISBN and link, 5 by
/// DOI, 6 by title, 7 as a serial through its print record, 8 only in print, and 9 not at all.
pub fn catalogue(sudoc: &Sudoc, titles: impl IntoIterator<Item = usize>) {
    sudoc.add_provider(PROVIDER, PROVIDER_NAME);
    for n in titles {
        let when = |wanted: bool, text: String| if wanted { text } else { String::new() };
        let common = Record {
            title: title(n),
            year: "2021".into(),
            serial: n % 10 == 7,
            ..Record::default()
        };
        let electronic = electronic_ppn(n).map(|ppn| Record {
            ppn,
            identifier: when(n % 10 < 5, identifier(n)),
            doi: when(n % 10 == 5, format!("10.5555/a&b+{n}")),
            distributor: when(n % 10 != 4, PROVIDER_NAME.into()),
            url: format!("https://books.example/{n}"),
            ..common.clone()
        });
        let twin = electronic
            .clone()
            .filter(|_| n == TIED)
            .map(|record| Record {
                ppn: format!("3{n:08}"),
                ..record
            });
        let print = matches!(n % 10, 7 | 8).then(|| Record {
            ppn: print_ppn(n),
            medium: Medium::Print,
            identifier: identifier(n),
            electronic_versions: Vec::from_iter(electronic_ppn(n)),
            ..common
        });
        [electronic, twin, print]
            .into_iter()
            .flatten()
            .for_each(|record| sudoc.put(record));
    }
}

/// A clean KBART file of those titles.
pub fn file(titles: impl IntoIterator<Item = usize>) -> String {
    let row = |n: usize| {
        let cell = |column| match (column, n % 10) {
            (Column::Title, _) => title(n),
            (Column::PrintId, 7 | 8) | (Column::OnlineId, 0..=6 | 9) => identifier(n),
            (Column::Url, _) => format!("https://books.example/{n}"),
            (Column::TitleId, 5) => format!("10.5555/a&b+{n}"),
            (Column::FirstDate, 7) => "1998-03-15".into(),
            (Column::LastDate, 7) => "2019".into(),
            (Column::FirstVolume, 7) => "12-13".into(),
            (Column::Type, 7) => "serial".into(),
            (Column::Type, _) => "monograph".into(),
            (Column::OnlineDate, 0..=6 | 8 | 9) => "2021".into(),
            (Column::Depth, _) => "fulltext".into(),
            (Column::Publisher, _) => PROVIDER_NAME.into(),
            (Column::Access, _) => "P".into(),
            _ => String::new(),
        };
        Column::ALL.map(cell).join("\t") + "\n"
    };
    std::iter::once(Column::NAMES.join("\t") + "\n")
        .chain(titles.into_iter().map(row))
        .collect()
}

/// A stream's keys and payloads as JSON, each with its key as the member `key`.
pub fn decode(stream: &str, records: Vec<(String, Vec<u8>)>) -> Result<Vec<Value>> {
    let (id, schema) = if stream == "FromPrint" {
        (2, imprime_schema())
    } else {
        (1, connect_schema())
    };
    let schema: serde_avro_fast::Schema = schema.to_string().parse()?;
    let line = |(key, data): (String, Vec<u8>)| {
        let datum = data
            .strip_prefix(&[0, 0, 0, 0, id])
            .context("a record is not framed with its schema's id")?;
        let mut line: Value = serde_avro_fast::from_datum_slice(datum, &schema)?;
        line["key"] = key.into();
        Ok(line)
    };
    records.into_iter().map(line).collect()
}

/// A consumer of the output streams, which recognises repeats as the manual says to.
#[derive(Default)]
pub struct Consumer {
    /// Each line once, by stream, file and line number.
    pub lines: BTreeMap<(String, String, u64), Value>,
    /// How many lines came again.
    pub repeats: usize,
}

impl Consumer {
    /// Takes a stream's keys and payloads. A repeat that differs from the first is an error.
    pub fn take(&mut self, stream: &str, records: Vec<(String, Vec<u8>)>) -> Result<()> {
        let number = if stream == "FromPrint" {
            "currentLine"
        } else {
            "CURRENT_LINE"
        };
        for line in decode(stream, records)? {
            let key = line["key"].as_str().unwrap_or_default();
            let file = key.rsplit_once(';').context("a key has no line number")?.0;
            let place = (
                stream.into(),
                file.into(),
                line[number].as_u64().context("a line has no number")?,
            );
            if let Some(first) = self.lines.insert(place, line.clone()) {
                ensure!(
                    first == line,
                    "a repeat in {stream} differs: {first} and {line}"
                );
                self.repeats += 1;
            }
        }
        Ok(())
    }

    /// One file's lines in one stream, in order.
    pub fn of(&self, stream: &str, file: &str) -> Vec<&Value> {
        self.lines
            .iter()
            .filter(|((found, name, _), _)| found == stream && name == file)
            .map(|(_, line)| line)
            .collect()
    }
}
