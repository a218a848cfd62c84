//! Every write that the search server applied, against every state that the repository was in.
//!
//! What a document shows of a resource, and its roles, must go through the repository's states in their order. It may
//! skip states, but never go back, nor show one that has not come about.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde_json::Value;
use shelfstream_harness::fixtures::dbsync::text;
use shelfstream_harness::repository::{Resources, belongs, roles};
use shelfstream_standins::search::Applied;

use super::workload::{BOX, ORPHAN};
use crate::verdict::{Breach, Findings};

type States = [(Timestamp, Resources)];

/// For one document, the earliest state that each thing in it can be from.
#[derive(Default)]
struct Earliest<'a> {
    roles: usize,
    nodes: BTreeMap<&'a str, usize>,
}

pub fn check(findings: &mut Findings, states: &States, writes: &[Applied]) {
    let mut documents: BTreeMap<(&str, &str), Earliest> = BTreeMap::new();
    for Applied {
        at,
        target,
        id,
        source,
    } in writes.iter().filter(|write| write.id != ORPHAN)
    {
        let model = target.trim_end_matches("-write");
        let source = source.as_ref().unwrap_or(&Value::Null);
        let earliest = documents.entry((model, id)).or_default();
        let past = &states[..states.partition_point(|(since, _)| since <= at)];
        let mut advance =
            |since_state: &mut usize, what: String, shows: &dyn Fn(&Resources) -> bool| match past
                [*since_state..]
                .iter()
                .position(|(_, state)| shows(state))
            {
                Some(steps) => *since_state += steps,
                None => {
                    let breach = if past.iter().any(|(_, state)| shows(state)) {
                        Breach::Stale
                    } else {
                        Breach::Invented
                    };
                    findings.breach(
                        breach,
                        format_args!("at {at}, {model} {id} got {what} after state {since_state}"),
                    );
                }
            };
        let nodes = source["@graph"].as_array().into_iter().flatten();
        let names: BTreeMap<&str, &str> = nodes
            .map(|node| (text(&node["@id"]), text(&node["name"])))
            .collect();
        let paths = names
            .keys()
            .chain(earliest.nodes.keys())
            .filter(|id| !id.contains('#'));
        for path in paths.copied().collect::<BTreeSet<&str>>() {
            let name = names.get(path);
            let shows = |state: &Resources| match (name, state.get(path)) {
                (Some(name), resource) => resource.is_some_and(|resource| resource.name == *name),
                (None, resource) => {
                    let is_boxed = model == "item"
                        && resource.is_some_and(|resource| resource.document.is_some());
                    !belongs(state, model, path) || is_boxed != (id == BOX)
                }
            };
            advance(
                earliest.nodes.entry(path).or_default(),
                format!("{path} as {name:?}"),
                &shows,
            );
        }
        match &source["roles"] {
            Value::Null if source.is_null() => earliest.roles = 0,
            given => advance(
                &mut earliest.roles,
                format!("the roles {given}"),
                &|state| roles(state, id) == *given,
            ),
        }
    }
}
