//! The little of JSON-LD that is needed. A context is never fetched.

use serde_json::Value;

pub const BINARY: &str = "http://fedora.info/definitions/v4/repository#Binary";
pub const ACL: &str = "http://fedora.info/definitions/v4/webac#Acl";

/// A property's values, whether there are none, one or a list.
pub fn values(property: &Value) -> &[Value] {
    match property {
        Value::Array(values) => values,
        Value::Null => &[],
        one => std::slice::from_ref(one),
    }
}

/// A property's values as text: each a string, or an object's `@id` or `@value`.
pub fn texts(property: &Value) -> impl Iterator<Item = &str> {
    values(property).iter().filter_map(|value| {
        value
            .as_str()
            .or(value["@id"].as_str())
            .or(value["@value"].as_str())
    })
}

/// An instant as JavaScript writes it, which is what fin's readers expect.
pub fn instant(instant: jiff::Timestamp) -> String {
    format!("{instant:.3}")
}
