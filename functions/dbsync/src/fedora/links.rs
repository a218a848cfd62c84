//! `Link` headers, which carry a resource's types, its archival group and its workflows.

use http::HeaderMap;
use http::header::LINK;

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
            let header = String::from_utf8_lossy(header.as_bytes());
            let mut rest = &*header;
            while let Some((target, after)) = rest
                .split_once('<')
                .and_then(|(_, link)| link.split_once('>'))
            {
                rest = after;
                links.add(
                    target,
                    &Vec::from_iter(std::iter::from_fn(|| take_parameter(&mut rest))),
                );
            }
        }
        links
    }

    fn add(&mut self, target: &str, parameters: &[(&str, &str)]) {
        let parameter = |name: &str| {
            Some(
                parameters
                    .iter()
                    .find(|(given, _)| given.eq_ignore_ascii_case(name))?
                    .1,
            )
        };
        for relation in parameter("rel").unwrap_or_default().split_whitespace() {
            match relation {
                "type" => self.types.push(target.into()),
                "archival-group" => self.archival_group = Some(target.into()),
                "workflow" => self.workflows.extend(parameter("type").map(String::from)),
                _ => {}
            }
        }
    }
}

/// Takes `; name=value` off the front. The value may be quoted, or absent.
fn take_parameter<'a>(rest: &mut &'a str) -> Option<(&'a str, &'a str)> {
    let until = |text: &'a str, ends: &[char]| text.split_at(text.find(ends).unwrap_or(text.len()));
    let (name, after) = until(rest.trim_start().strip_prefix(';')?, &['=', ';', ',']);
    let (value, after) = after.strip_prefix('=').map_or(("", after), |value| {
        let quoted = value
            .trim_start()
            .strip_prefix('"')
            .and_then(|value| value.split_once('"'));
        quoted.unwrap_or_else(|| until(value.trim_start(), &[';', ',', ' ', '\t']))
    });
    *rest = after;
    Some((name.trim(), value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_and_semicolons_inside_a_link_do_not_end_it() {
        let mut headers = HeaderMap::new();
        headers.append(
            LINK,
            r#"<urn:a,b;c>; title="x, <y>"; rel="type", <urn:d>;bare;rel=type"#
                .parse()
                .unwrap(),
        );
        headers.append(
            LINK,
            r#"</w/1>; rel="workflow"; type="book", </g>; rel="archival-group""#
                .parse()
                .unwrap(),
        );
        let links = Links::of(&headers);
        assert_eq!(links.types, ["urn:a,b;c", "urn:d"]);
        assert_eq!(
            (links.workflows, links.archival_group),
            (vec!["book".into()], Some("/g".into()))
        );
    }
}
