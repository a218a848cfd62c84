//! The compiled spec: the way into the crate.

use serde_json::Value;

use crate::budget::Budget;
use crate::context::CONTEXT;
use crate::error::{ApplyError, SpecError};
use crate::limits::MAX_SPEC_BYTES;
use crate::node::Node;
use crate::{compile, eval};

/// A transform, checked and compiled. It can be shared between threads and applied any number of times.
#[derive(Debug)]
pub struct Spec {
    root: Node,
    reads_context: bool,
    removes: bool,
}

impl Spec {
    /// Compiles a spec from JSON text, which may begin with a byte order mark.
    ///
    /// # Errors
    /// The text is longer than [`MAX_SPEC_BYTES`], is not JSON, or is refused by [`Spec::compile`].
    pub fn parse(text: &str) -> Result<Spec, SpecError> {
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        if text.len() > MAX_SPEC_BYTES {
            return Err(SpecError::too_large());
        }
        Self::compile(&serde_json::from_str(text).map_err(|error| SpecError::not_json(&error))?)
    }

    /// Compiles a spec that is already a JSON value. Its size is taken as that of its compact text.
    ///
    /// # Errors
    /// The spec exceeds a limit or uses something outside the supported language.
    pub fn compile(spec: &Value) -> Result<Spec, SpecError> {
        let root = compile::compile(spec)?;
        let text = spec.to_string();
        Ok(Spec {
            root,
            reads_context: text.contains(CONTEXT),
            removes: text.contains("removedTimestamp"),
        })
    }

    /// Whether its records need [`add_context`](crate::add_context) first.
    pub fn reads_context(&self) -> bool {
        self.reads_context
    }

    /// Whether it can ask FOLIO to remove a title.
    pub fn removes(&self) -> bool {
        self.removes
    }

    /// Transforms `input`. A spec that gives nothing returns [`Value::Null`].
    ///
    /// # Errors
    /// The evaluation exceeds a limit. Every call starts with a full budget.
    pub fn apply(&self, input: &Value) -> Result<Value, ApplyError> {
        self.apply_within(input, &mut Budget::default())
    }

    pub(crate) fn apply_within(
        &self,
        input: &Value,
        budget: &mut Budget,
    ) -> Result<Value, ApplyError> {
        eval::owned(&self.root, input, budget).map_err(ApplyError)
    }
}
