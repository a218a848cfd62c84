//! Finding, creating and updating packages.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use uuid::Uuid;

use super::Package;
use super::binding::{HEADER_LISTS, list, name, text};

const ALWAYS_REPLACED: [&str; 3] = ["packageProvider", "description", "sourceDataUpdated"];
const REPLACED_IF_GIVEN: [&str; 4] = [
    "lifecycleStatus",
    "availabilityScope",
    "sourceDataCreated",
    "sourceTitleCount",
];

#[derive(Default)]
pub(super) struct Packages {
    pub(super) by_key: BTreeMap<String, Package>,
    pub(super) sync_new: bool,
}

impl Packages {
    /// Applies a bound header, from a Pkg or from inside a PCI alike, and gives the package and its key.
    /// An error stands for an exception.
    pub(super) fn upsert(&mut self, header: &Value) -> Result<(String, &mut Package), String> {
        let required = |key| text(&header[key]).ok_or("Validation Error(s) occurred during save()");
        let (source, slug) = (required("packageSource")?, required("packageSlug")?);
        required("packageName")?;

        let alternates = list(&header["alternateSlugs"])
            .iter()
            .filter_map(|alternate| text(&alternate["slug"]));
        let known = std::iter::once(slug.clone())
            .chain(alternates)
            .find_map(|slug| self.find(&source, &slug));
        let key = match known {
            Some(key) => key,
            None if self.by_key.contains_key(&slug) => format!("{slug}@{source}"),
            None => slug.clone(),
        };
        let package = self.by_key.entry(key.clone()).or_insert_with(|| Package {
            id: Uuid::new_v5(&Uuid::NAMESPACE_OID, key.as_bytes()).to_string(),
            header: json!({"packageSource": source, "packageSlug": slug, "lifecycleStatus": "Unknown"}),
            syncing: header["syncContentsFromSource"].as_bool().unwrap_or(self.sync_new),
            ..Package::default()
        });
        update(&mut package.header, header);
        Ok((key, package))
    }

    fn find(&self, source: &str, slug: &str) -> Option<String> {
        let from_source = |key: &String| {
            self.by_key
                .get(key)
                .is_some_and(|p| p.header["packageSource"] == source)
        };
        [slug.to_owned(), format!("{slug}@{source}")]
            .into_iter()
            .find(from_source)
    }
}

fn update(stored: &mut Value, given: &Value) {
    stored["packageName"] = name(&given["packageName"]);
    for key in ALWAYS_REPLACED.into_iter().chain(HEADER_LISTS) {
        stored[key] = given[key].clone();
    }
    if given["packageProvider"]["name"].is_null() {
        stored["packageProvider"] = Value::Null;
    }
    // A title count of 0 is falsy in Groovy, and so counts as not given.
    for key in REPLACED_IF_GIVEN
        .into_iter()
        .filter(|key| !given[key].is_null() && given[key] != 0)
    {
        stored[key] = given[key].clone();
    }
    if let Some(fields) = stored.as_object_mut() {
        fields.retain(|_, field| !field.is_null());
    }
}
