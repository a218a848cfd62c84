//! Turns the JSON of a spec into a tree, refusing whatever is not understood.

use serde_json::{Map, Value};

use crate::error::SpecError;
use crate::limits::{MAX_PATTERNS, MAX_SPEC_BYTES, MAX_SPEC_DEPTH};
use crate::node::Node;
use crate::path::{self, Path};
use crate::pattern::{self, Substitution};

const TYPE_KEY: &str = "#type";

type Build = fn(&mut Compiler, Parameters<'_>) -> Result<Node, SpecError>;

/// Each `#type` with its parameters, all of which are required, and the way to its node.
const COMPONENTS: &[(&str, &[&str], Build)] = &[
    ("as_list", &["values"], |c, p| {
        Ok(Node::AsList(c.child(p, "values")?))
    }),
    ("as_string", &["value"], |c, p| {
        Ok(Node::AsString(c.child(p, "value")?))
    }),
    ("as_value", &["value"], |c, p| {
        Ok(Node::AsValue(c.child(p, "value")?))
    }),
    ("fallback", &["strategies"], Compiler::fallback),
    ("flatten", &["values"], |c, p| {
        Ok(Node::Flatten(c.child(p, "values")?))
    }),
    ("for_each", &["values", "spec"], |c, p| {
        Ok(Node::ForEach {
            values: c.child(p, "values")?,
            spec: c.child(p, "spec")?,
        })
    }),
    ("literal", &["value"], |_, p| {
        p.read("value", |value| Ok(Node::Constant(value.clone())))
    }),
    (
        "regex_replace",
        &["value", "pattern", "replacement"],
        Compiler::regex_replace,
    ),
    ("require", &["require", "value"], |c, p| {
        Ok(Node::Require {
            require: c.child(p, "require")?,
            value: c.child(p, "value")?,
        })
    }),
    ("scope", &["scope", "value"], |c, p| {
        Ok(Node::Scope {
            scope: c.child(p, "scope")?,
            value: c.child(p, "value")?,
        })
    }),
    ("string_join", &["values", "delimiter"], |c, p| {
        Ok(Node::StringJoin {
            values: c.child(p, "values")?,
            delimiter: c.child(p, "delimiter")?,
        })
    }),
    (
        "string_to_case",
        &["value", "case"],
        Compiler::string_to_case,
    ),
];

/// Compiles a whole spec.
pub(crate) fn compile(spec: &Value) -> Result<Node, SpecError> {
    // The depth comes first, because everything after it recurses.
    check_depth(spec, MAX_SPEC_DEPTH)?;
    if spec.to_string().len() > MAX_SPEC_BYTES {
        return Err(SpecError::too_large());
    }
    Compiler { patterns: 0 }.node(spec)
}

fn check_depth(spec: &Value, levels: usize) -> Result<(), SpecError> {
    match spec {
        Value::Array(_) | Value::Object(_) if levels == 0 => Err(SpecError::invalid(format!(
            "nested more than {MAX_SPEC_DEPTH} levels deep"
        ))),
        Value::Array(items) => items
            .iter()
            .enumerate()
            .try_for_each(|(i, item)| check_depth(item, levels - 1).map_err(|e| e.within(i))),
        Value::Object(fields) => fields
            .iter()
            .try_for_each(|(key, value)| check_depth(value, levels - 1).map_err(|e| e.within(key))),
        _ => Ok(()),
    }
}

struct Compiler {
    /// Regular expressions met so far.
    patterns: usize,
}

impl Compiler {
    fn node(&mut self, spec: &Value) -> Result<Node, SpecError> {
        match spec {
            Value::String(text) if path::is_path(text) => Path::parse(text)
                .map(Node::Path)
                .map_err(SpecError::invalid),
            Value::Array(items) => self.nodes(items).map(Node::Array),
            Value::Object(fields) if fields.contains_key(TYPE_KEY) => {
                self.component(Parameters(fields))
            }
            Value::Object(fields) => fields
                .iter()
                .map(|(key, value)| Ok((key.clone(), self.node(value).map_err(|e| e.within(key))?)))
                .collect::<Result<_, _>>()
                .map(Node::Object),
            scalar => Ok(Node::Constant(scalar.clone())),
        }
    }

    fn nodes(&mut self, specs: &[Value]) -> Result<Vec<Node>, SpecError> {
        specs
            .iter()
            .enumerate()
            .map(|(i, spec)| self.node(spec).map_err(|e| e.within(i)))
            .collect()
    }

    fn child(&mut self, parameters: Parameters<'_>, name: &str) -> Result<Box<Node>, SpecError> {
        parameters.read(name, |spec| self.node(spec)).map(Box::new)
    }

    fn component(&mut self, parameters: Parameters<'_>) -> Result<Node, SpecError> {
        let (name, known, build) = parameters.text(TYPE_KEY, |name| {
            COMPONENTS
                .iter()
                .find(|(known, ..)| *known == name)
                .ok_or_else(|| {
                    let names: Vec<_> = COMPONENTS.iter().map(|(known, ..)| *known).collect();
                    format!("unknown type `{name}`; the types are {}", names.join(", "))
                })
        })?;
        // Before the missing ones, so that a misspelt parameter is reported where it stands.
        if let Some(key) = parameters
            .0
            .keys()
            .find(|key| *key != TYPE_KEY && !known.contains(&key.as_str()))
        {
            let cause = format!(
                "unknown parameter `{key}`; `{name}` takes {}",
                known.join(", ")
            );
            return Err(SpecError::invalid(cause).within(key));
        }
        build(self, parameters)
    }

    fn fallback(&mut self, parameters: Parameters<'_>) -> Result<Node, SpecError> {
        parameters.read("strategies", |strategies| match strategies {
            Value::Array(strategies) => self.nodes(strategies).map(Node::Fallback),
            _ => Err(SpecError::invalid("expected a list of specs")),
        })
    }

    fn string_to_case(&mut self, parameters: Parameters<'_>) -> Result<Node, SpecError> {
        parameters.text("case", |case| match case {
            "LOWER_SNAKE" => Ok(()),
            _ => Err(format!(
                "unknown case `{case}`; only LOWER_SNAKE is supported"
            )),
        })?;
        Ok(Node::LowerSnake(self.child(parameters, "value")?))
    }

    fn regex_replace(&mut self, parameters: Parameters<'_>) -> Result<Node, SpecError> {
        self.patterns += 1;
        if self.patterns > MAX_PATTERNS {
            return Err(SpecError::invalid(format!(
                "a spec may hold at most {MAX_PATTERNS} regular expressions"
            )));
        }
        let regex = parameters.text("pattern", |text| {
            // `$` alone is the end of the text. `$.a` would be a valid pattern too, but one that never matches.
            if text != "$" && path::is_path(text) {
                return Err("a pattern is fixed text and cannot be read from a path".to_owned());
            }
            pattern::compile(text)
        })?;
        let substitution = parameters.text("replacement", |text| Substitution::new(regex, text))?;
        Ok(Node::RegexReplace {
            value: self.child(parameters, "value")?,
            substitution,
        })
    }
}

/// The keys of a component. Reading through it gives each error the parameter's name as its place.
#[derive(Clone, Copy)]
struct Parameters<'a>(&'a Map<String, Value>);

impl Parameters<'_> {
    fn read<T>(
        self,
        name: &str,
        read: impl FnOnce(&Value) -> Result<T, SpecError>,
    ) -> Result<T, SpecError> {
        let value = self
            .0
            .get(name)
            .ok_or_else(|| SpecError::invalid(format!("missing parameter `{name}`")))?;
        read(value).map_err(|error| error.within(name))
    }

    /// Reads a parameter that is fixed text, not a spec, and so can be checked at load.
    fn text<T>(
        self,
        name: &str,
        read: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, SpecError> {
        self.read(name, |value| match value {
            Value::String(text) => read(text).map_err(SpecError::invalid),
            _ => Err(SpecError::invalid("expected a string")),
        })
    }
}
