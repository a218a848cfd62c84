//! The Avro schemas. Readers decode without schema resolution, so the order of fields and of union branches is the
//! wire format, irregular as it is.

use serde_json::{Value, json};

use crate::Resource;

/// Which stream a record is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hop {
    /// From the retriever to the poster: `BibPostRequest` and `ItemPostRequest`.
    PostRequest,
    /// From the service to its consumers: `Bib` and `Item`.
    Broadcast,
}

/// The schema that the registry knows by this name.
pub fn schema_named(name: &str) -> Option<Value> {
    Some(match name {
        "Bib" => schema(Resource::Bibs, Hop::Broadcast),
        "Item" => schema(Resource::Items, Hop::Broadcast),
        "BibPostRequest" => schema(Resource::Bibs, Hop::PostRequest),
        "ItemPostRequest" => schema(Resource::Items, Hop::PostRequest),
        "SierraBibRetrievalRequest" | "SierraItemRetrievalRequest" => {
            record(name, [field("id", "string")])
        }
        _ => return None,
    })
}

pub(crate) fn schema(resource: Resource, hop: Hop) -> Value {
    match resource {
        Resource::Bibs => bib(hop),
        Resource::Items => item(hop),
    }
}

fn record(name: &str, fields: impl IntoIterator<Item = Value>) -> Value {
    json!({"name": name, "type": "record", "fields": Vec::from_iter(fields)})
}

fn field(name: &str, kind: impl Into<Value>) -> Value {
    json!({"name": name, "type": kind.into()})
}

fn defaulted(name: &str, kind: Value) -> Value {
    json!({"name": name, "type": kind, "default": null})
}

fn null_first(name: &str, kind: impl Into<Value>) -> Value {
    defaulted(name, json!(["null", kind.into()]))
}

fn texts<const N: usize>(names: [&str; N]) -> [Value; N] {
    names.map(|name| null_first(name, "string"))
}

/// A list of records. Its items are a union of one branch, which still costs a byte each.
fn list(item: Value) -> Value {
    json!({"type": "array", "items": [item]})
}

fn fixed_fields(hop: Hop, fields: [Value; 3]) -> Value {
    let fixed = record("fixedField", fields);
    json!({"type": "map", "values": if hop == Hop::Broadcast { json!([fixed]) } else { json!(["null", fixed]) }})
}

fn bib(hop: Hop) -> Value {
    let broadcast = hop == Hop::Broadcast;
    let scalar = |name, kind: &str| {
        if broadcast {
            field(name, json!([kind, "null"]))
        } else {
            null_first(name, kind)
        }
    };
    let text = |name| scalar(name, "string");
    let required = |name, kind: &str| {
        if broadcast {
            field(name, kind)
        } else {
            null_first(name, kind)
        }
    };
    let undefaulted = |name, kind: Value| field(name, json!(["null", kind]));
    let nested = |name, kind: Value| {
        if broadcast {
            undefaulted(name, kind)
        } else {
            null_first(name, kind)
        }
    };
    let coded = |name, label| {
        nested(
            name,
            record(name, [required("code", "string"), text(label)]),
        )
    };
    let (value, content) = match hop {
        Hop::Broadcast => (
            field("value", json!(["string", "null", "boolean", "int"])),
            field("content", json!(["string", "null", "boolean"])),
        ),
        Hop::PostRequest => (
            defaulted("value", json!(["null", "string", "boolean", "int"])),
            text("content"),
        ),
    };
    let subfields = nested(
        "subfields",
        list(record("subfield", [text("tag"), text("content")])),
    );
    let var_field = [
        text("fieldTag"),
        text("marcTag"),
        text("ind1"),
        text("ind2"),
        content,
        subfields,
    ];
    record(
        if broadcast { "Bib" } else { "BibPostRequest" },
        [
            required("id", "string"),
            text("nyplSource"),
            text("nyplType"),
            text("updatedDate"),
            text("createdDate"),
            text("deletedDate"),
            required("deleted", "boolean"),
            nested(
                "locations",
                list(record("locations", [text("code"), text("name")])),
            ),
            scalar("suppressed", "boolean"),
            coded("lang", "name"),
            text("title"),
            text("author"),
            coded("materialType", "value"),
            coded("bibLevel", "value"),
            scalar("publishYear", "int"),
            text("catalogDate"),
            coded("country", "name"),
            text("normTitle"),
            text("normAuthor"),
            undefaulted(
                "fixedFields",
                fixed_fields(hop, [text("label"), value, text("display")]),
            ),
            undefaulted("varFields", list(record("varField", var_field))),
        ],
    )
}

fn item(hop: Hop) -> Value {
    let text = |name| null_first(name, "string");
    let (name, deleted, tag) = match hop {
        Hop::Broadcast => (
            "Item",
            field("deleted", json!(["boolean", "null"])),
            field("tag", json!(["null", "string"])),
        ),
        Hop::PostRequest => (
            "ItemPostRequest",
            null_first("deleted", "boolean"),
            text("tag"),
        ),
    };
    let value = defaulted("value", json!(["null", "string", "int", "boolean"]));
    let subfields = null_first(
        "subfields",
        list(record("subField", [tag, text("content")])),
    );
    let var_field = texts(["fieldTag", "marcTag", "ind1", "ind2", "content"])
        .into_iter()
        .chain([subfields]);
    record(
        name,
        [
            field("id", "string"),
            text("nyplSource"),
            text("nyplType"),
            text("updatedDate"),
            text("createdDate"),
            text("deletedDate"),
            deleted,
            null_first("bibIds", json!({"type": "array", "items": "string"})),
            null_first("location", record("location", texts(["code", "name"]))),
            null_first(
                "status",
                record("status", texts(["code", "display", "duedate"])),
            ),
            text("barcode"),
            text("callNumber"),
            text("itemType"),
            null_first(
                "fixedFields",
                fixed_fields(hop, [text("label"), value, text("display")]),
            ),
            null_first("varFields", list(record("varField", var_field))),
        ],
    )
}
