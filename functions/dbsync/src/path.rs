//! Paths below the repository's REST root.

use std::fmt;

use serde::{Deserialize, Serialize};

/// With a model's name, a path must fit in a sort key of 1,024 bytes.
pub const MAX_BYTES: usize = 900;
const DESCRIPTION: &str = "/fcr:metadata";
const ACL: &str = "/fcr:acl";
const USUAL_ROOT: &str = "/fcrepo/rest";

/// A path that stays inside the repository when it is appended to the REST root. It is never percent-decoded.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Path(String);

impl Path {
    /// The REST root itself.
    pub fn root() -> Self {
        Self("/".into())
    }

    /// Checks a path, and drops a trailing slash.
    pub fn parse(text: &str) -> Result<Self, String> {
        if text == "/" {
            return Ok(Self::root());
        }
        let text = text.strip_suffix('/').unwrap_or(text);
        let Some(segments) = text.strip_prefix('/') else {
            return Err("a path must start with /".into());
        };
        if text.len() > MAX_BYTES {
            return Err(format!(
                "the path is {} bytes, and the limit is {MAX_BYTES}",
                text.len()
            ));
        }
        if text.contains(|c: char| c.is_control() || "?#\\".contains(c)) {
            return Err("a path must not hold ?, #, \\ or a control character".into());
        }
        for segment in segments.split('/') {
            let plain = segment
                .to_ascii_lowercase()
                .replace("%2e", ".")
                .replace("%3a", ":");
            // A proxy may decode an escaped slash, and a servlet container drops what follows a semicolon.
            let plain = plain
                .replace("%2f", "/")
                .replace("%5c", "/")
                .replace("%3b", ";");
            let mut parts = plain.split('/').filter_map(|part| part.split(';').next());
            if plain.is_empty() || parts.clone().any(|part| matches!(part, "." | "..")) {
                return Err("a path must not have an empty, . or .. segment".into());
            }
            // The gateway would run that service with our credentials.
            if parts.any(|part| part.starts_with("svc:")) {
                return Err("a path must not have a svc: segment".into());
            }
        }
        Ok(Self(text.into()))
    }

    /// The path in an id that Fedora wrote. Fedora names itself as its caller did, so the host is not checked.
    pub fn of_id(id: &str, roots: &[&str]) -> Result<Self, String> {
        let below_usual = || match id.rfind("/fcrepo/rest/") {
            Some(at) => Some(&id[at + USUAL_ROOT.len()..]),
            None => id.ends_with(USUAL_ROOT).then_some("/"),
        };
        Self::parse(
            below(id, roots)
                .or_else(below_usual)
                .ok_or("the id is not in the repository")?,
        )
    }

    /// The resource that a link points to, if it is under one of `roots`.
    pub fn of_link(link: &str, roots: &[&str]) -> Option<Self> {
        Self::parse(below(link.split('#').next()?, roots)?).ok()
    }

    /// The path as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The resource that this describes or guards; otherwise the path itself.
    pub fn base(&self) -> Self {
        match self
            .0
            .strip_suffix(DESCRIPTION)
            .or_else(|| self.0.strip_suffix(ACL))
        {
            Some("") => Self::root(),
            base => Self(base.unwrap_or(&self.0).into()),
        }
    }

    pub(crate) fn is_description(&self) -> bool {
        self.0.ends_with(DESCRIPTION)
    }

    pub(crate) fn is_acl(&self) -> bool {
        self.0.ends_with(ACL)
    }

    pub(crate) fn description(&self) -> Self {
        Self(format!("{}{DESCRIPTION}", self.stem()))
    }

    pub(crate) fn acl(&self) -> Self {
        Self(format!("{}{ACL}", self.stem()))
    }

    /// What the paths of its descendants start with.
    pub(crate) fn inside(&self) -> String {
        format!("{}/", self.stem())
    }

    /// The paths above it, outermost first and without the root.
    pub(crate) fn ancestors(&self) -> impl Iterator<Item = Self> {
        self.0
            .match_indices('/')
            .skip(1)
            .map(|(at, _)| Self(self.0[..at].into()))
    }

    /// Whether a node's id is this path, with or without a fragment.
    pub(crate) fn names(&self, node: &str) -> bool {
        node.split('#').next() == Some(&self.0)
    }

    fn stem(&self) -> &str {
        self.0.trim_end_matches('/')
    }
}

fn below<'a>(id: &'a str, roots: &[&str]) -> Option<&'a str> {
    let roots = roots
        .iter()
        .map(|root| root.trim_end_matches('/'))
        .chain(["info:fedora", ""]);
    let mut rests = roots
        .filter_map(|root| id.strip_prefix(root))
        .filter(|_| !id.is_empty());
    rests.find_map(|rest| {
        if rest.is_empty() {
            Some("/")
        } else {
            rest.starts_with('/').then_some(rest)
        }
    })
}

impl TryFrom<String> for Path {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        // The description of a binary whose own path is at the limit must still be readable from a row.
        match text.strip_suffix(DESCRIPTION) {
            Some(base) if text.len() > MAX_BYTES => {
                Self::parse(base).map(|base| base.description())
            }
            _ => Self::parse(&text),
        }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_cut_down_to_paths() {
        for (id, path) in [
            (
                "https://a.example/fcrepo/rest/item/ark:/1/b%20c",
                "/item/ark:/1/b%20c",
            ),
            ("info:fedora/item/a/", "/item/a"),
            ("http://own.example/rest/item", "/item"),
            ("https://a.example/fcrepo/rest", "/"),
            ("/item/a/fcr:acl", "/item/a/fcr:acl"),
        ] {
            assert_eq!(
                Path::of_id(id, &["http://own.example/rest/"])
                    .unwrap()
                    .as_str(),
                path
            );
        }
    }

    #[test]
    fn nothing_leads_out_of_the_repository() {
        for bad in [
            "",
            "a",
            "//host/a",
            "/a/../b",
            "/a/%2E%2e",
            "/a?b",
            "/a#b",
            "/a\\b",
            "/a\n",
            "/a/svc:reindex",
        ] {
            assert!(Path::of_id(bad, &[]).is_err(), "{bad:?}");
        }
        for bad in [
            "/..;/a",
            "/..;x=1/a",
            "/a/..%2F..%2Fb",
            "/..%5Cb",
            "/a%2Fsvc:reindex",
        ] {
            assert!(Path::parse(bad).is_err(), "{bad:?}");
        }
        assert!(Path::parse("/a;b/http%3A%2F%2Fc..d").is_ok());
        let link = |link| Path::of_link(link, &["http://own.example/rest"]).map(|path| path.0);
        assert_eq!(link("http://own.example/rest/a#part").unwrap(), "/a");
        assert_eq!(
            [
                link("http://own.example/restless"),
                link("http://other.example/fcrepo/rest/a")
            ],
            [None, None]
        );
    }

    #[test]
    fn suffixes_and_ancestors() {
        let path = Path::parse("/a/b/fcr:metadata").unwrap();
        assert_eq!(
            path.ancestors().map(|path| path.0).collect::<Vec<_>>(),
            ["/a", "/a/b"]
        );
        assert_eq!(path.base().as_str(), "/a/b");
        assert_eq!(Path::root().acl().base(), Path::root());
    }
}
