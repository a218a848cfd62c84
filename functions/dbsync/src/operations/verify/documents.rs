//! The second pass: each document against what its paths give now.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use serde_json::{Map, Value, json};
use shelfstream_delivery::Fault;
use shelfstream_delivery::memo::Memo;
use shelfstream_delivery::operations::{Finding, Mismatch};
use shelfstream_delivery::publish::pack;
use shelfstream_delivery::table::Query;

use super::{Comparison, Page, Pass, uncompared};
use crate::graph::{Share, node_id};
use crate::index::Stored;
use crate::jsonld::texts;
use crate::models::Model;
use crate::operations::compare::{difference, graph, without};
use crate::path::Path;
use crate::roles;
use crate::worker::Preview;

/// A larger document is a page by itself.
const NODES_PER_PAGE: usize = 200;

/// One document and its paths.
struct Case<'a> {
    model: &'a Model,
    stored: &'a Stored,
    source: &'a Map<String, Value>,
    previews: Vec<(&'a Path, &'a Preview)>,
}

impl Case<'_> {
    fn shares(&self) -> Vec<(&Path, &Share)> {
        let all = self
            .previews
            .iter()
            .filter_map(|(path, one)| Some((*path, &**one.shares.get(&self.model.name)?)));
        all.filter(|(_, share)| share.document == self.stored.id)
            .collect()
    }

    fn finding(&self, damage: Mismatch, id: &str, what: &str, repaired: bool) -> Finding {
        let note = format!("{}: {what} in {}", self.model.name, self.stored.id);
        Finding {
            damage,
            id: if id.is_empty() { &self.stored.id } else { id }.into(),
            note,
            repaired,
        }
    }
}

