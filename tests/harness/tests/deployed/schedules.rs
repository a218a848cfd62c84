//! The template's schedules. The demo and the other tests invoke the functions themselves, so as not to wait.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use serde_json::{Value, json};
use shelfstream_console::pipelines::{PIPELINES, Trigger};
use shelfstream_delivery::Backends;
use shelfstream_delivery::heartbeat::Heartbeat;
use shelfstream_delivery::http::Request;
use shelfstream_harness::demo;
use shelfstream_harness::emulator::Emulator;
use shelfstream_harness::remotes::Remotes;
use shelfstream_harness::stack::{Stack, one_at_a_time, until};
use shelfstream_standins::Fault;

/// The feeds that each of the poller's invocations has logged a fault for.
async fn failed_feeds(stack: &Stack) -> Result<BTreeSet<BTreeSet<String>>> {
    let body = json!({"logGroupName": stack.outputs["LogGroup"]}).to_string();
    let request = Request::post(
        stack.emulator.endpoint.parse()?,
        "application/x-amz-json-1.1",
        body,
    );
    let request = request.header("x-amz-target", "Logs_20140328.FilterLogEvents".parse()?);
    let log: Value = stack
        .aws
        .signing_transport("logs")
        .exchange(&request)
        .await?
        .json()?;
    let events = log["events"].as_array().context("the log has no events")?;
    let mut by_invocation = BTreeMap::<String, BTreeSet<String>>::new();
    for line in events
        .iter()
        .filter_map(|event| serde_json::from_str::<Value>(event["message"].as_str()?).ok())
    {
        if let Some(feed) = line["subject"]
            .as_str()
            .filter(|it| it.starts_with("bibs-") || it.starts_with("items-"))
        {
            by_invocation
                .entry(line["span"]["requestId"].to_string())
                .or_default()
                .insert(feed.into());
        }
    }
    Ok(by_invocation.into_values().collect())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_scheduled_function_is_run_by_its_schedule() -> Result<()> {
    let _alone = one_at_a_time().await;
    let remotes = Remotes::start().await;
    // Each feed that the poller turns to then fails, and so is named in the log. That shows what its input was.
    remotes
        .sierra
        .wire()
        .intercept(|seen| seen.param("id").map(|_| Fault::status(404)));
    let name = format!("scheduled{}", std::process::id());
    let stack =
        demo::furnished(Emulator::start("scheduled", 0).await?, &name, &remotes, &[]).await?;

    let scheduled = PIPELINES
        .iter()
        .flat_map(|pipeline| pipeline.stages)
        .filter(|stage| stage.trigger == Trigger::Schedule);
    let functions: Vec<&str> = scheduled.map(|stage| stage.function).collect();
    // `the_list_of_pipelines_agrees_with_the_template` shows that these are all.
    assert!(functions.len() >= 7, "{functions:?}");
    for function in functions {
        let table = stack
            .aws
            .table(stack.settings(function).await?.text("TABLE")?);
        let ran = |heartbeat: &Heartbeat| {
            heartbeat.function == function
                && heartbeat.error.is_some() == (function == "sierra-poller")
        };
        until(&format!("{function} has run"), async || {
            Ok(Heartbeat::all(&*table).await?.iter().any(ran))
        })
        .await?;
    }

    let all_tried = async || Ok(failed_feeds(&stack).await?.iter().flatten().count() >= 4);
    until("the poller has tried all four feeds", all_tried).await?;
    let expected = ["updates", "deletes"]
        .map(|change| [format!("bibs-{change}"), format!("items-{change}")].into());
    assert_eq!(failed_feeds(&stack).await?, expected.into());
    stack.remove().await
}
