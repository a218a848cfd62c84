//! Fedora's ledger against the indexes, the status rows and what is parked.

use std::collections::BTreeSet;

use serde_json::Value;
use shelfstream_harness::fixtures::dbsync::{Fixture, text};
use shelfstream_harness::judge::Verdict;
use shelfstream_harness::repository::{Documents, MODELS, Resources, belongs, expected_of, roles};

use super::curators::{Curators, is_spoilt, mend};
use super::history;
use crate::injected::InjectedFault::RemoteError;
use crate::injector::FaultInjector;
use crate::verdict::{Breach, Findings};

pub async fn findings(
    fixture: &Fixture,
    injector: &FaultInjector,
    curators: &Curators,
    junk: &[String],
) -> Findings {
    let (mut findings, mut indexed, rows) = (
        Findings::default(),
        fixture.indexed().await,
        fixture.rows("limit=1000").await,
    );
    let (parked, mut resources) = (
        fixture.world.parked("dbsync").await,
        fixture.fedora.resources(),
    );
    let ledger = curators.ledger();
    history::check(&mut findings, &ledger.states, &fixture.stand_in.ledger());

    for body in junk
        .iter()
        .filter(|body| parked.iter().all(|(_, payload)| payload != body.as_bytes()))
    {
        findings.breach(
            Breach::Lost,
            format_args!("the message {body} is not parked"),
        );
    }
    for (parked, payload) in &parked {
        let has_cause = match parked.stage.as_str() {
            "intake" => junk.iter().any(|body| payload == body.as_bytes()),
            // Enough bare 500s in a row for one resource, while the root answers, are all the evidence there can be.
            "reindex" => injector.has_struck(RemoteError),
            _ => ledger.spoilt.contains(resource(&parked.id)),
        };
        findings.require(
            has_cause && !parked.reason.is_empty(),
            Breach::Misparked,
            format_args!("{parked:?}"),
        );
    }

    // A resource is excused from a model's index if it is at fault, says so, and is waiting or parked.
    let mut excused = BTreeSet::new();
    for row in rows.iter().filter(|row| row["action"] == "error") {
        let (model, path) = (text(&row["model"]), text(&row["path"]));
        let has_cause = match row["retry_at"] {
            Value::Null => parked
                .iter()
                .any(|(parked, _)| parked.stage == format!("worker/{model}") && parked.id == path),
            _ => resources.get(resource(path)).is_some_and(is_spoilt),
        };
        findings.require(
            has_cause,
            Breach::Stuck,
            format_args!("{model} {path}: {}", row["message"]),
        );
        excused.insert((model, resource(path)));
    }
    check_rows(&mut findings, &resources, &rows, &excused);

    // Access is never excused.
    for (name, document) in &indexed {
        let wanted = roles(&resources, name.split_once(' ').map_or("", |(_, id)| id));
        findings.require(
            document["roles"] == wanted,
            Breach::Lost,
            format_args!("{name} lacks the roles {wanted}"),
        );
    }
    excused.retain(|(model, path)| belongs(&resources, model, path));
    resources.values_mut().for_each(mend);
    let mut expected = expected_of(&resources);
    for (model, path) in &excused {
        [&mut expected, &mut indexed]
            .into_iter()
            .for_each(|documents| leave_out(documents, model, path));
    }
    findings.add(
        "in the index:",
        &Verdict::of(&expected, &indexed, &BTreeSet::new(), |wanted, found| {
            wanted == found
        }),
    );
    findings.parked += excused.len() + junk.len();
    findings
}

/// The resource of a row's path.
fn resource(path: &str) -> &str {
    path.trim_end_matches("/fcr:metadata")
}

/// The rows that say `updated` are those of the resources that belong in an index.
fn check_rows(
    findings: &mut Findings,
    resources: &Resources,
    rows: &[Value],
    excused: &BTreeSet<(&str, &str)>,
) {
    let updated = rows.iter().filter(|row| row["action"] == "updated");
    let updated: BTreeSet<_> = updated
        .map(|row| (text(&row["model"]), resource(text(&row["path"]))))
        .collect();
    let pairs = MODELS
        .into_iter()
        .flat_map(|model| resources.keys().map(move |path| (model, path.as_str())));
    let wanted = pairs
        .filter(|pair| belongs(resources, pair.0, pair.1) && !excused.contains(pair))
        .collect();
    for (model, path) in updated.symmetric_difference(&wanted) {
        let breach = if wanted.contains(&(*model, *path)) {
            Breach::Lost
        } else {
            Breach::Invented
        };
        findings.breach(
            breach,
            format_args!("the status `updated` of {model} {path}"),
        );
    }
}

/// Takes a resource's nodes and key out of a model's documents.
fn leave_out(documents: &mut Documents, model: &str, path: &str) {
    documents.retain(|name, document| {
        let Some(id) = name
            .strip_prefix(model)
            .and_then(|rest| rest.strip_prefix(' '))
        else {
            return true;
        };
        if id == path {
            document["name"] = Value::Null;
        }
        let nodes = document["@graph"].as_object_mut().expect("nodes by id");
        nodes.retain(|id, _| id.split('#').next() != Some(path));
        !nodes.is_empty()
    });
}
