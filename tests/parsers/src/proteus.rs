//! The paths and patterns of a transform.

use serde_json::{Value, json};
use shelfstream_transforms::Spec;

/// What a spec makes of an input, or why it is refused.
pub fn apply(spec: &Value, input: &Value) -> Result<Value, String> {
    let spec = Spec::compile(spec).map_err(|error| error.to_string())?;
    Ok(spec
        .apply(input)
        .expect("a small input is within the budget"))
}

/// The subject with every match replaced.
pub fn replace(subject: &str, pattern: &str, replacement: &str) -> Result<String, String> {
    let spec = json!({"#type": "regex_replace", "value": "$", "pattern": pattern, "replacement": replacement});
    apply(&spec, &json!(subject)).map(|text| text.as_str().expect("text stays text").to_owned())
}

fn holds(whole: &Value, part: &Value) -> bool {
    match whole {
        _ if whole == part => true,
        Value::Array(items) => items.iter().any(|item| holds(item, part)),
        Value::Object(fields) => fields.values().any(|field| holds(field, part)),
        _ => false,
    }
}

/// A path is refused at a column that it has, or finds parts of the input, and the same ones from a level higher up.
pub fn check_path(input: &[u8]) {
    let rest = String::from_utf8_lossy(input);
    if !rest.starts_with(['.', '[']) {
        return;
    }
    let document = json!({"a": [1, {"a": "1", "b": []}, [2.5, [null]], ""], "b": {"a": true, "é": {}, "b": -1}});
    let found = match apply(&json!(format!("${rest}")), &document) {
        Ok(found) => found,
        Err(error) => {
            let column = error
                .split_once("column ")
                .and_then(|(_, words)| words.split(' ').next()?.parse().ok());
            return assert!(
                column.is_some_and(|column| (1..=rest.chars().count() + 2).contains(&column)),
                "{error}"
            );
        }
    };
    let all_parts = |matches: &Vec<Value>| matches.iter().all(|part| holds(&document, part));
    assert!(
        holds(&document, &found) || found.as_array().is_some_and(all_parts),
        "{found} is invented"
    );
    if !rest.contains('$') && rest.len() < 1_000 {
        assert_eq!(
            apply(&json!(format!("$[0]{rest}")), &json!([document])),
            Ok(found)
        );
    }
}

/// Paths, less their `$`.
pub fn path_seeds() -> Vec<Vec<u8>> {
    let paths = [
        ".a[-1]",
        ".b.*",
        r#"['a'][*]["b\""]"#,
        ".a[?(@.a == 1 && (@.b empty true || @[0] != 2.5e0))].b",
        ".b.[?(@.a != false || $.b['é'] == null)]",
        "..a[0:1,2][?(!@.a.size() =~ 'x')]",
    ];
    paths.map(Into::into).into()
}

/// The input is a pattern, and on a second line a replacement. Putting each match back changes nothing, and neither
/// does a group around the pattern.
pub fn check_pattern(input: &[u8]) {
    const SUBJECT: &str = "Ab é€_1-[a]\r\n😀aa";
    let text = String::from_utf8_lossy(input);
    let (pattern, replacement) = text.split_once('\n').unwrap_or((&text, "<$0>"));
    match replace(SUBJECT, pattern, "$0") {
        Ok(same) => assert_eq!(same, SUBJECT),
        Err(error) => return assert!(error.starts_with("invalid spec at /pattern: "), "{error}"),
    }
    match (
        replace(SUBJECT, pattern, replacement),
        replace(SUBJECT, &format!("(?:{pattern})"), replacement),
    ) {
        (Ok(plain), Ok(grouped)) => assert_eq!(plain, grouped),
        (Err(error), _) => assert!(
            error.starts_with("invalid spec at /replacement: "),
            "{error}"
        ),
        // The group can take it past a limit.
        (Ok(_), Err(error)) => assert!(
            ["at most", "more than", "nested"]
                .iter()
                .any(|words| error.contains(words))
        ),
    }
}

/// Patterns with replacements.
pub fn pattern_seeds() -> Vec<Vec<u8>> {
    let patterns = [
        "(\\d+)-(?<rest>.*?)$\n$2\\$${rest}",
        r"(?im)^\w{1,2}\b|\B\S",
        r"[^]a-c&&[\W:~]]\v?",
        r"\p{Alpha}\P{Digit}|\x{41}\u00e9|\A\z",
        r"(?=a)(?>b)\1a*+",
    ];
    patterns.map(Into::into).into()
}
