//! Two transform services, after those of a real fin application.

use serde_json::{Value, json};

use super::Resource;

/// Puts everything under `/item/NAME` or `/item/ark:/NAAN/NAME` in one document.
pub const ITEM_TRANSFORM: &str = "es-item-transform";
/// Gives each resource a document of its own.
pub const PAGE_TRANSFORM: &str = "es-page-transform";

pub(super) fn apply(transform: &str, path: &str, resource: &Resource) -> Option<Value> {
    let node = json!({"@id": path, "name": resource.name});
    let result = match transform {
        ITEM_TRANSFORM => {
            let depth = if path.starts_with("/item/ark:/") {
                5
            } else {
                3
            };
            let usual = path.split('/').take(depth).collect::<Vec<_>>().join("/");
            let id = resource.document.clone().unwrap_or(usual);
            let parts = resource
                .parts
                .iter()
                .map(|part| json!({"@id": format!("{path}#{part}"), "name": part}));
            let mut result = json!({"@id": id, "@graph": std::iter::once(node).chain(parts).collect::<Vec<_>>()});
            if let Some(position) = &resource.position {
                result["@graph"][0]["position"] = position.clone();
            }
            if id == path {
                result["name"] = resource.name.as_str().into();
            }
            result
        }
        PAGE_TRANSFORM => json!({"@id": path, "@graph": [node]}),
        _ => return None,
    };
    Some(resource.answer.clone().unwrap_or(result))
}
