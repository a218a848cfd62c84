//! Queries in which a user's text stays text.

use url::form_urlencoded::byte_serialize;

/// As many as mod-circulation puts in a query.
pub(crate) const MAX_TERMS: usize = 50;
/// Modules take a request line of 4,096 bytes.
const MAX_ENCODED_BYTES: usize = 3_000;

/// Matches records whose `field` is any of `terms`.
pub(super) fn any_of(field: &str, terms: &[String]) -> String {
    format!(
        "{field}==({})",
        terms
            .iter()
            .map(|term| quoted(term))
            .collect::<Vec<_>>()
            .join(" or ")
    )
}

/// Splits `terms` into chunks that each fit in a request.
pub(super) fn chunks(terms: &[String]) -> Vec<&[String]> {
    let mut chunks = Vec::new();
    let mut start = 0;
    let mut bytes = 0;
    for (at, term) in terms.iter().enumerate() {
        let size = byte_serialize(quoted(term).as_bytes())
            .map(str::len)
            .sum::<usize>()
            + " or ".len();
        if at > start && (at - start == MAX_TERMS || bytes + size > MAX_ENCODED_BYTES) {
            chunks.push(&terms[start..at]);
            start = at;
            bytes = 0;
        }
        bytes += size;
    }
    chunks.extend(Some(&terms[start..]).filter(|rest| !rest.is_empty()));
    chunks
}

fn quoted(term: &str) -> String {
    let escaped = term
        .chars()
        .flat_map(|c| "*?^\"\\".contains(c).then_some('\\').into_iter().chain([c]));
    format!("\"{}\"", escaped.collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_and_quotes_are_escaped() {
        assert_eq!(
            any_of("barcode", &["a*?^".into(), r#"" or \"#.into()]),
            r#"barcode==("a\*\?\^" or "\" or \\")"#
        );
    }

    #[test]
    fn chunks_are_bounded_by_count_and_by_length() {
        let sizes = |term: &str, n| {
            chunks(&vec![term.to_owned(); n])
                .iter()
                .map(|chunk| chunk.len())
                .collect::<Vec<_>>()
        };
        assert_eq!(sizes("a", 101), [50, 50, 1]);
        assert_eq!(sizes(&"^".repeat(100), 9), [4, 4, 1]);
        assert!(sizes("a", 0).is_empty());
    }
}
