//! Follows a compiled path through a value, without copying any of it.

use serde_json::{Number, Value};

use super::{Child, Condition, Operand, Path, Segment};
use crate::budget::Budget;
use crate::error::Exceeded;

/// What a path leads to.
pub(crate) enum Found<'a> {
    /// One value, which is null when the path leads nowhere.
    One(&'a Value),
    /// The matches of a wildcard or of a filter on a list. Never empty.
    Many(Vec<&'a Value>),
}

impl Path {
    pub(crate) fn find<'a>(
        &self,
        scope: &'a Value,
        budget: &mut Budget,
    ) -> Result<Found<'a>, Exceeded> {
        // Most paths never branch, and those need no list of matches.
        let mut value = scope;
        for (index, segment) in self.0.iter().enumerate() {
            budget.spend_steps(1)?;
            let next = match segment {
                Segment::Child(child) => child.of(value),
                Segment::Filter(test) if value.is_object() => {
                    test.holds(value, scope, budget)?.then_some(value)
                }
                _ => return find_all(&self.0[index..], value, scope, budget),
            };
            match next {
                Some(next) => value = next,
                None => return Ok(Found::One(&Value::Null)),
            }
        }
        Ok(Found::One(value))
    }
}

fn find_all<'a>(
    segments: &[Segment],
    start: &'a Value,
    scope: &Value,
    budget: &mut Budget,
) -> Result<Found<'a>, Exceeded> {
    let mut matches = vec![start];
    for segment in segments {
        for value in std::mem::take(&mut matches) {
            segment.select(value, scope, &mut matches, budget)?;
        }
        budget.spend_steps(1 + matches.len())?;
    }
    Ok(match matches[..] {
        [] => Found::One(&Value::Null),
        // Proteus unwraps a single match. A list stays wrapped here, or its elements would pass for the matches.
        [only] if !only.is_array() => Found::One(only),
        _ => Found::Many(matches),
    })
}

impl Segment {
    fn select<'a>(
        &self,
        value: &'a Value,
        scope: &Value,
        matches: &mut Vec<&'a Value>,
        budget: &mut Budget,
    ) -> Result<(), Exceeded> {
        match (self, value) {
            (Self::Child(child), _) => matches.extend(child.of(value)),
            (Self::Wildcard, Value::Array(items)) => matches.extend(items),
            (Self::Wildcard, Value::Object(fields)) => matches.extend(fields.values()),
            (Self::Filter(test), Value::Array(items)) => {
                for item in items {
                    matches.extend(test.holds(item, scope, budget)?.then_some(item));
                }
            }
            (Self::Filter(test), Value::Object(_)) => {
                matches.extend(test.holds(value, scope, budget)?.then_some(value))
            }
            _ => {}
        }
        Ok(())
    }
}

impl Child {
    fn of<'a>(&self, value: &'a Value) -> Option<&'a Value> {
        match self {
            Self::Name(name) => value.get(name),
            Self::Index(index) => {
                let items = value.as_array()?;
                let distance = usize::try_from(index.unsigned_abs()).ok()?;
                items.get(if *index < 0 {
                    items.len().checked_sub(distance)?
                } else {
                    distance
                })
            }
        }
    }
}

impl Condition {
    fn holds(
        &self,
        candidate: &Value,
        scope: &Value,
        budget: &mut Budget,
    ) -> Result<bool, Exceeded> {
        budget.spend_steps(1)?;
        match self {
            Self::Any(parts) | Self::All(parts) => {
                // One true part settles `||`, and one false part settles `&&`.
                let decisive = matches!(self, Self::Any(_));
                for part in parts {
                    if part.holds(candidate, scope, budget)? == decisive {
                        return Ok(decisive);
                    }
                }
                Ok(!decisive)
            }
            Self::Equal {
                left,
                right,
                expected,
            } => {
                let left = left.value(candidate, scope, budget)?;
                let right = right.value(candidate, scope, budget)?;
                Ok(equal(left, right, budget)? == *expected)
            }
            Self::Empty { operand, expected } => {
                Ok(match operand.value(candidate, scope, budget)? {
                    Value::String(text) => text.is_empty() == *expected,
                    Value::Array(items) => items.is_empty() == *expected,
                    Value::Object(fields) => fields.is_empty() == *expected,
                    // Neither empty nor non-empty, so `empty false` also rules out a missing field.
                    _ => false,
                })
            }
        }
    }
}

impl Operand {
    fn value<'a>(
        &'a self,
        candidate: &'a Value,
        scope: &'a Value,
        budget: &mut Budget,
    ) -> Result<&'a Value, Exceeded> {
        let (start, children) = match self {
            Self::Constant(value) => return Ok(value),
            Self::Candidate(children) => (candidate, children),
            Self::Scope(children) => (scope, children),
        };
        budget.spend_steps(children.len())?;
        Ok(children
            .iter()
            .try_fold(start, |value, child| child.of(value))
            .unwrap_or(&Value::Null))
    }
}

fn equal(left: &Value, right: &Value, budget: &mut Budget) -> Result<bool, Exceeded> {
    Ok(match (left, right) {
        (Value::Number(left), Value::Number(right)) => same_number(left, right),
        // GOKb writes volumes and issues as strings, and `@.startVolume == 7` should find them.
        (Value::Number(number), text @ Value::String(digits))
        | (text @ Value::String(digits), Value::Number(number)) => {
            budget.read(text)?;
            digits
                .parse()
                .is_ok_and(|parsed| same_number(number, &parsed))
        }
        _ if std::mem::discriminant(left) != std::mem::discriminant(right) => false,
        _ => {
            // Comparing goes no further than the smaller side, so either side bounds it.
            budget.read(right)?;
            left == right
        }
    })
}

/// `1` equals `1.0`, while two integers are compared exactly: large ids can differ by less than a float shows.
fn same_number(left: &Number, right: &Number) -> bool {
    if left.is_f64() || right.is_f64() {
        left.as_f64() == right.as_f64()
    } else {
        left == right
    }
}
