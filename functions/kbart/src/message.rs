//! Line messages: ABES's JSON, with three members of ours that its reader ignores.

use serde_json::{Map, Value};
use shelfstream_delivery::{Fault, json};

use crate::file::{MAX_LINE_BYTES, MAX_ROWS};
use crate::line::{Column, Line};

/// A line that is within the limit in Windows-1252 can be three times as long in UTF-8.
const MAX_TEXT_BYTES: usize = 3 * MAX_LINE_BYTES + 100;

pub(crate) struct LineMessage {
    /// The run that it belongs to. ABES's messages name none.
    pub run: Option<String>,
    /// Its place among the data rows, from 0.
    pub index: usize,
    pub total: usize,
    pub line: Line,
}

impl LineMessage {
    /// Empty, which is no run's id, if it names none that could exist.
    pub fn run_id(&self) -> &str {
        self.run
            .as_deref()
            .filter(|id| id.len() < 100)
            .unwrap_or_default()
    }

    pub fn encode(self) -> String {
        let cells = Column::NAMES
            .into_iter()
            .zip(self.line.cells.map(Value::from));
        let others = [
            ("nbCurrentLines", self.index.into()),
            ("nbLinesTotal", self.total.into()),
            ("bestPpn", self.line.ppn.into()),
            ("run", self.run.into()),
            ("fileLine", self.line.number.into()),
            ("datePadding", self.line.padding.to_vec().into()),
        ];
        cells.chain(others).collect::<Value>().to_string()
    }

    /// Older producers put the two counters in headers, which `header` looks up.
    pub fn decode(data: &[u8], header: impl Fn(&str) -> Option<usize>) -> Result<Self, Fault> {
        let mut members: Map<String, Value> = json::parse(data).map_err(|error| {
            Fault::bad_input("the message is not a JSON object").with_detail(error)
        })?;
        let number = |name: &str| usize::try_from(members.get(name)?.as_u64()?).ok();
        let counter = |name| header(name).or_else(|| number(name));
        let (index, total) = counter("nbCurrentLines")
            .zip(counter("nbLinesTotal"))
            .filter(|(index, total)| index < total && *total <= MAX_ROWS)
            .ok_or_else(|| {
                Fault::bad_input(format_args!(
                    "nbCurrentLines must be below nbLinesTotal, and that at most {MAX_ROWS}"
                ))
            })?;
        let mut line = Line {
            number: number("fileLine").unwrap_or(index + 2),
            ..Line::default()
        };
        line.padding = members
            .remove("datePadding")
            .and_then(|list| serde_json::from_value(list).ok())
            .unwrap_or_default();
        let mut text = |name: &str| match members.remove(name) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::String(text)) => Ok(Some(text)),
            Some(Value::Number(number)) => Ok(Some(number.to_string())),
            Some(_) => Err(Fault::bad_input(format_args!("{name} is not text"))),
        };
        for (cell, name) in line.cells.iter_mut().zip(Column::NAMES) {
            *cell = text(name)?;
        }
        line.ppn = text("bestPpn")?;
        if line.weight() + line.ppn.as_ref().map_or(0, String::len) > MAX_TEXT_BYTES {
            return Err(Fault::bad_input(format_args!(
                "the line is over the limit of {MAX_LINE_BYTES} characters"
            )));
        }
        Ok(Self {
            run: text("run")?,
            index,
            total,
            line,
        })
    }
}
