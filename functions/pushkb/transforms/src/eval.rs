//! Evaluates a compiled spec against a scope.
//!
//! "Nothing" is `Value::Null` throughout, since the language does not tell null from absent. Results borrow from the
//! input or the spec until they are put into a new list or object, so only what is kept gets copied.

use std::borrow::Cow;

use serde_json::{Map, Value};

use crate::budget::Budget;
use crate::error::Exceeded;
use crate::node::Node;
use crate::path::Found;
use crate::text;

type Evaluated<'a> = Result<Cow<'a, Value>, Exceeded>;

const NOTHING: Cow<'static, Value> = Cow::Owned(Value::Null);

/// The result of `node`, independent of the scope it came from.
pub(crate) fn owned(node: &Node, scope: &Value, budget: &mut Budget) -> Result<Value, Exceeded> {
    let value = eval(node, scope, budget)?;
    budget.own(value)
}

fn eval<'a>(node: &'a Node, scope: &'a Value, budget: &mut Budget) -> Evaluated<'a> {
    budget.spend_steps(1)?;
    match node {
        Node::Constant(value) => Ok(Cow::Borrowed(value)),
        Node::Path(path) => match path.find(scope, budget)? {
            Found::One(value) => Ok(Cow::Borrowed(value)),
            Found::Many(matches) => list(matches.into_iter().map(Cow::Borrowed).collect(), budget),
        },
        Node::Object(fields) => object(fields, scope, budget),
        Node::Array(_) => list(elements(node, scope, budget)?, budget),
        Node::ForEach { values, spec } => for_each(values, spec, scope, budget),
        Node::Require { require, value } => {
            if gives_something(require, scope, budget)? {
                eval(value, scope, budget)
            } else {
                Ok(NOTHING)
            }
        }
        Node::Fallback(strategies) => fallback(strategies, scope, budget),
        Node::Flatten(values) => flatten(values, scope, budget),
        Node::AsString(value) => map_text(value, scope, budget, text::copy),
        Node::StringJoin { values, delimiter } => string_join(values, delimiter, scope, budget),
        Node::LowerSnake(value) => map_text(value, scope, budget, text::lower_snake),
        Node::RegexReplace {
            value,
            substitution,
        } => map_text(value, scope, budget, |text, budget| {
            substitution.replace_all(text, budget)
        }),
        Node::AsList(values) => list(elements(values, scope, budget)?, budget),
        Node::AsValue(value) => Ok(elements(value, scope, budget)?
            .into_iter()
            .find(|element| !element.is_null())
            .unwrap_or(NOTHING)),
        Node::Scope {
            scope: inner,
            value,
        } => match eval(inner, scope, budget)? {
            Cow::Borrowed(inner) => eval(value, inner, budget),
            Cow::Owned(inner) => owned(value, &inner, budget).map(Cow::Owned),
        },
    }
}

/// The result of `node` seen as a list. Matches and written-out lists are handed over without being copied.
fn elements<'a>(
    node: &'a Node,
    scope: &'a Value,
    budget: &mut Budget,
) -> Result<Vec<Cow<'a, Value>>, Exceeded> {
    match node {
        Node::Path(path) => match path.find(scope, budget)? {
            Found::One(value) => split(Cow::Borrowed(value), budget),
            Found::Many(matches) => Ok(matches.into_iter().map(Cow::Borrowed).collect()),
        },
        Node::Array(nodes) => {
            let mut values = Vec::new();
            for node in nodes {
                values.extend(Some(eval(node, scope, budget)?).filter(|value| !value.is_null()));
            }
            Ok(values)
        }
        _ => split(eval(node, scope, budget)?, budget),
    }
}

/// A list gives its elements, nothing gives none, and any other value is a list of one.
fn split<'a>(value: Cow<'a, Value>, budget: &mut Budget) -> Result<Vec<Cow<'a, Value>>, Exceeded> {
    budget.spend_steps(value.as_array().map_or(0, Vec::len))?;
    Ok(match value {
        Cow::Borrowed(Value::Array(items)) => items.iter().map(Cow::Borrowed).collect(),
        Cow::Owned(Value::Array(items)) => items.into_iter().map(Cow::Owned).collect(),
        _ if value.is_null() => Vec::new(),
        _ => vec![value],
    })
}

