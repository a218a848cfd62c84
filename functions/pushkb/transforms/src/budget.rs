//! What one application may still spend. All work and all copying is paid for here.

use std::borrow::Cow;
use std::time::Duration;

use serde_json::Value;

use crate::error::Exceeded;
use crate::limits::{MAX_BUILT_BYTES, MAX_SEARCH_TIME, MAX_STEPS, MAX_VALUE_DEPTH};

/// What an element of a list takes, and about what the allocator adds to a string.
const SLOT_BYTES: usize = size_of::<Value>();

/// Objects are B-trees, so even `{"a":1}` takes a whole node. Counting JSON text instead would let a spec use nearly
/// a hundred times the memory it is charged for.
const OBJECT_NODE_BYTES: usize = 640;
const FIELDS_PER_NODE: usize = 8;

/// Text that can be read in about the time of one step.
const TEXT_BYTES_PER_STEP: usize = 32;

/// The remaining allowance. Nothing is ever refunded, so it bounds the total and not only the peak.
#[derive(Debug)]
pub(crate) struct Budget {
    pub(crate) steps: usize,
    pub(crate) bytes: usize,
    pub(crate) search_time: Duration,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            steps: MAX_STEPS,
            bytes: MAX_BUILT_BYTES,
            search_time: MAX_SEARCH_TIME,
        }
    }
}

impl Budget {
    pub(crate) fn spend_steps(&mut self, steps: usize) -> Result<(), Exceeded> {
        self.steps = self.steps.checked_sub(steps).ok_or(Exceeded::Steps)?;
        Ok(())
    }

    pub(crate) fn spend_bytes(&mut self, bytes: usize) -> Result<(), Exceeded> {
        self.bytes = self.bytes.checked_sub(bytes).ok_or(Exceeded::Bytes)?;
        Ok(())
    }

    pub(crate) fn spend_search_time(&mut self, time: Duration) -> Result<(), Exceeded> {
        self.search_time = self
            .search_time
            .checked_sub(time)
            .ok_or(Exceeded::SearchTime)?;
        Ok(())
    }

    /// Pays for a new string or key.
    pub(crate) fn spend_on_string(&mut self, bytes: usize) -> Result<(), Exceeded> {
        self.spend_bytes(SLOT_BYTES + bytes)
    }

    /// Pays for a new list, without its contents.
    pub(crate) fn spend_on_list(&mut self, elements: usize) -> Result<(), Exceeded> {
        self.spend_bytes(elements.saturating_mul(SLOT_BYTES))
    }

    /// Pays for a new object, without its keys and contents.
    pub(crate) fn spend_on_object(&mut self, fields: usize) -> Result<(), Exceeded> {
        self.spend_bytes(
            fields
                .div_ceil(FIELDS_PER_NODE)
                .saturating_mul(OBJECT_NODE_BYTES),
        )
    }

    /// Pays for reading all of `value`. Once this has passed, it is safe to recurse into the value.
    pub(crate) fn read(&mut self, value: &Value) -> Result<(), Exceeded> {
        self.walk(value, MAX_VALUE_DEPTH, &|budget, part| {
            let text = match part {
                Value::String(text) => text.len(),
                Value::Object(fields) => fields.keys().map(String::len).sum(),
                _ => 0,
            };
            budget.spend_steps(text / TEXT_BYTES_PER_STEP)
        })
    }

    /// Makes a value owned. A borrowed one is paid for before it is copied; an owned one was paid for when built.
    pub(crate) fn own(&mut self, value: Cow<'_, Value>) -> Result<Value, Exceeded> {
        if let Cow::Borrowed(value) = value {
            self.walk(value, MAX_VALUE_DEPTH, &|budget, part| match part {
                Value::String(text) => budget.spend_on_string(text.len()),
                Value::Array(items) => budget.spend_on_list(items.len()),
                Value::Object(fields) => {
                    budget.spend_on_object(fields.len())?;
                    fields
                        .keys()
                        .try_for_each(|key| budget.spend_on_string(key.len()))
                }
                _ => Ok(()),
            })?;
        }
        Ok(value.into_owned())
    }

    fn walk(
        &mut self,
        value: &Value,
        levels: usize,
        pay: &impl Fn(&mut Self, &Value) -> Result<(), Exceeded>,
    ) -> Result<(), Exceeded> {
        self.spend_steps(1)?;
        pay(self, value)?;
        match value {
            Value::Array(_) | Value::Object(_) if levels == 0 => Err(Exceeded::Depth),
            Value::Array(items) => items
                .iter()
                .try_for_each(|item| self.walk(item, levels - 1, pay)),
            Value::Object(fields) => fields
                .values()
                .try_for_each(|field| self.walk(field, levels - 1, pay)),
            _ => Ok(()),
        }
    }
}
