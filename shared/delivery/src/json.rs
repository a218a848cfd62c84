//! JSON in and out, with errors that say where.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_path_to_error::{Path, Segment};

use crate::Fault;

/// Why a document cannot be read.
#[derive(Debug)]
pub struct Unreadable {
    /// The place and the kind of mistake. It quotes no value, and so may be logged.
    pub summary: String,
    /// The parser's own words, which can quote one.
    pub detail: String,
}

/// Parses a whole document.
pub fn read<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Unreadable> {
    let bytes = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes);
    let plain = match serde_json::from_slice(bytes) {
        Ok(value) => return Ok(value),
        Err(error) => error,
    };
    // Tracking the path is slow, so only a document that has failed is read that way.
    let mut again = serde_json::Deserializer::from_slice(bytes);
    Err(match serde_path_to_error::deserialize::<_, T>(&mut again) {
        Err(error) if error.inner().is_data() && error.path().iter().len() > 0 => Unreadable {
            summary: format!(
                "{}: {}",
                path_without_data(error.path()),
                without_values(error.inner())
            ),
            detail: error.to_string(),
        },
        _ => Unreadable {
            summary: without_values(&plain),
            detail: plain.to_string(),
        },
    })
}

/// The same, for an error that is not logged. It names the path, line and column, and can quote a value.
pub fn parse<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, String> {
    read(bytes).map_err(|error| error.detail)
}

/// Parses the event that a function was invoked with.
pub fn event<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Fault> {
    read(text.as_bytes()).map_err(|Unreadable { summary, detail }| {
        Fault::bad_input(format_args!("the event cannot be read: {summary}")).with_detail(detail)
    })
}

/// Whether a key looks like a field's name. Any other, such as a barcode or an address, is taken for data.
fn is_field_name(key: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphabetic() || c == '_' || c == '-';
    key.len() <= 40 && key.chars().all(allowed)
}

/// `loans.31234000567[2].due` becomes `loans.?[2].due`.
fn path_without_data(path: &Path) -> String {
    let mut text = String::new();
    for segment in path {
        text += &match segment {
            Segment::Seq { index } => format!("[{index}]"),
            Segment::Map { key } | Segment::Enum { variant: key } if is_field_name(key) => {
                format!(".{key}")
            }
            _ => ".?".into(),
        };
    }
    text.trim_start_matches('.').into()
}

/// `invalid type: string "Jane", expected u8 at line 1 column 9` becomes `invalid type, expected u8 at line 1 column 9`.
fn without_values(error: &serde_json::Error) -> String {
    const QUOTING: [&str; 5] = [
        "invalid type",
        "invalid value",
        "invalid length",
        "unknown variant",
        "unknown field",
    ];
    let whole = error.to_string();
    // Mistakes of syntax have fixed words, and a missing or repeated field is one that we named.
    if !error.is_data()
        || whole.starts_with("missing field")
        || whole.starts_with("duplicate field")
    {
        return whole;
    }
    let place = format!(" at line {} column {}", error.line(), error.column());
    let words = whole.strip_suffix(&place).unwrap_or(&whole);
    let kind = QUOTING.into_iter().find(|kind| words.starts_with(kind));
    // Serde ends with what it expected, unless it expected nothing: "unknown field `x`, there are no fields".
    let parts = words
        .rsplit_once(", expected ")
        .filter(|(_, expected)| !expected.contains(", there are no "));
    match (kind, parts) {
        (Some(_), Some((found, _))) if names_an_unknown_field(found) => whole.clone(),
        (Some(kind), Some((_, expected))) => format!("{kind}, expected {expected}{place}"),
        _ => format!("{}{place}", kind.unwrap_or("invalid value")),
    }
}

fn names_an_unknown_field(words: &str) -> bool {
    let name = words
        .strip_prefix("unknown field `")
        .and_then(|rest| rest.strip_suffix('`'));
    name.is_some_and(is_field_name)
}

/// Writes a value as JSON text.
pub fn text(value: &impl Serialize) -> Result<String, Fault> {
    serde_json::to_string(value).map_err(unwritable)
}

/// Writes a value as a JSON tree.
pub fn value(value: &impl Serialize) -> Result<Value, Fault> {
    serde_json::to_value(value).map_err(unwritable)
}

fn unwritable(error: serde_json::Error) -> Fault {
    Fault::misconfigured(format_args!("a value cannot be written as JSON: {error}"))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn errors_say_where() {
        let read =
            |text: &str| parse::<BTreeMap<String, Vec<u8>>>(text.as_bytes()).map(|map| map.len());
        assert_eq!(read("\u{feff}{\"a\":[1]}"), Ok(1));
        assert_eq!(
            read("{\"a\":[1,true]}").unwrap_err(),
            "a[1]: invalid type: boolean `true`, expected u8 at line 1 column 12"
        );
        assert_eq!(
            read("{}\nx").unwrap_err(),
            "trailing characters at line 2 column 1"
        );
    }
}
