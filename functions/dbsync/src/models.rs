//! Models: which resources go to which index, and through which transform.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};

use jiff::Timestamp;
use regex::Regex;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value, json};
use shelfstream_delivery::table::{Key, Row, Table};
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};

use crate::jsonld::ACL;
use crate::path::Path;

/// The largest models file.
pub const MAX_BYTES: usize = 256 * 1024;
const MAX_STORED_BYTES: usize = 380 * 1024;
const MAX_MODELS: usize = 50;
const MAX_NAME_BYTES: usize = 64;

/// A models file.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Models {
    /// The models, in the file's order.
    pub models: Vec<Model>,
    #[serde(default = "usually_ignored")]
    pub(crate) ignore_types: Vec<String>,
    #[serde(skip)]
    pub(crate) applied_at: Timestamp,
}

fn usually_ignored() -> Vec<String> {
    vec![
        "http://digital.ucdavis.edu/schema#FinIoIndirectReference".into(),
        ACL.into(),
    ]
}

/// One kind of search document.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Model {
    /// Its name in status rows, and the stem of its aliases.
    pub name: String,
    pub(crate) bind: Binding,
    /// The gateway's transform service. Without one, the resource is indexed as Fedora compacts it.
    pub transform: Option<String>,
    #[serde(default)]
    index: Layout,
}

/// Each list that is given must have a match.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Binding {
    prefixes: Vec<String>,
    #[serde(deserialize_with = "pattern")]
    pattern: Option<Regex>,
    types: Vec<String>,
    pub workflows: Vec<String>,
}

fn pattern<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Regex>, D::Error> {
    Regex::new(&String::deserialize(deserializer)?)
        .map(Some)
        .map_err(serde::de::Error::custom)
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default, rename_all = "camelCase")]
struct Layout {
    read_alias: Option<String>,
    write_alias: Option<String>,
    settings: Map<String, Value>,
    mappings: Map<String, Value>,
}

impl Binding {
    /// What the paths that it accepts start with.
    pub fn key_prefixes(&self) -> Vec<String> {
        if self.prefixes.is_empty() {
            vec!["/".into()]
        } else {
            self.prefixes.clone()
        }
    }

    pub fn accepts_path(&self, path: &Path) -> bool {
        (self.prefixes.is_empty()
            || self
                .prefixes
                .iter()
                .any(|prefix| path.as_str().starts_with(prefix)))
            && self
                .pattern
                .as_ref()
                .is_none_or(|pattern| pattern.is_match(path.as_str()))
    }

    pub fn accepts(&self, path: &Path, types: &[String], workflows: &[String]) -> bool {
        let any = |wanted: &[String], has: &[String]| {
            wanted.is_empty() || wanted.iter().any(|one| has.contains(one))
        };
        self.accepts_path(path) && any(&self.types, types) && any(&self.workflows, workflows)
    }
}

impl Model {
    /// The alias that readers search.
    pub fn read_alias(&self) -> String {
        self.index
            .read_alias
            .clone()
            .unwrap_or_else(|| format!("{}-read", self.name))
    }

    /// The alias that we read and write through.
    pub fn write_alias(&self) -> String {
        self.index
            .write_alias
            .clone()
            .unwrap_or_else(|| format!("{}-write", self.name))
    }

    /// The body that creates its index, with the fields that removal and access control depend on.
    pub(crate) fn index_definition(&self) -> Value {
        let mut mappings = self.index.mappings.clone();
        mappings.entry("dynamic").or_insert(false.into());
        if let Value::Object(fields) = mappings.entry("properties").or_insert(json!({})) {
            let has_node_id = fields
                .get("@graph")
                .is_some_and(|graph| !graph["properties"]["@id"].is_null());
            for name in ["@id", "roles"]
                .into_iter()
                .chain((!has_node_id).then_some("@graph.@id"))
            {
                fields.entry(name).or_insert(json!({"type": "keyword"}));
            }
        }
        let aliases = json!({self.read_alias(): {}, self.write_alias(): {}});
        json!({"settings": self.index.settings, "mappings": mappings, "aliases": aliases})
    }

    fn check(&self) -> Result<(), String> {
        let word = |text: &str| {
            (1..=MAX_NAME_BYTES).contains(&text.len())
                && text.starts_with(|c: char| c.is_ascii_alphanumeric())
                && text
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        let mut names = [&self.name]
            .into_iter()
            .chain(&self.index.read_alias)
            .chain(&self.index.write_alias);
        let Binding {
            prefixes,
            pattern,
            types,
            workflows,
        } = &self.bind;
        if !names.all(|name| word(name) && *name == name.to_lowercase()) {
            Err(format!(
                "a name or alias must be 1 to {MAX_NAME_BYTES} small letters, digits, -, _ or ."
            ))
        } else if !self.transform.as_deref().is_none_or(word) {
            Err(format!(
                "a transform must be 1 to {MAX_NAME_BYTES} letters, digits, -, _ or ."
            ))
        } else if prefixes.is_empty()
            && pattern.is_none()
            && types.is_empty()
            && workflows.is_empty()
        {
            Err("`bind` needs prefixes, a pattern, types or workflows; the prefix / binds everything".into())
        } else if prefixes.iter().any(|prefix| !prefix.starts_with('/')) {
            Err("a prefix must start with /".into())
        } else {
            Ok(())
        }
    }
}

impl Models {
    /// Reads and checks a file. The error names the line or the model.
    pub fn parse(yaml: &str) -> Result<Self, String> {
        if yaml.len() > MAX_BYTES {
            return Err(format!(
                "the file is {} bytes, and the limit is {MAX_BYTES}",
                yaml.len()
            ));
        }
        let file: Self =
            serde_saphyr::from_str(yaml).map_err(|error| error.without_snippet().to_string())?;
        if !(1..=MAX_MODELS).contains(&file.models.len()) {
            return Err(format!("there must be 1 to {MAX_MODELS} models"));
        }
        let mut names = BTreeSet::new();
        let mut aliases = BTreeSet::new();
        for model in &file.models {
            model
                .check()
                .map_err(|problem| format!("model {:?}: {problem}", model.name))?;
            if !names.insert(&model.name) || !aliases.insert(model.write_alias()) {
                return Err(format!(
                    "model {:?}: an earlier model has the same name or write alias",
                    model.name
                ));
            }
        }
        Ok(file)
    }

