//! The text of SAM's `parameter_overrides`, as its `samcli/cli/types.py` reads it.

use std::sync::LazyLock;

use anyhow::{Result, ensure};
use regex::Regex;

/// The long form and the short one. SAM takes whichever is the first to match anywhere in the text.
static FORMS: LazyLock<[Regex; 2]> = LazyLock::new(|| {
    let key = r#"([A-Za-z0-9"']+)"#;
    let value = r#"("(?:\\.|[^"\\]+)*"|'(?:\\.|[^'\\]+)*'|(?:\\.|[^ "\\]+)+)"#;
    [
        format!("ParameterKey={key},ParameterValue={value}"),
        format!(" {key}={value}"),
    ]
    .map(|form| Regex::new(&form).expect("the pattern is valid"))
});

/// One parameter in a text.
pub struct Pair {
    pub name: String,
    pub value: String,
    /// Its own part of the text.
    pub text: String,
}

/// The parameters that SAM would find in a text.
pub fn read(text: &str) -> Vec<Pair> {
    let text = format!(" {}", text.trim());
    let pairs = |form: &Regex| -> Vec<Pair> {
        let pair = |(whole, [name, value]): (&str, [&str; 2])| Pair {
            name: unquote(name),
            value: unquote(value),
            text: whole.trim_start().into(),
        };
        form.captures_iter(&text)
            .map(|found| pair(found.extract()))
            .collect()
    };
    FORMS
        .iter()
        .map(pairs)
        .find(|pairs| !pairs.is_empty())
        .unwrap_or_default()
}

/// SAM does this to every value, also to those of a table.
pub fn unquote(text: &str) -> String {
    let inside = ['"', '\'']
        .into_iter()
        .find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote));
    inside
        .unwrap_or(text)
        .replace("\\ ", " ")
        .replace("\\\"", "\"")
        .replace("\\'", "'")
}

/// A text from which SAM reads exactly this value. Without quotes it would cut one at a space, and refuse an empty one.
pub fn write(name: &str, value: &str) -> Result<String> {
    let bare =
        !value.is_empty() && !value.contains(|c: char| c.is_whitespace() || "\"'\\".contains(c));
    let text = if bare {
        format!("{name}={value}")
    } else {
        format!("{name}=\"{}\"", value.replace('"', "\\\""))
    };
    let survives = matches!(&read(&text)[..], [pair] if pair.name == name && pair.value == value);
    ensure!(
        survives && !value.contains(char::is_control),
        "SAM cannot be given {value:?} as {name}"
    );
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values(text: &str) -> Vec<String> {
        read(text)
            .into_iter()
            .map(|pair| format!("{}:{}", pair.name, pair.value))
            .collect()
    }

    #[test]
    fn both_forms_are_read_with_sams_own_quirks() {
        assert_eq!(
            values(r#"A="rate(5 minutes)" B="" C='x y' D=a\ b E="\"""#),
            ["A:rate(5 minutes)", "B:", "C:x y", "D:a b", "E:\""]
        );
        assert_eq!(values("ParameterKey=A,ParameterValue=1,2 B=3"), ["A:1,2"]);
        assert_eq!(values("A=rate(5 minutes) B="), ["A:rate(5"]);
    }

    #[test]
    fn a_value_is_written_so_that_it_survives_or_not_at_all() {
        for value in [
            "",
            "a, b",
            "o'brien@example.org",
            "'a'",
            "\"",
            "a=b c=d",
            "https://a.example/#x,y",
            "é",
            "a\\b",
        ] {
            assert_eq!(values(&write("A", value).unwrap()), [format!("A:{value}")]);
        }
        for value in ["a\\", "a\\ b", "a\nb", "ParameterKey=B,ParameterValue=c"] {
            assert!(write("A", value).is_err(), "{value}");
        }
    }
}
