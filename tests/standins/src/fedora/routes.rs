//! What Fedora and the gateway answer.

use std::time::Duration;

use axum::http::header::LINK;
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use super::{
    ACL, CLIENT_ID, DESCRIPTION, OWN_ROOT, PASSWORD, ROOT_PATH, Resource, State, TOKEN_PATH,
    USERNAME, transforms,
};
use crate::tokens::Validity;
use crate::{Seen, reply};

const TOKEN_LIFE: Duration = Duration::from_secs(600);
const WEB_ACL: &str = "http://www.w3.org/ns/auth/acl#";

impl State {
    pub(super) fn direct(&self, seen: &Seen) -> Response {
        if seen.credentials("Basic")
            != Some(&BASE64_STANDARD.encode(format!("{USERNAME}:{PASSWORD}")))
        {
            return reply::text(401, "Unauthorized");
        }
        self.answer(seen, false)
    }

    pub(super) fn gateway(&mut self, seen: &Seen) -> Response {
        if seen.path == TOKEN_PATH {
            let fields = [
                "grant_type",
                "client_id",
                "client_secret",
                "username",
                "password",
            ]
            .map(|name| seen.form(name));
            if fields
                != ["password", CLIENT_ID, PASSWORD, USERNAME, PASSWORD]
                    .map(|value| Some(value.into()))
            {
                return reply::json(401, &json!({"error": "invalid_grant"}));
            }
            let token = self.tokens.issue(seen.at, TOKEN_LIFE);
            return reply::json(
                200,
                &json!({"access_token": token, "expires_in": TOKEN_LIFE.as_secs()}),
            );
        }
        if self
            .tokens
            .check(seen.credentials("Bearer").unwrap_or_default(), seen.at)
            != Validity::Valid
        {
            return reply::text(401, "Unauthorized");
        }
        self.answer(seen, true)
    }

    fn answer(&self, seen: &Seen, gateway: bool) -> Response {
        let Some(target) = seen
            .path
            .strip_prefix(ROOT_PATH)
            .filter(|rest| rest.starts_with('/'))
        else {
            return reply::text(404, "Not Found");
        };
        let (target, service) = match target.split_once("/svc:") {
            Some((target, service)) if gateway => (target, Some(service)),
            _ => (target.trim_end_matches('/'), None),
        };
        let suffix = [DESCRIPTION, ACL]
            .into_iter()
            .find(|suffix| target.ends_with(suffix))
            .unwrap_or_default();
        let path = &target[..target.len() - suffix.len()];
        let root = Resource::default();
        let resource = self
            .resources
            .get(path)
            .or(path.is_empty().then_some(&root))
            .filter(|resource| match suffix {
                DESCRIPTION => resource.binary,
                ACL => resource.readers.is_some(),
                _ => true,
            });
        // A path that only lies between resources, as `/item/ark:` does, is not found either.
        let Some(resource) = resource else {
            return reply::text(
                if self.tombstones.contains(path) {
                    410
                } else {
                    404
                },
                "Not Found",
            );
        };
        if gateway && resource.forbidden {
            return reply::text(403, "Forbidden");
        }
        let accept = seen.header("accept").unwrap_or_default();
        let mut response = match service {
            Some(name) => match transforms::apply(name, path, resource) {
                Some(_) if resource.broken => {
                    return reply::json(500, &json!({"error": true, "message": "it threw"}));
                }
                Some(result) => reply::json(200, &result),
                None => return reply::text(404, &format!("Unknown Service: {name}")),
            },
            None if seen.method == "HEAD" => reply::text(200, ""),
            None if resource.binary && suffix.is_empty() => {
                reply::text(200, "the binary's own bytes")
            }
            None if !accept.starts_with("application/ld+json") => {
                reply::text(200, "<> a <urn:turtle> .")
            }
            None if suffix == ACL => reply::json(200, &acl(path, resource)),
            None if accept.contains("#compacted") => {
                let node = json!({"@id": format!("{OWN_ROOT}{path}"), "name": resource.name});
                reply::json(200, &node)
            }
            None => reply::json(200, &self.expanded(path, resource)),
        };
        let mut links: Vec<String> = resource
            .types_at(suffix)
            .iter()
            .map(|kind| format!("<{kind}>;rel=\"type\""))
            .collect();
        let group = ancestors(path).find(|above| {
            self.resources
                .get(*above)
                .is_some_and(|above| above.archival_group)
        });
        links.extend(group.map(|group| format!("<{OWN_ROOT}{group}>; rel=\"archival-group\"")));
        let workflows = resource.workflows.iter().filter(|_| gateway);
        links.extend(workflows.map(|name| {
            format!("<{OWN_ROOT}{path}/svc:workflow/1>; rel=\"workflow\"; type=\"{name}\"")
        }));
        response
            .headers_mut()
            .insert(LINK, links.join(", ").parse().expect("links are text"));
        response
    }

    /// The main node comes after one whose id merely starts with its own.
    fn expanded(&self, path: &str, resource: &Resource) -> Value {
        let parent = |child: &'_ str| {
            ancestors(child)
                .find(|above| self.resources.contains_key(*above))
                .unwrap_or_default()
                == path
        };
        let children = self
            .resources
            .keys()
            .filter(|child| child.starts_with(path) && parent(child));
        let children: Vec<Value> = children
            .map(|child| json!({"@id": format!("{OWN_ROOT}{child}")}))
            .collect();
        let id = if path.is_empty() {
            format!("{OWN_ROOT}/")
        } else {
            format!("{OWN_ROOT}{path}")
        };
        let mut node = json!({"@id": id, "@type": resource.types_at(""), "http://www.w3.org/ns/ldp#contains": children});
        for (name, _) in &resource.links {
            let targets = resource.links.iter().filter(|(other, _)| other == name);
            node[format!("http://schema.org/{name}")] =
                targets.map(|(_, target)| json!({"@id": target})).collect();
        }
        json!([{"@id": format!("{id}#note")}, node])
    }
}

/// Innermost first.
fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.rmatch_indices('/').map(|(at, _)| &path[..at])
}

fn acl(path: &str, resource: &Resource) -> Value {
    let agents: Vec<Value> = resource
        .readers
        .iter()
        .flatten()
        .map(|agent| json!({"@value": agent}))
        .collect();
    json!([{
        "@id": format!("{OWN_ROOT}{path}{ACL}#grant"),
        "@type": [format!("{WEB_ACL}Authorization")],
        format!("{WEB_ACL}agent"): agents,
        format!("{WEB_ACL}mode"): [{"@id": format!("{WEB_ACL}Read")}],
        format!("{WEB_ACL}accessTo"): [{"@id": format!("{OWN_ROOT}{path}")}],
    }])
}