    /// The first model, by name, whose name is `from` or later.
    pub(crate) fn first_from(&self, from: &str) -> Option<&Model> {
        self.models
            .iter()
            .filter(|model| *model.name >= *from)
            .min_by_key(|model| &model.name)
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Model> {
        self.models.iter().find(|model| model.name == name)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Applied {
    yaml: String,
    applied_at: Timestamp,
}

/// Where the applied file is kept.
pub struct Registry {
    table: Arc<dyn Table>,
    /// The row that was last read, and its models.
    parsed: Mutex<Option<(Row, Arc<Models>)>>,
}

impl Registry {
    /// The registry in the function's `TABLE`.
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self {
            table: backends.table(settings.text("TABLE")?),
            parsed: Mutex::default(),
        })
    }

    /// Replaces the models, from the workers' next batch on.
    pub async fn apply(&self, invocation: &Invocation, yaml: &str) -> Result<Models, Fault> {
        let models = Models::parse(yaml).map_err(Fault::bad_input)?;
        if Value::from(yaml).to_string().len() > MAX_STORED_BYTES {
            return Err(Fault::bad_input(format_args!(
                "the file is over {MAX_STORED_BYTES} bytes once it is escaped"
            )));
        }
        self.table
            .put(Row::of(
                Self::key(),
                &Applied {
                    yaml: yaml.into(),
                    applied_at: invocation.now(),
                },
            )?)
            .await?;
        Ok(models)
    }

    /// The models in force. With none applied, work waits rather than being recorded as ignored.
    pub async fn load(&self) -> Result<Models, Fault> {
        Self::open(&self.row().await?)
    }

    /// The same, parsed only when they have changed.
    pub(crate) async fn current(&self) -> Result<Arc<Models>, Fault> {
        let row = self.row().await?;
        let mut parsed = self.parsed.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, models)) = parsed.as_ref().filter(|(last, _)| *last == row) {
            return Ok(models.clone());
        }
        let models = Arc::new(Self::open(&row)?);
        Ok(parsed.insert((row, models)).1.clone())
    }

    async fn row(&self) -> Result<Row, Fault> {
        let row = self.table.get(&Self::key()).await?;
        row.ok_or_else(|| {
            Fault::misconfigured("there are no models; run `shelfstream dbsync apply FILE`")
        })
    }

    fn open(row: &Row) -> Result<Models, Fault> {
        let Applied { yaml, applied_at } = row.document()?;
        Ok(Models {
            applied_at,
            ..Models::parse(&yaml).map_err(|problem| row.damaged(&problem))?
        })
    }

    fn key() -> Key {
        Key::new("config", "models")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_given_list_must_match() {
        let yaml = "models: [{name: a, bind: {prefixes: [/a/, /b/], pattern: 'x$', types: [T, U], workflows: [w]}}]";
        let models = Models::parse(yaml).unwrap();
        let binds = |path, kind: &str, workflow: &str| {
            models.models[0].bind.accepts(
                &Path::parse(path).unwrap(),
                &[kind.into()],
                &[workflow.into()],
            )
        };
        assert!(binds("/b/x", "U", "w"));
        assert!(!binds("/c/x", "U", "w") && !binds("/b/y", "U", "w"));
        assert!(!binds("/b/x", "V", "w") && !binds("/b/x", "U", "v"));
    }

    #[test]
    fn mistakes_say_where() {
        for (yaml, words) in [
            ("models:\n- name: a\n  bnid: {}", "line 3"),
            (
                "models:\n- name: a\n  bind: {pattern: '('}",
                "unclosed group",
            ),
            (
                "models: [{name: A, bind: {prefixes: [/]}}]",
                "model \"A\": a name",
            ),
            ("models: [{name: a, bind: {}}]", "`bind` needs"),
            ("models: [{name: a, bind: {prefixes: [a]}}]", "start with /"),
            (
                "models: [{name: a, transform: ../x, bind: {prefixes: [/]}}]",
                "a transform",
            ),
            (
                "models: [{name: a, bind: {types: [T]}}, {name: a, bind: {types: [U]}}]",
                "same name",
            ),
            ("models: []", "1 to 50"),
        ] {
            let problem = Models::parse(yaml).unwrap_err();
            assert!(problem.contains(words), "{yaml}: {problem}");
        }
    }
}
