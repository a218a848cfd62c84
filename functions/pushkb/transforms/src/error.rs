//! Why a spec was refused, and why applying one was stopped.

use std::fmt::Display;

use crate::limits::{
    MAX_BUILT_BYTES, MAX_SEARCH_TIME, MAX_SEARCHED_BYTES, MAX_SPEC_BYTES, MAX_STEPS,
    MAX_VALUE_DEPTH,
};

/// A spec that cannot be loaded. The message names the place in the spec and the cause.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct SpecError(Refusal);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
enum Refusal {
    /// The parser's own message ends with the line and column.
    #[error("the spec is not valid JSON: {0}")]
    NotJson(String),
    #[error("the spec is larger than the limit of {MAX_SPEC_BYTES} bytes")]
    TooLarge,
    #[error("invalid spec at {}: {cause}", if pointer.is_empty() { "the top level" } else { pointer })]
    Invalid { pointer: String, cause: String },
}

impl SpecError {
    pub(crate) fn not_json(error: &serde_json::Error) -> Self {
        Self(Refusal::NotJson(error.to_string()))
    }

    pub(crate) fn too_large() -> Self {
        Self(Refusal::TooLarge)
    }

    /// A fault in the node being compiled. Its ancestors add the place with [`Self::within`].
    pub(crate) fn invalid(cause: impl Display) -> Self {
        Self(Refusal::Invalid {
            pointer: String::new(),
            cause: cause.to_string(),
        })
    }

    /// Puts a key or an index in front of the JSON pointer, which is thus built only when something is wrong.
    pub(crate) fn within(mut self, key: impl Display) -> Self {
        if let Refusal::Invalid { pointer, .. } = &mut self.0 {
            let token = key.to_string().replace('~', "~0").replace('/', "~1");
            pointer.insert_str(0, &format!("/{token}"));
        }
        self
    }
}

/// An application that ran into a limit, which the message names.
///
/// There is no other way to fail: input of an unexpected shape gives nothing, not an error.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct ApplyError(pub(crate) Exceeded);

/// The limit that stopped an application.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Exceeded {
    #[error(
        "the transform needs more than {MAX_STEPS} steps; simplify the spec or use smaller chunks"
    )]
    Steps,
    #[error("the transform builds more than {} MiB; simplify the spec or use smaller chunks", MAX_BUILT_BYTES >> 20)]
    Bytes,
    #[error("the transform met a value nested more than {MAX_VALUE_DEPTH} levels deep")]
    Depth,
    #[error("`regex_replace` was given a text of more than {MAX_SEARCHED_BYTES} bytes")]
    SearchedText,
    #[error("`regex_replace` searched for more than {} seconds; simplify its pattern", MAX_SEARCH_TIME.as_secs())]
    SearchTime,
}
