//! Comparing the repository with the indexes. The first pass walks the repository for what is missing, and the second
//! reads each document for what is stale or orphaned. Neither relies on the status rows.

mod documents;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use shelfstream_delivery::operations::{Compared, Finding, Mismatch};
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::table::{Key, Row, Write};
use shelfstream_delivery::{Fault, Invocation, json, random_id};
use uuid::Uuid;

use super::{Operator, compare};
use crate::graph::{Share, node_id};
use crate::models::Models;
use crate::path::Path;
use crate::queue::{PathEvent, Work};

const LIFE: Duration = Duration::from_secs(7 * 86_400);
const NOTES_LIFE: Duration = Duration::from_secs(8 * 86_400);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct VerifyCursor {
    id: Uuid,
    started: Timestamp,
    /// Some path belongs in an index, so this is not an empty or a wrong repository.
    any_indexed: bool,
    /// Some paths could not be read, so a node's giver may be unknown.
    partial: bool,
    pass: Pass,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "of", rename_all = "camelCase")]
enum Pass {
    Repository {
        after: Option<Path>,
    },
    /// By model name.
    Documents {
        model: String,
        after: Option<Value>,
    },
}

struct Comparison<'a> {
    operator: &'a Operator,
    invocation: &'a Invocation,
    models: Models,
    cursor: VerifyCursor,
    repair: bool,
}

#[derive(Default)]
struct Page {
    checked: usize,
    findings: Vec<Finding>,
    /// The paths to check again.
    to_recheck: BTreeSet<Path>,
    next: Option<Pass>,
}

pub async fn page(
    operator: &Operator,
    invocation: &Invocation,
    cursor: Option<Value>,
    repair: bool,
) -> Result<Compared, Fault> {
    let cursor = match cursor {
        Some(cursor) => serde_json::from_value(cursor)
            .ok()
            .filter(|cursor: &VerifyCursor| invocation.since(cursor.started) < LIFE),
        None => {
            let pass = Pass::Repository { after: None };
            Some(VerifyCursor {
                id: random_id(),
                started: invocation.now(),
                any_indexed: false,
                partial: false,
                pass,
            })
        }
    };
    let cursor = cursor.ok_or_else(|| {
        Fault::bad_input(
            "the unfinished comparison is over a week old or unreadable; use --restart",
        )
    })?;
    let mut comparison = Comparison {
        operator,
        invocation,
        models: operator.worker.registry.load().await?,
        cursor,
        repair,
    };
    comparison.check_source().await?;
    let Page {
        checked,
        findings,
        to_recheck,
        next,
    } = match comparison.cursor.pass.clone() {
        Pass::Repository { after } => comparison.repository(after).await?,
        Pass::Documents { model, after } => comparison.documents(&model, after).await?,
    };
    if repair {
        let checks = to_recheck
            .into_iter()
            .map(|path| Work::Check(PathEvent::reindex(invocation, path, Vec::new())))
            .collect();
        operator.worker.queue.send(invocation, checks).await?;
    }
    let next = next
        .map(|pass| {
            json::value(&VerifyCursor {
                pass,
                ..comparison.cursor
            })
        })
        .transpose()?;
    Ok(Compared {
        checked,
        findings,
        next,
    })
}

fn uncompared(id: impl ToString, fault: &Fault) -> Finding {
    Finding {
        damage: Mismatch::Stale,
        id: id.to_string(),
        note: format!("cannot be compared: {fault}"),
        repaired: false,
    }
}

