//! Paths in the dialect of Jayway JsonPath. It is not RFC 9535: above all, a filter on an object tests the object
//! itself, which is how specs write conditions.

mod find;
mod parse;

use serde_json::Value;

pub(crate) use find::Found;

/// A compiled path: the segments after `$`.
#[derive(Debug)]
pub(crate) struct Path(Vec<Segment>);

#[derive(Debug)]
enum Segment {
    Child(Child),
    Wildcard,
    Filter(Condition),
}

/// A segment that leads to at most one value.
#[derive(Debug)]
enum Child {
    Name(String),
    /// Counted from the end when negative.
    Index(i64),
}

/// Chains of `&&` and `||` are lists, so that only parentheses add depth.
#[derive(Debug)]
enum Condition {
    Any(Vec<Condition>),
    All(Vec<Condition>),
    Equal {
        left: Operand,
        right: Operand,
        expected: bool,
    },
    Empty {
        operand: Operand,
        expected: bool,
    },
}

#[derive(Debug)]
enum Operand {
    Constant(Value),
    /// A path from `@`, the value under test.
    Candidate(Vec<Child>),
    /// A path from `$`.
    Scope(Vec<Child>),
}

/// Whether a string in a spec is meant as a path. `$5` and `US$` are plain text.
///
/// A path behind Proteus flags (`[R,E]$.a`) counts, so that it is refused instead of being copied to the output.
pub(crate) fn is_path(text: &str) -> bool {
    let is_flag = |c: char| c.is_ascii_alphabetic() || c == ',' || c == ' ';
    let after_flags = text
        .strip_prefix('[')
        .and_then(|rest| rest.trim_start_matches(is_flag).strip_prefix(']'));
    let path = after_flags.map_or(text, str::trim_start);
    path == "$" || path.starts_with("$.") || path.starts_with("$[")
}
