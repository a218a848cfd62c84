//! How a stored document differs from the shares that it should be made of.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value};

use crate::graph::{Share, node_id, unstamped};
use crate::jsonld::values;
use crate::path::Path;

#[derive(Default)]
pub struct Difference<'a> {
    /// Paths whose share is there in another version, with the names of what differs.
    pub stale: BTreeMap<&'a Path, BTreeSet<&'a str>>,
    /// Nodes that no path gives.
    pub stray_nodes: Vec<&'a Value>,
    /// Top-level keys that no path gives.
    pub stray_keys: Vec<&'a str>,
}

pub fn graph(document: &Map<String, Value>) -> &[Value] {
    document.get("@graph").map_or(&[], values)
}

/// Whether any of a share's nodes is absent.
pub fn lacks(document: &Map<String, Value>, share: &Share) -> bool {
    let held: BTreeSet<&str> = graph(document).iter().map(node_id).collect();
    share.nodes.iter().any(|node| !held.contains(node_id(node)))
}

/// Leaves out absent nodes, and roles. Where several paths give one node or key, any of their versions will do.
pub fn difference<'a>(
    id: &str,
    document: &'a Map<String, Value>,
    shares: &[(&'a Path, &'a Share)],
) -> Difference<'a> {
    let mut nodes: BTreeMap<&str, Vec<(&Path, &Value)>> = BTreeMap::new();
    let mut keys = nodes.clone();
    for &(path, share) in shares {
        share
            .nodes
            .iter()
            .for_each(|node| nodes.entry(node_id(node)).or_default().push((path, node)));
        share
            .keys
            .iter()
            .for_each(|(key, value)| keys.entry(key).or_default().push((path, value)));
    }
    keys.remove("roles");
    let mut found = Difference::default();
    let mut seen = BTreeSet::new();
    for node in graph(document) {
        let Some(givers) = nodes.get(node_id(node)) else {
            found.stray_nodes.push(node);
            continue;
        };
        let stored = unstamped(node);
        if !seen.insert(node_id(node)) || givers.iter().all(|(_, given)| unstamped(given) != stored)
        {
            found
                .stale
                .entry(givers[0].0)
                .or_default()
                .insert(node_id(node));
        }
    }
    for (key, givers) in &keys {
        if givers
            .iter()
            .all(|(_, given)| document.get(*key) != Some(*given))
        {
            found.stale.entry(givers[0].0).or_default().insert(key);
        }
    }
    if let Some((path, _)) = shares
        .first()
        .filter(|_| document.get("@id").and_then(Value::as_str) != Some(id))
    {
        found.stale.entry(path).or_default().insert("@id");
    }
    let is_stray =
        |key: &&str| !["@id", "@graph", "roles"].contains(key) && !keys.contains_key(key);
    found.stray_keys = document
        .keys()
        .map(String::as_str)
        .filter(is_stray)
        .collect();
    found
}

/// The document without some nodes and keys, or nothing if no node is left.
pub fn without(
    document: &Map<String, Value>,
    nodes: &BTreeSet<&str>,
    keys: &[&str],
) -> Option<Value> {
    let kept: Vec<Value> = graph(document)
        .iter()
        .filter(|node| !nodes.contains(node_id(node)))
        .cloned()
        .collect();
    let mut document = document.clone();
    document.retain(|key, _| !keys.contains(&key.as_str()));
    (!kept.is_empty()).then(|| {
        document.insert("@graph".into(), kept.into());
        document.into()
    })
}
