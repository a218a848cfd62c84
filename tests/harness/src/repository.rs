//! DbSync's workload and judge, for the models of `examples/dbsync.yaml`.
//!
//! The judge works the indexes out from the repository's final state alone, and shares no code with the pipeline.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use shelfstream_standins::fedora::{
    CLIENT_ID, Fedora, ITEM_TRANSFORM, PAGE_TRANSFORM, PASSWORD, Resource, USERNAME,
};
use shelfstream_standins::search;

use crate::judge::Verdict;

/// The example's models.
pub const MODELS: [&str; 3] = ["item", "collection", "page-search"];
/// What the example's `collection` binds.
pub const COLLECTION: &str = "http://schema.org/Collection";
/// What the example's `page-search` binds.
pub const OCR: &str = "page-ocr";
/// How many pages an item has.
pub const PAGES: usize = 4;

/// The secrets for the stand-ins, under the template's default names.
pub fn secrets() -> [(&'static str, Value); 3] {
    let grant = json!({"clientId": CLIENT_ID, "clientSecret": PASSWORD, "username": USERNAME, "password": PASSWORD});
    [
        (
            "shelfstream/fedora",
            json!({"username": USERNAME, "password": PASSWORD}),
        ),
        ("shelfstream/fedora-gateway", grant),
        (
            "shelfstream/search",
            json!({"username": search::USERNAME, "password": search::PASSWORD}),
        ),
    ]
}

/// The path of the nth item.
pub fn item(n: usize) -> String {
    format!("/item/ark:/99999/fk{n}")
}

/// Creates the nth item with its pages. Every other page is a binary, and its description is then written.
pub fn ingest(fedora: &Fedora, n: usize, edition: usize) {
    let named = |what: &str| Resource::named(format!("{what} of item {n}, edition {edition}"));
    fedora.put(
        &item(n),
        Resource {
            archival_group: true,
            ..named("Whole")
        },
    );
    for page in 0..PAGES {
        let path = format!("{}/{page}", item(n));
        let binary = page % 2 == 0;
        fedora.put(
            &path,
            Resource {
                binary,
                ..named("Page")
            },
        );
        if binary {
            fedora.edit(&path, |resource| {
                resource.workflows.extend((page == 0).then(|| OCR.into()))
            });
        }
    }
}

/// Makes one change, at random, among `items` items and a few collections.
pub fn churn(fedora: &Fedora, random: &mut fastrand::Rng, items: usize) {
    let n = random.usize(..items);
    let mark = random.usize(..1_000_000);
    let page = format!("{}/{}", item(n), random.usize(..PAGES));
    match random.usize(..20) {
        0 => fedora.delete(&item(n)),
        1 => fedora.delete(&page),
        2 | 3 if !fedora.resources().contains_key(&item(n)) => {
            fedora.purge(&item(n));
            ingest(fedora, n, mark);
        }
        4 => fedora.set_acl(&item(n), Some(&["protected"]), false),
        5 => fedora.set_acl(&item(n), Some(&["staff", "discover"]), false),
        6 => fedora.set_acl(&item(n), Some(&["admin"]), true),
        7 | 8 => fedora.set_acl(&item(n), None, false),
        9 => drop(fedora.edit(&page, |page| {
            page.document = (mark.is_multiple_of(2)).then(|| format!("/item/box{}", mark % 3))
        })),
        10 => drop(fedora.edit(&page, |page| {
            page.parts = (0..mark % 3).map(|part| format!("part{part}")).collect()
        })),
        11 => drop(fedora.edit(&page, |page| {
            page.workflows = Vec::from_iter((mark.is_multiple_of(2)).then(|| OCR.into()))
        })),
        12 => {
            let types = Vec::from_iter((!mark.is_multiple_of(4)).then(|| COLLECTION.into()));
            fedora.put(
                &format!("/collection/c{}", n % 5),
                Resource {
                    types,
                    ..Resource::named(mark)
                },
            );
        }
        13 => drop(fedora.edit(&item(n), |item| item.name = format!("Item {mark}"))),
        _ => drop(fedora.edit(&page, |page| page.name = format!("Page {mark}"))),
    }
}

/// Documents by `MODEL ID`, with their nodes by id and without `_`.
pub type Documents = BTreeMap<String, Value>;

/// A state of the repository, by path.
pub type Resources = BTreeMap<String, Resource>;

/// The resources that contain `path`, outermost first, and its own.
fn with_ancestors<'a>(
    resources: &'a Resources,
    path: &'a str,
) -> impl Iterator<Item = (&'a String, &'a Resource)> {
    let ends = path
        .match_indices('/')
        .map(|(at, _)| at)
        .chain([path.len()]);
    ends.filter_map(|end| resources.get_key_value(&path[..end]))
}

