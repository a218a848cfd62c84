//! What a line's URL says: its DOI, and its host.

use crate::line::{Column, Line};
use crate::pattern;
use crate::sudoc::Record;

/// From `10.` to the end of the cell, in the URL or else the title's id.
pub(super) fn doi(line: &Line) -> Option<&str> {
    [Column::Url, Column::TitleId]
        .into_iter()
        .find_map(|column| Some(pattern!(r"10\..{2,}").find(&line[column])?.as_str()))
}

/// The host as `java.net.URI` gives it. The `url` crate would accept more, and change the case.
pub(super) fn host(url: &str) -> Option<&str> {
    let illegal = |c: char| c.is_whitespace() || c.is_control() || "\"<>\\^{}|`".contains(c);
    let escaped = |rest: &str| {
        rest.as_bytes()
            .get(..2)
            .is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
    };
    if url.contains(illegal) || !url.split('%').skip(1).all(escaped) {
        return None;
    }
    let shape = pattern!(
        r"^(?:[A-Za-z][A-Za-z0-9+.-]*:)?//(?:[^/?#@\[\]]*@)?(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9.-]+)(?::[0-9]*)?(?:/[^?#\[\]]*)?(?:\?[^#]*)?(?:#[^#]*)?$"
    );
    let host = shape.captures(url)?.get(1)?.as_str();
    let labels: Vec<&str> = host.strip_suffix('.').unwrap_or(host).split('.').collect();
    let is_name = labels
        .iter()
        .all(|label| !label.is_empty() && !label.starts_with('-') && !label.ends_with('-'))
        && (labels.len() == 1
            || labels[labels.len() - 1].starts_with(|c: char| c.is_ascii_alphabetic()));
    (is_name || host.starts_with('[') || host.parse::<std::net::Ipv4Addr>().is_ok()).then_some(host)
}

/// Whether the record links to `host`. A field with `$5` is one library's own link.
pub(super) fn links_to(record: &Record, host: &str) -> bool {
    let shared = record
        .fields("856")
        .chain(record.fields("859"))
        .filter(|field| field.values("5").next().is_none());
    shared
        .flat_map(|field| field.values("u"))
        .any(|link| link.contains(host))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_follow_javas_rules() {
        assert_eq!(
            host("https://me@WWW.Example.org:8080/été?a[]=1#b"),
            Some("WWW.Example.org")
        );
        assert_eq!(host("http://192.0.2.1/%C3%A9"), Some("192.0.2.1"));
        let bad = "|www.x.org/a|http://a_b.org|http://é.org|http://x.org/a b|http://x.org/%zz|http://x.org/[1]|\
                   http://x.org/#a#b|http:///a|http://x.org:port/|http://x.1/|http://-x.org/";
        for url in bad.split('|') {
            assert_eq!(host(url), None, "{url}");
        }
    }
}
