//! A resource's share of a search document, and the merging of shares.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use shelfstream_delivery::Fault;

use crate::jsonld::{instant, values};
use crate::path::Path;
use crate::queue::PathEvent;
use crate::status::FailedWrite;

const MAX_DOCUMENT_ID_BYTES: usize = 512;

/// What one path gives to one document.
#[derive(Debug, PartialEq)]
pub struct Share {
    pub document: String,
    /// Objects, each with an `@id` of its own.
    pub nodes: Vec<Value>,
    /// The other top-level keys.
    pub keys: Map<String, Value>,
}

/// The names of what a path has put in one document.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub nodes: BTreeSet<String>,
    pub keys: BTreeSet<String>,
}

/// By document id. There are several only while a move is unfinished.
pub type Holdings = BTreeMap<String, Holding>;

pub fn add_holdings(holdings: &mut Holdings, more: Holdings) {
    for (document, more) in more {
        let holding = holdings.entry(document).or_default();
        holding.nodes.extend(more.nodes);
        holding.keys.extend(more.keys);
    }
}

pub fn node_id(node: &Value) -> &str {
    node["@id"].as_str().unwrap_or_default()
}

impl Share {
    /// Reads an answer, or gives nothing if it has no nodes. With `roots`, it is Fedora's own, and its ids are URLs.
    pub fn read(body: Value, path: &Path, roots: Option<&[&str]>) -> Result<Option<Self>, Fault> {
        let (mut keys, graph) = match body {
            Value::Object(mut keys) => match keys.remove("@graph") {
                Some(graph) => (keys, graph),
                None if keys.is_empty() => return Ok(None),
                None => (Map::new(), keys.into()),
            },
            graph @ Value::Array(_) => (Map::new(), graph),
            _ => {
                return Err(Fault::suspect_input(
                    "the answer is neither a JSON object nor a list",
                ));
            }
        };
        let graph = match graph {
            Value::Array(nodes) => nodes,
            Value::Null => Vec::new(),
            one => vec![one],
        };
        if graph.is_empty() {
            return Ok(None);
        }
        let base = path.base();
        let shorten = |id: &str| {
            let (resource, fragment) = id.split_at(id.find('#').unwrap_or(id.len()));
            let path = roots.and_then(|roots| Path::of_id(resource, roots).ok());
            path.map_or_else(
                || id.to_owned(),
                |path| format!("{}{fragment}", path.base()),
            )
        };
        let document = match keys.remove("@id") {
            Some(Value::String(id)) if !id.is_empty() => shorten(&id),
            None | Some(Value::Null | Value::String(_)) => base.to_string(),
            Some(_) => return Err(Fault::bad_input("the answer's @id is not a string")),
        };
        if document.len() > MAX_DOCUMENT_ID_BYTES {
            return Err(Fault::bad_input(format_args!(
                "the document's id is over {MAX_DOCUMENT_ID_BYTES} bytes"
            )));
        }
        let alone = graph.len() == 1;
        let mut nodes = Vec::new();
        for (place, mut node) in graph.into_iter().enumerate() {
            if !node.is_object() {
                return Err(Fault::bad_input(format_args!(
                    "@graph[{place}] is not an object"
                )));
            }
            // Without an id, a node could never be replaced or removed.
            node["@id"] = match node_id(&node) {
                "" if alone => base.to_string(),
                "" => format!("{base}#node-{place}"),
                id => shorten(id),
            }
            .into();
            nodes.push(node);
        }
        let mut seen = BTreeSet::new();
        nodes.reverse();
        nodes.retain(|node| seen.insert(node_id(node).to_owned()));
        nodes.reverse();
        Ok(Some(Self {
            document,
            nodes,
            keys,
        }))
    }

    pub fn holding(&self) -> Holding {
        let nodes = self
            .nodes
            .iter()
            .map(|node| node_id(node).to_owned())
            .collect();
        Holding {
            nodes,
            keys: self
                .keys
                .keys()
                .filter(|key| *key != "roles")
                .cloned()
                .collect(),
        }
    }

    /// Where the resource was imported from, if it says.
    pub fn source(&self) -> Option<&Value> {
        self.keys
            .get("source")
            .or_else(|| self.nodes.iter().find_map(|node| node["_"].get("source")))
    }
}

/// One path's change to one document.
pub struct Edit<'a> {
    pub event: &'a PathEvent,
    pub document: String,
    pub drop: Holding,
    pub put: Option<Arc<Share>>,
    /// Nothing is on record for the path, so fragments of it that the document has are left over from before us.
    pub first: bool,
    /// The path's roles came from an ACL, so they are read again even if it puts nothing in.
    pub guarded: bool,
    /// What its last attempt left to be found out.
    pub failed_write: Option<FailedWrite>,
}