/// Whether a resource belongs in a model's index.
pub fn belongs(resources: &Resources, model: &str, path: &str) -> bool {
    let binds = |resource: &Resource| match model {
        "item" => path.starts_with("/item/"),
        "collection" => {
            path.starts_with("/collection/") && resource.types.iter().any(|kind| kind == COLLECTION)
        }
        _ => resource.workflows.iter().any(|name| name == OCR),
    };
    resources.get(path).is_some_and(binds)
        && with_ancestors(resources, path).all(|(_, above)| !above.forbidden)
}

/// The roles that the document `id` should have.
pub fn roles(resources: &Resources, id: &str) -> Value {
    let guard = with_ancestors(resources, id)
        .find(|(above, resource)| resource.archival_group || *above == id);
    match guard
        .and_then(|(_, guard)| guard.readers.as_ref())
        .map(|readers| readers.join(" "))
        .as_deref()
    {
        None => json!(["public"]),
        Some("protected") => json!([format!("protected-{id}"), "admin"]),
        Some("staff discover") => json!(["staff", "public"]),
        Some("admin") => json!([]),
        Some(other) => panic!("the judge does not know the readers {other}"),
    }
}

/// What the indexes should hold.
pub fn expected(fedora: &Fedora) -> Documents {
    expected_of(&fedora.resources())
}

/// The same for one state of the repository.
pub fn expected_of(resources: &Resources) -> Documents {
    let mut documents = Documents::new();
    for (path, resource) in resources {
        for model in MODELS
            .into_iter()
            .filter(|model| belongs(resources, model, path))
        {
            let share = match model {
                "item" => resource.transformed(ITEM_TRANSFORM, path),
                "collection" => {
                    Some(json!({"@id": path, "@graph": [{"@id": path, "name": resource.name}]}))
                }
                _ => resource.transformed(PAGE_TRANSFORM, path),
            };
            let share = comparable(share.expect("the transform exists"));
            let id = share["@id"].as_str().unwrap_or_default();
            let roles = roles(resources, id);
            let document = documents
                .entry(format!("{model} {id}"))
                .or_insert(json!({"roles": roles, "@graph": {}}));
            for (key, value) in share.as_object().into_iter().flatten() {
                match value.as_object().filter(|_| key == "@graph") {
                    Some(nodes) => nodes
                        .iter()
                        .for_each(|(id, node)| document[key][id] = node.clone()),
                    None => document[key] = value.clone(),
                }
            }
        }
    }
    documents
}

/// The hits of a search of one model's index.
pub fn found(model: &str, answer: &Value) -> Documents {
    let hits = answer["hits"]["hits"].as_array().into_iter().flatten();
    hits.map(|hit| {
        (
            format!("{model} {}", hit["_id"].as_str().unwrap_or_default()),
            comparable(hit["_source"].clone()),
        )
    })
    .collect()
}

/// Compares every document, whole.
pub fn verdict(fedora: &Fedora, indexed: &Documents) -> Verdict {
    Verdict::of(
        &expected(fedora),
        indexed,
        &BTreeSet::new(),
        |wanted, document| wanted == document,
    )
}

fn comparable(mut document: Value) -> Value {
    let mut nodes = serde_json::Map::new();
    for mut node in document["@graph"].as_array().cloned().unwrap_or_default() {
        node.as_object_mut().map(|node| node.remove("_"));
        let id = node["@id"].as_str().unwrap_or_default().to_owned();
        nodes.insert(
            if nodes.contains_key(&id) {
                format!("{id} again")
            } else {
                id
            },
            node,
        );
    }
    document["@graph"] = nodes.into();
    document
}