/// Whether `node` gives something. The matches of a path are not copied just to learn that there are some.
fn gives_something(node: &Node, scope: &Value, budget: &mut Budget) -> Result<bool, Exceeded> {
    match node {
        Node::Path(path) => Ok(!matches!(
            path.find(scope, budget)?,
            Found::One(Value::Null)
        )),
        _ => Ok(!eval(node, scope, budget)?.is_null()),
    }
}

fn list(values: Vec<Cow<'_, Value>>, budget: &mut Budget) -> Evaluated<'static> {
    budget.spend_on_list(values.len())?;
    let mut items = Vec::with_capacity(values.len());
    for value in values {
        items.push(budget.own(value)?);
    }
    Ok(Cow::Owned(Value::Array(items)))
}

fn object(fields: &[(String, Node)], scope: &Value, budget: &mut Budget) -> Evaluated<'static> {
    let mut object = Map::new();
    for (key, node) in fields {
        let value = owned(node, scope, budget)?;
        if !value.is_null() {
            budget.spend_on_string(key.len())?;
            object.insert(key.clone(), value);
        }
    }
    budget.spend_on_object(object.len())?;
    Ok(Cow::Owned(Value::Object(object)))
}

fn for_each(values: &Node, spec: &Node, scope: &Value, budget: &mut Budget) -> Evaluated<'static> {
    let mut results = Vec::new();
    for element in elements(values, scope, budget)? {
        let result = owned(spec, &element, budget)?;
        if !result.is_null() {
            budget.spend_on_list(1)?;
            results.push(result);
        }
    }
    Ok(list_or_nothing(results))
}

fn fallback<'a>(strategies: &'a [Node], scope: &'a Value, budget: &mut Budget) -> Evaluated<'a> {
    for strategy in strategies {
        let value = eval(strategy, scope, budget)?;
        if !value.is_null() {
            return Ok(value);
        }
    }
    Ok(NOTHING)
}

fn flatten(values: &Node, scope: &Value, budget: &mut Budget) -> Evaluated<'static> {
    let mut flat = Vec::new();
    for value in elements(values, scope, budget)? {
        for element in split(value, budget)?
            .into_iter()
            .filter(|element| !element.is_null())
        {
            budget.spend_on_list(1)?;
            flat.push(budget.own(element)?);
        }
    }
    Ok(list_or_nothing(flat))
}

fn list_or_nothing(mut items: Vec<Value>) -> Cow<'static, Value> {
    // Only the elements were paid for, not the room to grow.
    items.shrink_to_fit();
    if items.is_empty() {
        NOTHING
    } else {
        Cow::Owned(Value::Array(items))
    }
}

fn string_join(
    values: &Node,
    delimiter: &Node,
    scope: &Value,
    budget: &mut Budget,
) -> Evaluated<'static> {
    let mut values = elements(values, scope, budget)?;
    values.retain(|value| !value.is_null());
    if values.is_empty() {
        return Ok(NOTHING);
    }
    let delimiter = eval(delimiter, scope, budget)?;
    let delimiter = if delimiter.is_null() {
        Cow::Borrowed("")
    } else {
        text::of(&delimiter, budget)?
    };
    Ok(Cow::Owned(Value::String(text::join(
        &values, &delimiter, budget,
    )?)))
}

/// Applies `change` to the text form of the result of `node`. Nothing stays nothing.
fn map_text(
    node: &Node,
    scope: &Value,
    budget: &mut Budget,
    change: impl FnOnce(&str, &mut Budget) -> Result<String, Exceeded>,
) -> Evaluated<'static> {
    let value = eval(node, scope, budget)?;
    if value.is_null() {
        return Ok(NOTHING);
    }
    let text = text::of(&value, budget)?;
    Ok(Cow::Owned(Value::String(change(&text, budget)?)))
}
