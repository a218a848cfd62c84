//! `verify`: damage done behind the pipeline's back is found exactly, and mended.

use serde_json::{Value, json};
use shelfstream_delivery::operations::Finding;
use shelfstream_harness::repository::{self, item};
use shelfstream_standins::Fault;
use shelfstream_standins::fedora::Resource;

use crate::fixture::{Fixture, on_both_servers};

on_both_servers!(
    each_kind_of_damage_is_found_and_mended,
    more_than_a_page_is_compared_once_each
);

/// Every page comes from a new process, with nothing but the stored cursor.
async fn compare(
    fixture: &Fixture,
    repair: bool,
) -> Result<(usize, Vec<Finding>), shelfstream_delivery::Fault> {
    fixture.refresh().await;
    let mut cursor = None;
    let mut checked = 0;
    let mut findings = Vec::new();
    loop {
        let page = fixture
            .operations()
            .verify(&fixture.world.invocation(), cursor, repair)
            .await?;
        assert!(
            page.checked <= 200 && json!(page.next).to_string().len() < 400,
            "{page:?}"
        );
        cursor = page.next;
        checked += page.checked;
        findings.extend(page.findings);
        if cursor.is_none() {
            return Ok((checked, findings));
        }
    }
}

async fn found(fixture: &Fixture, repair: bool) -> Vec<String> {
    let findings = compare(fixture, repair)
        .await
        .expect("the comparison ends")
        .1;
    assert!(
        findings.iter().all(|finding| finding.repaired == repair),
        "{findings:?}"
    );
    let mut lines: Vec<String> = findings
        .iter()
        .map(|finding| format!("{:?} {}", finding.damage, finding.id))
        .collect();
    lines.sort();
    lines
}

async fn finds_and_mends(fixture: &Fixture, damage: &[&str]) {
    assert_eq!(found(fixture, false).await, damage);
    assert_eq!(found(fixture, true).await, damage);
    fixture.drain().await;
    assert_eq!(found(fixture, false).await, [""; 0]);
}

async fn tamper(fixture: &Fixture, id: &str, change: impl FnOnce(&mut Value)) {
    let mut document = fixture.document("item", id).await;
    change(&mut document);
    let body = match document {
        Value::Null => format!("{}\n", json!({"delete": {"_id": id}})),
        document => format!("{}\n{document}\n", json!({"index": {"_id": id}})),
    };
    assert_eq!(
        fixture.ask("POST", "item-write/_bulk", body).await.1["errors"],
        false
    );
}

fn graph(document: &mut Value) -> &mut Vec<Value> {
    document["@graph"].as_array_mut().expect("a graph")
}

async fn each_kind_of_damage_is_found_and_mended(fixture: Fixture) {
    "abcdefghijklm"
        .chars()
        .for_each(|name| fixture.create(&[&format!("/item/{name}"), &format!("/item/{name}/1")]));
    repository::ingest(&fixture.fedora, 0, 0);
    fixture
        .fedora
        .set_acl("/item/d", Some(&["protected"]), false);
    fixture.sync().await;
    assert_eq!(found(&fixture, false).await, [""; 0]);

    tamper(&fixture, "/item/a", |document| *document = Value::Null).await;
    tamper(&fixture, "/item/b", |document| {
        graph(document).retain(|node| node["@id"] != "/item/b/1")
    })
    .await;
    tamper(&fixture, "/item/c", |document| {
        document["@graph"][1]["name"] = "defaced".into()
    })
    .await;
    tamper(&fixture, "/item/d", |document| {
        document["roles"] = json!(["public"])
    })
    .await;
    let strays = [
        json!({"@id": "/item/e/9"}),
        json!({"@id": "urn:stray"}),
        json!({"@id": "/item/c/1"}),
    ];
    tamper(&fixture, "/item/e", |document| {
        graph(document).extend(strays)
    })
    .await;
    tamper(&fixture, "/item/f", |document| {
        document["advert"] = "x".into()
    })
    .await;
    tamper(&fixture, "/item/g", |document| {
        document["name"] = "defaced".into()
    })
    .await;
    tamper(&fixture, "junk", |document| {
        *document = json!({"name": "no graph"})
    })
    .await;
    tamper(&fixture, &item(0), |document| {
        document["@graph"][0]["_"]["more"] = 1.into()
    })
    .await;
    fixture.plant("/item/planted", &["/item/planted"]).await;
    fixture
        .fedora
        .edit("/item/h/1", |page| page.name = "new".into());
    fixture.fedora.delete("/item/i/1");
    fixture
        .fedora
        .set_acl("/item/j", Some(&["protected"]), false);
    fixture.fedora.set_acl("/item/k", Some(&["admin"]), true);
    fixture
        .fedora
        .edit("/item/l/1", |page| page.document = Some("/item/m".into()));
    fixture.fedora.delete(&format!("{}/0", item(0)));
    fixture.fedora.put(
        "/item/m/2",
        Resource {
            binary: true,
            ..Resource::named("new")
        },
    );
    fixture.fedora.take_events();
    let damage = [
        "Missing /item/a",
        "Missing /item/a/1",
        "Missing /item/b/1",
        "Missing /item/l/1",
        "Missing /item/m/2/fcr:metadata",
        "Orphaned /item/ark:/99999/fk0/0",
        "Orphaned /item/ark:/99999/fk0/0",
        "Orphaned /item/c/1",
        "Orphaned /item/e/9",
        "Orphaned /item/i/1",
        "Orphaned /item/k",
        "Orphaned /item/l/1",
        "Orphaned /item/planted",
        "Orphaned junk",
        "Orphaned urn:stray",
        "Stale /item/ark:/99999/fk0",
        "Stale /item/c/1",
        "Stale /item/d",
        "Stale /item/f",
        "Stale /item/g",
        "Stale /item/h/1",
        "Stale /item/j",
    ];
    finds_and_mends(&fixture, &damage).await;
    let verdict = fixture.verdict().await;
    assert!(verdict.is_clean(), "{verdict:?}");
    assert!(
        fixture
            .status("/item/i/1")
            .await
            .starts_with("item deleted")
    );
}

