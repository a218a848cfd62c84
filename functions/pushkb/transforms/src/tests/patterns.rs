//! `regex_replace` follows Java where it can, and is refused where it cannot.

use serde_json::json;

use super::{check, check_refused, regex_replace};

/// Checks rows of `(text, pattern, replacement, expected)`.
fn check_replaced(table: &[(&str, &str, &str, &str)]) {
    for (text, pattern, replacement, expected) in table {
        check(
            &json!(text),
            json!([[regex_replace("$", pattern, replacement), expected]]),
        );
    }
}

#[test]
fn every_match_is_replaced() {
    check_replaced(&[
        ("a b  c", r"\s+", "_", "a_b_c"),
        ("abc", "x", "_", "abc"),
        ("aaa", "^a", "", "aa"),
        ("abc", "$", "!", "abc!"),
        ("<a><b>", "<.+?>", "x", "xx"),
        ("abc", "b*", "-", "-a--c-"),
        ("é€", "", "-", "-é-€-"),
        ("aéa", r"\B", "-", "aéa"),
    ]);
    check(
        &json!({}),
        json!([
            [regex_replace(101, "1", "2"), "202"],
            [regex_replace("$.missing", "", "x"), null]
        ]),
    );
}

#[test]
fn replacements_use_java_syntax() {
    check_replaced(&[
        ("2024-05", r"(\d+)-(\d+)", "$2/$1", "05/2024"),
        ("ab", "(a)", "$1x", "axb"),
        ("ab", "(a)", "$10", "a0b"),
        ("abcdefghij", "(.)(.)(.)(.)(.)(.)(.)(.)(.)(.)", "$10", "j"),
        ("ab", "a", "[$0]", "[a]b"),
        ("ab", "(?<first>a)", "${first}${first}", "aab"),
        ("b", "(a)?b", "<$1>", "<>"),
        ("5", r"(\d)", r"\$$1\\\n", r"$5\n"),
    ]);
}

#[test]
fn patterns_mean_what_they_mean_in_java() {
    check_replaced(&[
        ("1٢", r"\d", "_", "_٢"),
        ("1٢", r"\D", "_", "1_"),
        ("aé-", r"[\w-]", "_", "_é_"),
        ("aé", r"\W", "_", "a_"),
        (" \u{a0}", r"\s", "_", "_\u{a0}"),
        (" \u{a0}", r"[^\S]", "_", "_\u{a0}"),
        ("a\n\u{2028}", r"\v", "_", "a__"),
        ("cat cats", r"\bcat\b", "_", "_ cats"),
        ("aé", r"\p{Alpha}+", "_", "_é"),
        ("aé", r"\P{Alpha}", "_", "a_"),
        ("aé1", r"\p{L}+", "_", "_1"),
        ("AAé", r"\x{41}+|\u00e9", "_", "__"),
        ("<a>/", r"\<|\>|\/", "_", "_a__"),
        ("a:z", "[[:alpha:]]", "_", "__z"),
        ("a~b", "[a~~b]", "_", "___"),
        ("]*+a", "[]*+]", "_", "___a"),
        ("abc", "[a-c&&[^b]]", "_", "_b_"),
        ("+-bA]", "[+-[b]]", "_", "___A]"),
        (".-1A]", r"[.-\d]", "_", "___A]"),
        ("++a", r"\++", "_", "_a"),
        ("a\r\n", ".", "_", "_\r\n"),
        ("A\nb", "(?is)a.(?-i:b)", "_", "_"),
        ("a\r\nb", "(?m)$", "_", "a_\r\nb_"),
    ]);
}

#[test]
fn java_features_that_the_engine_lacks_are_refused() {
    for (pattern, cause) in [
        ("a(?=b)", "look-ahead or look-behind is not supported"),
        ("(?<!a)b", "look-ahead or look-behind is not supported"),
        (r"(a)\1", "a backreference is not supported"),
        (r"(?<a>.)\k<a>", "a backreference is not supported"),
        ("(?>a)", "an atomic group is not supported"),
        ("a*+", "a possessive quantifier is not supported"),
        ("[a]{2}+", "a possessive quantifier is not supported"),
        (r"\Qa\E", r"the escape `\Q` is not supported"),
        (r"a\Z", r"the escape `\Z` is not supported"),
        ("(?iU)a", "the flag `U` is not supported"),
        ("[+--]", "`--` in a character class is not supported"),
        (
            r"\p{javaLowerCase}",
            "invalid pattern: Unicode property not found",
        ),
        ("(a", "invalid pattern: unclosed group"),
        ("a\\", "invalid pattern: it ends in a backslash"),
        ("$.pattern", "a pattern is fixed text"),
    ] {
        check_refused(
            &regex_replace("$", pattern, ""),
            &format!("at /pattern: {cause}"),
        );
    }
}

#[test]
fn replacements_that_java_would_throw_on_are_refused() {
    for (replacement, cause) in [
        ("$2", "the pattern has no group 2"),
        ("${b}", "the pattern has no group named `b`"),
        ("${a", "`${` is never closed"),
        ("US$", "`$` must be followed by a group number"),
        ("$.path", "`$` must be followed by a group number"),
        ("a\\", "the replacement ends in a backslash"),
    ] {
        check_refused(
            &regex_replace("$", "(?<a>.)", replacement),
            &format!("at /replacement: {cause}"),
        );
    }
}
