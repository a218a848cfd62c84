//! `parked list|show|retry|drop`.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_harness::events;
use shelfstream_harness::remotes::Remotes;
use shelfstream_harness::stack::{Stack, until};
use shelfstream_records::encode_id;
use shelfstream_standins::gokb::{self, package_uuid};
use shelfstream_standins::sierra::Kind;

use super::list;

pub async fn parked(stack: &Stack, pipeline: &str) -> Result<Vec<Value>> {
    Ok(
        list(&stack.ask(&["parked", "list", pipeline]).await?["parked"])
            .cloned()
            .collect(),
    )
}

pub async fn arrives(stack: &Stack, bib: u64) -> Result<()> {
    let path = format!("/api/v0.1/bibs/sierra-nypl/{bib}");
    until("the bib is in the service", async || {
        Ok(stack
            .call("GET", "CatalogUrl", &path, &Value::Null)
            .await?
            .0
            == 200)
    })
    .await
}

pub async fn records(
    stack: &Stack,
    Remotes {
        sierra,
        gokb,
        folio,
        ..
    }: &Remotes,
) -> Result<()> {
    // Dated long ago, so that nothing but the retry can bring it.
    sierra.put(
        Kind::Bib,
        json!({"id": "201", "updatedDate": "2020-01-01T00:00:00Z", "publishYear": "unknown"}),
    );
    ensure!(
        stack
            .invoke(
                "sierra-bib-retriever",
                &events::kinesis(1, [encode_id("201")?, encode_id("202")?])
            )
            .await?
            .is_ok()
    );
    let shown = stack.ask(&["parked", "show", "sierra", "201"]).await?["parked"][0].take();
    ensure!(
        shown["payload"]["publishYear"] == "unknown"
            && shown["reason"] == "the bib does not fit its schema",
        "{shown:#}"
    );
    sierra.put(
        Kind::Bib,
        json!({"id": "201", "updatedDate": "2020-01-01T00:00:00Z", "publishYear": 1999}),
    );
    stack
        .ask(&[
            "parked",
            "retry",
            "sierra",
            shown["handle"].as_str().unwrap_or_default(),
        ])
        .await?;
    arrives(stack, 201).await?;

    let unasked = stack
        .cli()
        .args(["parked", "drop", "sierra", "202"])
        .output()
        .await?;
    ensure!(
        !unasked.status.success() && parked(stack, "sierra").await?.len() == 1,
        "it must ask first"
    );
    stack
        .ask(&["parked", "drop", "sierra", "202", "--yes"])
        .await?;
    ensure!(parked(stack, "sierra").await?.is_empty());

    folio.throw_on("north", &package_uuid(1));
    gokb.edit(gokb::Kind::Package, &package_uuid(1), |package| {
        package["titleCount"] = json!(4_321)
    });
    stack.ask(&["trigger", "pushkb"]).await?;
    ensure!(parked(stack, "pushkb").await?.len() == 1);
    folio.heal("north");
    stack.ask(&["parked", "retry", "pushkb", "--all"]).await?;
    stack.ask(&["trigger", "pushkb"]).await?;
    ensure!(folio.packages("north")[&package_uuid(1)].header["sourceTitleCount"] == 4_321);
    ensure!(parked(stack, "pushkb").await?.is_empty());
    Ok(())
}

/// MiniStack's mappings never give up, so the report is written here as Lambda documents it.
pub async fn batches(stack: &Stack, remotes: &Remotes) -> Result<()> {
    remotes.sierra.put(
        Kind::Bib,
        json!({"id": "301", "updatedDate": "2020-01-01T00:00:00Z"}),
    );
    let function = format!("{}-sierra-bib-retriever", stack.name);
    let report = events::spilled(&function, &events::kinesis(1, [encode_id("301")?]));
    let bucket = stack
        .aws
        .bucket(stack.settings("console").await?.text("SPILL_BUCKET")?);
    bucket
        .put(
            "aws/lambda/mapping/shardId-000000000000/2026/01/31/2026-01-31T08.00.00-report",
            report.to_string().into(),
        )
        .await?;

    let listed = parked(stack, "sierra").await?;
    ensure!(
        listed.len() == 1 && listed[0]["stage"] == "mapping/sierra-bib-retriever",
        "{listed:?}"
    );
    ensure!(
        stack.ask(&["parked", "show", "sierra", "--all"]).await?["parked"][0]["payload"]
            .to_string()
            .contains("301")
    );
    stack.ask(&["parked", "retry", "sierra", "--all"]).await?;
    ensure!(parked(stack, "sierra").await?.is_empty());
    arrives(stack, 301).await
}