impl Edit<'_> {
    /// Whether it can change nothing but the roles.
    pub fn is_idle(&self) -> bool {
        self.put.is_none() && self.drop == Holding::default()
    }
}

/// The document after `edits`, without computed roles, or nothing if it has no nodes left.
pub fn merge(
    id: &str,
    stored: Option<Map<String, Value>>,
    edits: &[&Edit],
    now: Timestamp,
) -> Option<Value> {
    let mut document = stored.unwrap_or_default();
    let mut graph = match document.remove("@graph") {
        Some(Value::Array(nodes)) => nodes,
        other => values(&other.unwrap_or_default()).to_vec(),
    };
    // Drops go first: a node may be passing from one path to another.
    let dropped: BTreeSet<&str> = edits
        .iter()
        .flat_map(|edit| &edit.drop.nodes)
        .map(String::as_str)
        .collect();
    let taken_over: BTreeSet<String> = edits
        .iter()
        .filter(|edit| edit.first)
        .map(|edit| edit.event.path.base().to_string())
        .collect();
    let left_over = |id: &str| {
        id.split_once('#')
            .is_some_and(|(path, _)| taken_over.contains(path))
    };
    graph.retain(|node| !dropped.contains(node_id(node)) && !left_over(node_id(node)));
    for key in edits.iter().flat_map(|edit| &edit.drop.keys) {
        document.retain(|other, _| other != key);
    }
    let mut given = Vec::new();
    for edit in edits {
        let Some(share) = &edit.put else { continue };
        given.extend(share.nodes.iter().map(|node| (node, edit.event)));
        document.extend(share.keys.clone());
    }
    let mut replaced = BTreeSet::new();
    given.reverse();
    given.retain(|(node, _)| replaced.insert(node_id(node)));
    graph.retain(|node| !replaced.contains(node_id(node)));
    graph.extend(
        given
            .into_iter()
            .rev()
            .map(|(node, event)| stamped(node.clone(), event, now)),
    );
    (!graph.is_empty()).then(|| {
        document.extend([("@id".into(), id.into()), ("@graph".into(), graph.into())]);
        document.into()
    })
}

fn stamped(mut node: Value, event: &PathEvent, now: Timestamp) -> Value {
    if !node["_"].is_object() {
        node["_"] = json!({});
    }
    let metadata = &mut node["_"];
    // fin's code writes `updated`, and its documentation promises `update`.
    metadata["updated"] = instant(now).into();
    metadata["update"] = instant(now).into();
    metadata["event"] = json!({
        "id": event.event_id,
        "timestamp": instant(event.event_timestamp),
        "updateType": event.update_types,
    });
    node
}

/// A node without what [`merge`] adds to it.
pub fn unstamped(node: &Value) -> Value {
    let mut node = node.clone();
    if let Some(fields) = node.as_object_mut() {
        let mut own = fields
            .get("_")
            .and_then(Value::as_object)
            .cloned()
            .unwrap_or_default();
        own.retain(|key, _| !["updated", "update", "event"].contains(&key.as_str()));
        fields.insert("_".into(), own.into());
    }
    node
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(body: Value) -> Result<Option<Share>, Fault> {
        Share::read(body, &Path::parse("/a/fcr:metadata").unwrap(), Some(&[]))
    }

    #[test]
    fn every_shape_of_answer_gives_nodes_with_ids() {
        let url = "http://host.example/fcrepo/rest/a";
        for (body, ids) in [
            (json!({"@id": url}), vec!["/a"]),
            (json!({"@graph": {"name": "x"}}), vec!["/a"]),
            (
                json!([{"@id": format!("{url}#b")}, {}]),
                vec!["/a#b", "/a#node-1"],
            ),
            (
                json!({"@graph": [{"@id": "urn:x"}, {"@id": "urn:x"}]}),
                vec!["urn:x"],
            ),
        ] {
            let share = read(body).unwrap().unwrap();
            assert_eq!(
                (
                    share.document.as_str(),
                    share.nodes.iter().map(node_id).collect()
                ),
                ("/a", ids)
            );
        }
    }

    #[test]
    fn nonsense_is_not_mistaken_for_an_empty_graph() {
        assert_eq!(read(json!({"@id": "/a", "@graph": []})), Ok(None));
        for body in [
            json!(null),
            json!("x"),
            json!({"@graph": [1]}),
            json!({"@id": 1, "@graph": [{}]}),
        ] {
            assert!(read(body.clone()).is_err(), "{body}");
        }
        assert!(read(json!({"@id": "x".repeat(513), "@graph": [{}]})).is_err());
    }
}