impl Comparison<'_> {
    /// Does a page of the first model whose name is `from` or later.
    pub(super) async fn documents(&self, from: &str, after: Option<Value>) -> Result<Page, Fault> {
        let worker = &self.operator.worker;
        let invocation = self.invocation;
        let Some(model) = self.models.first_from(from) else {
            return Ok(Page::default());
        };
        let alias = model.write_alias();
        let after = after.filter(|_| model.name == from);
        // No name holds a space, so this sorts between this model and the next.
        let next = Some(Pass::Documents {
            model: format!("{} ", model.name),
            after: None,
        });
        let mut page = Page {
            next,
            ..Page::default()
        };
        if !worker.index.has_alias(invocation, &alias).await? {
            return Ok(page);
        }
        let hits = worker
            .index
            .search(invocation, &alias, json!({"match_all": {}}), after.clone())
            .await?;
        let pages = pack(
            hits.documents.iter().map(|(_, nodes)| nodes.len()),
            usize::MAX,
            NODES_PER_PAGE,
        );
        let Some(taken) = pages.first().map(|taken| taken.end) else {
            return Ok(page);
        };
        let last = Some(hits.sort_values[taken - 1].clone());
        if (pages.len() > 1 || hits.next.is_some()) && last != after {
            page.next = Some(Pass::Documents {
                model: model.name.clone(),
                after: last,
            });
        }
        // Documents are read before the repository, so a removal loses to any write that came of a later change.
        let ids: Vec<&str> = hits.documents[..taken]
            .iter()
            .map(|(id, _)| id.as_str())
            .collect();
        let stored = worker.index.existing(invocation, &alias, &ids).await?;
        let paths: Vec<_> = stored
            .iter()
            .map(|stored| self.paths_of(model, stored))
            .collect();
        let paths: Vec<BTreeSet<Path>> = stream::iter(paths)
            .buffered(worker.in_flight)
            .try_collect()
            .await?;
        let all: BTreeSet<Path> = paths.iter().flatten().cloned().collect();
        let found = worker.preview_paths(invocation, &self.models, &all).await?;
        self.check_source().await?;
        let mut cases = Vec::new();
        for (stored, paths) in stored.iter().zip(&paths) {
            let Some(source) = &stored.source else {
                continue;
            };
            let previews = found
                .iter()
                .filter(|(path, _)| paths.contains(&path.base()))
                .collect();
            cases.push(Case {
                model,
                stored,
                source,
                previews,
            });
        }
        let judged: Vec<_> = cases.iter().map(|case| self.judge(case)).collect();
        let mut judged = stream::iter(judged).buffered(worker.in_flight);
        while let Some(one) = judged.next().await {
            page.checked += 1;
            page.findings.extend(one.findings);
            page.to_recheck.extend(one.to_recheck);
        }
        Ok(page)
    }

    /// The resources that may give to a document: those that its ids name, and those that the first pass noted.
    async fn paths_of(&self, model: &Model, stored: &Stored) -> Result<BTreeSet<Path>, Fault> {
        let noted: Vec<Path> = self
            .operator
            .table
            .documents(Query::partition(self.givers(&model.name, &stored.id)))
            .await?;
        let ids = stored
            .source
            .iter()
            .flat_map(graph)
            .map(node_id)
            .chain([stored.id.as_str()]);
        let named = ids.filter_map(|id| Path::of_link(id, &[]));
        Ok(named.chain(noted).map(|path| path.base()).collect())
    }

    async fn judge(&self, case: &Case<'_>) -> Page {
        let id = &case.stored.id;
        let shares = case.shares();
        let mut page = Page::default();
        if let Some((path, fault)) = case
            .previews
            .iter()
            .find_map(|(path, one)| Some((path, one.fault(&case.model.name)?)))
        {
            let fault = Fault::new(
                fault.kind,
                format_args!(
                    "the {} document, because of {path}: {fault}",
                    case.model.name
                ),
            );
            page.findings.push(uncompared(id, &fault));
            return page;
        }
        let roles = self.has_right_roles(case, &shares).await;
        let found = difference(id, case.source, &shares);
        for (path, names) in found.stale {
            let what = format!("another version of {}", some_of(names));
            page.findings
                .push(case.finding(Mismatch::Stale, path.as_str(), &what, self.repair));
            page.to_recheck.insert(path.clone());
        }
        match roles {
            Ok(true) => {}
            Ok(false) => {
                page.findings
                    .push(case.finding(Mismatch::Stale, id, "wrong roles", self.repair));
                page.to_recheck
                    .extend(shares.first().map(|(path, _)| (*path).clone()));
            }
            Err(fault) => page.findings.push(uncompared(id, &fault)),
        }
        // An id that is no path says nothing of its giver, which the first pass may have missed or come too early for.
        let is_doubtful = |node: &&Value| {
            let written = node["_"]["updated"]
                .as_str()
                .and_then(|text| text.parse::<Timestamp>().ok());
            let fresh =
                written.is_some_and(|at| self.cursor.started < at && at <= self.invocation.now());
            Path::of_link(node_id(node), &[]).is_none() && (self.cursor.partial || fresh)
        };
        let (doubtful, nodes): (Vec<&Value>, Vec<&Value>) =
            found.stray_nodes.into_iter().partition(is_doubtful);
        let keys = if doubtful.is_empty() && !self.cursor.partial {
            found.stray_keys
        } else {
            Vec::new()
        };
        let nodes = nodes.into_iter().map(node_id).collect();
        let whole = shares.is_empty() && doubtful.is_empty();
        self.clear(case, &nodes, &keys, whole, &mut page).await;
        page
    }

    /// Reports what no path gives and, to repair, takes it out. The worker could not: it removes only what a path held.
    async fn clear(
        &self,
        case: &Case<'_>,
        nodes: &BTreeSet<&str>,
        keys: &[&str],
        whole: bool,
        page: &mut Page,
    ) {
        if nodes.is_empty() && keys.is_empty() && !whole {
            return;
        }
        let id = &case.stored.id;
        let model = case.model;
        let outcome = match (self.repair, self.cursor.any_indexed) {
            (false, _) => Ok(false),
            (true, false) => Err(Fault::misconfigured(
                "the repository has nothing to index, so it may be the wrong one",
            )),
            (true, true) => {
                let rest = without(case.source, nodes, keys);
                let index = &self.operator.worker.index;
                index
                    .replace(
                        self.invocation,
                        &model.write_alias(),
                        case.stored,
                        rest.as_ref(),
                    )
                    .await
                    .map(|()| true)
            }
        };
        let repaired = outcome == Ok(true);
        let mut findings = Vec::new();
        if whole {
            findings.push(case.finding(Mismatch::Orphaned, id, "no path gives anything", repaired));
        } else {
            findings.extend(nodes.iter().map(|node| {
                case.finding(
                    Mismatch::Orphaned,
                    node,
                    "no path gives this node",
                    repaired,
                )
            }));
            let what = format!("no path gives {}", some_of(keys.iter().copied()));
            findings.extend(
                (!keys.is_empty()).then(|| case.finding(Mismatch::Stale, id, &what, repaired)),
            );
        }
        if let Err(fault) = outcome {
            findings
                .iter_mut()
                .for_each(|finding| finding.note.push_str(&format!("; not repaired: {fault}")));
        }
        page.findings.extend(findings);
        // The rows must learn of it too, and roles can depend on a key that has gone.
        let shares: BTreeMap<&Path, &Share> = case.shares().into_iter().collect();
        for (path, preview) in case.previews.iter().filter(|_| repaired) {
            let held = preview
                .rows
                .iter()
                .any(|row| row.record.model == model.name && row.holdings.contains_key(id));
            page.to_recheck
                .extend((held && !shares.contains_key(path)).then(|| (*path).clone()));
            page.to_recheck.extend(preview.closed_by.iter().cloned());
        }
        page.to_recheck.extend(
            shares
                .keys()
                .next()
                .filter(|_| repaired)
                .map(|path| (*path).clone()),
        );
    }

    /// Whether the roles are those that one of the document's paths would write, in any order.
    async fn has_right_roles(
        &self,
        case: &Case<'_>,
        shares: &[(&Path, &Share)],
    ) -> Result<bool, Fault> {
        let reader = self.operator.worker.fedora.reader(self.invocation);
        let acls = Memo::default();
        let field = |name: &str| case.source.get(name).unwrap_or(&Value::Null);
        let stored: BTreeSet<&str> = texts(field("roles")).collect();
        for (path, share) in shares {
            let roles: Value = match share.keys.get("roles") {
                Some(own) => own.clone(),
                None => roles::read(&reader, &acls, &case.stored.id, path, field("isPartOf"))
                    .await?
                    .0
                    .into(),
            };
            if texts(&roles).collect::<BTreeSet<_>>() == stored {
                return Ok(true);
            }
        }
        Ok(shares.is_empty())
    }
}

/// The first few names.
fn some_of<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let names: Vec<&str> = names.into_iter().collect();
    let more = if names.len() > 3 { " and more" } else { "" };
    format!("{}{more}", names[..names.len().min(3)].join(", "))
}
