//! The text form of values, and the operations on text that need no pattern.

use std::borrow::Cow;
use std::fmt::{self, Write};

use serde_json::Value;

use crate::budget::Budget;
use crate::error::Exceeded;

/// The text form of a value: a string as it is, an object as Java prints a map, anything else as compact JSON.
pub(crate) fn of<'a>(value: &'a Value, budget: &mut Budget) -> Result<Cow<'a, str>, Exceeded> {
    budget.read(value)?;
    if let Value::String(text) = value {
        return Ok(Cow::Borrowed(text));
    }
    let mut out = PaidText {
        text: String::new(),
        budget,
    };
    write_value(value, &mut out).map_err(|fmt::Error| Exceeded::Bytes)?;
    Ok(Cow::Owned(out.text))
}

/// A paid-for copy.
pub(crate) fn copy(text: &str, budget: &mut Budget) -> Result<String, Exceeded> {
    budget.spend_on_string(text.len())?;
    Ok(text.to_owned())
}

/// Appends to `out`, paying first so that an oversized text is never built.
pub(crate) fn append(out: &mut String, text: &str, budget: &mut Budget) -> Result<(), Exceeded> {
    budget.spend_bytes(text.len())?;
    out.push_str(text);
    Ok(())
}

/// The text forms of `values` with `delimiter` between them.
pub(crate) fn join(
    values: &[Cow<'_, Value>],
    delimiter: &str,
    budget: &mut Budget,
) -> Result<String, Exceeded> {
    let mut joined = copy("", budget)?;
    for (index, value) in values.iter().enumerate() {
        if index > 0 {
            append(&mut joined, delimiter, budget)?;
        }
        append(&mut joined, &of(value, budget)?, budget)?;
    }
    Ok(joined)
}

/// Lower-cases and turns each run of white space into `_`.
///
/// Hyphens and capitals do not split words (`ZDB-ID` gives `zdb-id`). FOLIO's own GOKb harvest names identifier
/// namespaces this way, and a tenant that moves from harvest to push should keep the same ones.
pub(crate) fn lower_snake(text: &str, budget: &mut Budget) -> Result<String, Exceeded> {
    budget.spend_on_string(text.len())?;
    let mut snake = String::with_capacity(text.len());
    let mut after_space = false;
    for c in text.to_lowercase().chars() {
        if !c.is_whitespace() {
            snake.push(c);
        } else if !after_space {
            snake.push('_');
        }
        after_space = c.is_whitespace();
    }
    Ok(snake)
}

fn write_value(value: &Value, out: &mut PaidText<'_>) -> fmt::Result {
    match value {
        Value::String(text) => out.write_str(text),
        Value::Object(fields) => {
            out.write_char('{')?;
            for (index, (key, field)) in fields.iter().enumerate() {
                write!(out, "{}{key}=", if index > 0 { ", " } else { "" })?;
                write_value(field, out)?;
            }
            out.write_char('}')
        }
        _ => write!(out, "{value}"),
    }
}

/// Lets the JSON writer, whose escapes can multiply the size of a string, write against the budget.
struct PaidText<'a> {
    text: String,
    budget: &'a mut Budget,
}

impl Write for PaidText<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        append(&mut self.text, text, self.budget).map_err(|_| fmt::Error)
    }
}
