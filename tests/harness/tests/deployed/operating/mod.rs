//! An operator's day with one stack of all five pipelines, through the `shelfstream` command.

mod damage;
pub mod parked;
pub mod samples;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_harness::demo;
use shelfstream_harness::demo::sierra::Consumer;
use shelfstream_harness::emulator::Emulator;
use shelfstream_harness::remotes::Remotes;
use shelfstream_harness::stack::{Stack, one_at_a_time, until};
use shelfstream_standins::gokb::tipp_uuid;

/// Only the test's commands may move anything, or a tick could mend the damage first.
pub const UNSCHEDULED: [(&str, &str); 4] = [
    ("SierraUpdateSchedule", "rate(1 day)"),
    ("SierraDeleteSchedule", "rate(1 day)"),
    ("IngestSchedule", "rate(1 day)"),
    ("PushSchedule", "rate(1 day)"),
];

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_can_see_trace_verify_and_repair() -> Result<()> {
    let _alone = one_at_a_time().await;
    let remotes = Remotes::start().await;
    let name = format!("operated{}", std::process::id());
    let stack = demo::furnished(
        Emulator::start("operated", 0).await?,
        &name,
        &remotes,
        &UNSCHEDULED,
    )
    .await?;

    first_load(&stack, &remotes).await?;
    doctor(&stack).await?;
    damage::sierra(&stack, &remotes).await?;
    damage::pushkb(&stack, &remotes).await?;
    damage::dbsync(&stack, &remotes).await?;
    parked::records(&stack, &remotes).await?;
    parked::batches(&stack, &remotes).await?;
    cursors(&stack).await?;
    samples::replay(&stack, &remotes).await?;
    status(&stack).await?;
    stack.remove().await
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

pub async fn first_load(stack: &Stack, remotes: &Remotes) -> Result<()> {
    for pipeline in ["sierra", "dbsync"] {
        stack.ask(&["backfill", pipeline, "--everything"]).await?;
    }
    for pipeline in ["sierra", "pushkb", "dbsync", "kbart", "renewals"] {
        stack.ask(&["trigger", pipeline]).await?;
    }
    let mut consumer = Consumer::new(stack).await?;
    let dbsync = remotes.dbsync().await?;
    until("Sierra is loaded", async || {
        Ok(consumer.verdict(stack, &remotes.sierra).await?.is_clean())
    })
    .await?;
    until("Fedora is indexed", async || {
        Ok(dbsync.verdict().await?.is_clean())
    })
    .await?;
    ensure!(
        demo::pushkb::verdict(stack, remotes).await?.is_clean(),
        "one trigger should have loaded FOLIO"
    );
    for (pipeline, id) in [
        ("sierra", "b7"),
        ("pushkb", &tipp_uuid(7)),
        ("dbsync", &shelfstream_harness::repository::item(1)),
    ] {
        let traced = stack.ask(&["trace", pipeline, id]).await?;
        ensure!(
            list(&traced["sightings"]).count() >= 2
                && !traced.to_string().contains("cannot be asked"),
            "{traced:#}"
        );
    }
    Ok(())
}

async fn doctor(stack: &Stack) -> Result<()> {
    let report = stack.ask(&["doctor"]).await?;
    ensure!(
        report
            .as_object()
            .is_some_and(|pipelines| pipelines.len() == 5),
        "{report:#}"
    );
    ensure!(
        report["kbart"]
            .to_string()
            .contains("redrive can write to the stream KbartLine"),
        "{report:#}"
    );
    let lambda = aws_sdk_lambda::Client::new(stack.aws.config());
    let found = lambda
        .list_event_source_mappings()
        .function_name(format!("{}-sierra-bib-poster", stack.name))
        .send()
        .await?;
    let mapping = lambda
        .update_event_source_mapping()
        .uuid(found.event_source_mappings()[0].uuid().unwrap_or_default());
    mapping.clone().enabled(false).send().await?;
    let vault = stack.aws.vault();
    let name = "shelfstream/sierra";
    let login = vault.read(name).await?;
    vault.remove(name).await?;
    let (healthy, report) = stack.try_ask(&["doctor", "sierra"]).await?;
    vault.write(name, &login).await?;
    mapping.enabled(true).send().await?;
    ensure!(
        report.to_string().matches("expire unread").count() == 1,
        "{report:#}"
    );
    let wrong: Vec<&Value> = list(&report["sierra"])
        .filter(|check| !check["problem"].is_null())
        .map(|check| &check["what"])
        .collect();
    ensure!(
        !healthy
            && wrong.contains(&&json!(
                "sierra-poller can read the secret shelfstream/sierra"
            )),
        "{report:#}"
    );
    Ok(())
}

async fn cursors(stack: &Stack) -> Result<()> {
    let set = [
        "cursor",
        "set",
        "sierra",
        "2026-01-31",
        "--only",
        "bibs-updates",
    ];
    let at = async || {
        let shown = stack.ask(&["cursor", "show"]).await?;
        anyhow::Ok(
            list(&shown["sierra"])
                .filter(|place| place["at"] == "2026-01-31T00:00:00Z")
                .map(|place| place["name"].clone())
                .collect::<Value>(),
        )
    };
    ensure!(
        !stack.cli().args(set).output().await?.status.success() && at().await? == json!([]),
        "it must ask first"
    );
    stack.ask(&[&set[..], &["--yes"]].concat()).await?;
    ensure!(at().await? == json!(["bibs-updates"]));
    Ok(())
}

pub async fn status(stack: &Stack) -> Result<()> {
    let status = stack.ask(&["status"]).await?;
    ensure!(
        list(&status["pipelines"])
            .filter(|pipeline| pipeline["lastSuccess"].is_string())
            .count()
            == 5,
        "{status:#}"
    );
    ensure!(
        list(&status["pipelines"][1]["tasks"]).count() == 4,
        "{status:#}"
    );
    let page = reqwest::get(
        stack.ask(&["open"]).await?["url"]
            .as_str()
            .unwrap_or_default(),
    )
    .await?
    .error_for_status()?
    .text()
    .await?;
    ensure!(
        page.contains("KB_TIPP:NORTH_PCI") && !page.contains("cannot be read"),
        "{page}"
    );
    ensure!(reqwest::get(&stack.outputs["StatusUrl"]).await?.status() == 401);
    Ok(())
}
