//! Paths and patterns made of random pieces. The seed is fixed, so a failure repeats.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::json;

use super::regex_replace;
use crate::Spec;
use crate::budget::Budget;
use crate::path::Path;

const PATH_PIECES: &[&str] = &[
    "$",
    "@",
    ".",
    ".a",
    ".é",
    "[",
    "]",
    "[0]",
    "[-1]",
    "[*]",
    "[?(",
    ")]",
    "[?(@.a == 1)]",
    "[?(@ ",
    "(",
    ")",
    "'",
    "\"",
    "\\",
    "'x'",
    "==",
    "!=",
    "&&",
    "||",
    " ",
    "empty ",
    "true",
    "null",
    "1",
    "-",
    "e",
    ":",
    ",",
];

const PATTERN_PIECES: &[&str] = &[
    "a", "é", ".", "*", "+", "?", "|", "(", ")", "(?", "(a|)", "[", "]", "^", "$", "{", "}", "-",
    "\\", r"\b", r"\B", r"\W", r"\p", r"\x", "1", "$0",
];

fn text(pieces: &'static [&str], most: usize) -> impl Strategy<Value = String> {
    let piece = prop_oneof![15 => select(pieces).prop_map(str::to_owned), 1 => any::<char>().prop_map(String::from)];
    prop::collection::vec(piece, 0..=most).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn path_parsing_never_panics(start in select(&["", "$", "$[?(", "$[?(@.a"][..]), rest in text(PATH_PIECES, 8)) {
        let path = format!("{start}{rest}");
        let input = json!({"a": [1, {"a": 1}, []]});
        match Path::parse(&path) {
            Ok(path) => prop_assert!(path.find(&input, &mut Budget::default()).is_ok()),
            Err(error) => prop_assert!((1..=path.chars().count() + 1).contains(&error.column)),
        }
    }

    #[test]
    fn any_name_can_be_quoted(name in text(PATH_PIECES, 8)) {
        let path = format!("$['{}']", name.replace('\\', r"\\").replace('\'', r"\'"));
        prop_assert_eq!(Spec::compile(&json!(path))?.apply(&json!({name: 1}))?, json!(1));
    }

    #[test]
    fn replacing_each_match_by_itself_changes_nothing(pattern in text(PATTERN_PIECES, 5)) {
        let subject = json!("aé€ a1\r\n😀");
        match Spec::compile(&regex_replace("$", &pattern, "$0")) {
            Ok(spec) => prop_assert_eq!(spec.apply(&subject)?, subject),
            Err(error) => prop_assert!(error.to_string().starts_with("invalid spec at /pattern: ")),
        }
    }
}
