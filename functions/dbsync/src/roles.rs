//! Who may find a document.

use serde_json::Value;
use shelfstream_delivery::memo::Memo;
use shelfstream_delivery::{Fault, FaultKind};

use crate::fedora::{Answer, FedoraReader};
use crate::graph::node_id;
use crate::jsonld::texts;
use crate::path::Path;

const ACL: &str = "http://www.w3.org/ns/auth/acl#";

/// The roles of the document `id` as the repository has them now, and the path whose ACL gave them. `giver` stands in
/// for an id that is not a path.
pub async fn read(
    reader: &FedoraReader<'_>,
    acls: &Memo<Result<Vec<Value>, Fault>>,
    id: &str,
    giver: &Path,
    part_of: &Value,
) -> Result<(Vec<String>, Path), Fault> {
    let guarded = guarded_by(
        reader,
        Path::parse(id).unwrap_or_else(|_| giver.base()),
        giver,
    )
    .await?;
    let acl = acls.get(guarded.as_str(), reader.acl(&guarded)).await?;
    Ok((
        of(
            &readers(&acl, &guarded, &reader.fedora.roots()),
            id,
            part_of,
        ),
        guarded,
    ))
}

/// The resource whose ACL decides who may find `path`.
async fn guarded_by(reader: &FedoraReader<'_>, path: Path, giver: &Path) -> Result<Path, Fault> {
    match reader.head(&path).await? {
        Answer::Found(links) => links.archival_group.map_or(Ok(path), |group| {
            Path::of_id(&group, &reader.fedora.roots()).map_err(|why| {
                Fault::misconfigured(format_args!("the link to the archival group: {why}"))
            })
        }),
        // Its archival group can no longer be told, and without that it would pass for public.
        Answer::Gone(_) if path == giver.base() => {
            Err(Fault::outage(format_args!("{path} went while it was read")))
        }
        Answer::Gone(_) => Ok(path),
        Answer::Forbidden => Err(Fault::new(
            FaultKind::Denied,
            format_args!("HEAD of {path}: HTTP 403"),
        )),
    }
}

/// The agents that an ACL, in expanded form, lets read exactly `path`.
fn readers(acl: &[Value], path: &Path, roots: &[&str]) -> Vec<String> {
    let term = |name: &str| format!("{ACL}{name}");
    let grants = acl.iter().filter(|node| {
        // Fedora may spell its root or the path otherwise than we do, and a grant that is missed means "public".
        let own = node_id(node)
            .split('#')
            .next()
            .and_then(|acl| acl.strip_suffix("/fcr:acl"));
        let is_path = |target: &str| {
            Some(target.trim_end_matches('/')) == own
                || Path::of_id(target, roots).as_ref() == Ok(path)
        };
        texts(&node["@type"]).any(|kind| kind == term("Authorization"))
            && texts(&node[term("mode")]).any(|mode| mode == term("Read"))
            && texts(&node[term("accessTo")]).any(is_path)
    });
    grants
        .flat_map(|node| texts(&node[term("agent")]))
        .map(str::to_owned)
        .collect()
}

/// The roles of the document `id`, whose top-level `isPartOf` is `part_of`.
fn of(readers: &[String], id: &str, part_of: &Value) -> Vec<String> {
    if readers.is_empty() {
        return vec!["public".into()];
    }
    let given = readers.iter().flat_map(|agent| match agent.as_str() {
        "discover" => vec!["public".into()],
        "protected" => {
            let collections = texts(part_of).filter(|id| id.contains("/collection/"));
            let own = [format!("protected-{id}"), "admin".into()];
            own.into_iter()
                .chain(collections.map(|id| format!("protected-{id}")))
                .collect()
        }
        "admin" | "public" => Vec::new(),
        other => vec![other.into()],
    });
    let mut seen = std::collections::BTreeSet::new();
    given
        .filter(|role: &String| seen.insert(role.clone()))
        .collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn agents_become_roles() {
        let roles = |agents: &[&str]| {
            let agents: Vec<String> = agents.iter().map(|agent| (*agent).into()).collect();
            of(
                &agents,
                "/item/a",
                &json!([{"@id": "/collection/c"}, {"@id": "/series/s"}]),
            )
        };
        assert_eq!(roles(&[]), ["public"]);
        assert_eq!(
            roles(&["protected"]),
            ["protected-/item/a", "admin", "protected-/collection/c"]
        );
        assert_eq!(roles(&["discover", "staff", "staff"]), ["public", "staff"]);
        assert!(roles(&["admin", "public"]).is_empty());
    }

    #[test]
    fn a_grant_counts_however_fedora_spells_the_resource() {
        for own in [
            "https://proxy.example/rest/a%20b",
            "https://host.example/fcrepo/rest/a%20b",
        ] {
            let grant = |agent: &str, target: &str| {
                json!({
                    "@id": format!("{own}/fcr:acl#{agent}"),
                    "@type": format!("{ACL}Authorization"),
                    format!("{ACL}agent"): agent,
                    format!("{ACL}mode"): format!("{ACL}Read"),
                    format!("{ACL}accessTo"): target,
                })
            };
            let acl = [
                grant("staff", own),
                grant("discover", &format!("{own}/child")),
            ];
            assert_eq!(
                readers(&acl, &Path::parse("/a b").unwrap(), &["http://fedora/rest"]),
                ["staff"]
            );
        }
    }

    #[test]
    fn only_read_grants_on_the_path_itself_count() {
        let grant = |agent: &str, mode: &str, target: &str| {
            json!({
                "@type": [format!("{ACL}Authorization")],
                format!("{ACL}agent"): [{"@value": agent}],
                format!("{ACL}mode"): [{"@id": format!("{ACL}{mode}")}],
                format!("{ACL}accessTo"): [{"@id": format!("http://host.example/fcrepo/rest{target}")}],
            })
        };
        let acl = [
            grant("a", "Read", "/x"),
            grant("b", "Write", "/x"),
            grant("c", "Read", "/x/y"),
        ];
        assert_eq!(readers(&acl, &Path::parse("/x").unwrap(), &[]), ["a"]);
    }
}
