//! Transforms as part of the configuration: the built-in ones, and users' own.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use shelfstream_delivery::{Fault, json};
use shelfstream_transforms::{BUILT_IN, PACKAGE_V1, Spec, built_in};
use uuid::Uuid;

use super::{Kind, rules, transform_id};

/// Ten times the largest built-in one. A list of all transforms has to fit in one reply.
const MAX_SPEC_BYTES: usize = 64 * 1024;

/// A named spec.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transform {
    /// What its id is derived from.
    pub slug: String,
    /// A label.
    pub name: String,
    /// The Proteus spec.
    pub spec: Value,
}

/// A transform that is ready to run.
pub(crate) struct Compiled {
    pub spec: Spec,
    /// It is known to treat each record by itself, so a body can be put together from single ones.
    pub piecewise: bool,
}

/// Whether the transform can serve records of this kind. Of a user's own, only the user knows.
pub(crate) fn suits(id: Uuid, kind: Kind) -> bool {
    let found = BUILT_IN
        .iter()
        .find(|built_in| transform_id(built_in.slug) == id);
    found.is_none_or(|built_in| (*built_in == PACKAGE_V1) == (kind == Kind::Packages))
}

impl Transform {
    /// A user's transform, or the words to refuse it with. The spec may be given as JSON text.
    pub fn checked(slug: String, name: Option<String>, spec: Value) -> Result<Self, String> {
        let name = name.unwrap_or_else(|| slug.clone());
        rules::label(&slug).map_err(|problem| format!("slug: {problem}"))?;
        rules::label(&name).map_err(|problem| format!("name: {problem}"))?;
        if built_in(&slug).is_some() {
            return Err(format!("slug: {slug} is built in, and cannot be replaced"));
        }
        let spec: Value = match spec {
            Value::String(text) => json::parse(text.as_bytes())
                .map_err(|error| format!("spec: it is not JSON: {error}"))?,
            spec => spec,
        };
        let compiled = Spec::compile(&spec).map_err(|error| format!("spec: {error}"))?;
        if spec.to_string().len() > MAX_SPEC_BYTES {
            return Err(format!("spec: it is over {MAX_SPEC_BYTES} bytes"));
        }
        // FOLIO answers success to a body without records, so such a spec would lose everything quietly.
        let makes_records = || {
            compiled
                .apply(&json!({"records": [{}]}))
                .is_ok_and(|body| body["records"].is_array())
        };
        if spec["records"].is_null() && !makes_records() {
            return Err("spec: it must make an object with a list of `records`".into());
        }
        Ok(Self { slug, name, spec })
    }

    pub(super) fn built_in() -> Result<Vec<Self>, Fault> {
        let read = BUILT_IN.iter().map(|one| {
            let spec = json::parse(one.text.as_bytes()).map_err(Fault::misconfigured)?;
            Ok(Self {
                slug: one.slug.into(),
                name: one.name.into(),
                spec,
            })
        });
        read.collect()
    }

    /// Whether it ships with the project.
    pub fn is_built_in(&self) -> bool {
        built_in(&self.slug).is_some()
    }

    pub(crate) fn compile(&self) -> Result<Compiled, Fault> {
        let spec = Spec::compile(&self.spec).map_err(Fault::misconfigured)?;
        Ok(Compiled {
            piecewise: self.is_built_in(),
            spec,
        })
    }
}