impl Comparison<'_> {
    /// A source that is down, or turns everything away, says nothing about the index. Asked before and after a page.
    async fn check_source(&self) -> Result<(), Fault> {
        let fedora = &self.operator.worker.fedora;
        let invocation = self.invocation;
        let named = |what: &str, fault: Fault| {
            Fault::new(fault.kind, format_args!("{what} cannot be read: {fault}"))
        };
        fedora
            .admits(invocation)
            .await
            .map_err(|fault| named("Fedora's root", fault))?;
        fedora
            .gateway_admits(invocation)
            .await
            .map_err(|fault| named("the gateway's root", fault))
    }

    /// The partition of the notes on which paths give to a document.
    fn givers(&self, model: &str, document: &str) -> String {
        format!(
            "givers#{}#{}",
            self.cursor.id,
            fingerprint(format!("{model} {document}").as_bytes())
        )
    }

    fn note(&self, model: &str, document: &str, giver: &Path) -> Result<Write, Fault> {
        let key = Key::new(self.givers(model, document), giver.as_str());
        Ok(Write::Put(
            Row::of(key, giver)?.expiring(self.invocation.now(), NOTES_LIFE),
        ))
    }

    async fn repository(&mut self, after: Option<Path>) -> Result<Page, Fault> {
        let Operator {
            worker,
            walker,
            table,
            ..
        } = self.operator;
        let invocation = self.invocation;
        let walked = walker
            .next_page(
                invocation,
                &worker.fedora.reader(invocation),
                after.as_ref(),
            )
            .await;
        let found = worker
            .preview_paths(
                invocation,
                &self.models,
                &walked.paths.iter().cloned().collect(),
            )
            .await?;
        self.check_source().await?;
        let mut unread: BTreeMap<&Path, &Fault> = walked.unlisted.iter().collect();
        unread.extend(
            found
                .iter()
                .filter_map(|(path, preview)| Some((path, preview.faults.values().next()?))),
        );
        let findings = unread
            .iter()
            .map(|(path, fault)| uncompared(path, fault))
            .collect();
        let mut page = Page {
            checked: found.len(),
            findings,
            ..Page::default()
        };
        let mut notes = Vec::new();
        self.cursor.partial |= !unread.is_empty();
        self.cursor.any_indexed |= found.values().any(|preview| !preview.shares.is_empty());
        for model in &self.models.models {
            let shares: Vec<(&Path, &Share)> = found
                .iter()
                .filter_map(|(path, preview)| Some((path, &**preview.shares.get(&model.name)?)))
                .collect();
            let ids: BTreeSet<&str> = shares
                .iter()
                .map(|(_, share)| share.document.as_str())
                .collect();
            let stored = worker
                .index
                .existing(invocation, &model.write_alias(), &Vec::from_iter(ids))
                .await?;
            for (path, share) in shares {
                let document = stored.iter().find(|stored| stored.id == share.document);
                if document
                    .and_then(|stored| stored.source.as_ref())
                    .is_none_or(|source| compare::lacks(source, share))
                {
                    let id = path.to_string();
                    let note = format!("{}: not in {}", model.name, share.document);
                    page.findings.push(Finding {
                        damage: Mismatch::Missing,
                        id,
                        note,
                        repaired: self.repair,
                    });
                    page.to_recheck.insert(path.clone());
                }
                if !names_its_giver(share, &path.base()) {
                    notes.push(self.note(&model.name, &share.document, path)?);
                }
            }
            // What an unreadable path has put in the index must not be taken for nobody's.
            for (path, preview) in found
                .iter()
                .filter(|(_, preview)| preview.fault(&model.name).is_some())
            {
                let rows = preview
                    .rows
                    .iter()
                    .filter(|row| row.record.model == model.name);
                for document in rows.flat_map(|row| row.holdings.keys()) {
                    notes.push(self.note(&model.name, document, path)?);
                }
            }
        }
        table.write_many(notes).await?;
        page.next = Some(match walked.paths.last().filter(|_| !walked.is_last) {
            Some(last) => Pass::Repository {
                after: Some(last.clone()),
            },
            None => Pass::Documents {
                model: String::new(),
                after: None,
            },
        });
        Ok(page)
    }
}

/// Whether the second pass can tell from ids alone that all of a share comes from `path`.
fn names_its_giver(share: &Share, path: &Path) -> bool {
    share.document == path.as_str()
        || share.keys.is_empty() && share.nodes.iter().all(|node| path.names(node_id(node)))
}
