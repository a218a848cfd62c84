//! JSON in and out, with errors that say where.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Fault;

/// Parses a whole document. The error names the path, line and column, and can quote a value.
pub fn parse<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, String> {
    let bytes = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes);
    // Tracking the path is slow, so only a document that has failed is read that way.
    serde_json::from_slice(bytes).map_err(|plain| {
        match serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_slice(
            bytes,
        )) {
            Err(error) if error.inner().is_data() && error.path().iter().len() > 0 => {
                error.to_string()
            }
            _ => plain.to_string(),
        }
    })
}

/// Parses the event that a function was invoked with.
pub fn event<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Fault> {
    parse(text.as_bytes())
        .map_err(|error| Fault::bad_input(format_args!("the event cannot be read: {error}")))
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
