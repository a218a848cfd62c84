//! Damage behind a pipeline's back, which `verify` must find exactly and `--repair` must mend.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_delivery::table::{Key, Query, Write};
use shelfstream_harness::demo;
use shelfstream_harness::judge::same_sierra_record;
use shelfstream_harness::remotes::Remotes;
use shelfstream_harness::repository::item;
use shelfstream_harness::stack::{Stack, until};
use shelfstream_standins::gokb::{self, tipp_uuid};
use shelfstream_standins::sierra::Kind;

use super::list;

async fn findings(stack: &Stack, pipeline: &str, more: &[&str]) -> Result<Vec<String>> {
    let (clean, report) = stack
        .try_ask(&[&["verify", pipeline, "--rate", "100000"], more].concat())
        .await?;
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let mut found: Vec<String> = list(&report["findings"])
        .map(|finding| text(&finding["damage"]) + " " + &text(&finding["id"]))
        .collect();
    ensure!(
        clean == found.is_empty(),
        "the exit status does not match {report:#}"
    );
    found.sort();
    found.dedup();
    Ok(found)
}

async fn find_and_mend(stack: &Stack, pipeline: &str, expected: &[String]) -> Result<()> {
    assert_eq!(findings(stack, pipeline, &[]).await?, expected);
    findings(stack, pipeline, &["--repair"]).await?;
    until("verify finds nothing", async || {
        stack.ask(&["trigger", pipeline]).await?;
        Ok(findings(stack, pipeline, &[]).await?.is_empty())
    })
    .await
}

pub async fn sierra(stack: &Stack, Remotes { sierra, .. }: &Remotes) -> Result<()> {
    let stored = async |path: &str| {
        anyhow::Ok(
            stack
                .call(
                    "GET",
                    "CatalogUrl",
                    &format!("/api/v0.1/{path}"),
                    &Value::Null,
                )
                .await?
                .1["data"]
                .take(),
        )
    };
    let table = stack
        .aws
        .table(stack.settings("catalog").await?.text("TABLE")?);
    table
        .write_many(vec![Write::Delete(Key::new("item#11", "sierra-nypl"))])
        .await?;
    // The same `updatedDate`, and other content.
    let mut altered = stored("bibs/sierra-nypl/12").await?;
    altered["title"] = json!("Altered");
    let orphan = json!({"id": "5000", "updatedDate": "2020-01-01T00:00:00Z"});
    ensure!(
        stack
            .call(
                "POST",
                "CatalogUrl",
                "/api/v0.1/bibs",
                &json!([altered, orphan])
            )
            .await?
            .0
            == 200
    );

    find_and_mend(
        stack,
        "sierra",
        &["missing items/11", "orphaned bibs/5000", "stale bibs/12"].map(Into::into),
    )
    .await?;
    for (kind, id) in [(Kind::Item, 11), (Kind::Bib, 12)] {
        let copy = stored(&format!("{}/sierra-nypl/{id}", kind.resource())).await?;
        ensure!(
            sierra
                .record(kind, id)
                .is_some_and(|record| same_sierra_record(&record, &copy))
        );
    }
    ensure!(stored("bibs/sierra-nypl/5000").await?["deleted"] == true);
    Ok(())
}

pub async fn pushkb(stack: &Stack, remotes: &Remotes) -> Result<()> {
    let table = stack
        .aws
        .table(stack.settings("pushkb-push").await?.text("TABLE")?);
    let rows = table
        .page(&Query::partition(format!("record#{}", tipp_uuid(11))), None)
        .await?
        .rows;
    table
        .write_many(rows.into_iter().map(|row| Write::Delete(row.key)).collect())
        .await?;
    let mut quietly_edited = remotes
        .gokb
        .record(gokb::Kind::Tipp, &tipp_uuid(12))
        .unwrap_or_default();
    quietly_edited["name"] = json!("Edited without a new time");
    remotes.gokb.put(gokb::Kind::Tipp, quietly_edited);
    remotes.gokb.expunge(gokb::Kind::Tipp, &tipp_uuid(13));

    let expected = [("missing", 11), ("orphaned", 13), ("stale", 12)]
        .map(|(damage, n)| format!("{damage} {}", tipp_uuid(n)));
    find_and_mend(stack, "pushkb", &expected).await?;
    let verdict = demo::pushkb::verdict(stack, remotes).await?;
    ensure!(
        verdict.lost.is_empty(),
        "the repaired records should have reached FOLIO: {verdict}"
    );
    Ok(())
}

pub async fn dbsync(stack: &Stack, remotes: &Remotes) -> Result<()> {
    let systems = remotes.dbsync().await?;
    let client = reqwest::Client::new();
    let url = |n| {
        format!(
            "{}/item-write/_doc/{}?refresh=true",
            systems.osmem.url(),
            item(n).replace('/', "%2F")
        )
    };
    let stored = client
        .get(url(2))
        .send()
        .await?
        .error_for_status()?
        .text()
        .await?;
    let source = serde_json::from_str::<Value>(&stored)?["_source"].to_string();
    client.delete(url(1)).send().await?.error_for_status()?;
    for (n, body) in [
        (2, source.replace("Whole of item 2", "Altered")),
        (
            99,
            json!({"@id": item(99), "@graph": [{"@id": item(99)}]}).to_string(),
        ),
    ] {
        client
            .put(url(n))
            .header("content-type", "application/json")
            .body(body)
            .send()
            .await?
            .error_for_status()?;
    }

    // A missing document is named by each of its nodes.
    let node = |page: usize| {
        format!(
            "{}/{page}{}",
            item(1),
            if page.is_multiple_of(2) {
                "/fcr:metadata"
            } else {
                ""
            }
        )
    };
    let missing =
        std::iter::once(item(1)).chain((0..shelfstream_harness::repository::PAGES).map(node));
    let expected = missing.map(|id| format!("missing {id}")).chain([
        format!("orphaned {}", item(99)),
        format!("stale {}", item(2)),
    ]);
    find_and_mend(stack, "dbsync", &expected.collect::<Vec<_>>()).await?;
    ensure!(systems.verdict().await?.is_clean());
    Ok(())
}
