//! Fedora's ledger against the indexes, the status rows and what is parked.

use std::collections::BTreeSet;

use serde_json::Value;
use shelfstream_delivery::parking::Parked;
use shelfstream_harness::fixtures::dbsync::{Fixture, text};
use shelfstream_harness::judge::Verdict;
use shelfstream_harness::repository::{Documents, MODELS, Resources, belongs, expected_of, roles};

use super::history;
use super::remotes::Remotes;
use super::workload::{Ledger, Workload, is_malformed, mend};
use crate::verdict::{Breach, Findings};

/// Models, each with a resource.
type Pairs<'a> = BTreeSet<(&'a str, &'a str)>;

/// What is known of why a resource might not be indexed.
struct Causes<'a> {
    ledger: &'a Ledger,
    remotes: &'a Remotes,
    parked: &'a [(Parked, Vec<u8>)],
}

impl Causes<'_> {
    /// Whether the resource cannot be indexed as it is now.
    fn is_bad(&self, path: &str) -> bool {
        let resources = self.ledger.resources();
        let mut bad = self.ledger.bad_versions.iter();
        resources.get(path).is_some_and(is_malformed)
            || bad.any(|bad| bad.path == path && bad.is_current(resources))
    }

    /// Whether its present version was itself refused.
    fn is_refused(&self, path: &str) -> bool {
        let Some(present) = self.ledger.resources().get(path) else {
            return false;
        };
        let mut states = self
            .ledger
            .history(path)
            .filter(|(_, state)| state.name == present.name);
        states.any(|(since, state)| {
            is_malformed(state) || self.remotes.refused(path, |request| request.at >= since)
        })
    }

    /// Whether a parked payload is what its id says, and was itself refused.
    fn justify(&self, parked: &Parked, payload: &[u8]) -> bool {
        let payload: Value = serde_json::from_slice(payload).unwrap_or_default();
        let path = resource(&parked.id);
        let was_refused = if parked.stage == "reindex" {
            self.remotes.fedora_refused(path)
        } else {
            self.ledger
                .history(path)
                .any(|(_, state)| is_malformed(state))
                || self.remotes.refused(path, |_| true)
        };
        was_refused && payload["path"] == *parked.id
    }

    /// Whether the very event that a row is about is parked.
    fn is_parked(&self, row: &Value) -> bool {
        self.parked.iter().any(|(parked, payload)| {
            let payload: Value = serde_json::from_slice(payload).unwrap_or_default();
            parked.stage == format!("worker/{}", text(&row["model"]))
                && payload["path"] == row["path"]
                && payload["eventId"] == row["event_id"]
        })
    }

    /// Whether an `error` row may stay. Without a canary, nothing can show that a transform works for others.
    fn excuse(&self, row: &Value, rows: &[Value]) -> bool {
        let path = resource(text(&row["path"]));
        if row["retry_at"].is_null() {
            return self.is_parked(row) && self.is_refused(path);
        }
        let is_canary = |other: &Value| {
            let other_path = resource(text(&other["path"]));
            other["action"] == "updated"
                && other["model"] == row["model"]
                && !self.is_bad(other_path)
        };
        let lacks_canary = row["model"] != "" && !rows.iter().any(is_canary);
        self.is_bad(path) && (self.is_parked(row) || lacks_canary)
    }
}

pub async fn findings(
    fixture: &Fixture,
    remotes: &Remotes,
    workload: &Workload,
    bad_messages: &[String],
) -> Findings {
    let mut findings = Findings::default();
    let mut indexed = fixture.indexed().await;
    let rows = fixture.rows("limit=1000").await;
    let parked = fixture.world.parked("dbsync").await;
    let mut resources = fixture.fedora.resources();
    let unreadable = workload.unreadable();
    let ledger = workload.ledger();
    history::check(&mut findings, &ledger.states, &fixture.stand_in.ledger());
    let causes = Causes {
        ledger: &ledger,
        remotes,
        parked: &parked,
    };

    for body in bad_messages {
        let is_parked = parked.iter().any(|(_, payload)| payload == body.as_bytes());
        findings.require(
            is_parked,
            Breach::Lost,
            format_args!("the message {body} is not parked"),
        );
    }
    // Resources of which nothing could be learnt, so that their rows for each model are as they were.
    let mut unread = BTreeSet::new();
    for (parked, payload) in &parked {
        let has_cause = match parked.stage.as_str() {
            "intake" => bad_messages.iter().any(|body| payload == body.as_bytes()),
            _ => causes.justify(parked, payload),
        };
        findings.require(
            has_cause && !parked.reason.is_empty(),
            Breach::Misparked,
            format_args!("{parked:?}"),
        );
        if parked.stage == "reindex" && unreadable.contains(&parked.id) {
            unread.insert(parked.id.as_str());
        }
    }

    let mut excused = Pairs::new();
    for row in rows.iter().filter(|row| row["action"] == "error") {
        let model = text(&row["model"]);
        let path = text(&row["path"]);
        // While a path is parked because it cannot be read at all, its models' rows stay as they were.
        let is_parked_unread = |other: &Value| {
            other["model"] == ""
                && other["path"] == path
                && other["action"] == "error"
                && causes.excuse(other, &rows)
        };
        findings.require(
            causes.excuse(row, &rows) || rows.iter().any(is_parked_unread),
            Breach::Stuck,
            format_args!("{model} {path}: {}", row["message"]),
        );
        if model.is_empty() {
            unread.insert(resource(path));
        } else {
            excused.insert((model, resource(path)));
        }
    }
    for path in &unread {
        excused.extend(MODELS.map(|model| (model, *path)));
    }
    check_rows(&mut findings, &resources, &rows, &excused, &unread);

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
    findings.parked += excused.len() + bad_messages.len();
    findings
}

/// The resource of a row's path.
fn resource(path: &str) -> &str {
    path.split("/fcr:").next().unwrap_or(path)
}

/// The rows that say `updated` are those of the resources that belong in an index.
fn check_rows(
    findings: &mut Findings,
    resources: &Resources,
    rows: &[Value],
    excused: &Pairs,
    unread: &BTreeSet<&str>,
) {
    let updated = rows.iter().filter(|row| row["action"] == "updated");
    let updated: BTreeSet<_> = updated
        .map(|row| (text(&row["model"]), resource(text(&row["path"]))))
        .filter(|(model, path)| !(unread.contains(path) && belongs(resources, model, path)))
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
