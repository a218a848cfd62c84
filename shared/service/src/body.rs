//! Reading a request's JSON.

use http::StatusCode;
use serde::Deserialize;
use shelfstream_delivery::json;

/// Far deeper than any record or specification, and far shallower than a stack.
pub const MAX_DEPTH: usize = 100;

/// Parses a body, or gives the status and the words to refuse it with.
pub fn parse<'a, T: Deserialize<'a>>(
    body: &'a [u8],
    max_bytes: usize,
) -> Result<T, (StatusCode, String)> {
    if body.len() > max_bytes {
        return Err((
            StatusCode::PAYLOAD_TOO_LARGE,
            format!(
                "The body is {} bytes, and the limit is {max_bytes}.",
                body.len()
            ),
        ));
    }
    if depth(body) > MAX_DEPTH {
        return Err((
            StatusCode::BAD_REQUEST,
            format!("The body is nested more than {MAX_DEPTH} levels deep."),
        ));
    }
    json::parse(body).map_err(|error| {
        (
            StatusCode::BAD_REQUEST,
            format!("The body is not the expected JSON: {}", abridged(error)),
        )
    })
}

/// The parser quotes a whole value, which once escaped can be more than a reply holds. The place is at either end.
fn abridged(mut error: String) -> String {
    const KEPT_BYTES: usize = 500;
    if error.len() > 3 * KEPT_BYTES {
        let middle = error.floor_char_boundary(KEPT_BYTES)
            ..error.floor_char_boundary(error.len() - KEPT_BYTES);
        error.replace_range(middle, "…");
    }
    error
}

/// The parser has a limit of its own, but not for the parts that it skips.
fn depth(json: &[u8]) -> usize {
    let mut depth = 0_usize;
    let mut deepest = 0;
    let mut in_string = false;
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => drop(bytes.next()),
            (b'[' | b'{', false) => {
                depth += 1;
                deepest = deepest.max(depth);
            }
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    use serde::de::IgnoredAny;

    use super::*;

    #[test]
    fn brackets_in_strings_are_not_nesting() {
        assert_eq!(depth(br#"[{"a":"[[\"[[","b":[1]},[]]"#), 3);
    }

    #[test]
    fn limits_are_named() {
        let refusal = |body: &str, limit| parse::<IgnoredAny>(body.as_bytes(), limit).unwrap_err();
        assert_eq!(
            refusal("[1]", 2),
            (
                StatusCode::PAYLOAD_TOO_LARGE,
                "The body is 3 bytes, and the limit is 2.".into()
            )
        );
        assert!(
            refusal(&("[".repeat(101) + &"]".repeat(101)), 999)
                .1
                .contains("more than 100 levels")
        );
        assert!(refusal("[1,", 9).1.contains("line 1 column 3"));
    }
}
