//! `Link` headers, which carry a resource's types, its archival group and its workflows.

use std::sync::LazyLock;

use http::HeaderMap;
use http::header::LINK;
use regex::Regex;

const PARAMETER: &str = r#"\s*;\s*([\w*-]+)\s*=\s*(?:"([^"]*)"|([^;,\s]*))"#;
static ONE_PARAMETER: LazyLock<Regex> = LazyLock::new(|| Regex::new(PARAMETER).expect("a valid pattern"));
static ONE_LINK: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(&format!("<([^>]*)>((?:{PARAMETER})*)")).expect("a valid pattern"));

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Links {
    pub types: Vec<String>,
    pub archival_group: Option<String>,
    pub workflows: Vec<String>,
}

impl Links {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut links = Self::default();
        for header in headers.get_all(LINK) {
            for link in ONE_LINK.captures_iter(&String::from_utf8_lossy(header.as_bytes())) {
                let parameter = |name: &str| {
                    let found = ONE_PARAMETER.captures_iter(&link[2]).find(|one| one[1].eq_ignore_ascii_case(name))?;
                    Some(found.get(2).or(found.get(3))?.as_str().to_owned())
                };
                for relation in parameter("rel").unwrap_or_default().split_whitespace() {
                    match relation {
                        "type" => links.types.push(link[1].into()),
                        "archival-group" => links.archival_group = Some(link[1].into()),
                        "workflow" => links.workflows.extend(parameter("type")),
                        _ => {}
                    }
                }
            }
        }
        links
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_and_semicolons_inside_a_link_do_not_end_it() {
        let mut headers = HeaderMap::new();
        headers.append(LINK, r#"<urn:a,b;c>; title="x, <y>"; rel="type", <urn:d>;rel=type"#.parse().unwrap());
        headers.append(LINK, r#"</w/1>; rel="workflow"; type="book", </g>; rel="archival-group""#.parse().unwrap());
        let links = Links::of(&headers);
        assert_eq!(links.types, ["urn:a,b;c", "urn:d"]);
        assert_eq!((links.workflows, links.archival_group), (vec!["book".into()], Some("/g".into())));
    }
}