async fn more_than_a_page_is_compared_once_each(fixture: Fixture) {
    fixture.create(&["/item", "/item/1/a", "/item/1-b"]);
    (0..110).for_each(|n| fixture.create(&[&format!("/item/{n}")]));
    fixture.sync().await;
    tamper(&fixture, "/item/98", |document| *document = Value::Null).await;
    tamper(&fixture, "/item/99", |document| {
        document["roles"] = json!([])
    })
    .await;
    let (checked, findings) = compare(&fixture, false).await.expect("the comparison ends");
    assert_eq!(
        (checked, findings.iter().map(|one| &*one.id).collect()),
        (114 + 110, vec!["/item/98", "/item/99"])
    );
}

#[tokio::test(start_paused = true)]
async fn ids_that_are_no_paths_and_nodes_that_two_paths_give_are_no_damage() {
    let fixture = Fixture::new().await;
    for path in ["/item/a", "/item/b"] {
        let nodes = json!([{"@id": format!("urn:{path}")}, {"@id": "urn:shared", "name": path}]);
        fixture.fedora.put(
            path,
            Resource {
                answer: Some(json!({"@id": "ark:1", "@graph": nodes, "name": path})),
                ..Resource::default()
            },
        );
    }
    fixture.sync().await;
    assert_eq!(found(&fixture, true).await, [""; 0]);
    fixture.fedora.delete("/item/a");
    finds_and_mends(&fixture, &["Orphaned urn:/item/a"]).await;
    assert_eq!(fixture.nodes("ark:1").await, ["urn:/item/b", "urn:shared"]);
}

#[tokio::test(start_paused = true)]
async fn a_source_in_trouble_never_makes_repair_remove_anything() {
    for status in [403, 404, 410, 500, 503] {
        for (at_gateway, part) in [
            (false, "/"),
            (true, "/"),
            (false, "/rest/item"),
            (true, "/svc:"),
        ] {
            let fixture = Fixture::new().await;
            fixture.create(&["/item/a", "/item/a/1"]);
            fixture.sync().await;
            let wire = if at_gateway {
                fixture.fedora.gateway_wire()
            } else {
                fixture.fedora.wire()
            };
            wire.fail_next(usize::MAX, part, Fault::status(status));
            let outcome = compare(&fixture, true).await;
            assert_eq!(
                outcome.is_err(),
                part == "/",
                "{status} {part}: {outcome:?}"
            );
            assert!(
                outcome
                    .iter()
                    .flat_map(|(_, findings)| findings)
                    .all(|finding| !finding.repaired)
            );
            fixture.drain().await;
            assert_eq!(fixture.nodes("/item/a").await.len(), 2, "{status} {part}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_path_that_cannot_be_read_is_listed_and_the_rest_is_compared() {
    let fixture = Fixture::new().await;
    fixture.create(&["/item/a", "/item/b", "/item/c"]);
    fixture.fedora.edit("/item/a", |item| {
        item.answer = Some(json!({"@id": "/made", "@graph": [{"@id": "/made/up"}]}))
    });
    fixture.sync().await;
    fixture.fedora.delete("/item/c");
    fixture
        .fedora
        .wire()
        .fail_next(usize::MAX, "/item/a", Fault::status(500));
    let findings = compare(&fixture, true).await.unwrap().1;
    let findings: Vec<_> = findings
        .iter()
        .map(|one| (&*one.id, one.note.starts_with("cannot be"), one.repaired))
        .collect();
    assert_eq!(
        findings,
        [
            ("/item/a", true, false),
            ("/item/c", false, true),
            ("/made", true, false)
        ]
    );
    assert_eq!(fixture.nodes("/made").await, ["/made/up"]);
}
