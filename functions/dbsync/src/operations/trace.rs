//! "Where is this path?"

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use shelfstream_delivery::operations::TraceEntry;
use shelfstream_delivery::{Fault, Invocation};
use uuid::Uuid;

use super::Operator;
use super::watch::recent;
use crate::graph::{node_id, unstamped};
use crate::jsonld::values;
use crate::models::Model;
use crate::path::Path;
use crate::status::Status;
use crate::worker::Preview;

impl Operator {
    pub(super) async fn trace_job(&self, id: Uuid) -> Result<(String, Value), Fault> {
        let Some(job) = self.jobs.find(id).await? else {
            return Ok(("has no such job".into(), Value::Null));
        };
        Ok((format!("{}; {}", job.state, recent(&job).note), json!(job)))
    }

    /// A binary is shown with its description.
    pub(super) async fn trace_path(
        &self,
        invocation: &Invocation,
        path: &Path,
    ) -> Result<Vec<TraceEntry>, Fault> {
        let models = self.worker.registry.load().await?;
        let found = self
            .worker
            .preview_paths(invocation, &models, &[path.clone()].into())
            .await?;
        let mut sightings = Vec::new();
        let mut rows = Vec::new();
        for (path, preview) in &found {
            let place = |model: &str| format!("Fedora {path} {model}").trim_end().to_owned();
            for (model, share) in &preview.shares {
                let says = format!("gives {} nodes to {}", share.nodes.len(), share.document);
                sightings.push(TraceEntry::of(
                    place(model),
                    Ok((says, json!({"@graph": share.nodes, "keys": share.keys}))),
                ));
            }
            for (model, why) in &preview.exclusions {
                sightings.push(TraceEntry::of(
                    place(model),
                    Ok((format!("gives nothing: {why}"), Value::Null)),
                ));
            }
            sightings.extend(
                preview
                    .faults
                    .iter()
                    .map(|(model, fault)| TraceEntry::of(place(model), Err(fault.clone()))),
            );
            rows.extend(
                preview
                    .rows
                    .iter()
                    .filter_map(|entry| entry.record.status.as_ref()),
            );
        }
        if rows.is_empty() {
            sightings.push(TraceEntry::of(
                "status",
                Ok(("has no row".into(), Value::Null)),
            ));
        }
        for row @ Status {
            path,
            model,
            action,
            updated,
            message,
            ..
        } in rows
        {
            let why = message
                .as_deref()
                .and_then(|text| text.lines().next())
                .map(|line| format!(": {line}"));
            let says = format!("{action} at {updated:.0}{}", why.unwrap_or_default());
            sightings.push(TraceEntry::of(
                format!("status {path} {model}").trim_end(),
                Ok((says, json!(row))),
            ));
        }
        for model in &models.models {
            let held = self.in_index(invocation, model, &path.base(), &found).await;
            sightings.push(TraceEntry::of(
                format!("index {}", model.write_alias()),
                held,
            ));
        }
        Ok(sightings)
    }

    async fn in_index(
        &self,
        invocation: &Invocation,
        model: &Model,
        path: &Path,
        found: &BTreeMap<Path, Preview>,
    ) -> Result<(String, Value), Fault> {
        let index = &self.worker.index;
        let alias = model.write_alias();
        if !index.has_alias(invocation, &alias).await? {
            return Ok(("does not exist".into(), Value::Null));
        }
        let hits = index
            .search(
                invocation,
                &alias,
                json!({"terms": {"@graph.@id": [path]}}),
                None,
            )
            .await?;
        let shares: Vec<_> = found
            .values()
            .filter_map(|preview| preview.shares.get(&model.name))
            .collect();
        let rows = found
            .values()
            .flat_map(|preview| &preview.rows)
            .filter(|row| row.record.model == model.name);
        let mut ids = BTreeSet::from([path.as_str()]);
        ids.extend(hits.documents.iter().map(|(id, _)| id.as_str()));
        ids.extend(shares.iter().map(|share| share.document.as_str()));
        ids.extend(rows.flat_map(|row| row.holdings.keys()).map(String::as_str));
        let ids = Vec::from_iter(ids);
        let mut lines = Vec::new();
        let mut data = Vec::new();
        for stored in index.existing(invocation, &alias, &ids).await? {
            let source = Value::from(stored.source.unwrap_or_default());
            let given = shares
                .iter()
                .filter(|share| share.document == stored.id)
                .flat_map(|share| &share.nodes);
            let given: BTreeMap<&str, Value> =
                given.map(|node| (node_id(node), unstamped(node))).collect();
            let own =
                |node: &&Value| path.names(node_id(node)) || given.contains_key(node_id(node));
            let nodes: Vec<&Value> = values(&source["@graph"]).iter().filter(own).collect();
            let same = nodes
                .iter()
                .filter(|node| given.get(node_id(node)) == Some(&unstamped(node)))
                .count();
            let id = &stored.id;
            let roles = &source["roles"];
            lines.push(format!(
                "{id} has {} of its nodes, {same} as Fedora gives them, with roles {roles}",
                nodes.len()
            ));
            data.push(json!({"@id": id, "roles": roles, "@graph": nodes}));
        }
        Ok((
            if lines.is_empty() {
                "does not have it".into()
            } else {
                lines.join("; ")
            },
            data.into(),
        ))
    }
}
