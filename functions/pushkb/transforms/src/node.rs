//! The tree that a spec is compiled into.

use serde_json::Value;

use crate::path::Path;
use crate::pattern::Substitution;

/// One node of a spec. The variants from `ForEach` on are the `#type` components.
#[derive(Debug)]
pub(crate) enum Node {
    /// A scalar that is not a path, or the value of a `literal`.
    Constant(Value),
    Path(Path),
    Object(Vec<(String, Node)>),
    Array(Vec<Node>),
    ForEach {
        values: Box<Node>,
        spec: Box<Node>,
    },
    Require {
        require: Box<Node>,
        value: Box<Node>,
    },
    Fallback(Vec<Node>),
    Flatten(Box<Node>),
    AsString(Box<Node>),
    StringJoin {
        values: Box<Node>,
        delimiter: Box<Node>,
    },
    /// `string_to_case`, with the only case that is known.
    LowerSnake(Box<Node>),
    RegexReplace {
        value: Box<Node>,
        substitution: Substitution,
    },
    AsList(Box<Node>),
    AsValue(Box<Node>),
    Scope {
        scope: Box<Node>,
        value: Box<Node>,
    },
}
