//! `status`, `open` and `trace`.

use std::process::{Command, Stdio};

use anyhow::Result;
use futures::TryStreamExt;
use jiff::Timestamp;
use serde_json::json;
use shelfstream_console::link;
use shelfstream_console::overview::{Observer, Overview, ParkedView, ago, span};
use shelfstream_console::pipelines::Pipeline;
use shelfstream_delivery::Backends;

use super::spill::Spill;
use super::{Installed, Output, step};
use crate::stack::Stack;

pub async fn status(stack: &Stack, output: Output, only: Option<&'static Pipeline>) -> Result<()> {
    let invocation = step();
    let installed = Installed::some(stack, only).await?;
    let spill = Spill::list(stack).await?;
    let mut overviews = Vec::new();
    for Installed {
        pipeline, settings, ..
    } in &installed
    {
        let mut overview = Observer::new(pipeline, settings, &stack.aws)?
            .overview(&invocation)
            .await;
        overview.parked.count += spill.of(pipeline).count() as u64;
        overviews.push(overview);
    }
    output.either(
        &json!({"pipelines": overviews}),
        overviews
            .iter()
            .flat_map(|overview| describe(invocation.now(), overview)),
    )
}

fn describe(now: Timestamp, overview: &Overview) -> Vec<String> {
    let Overview {
        pipeline,
        health,
        parked,
        status,
        ..
    } = overview;
    let lag = span(status.lag_seconds.unwrap_or(0));
    let success = ago(now, overview.last_success);
    let mut lines = vec![format!(
        "{pipeline}: {}, lag {lag}, last success {success}, {parked} parked",
        health.word()
    )];
    lines.extend(overview.last_error.iter().map(|error| {
        format!(
            "  last error {}: {}",
            ago(now, Some(error.at)),
            error.reason
        )
    }));
    for stage in &overview.stages {
        lines.push(format!(
            "  {:<24}{:<9}last success {}",
            stage.function,
            stage.health.word(),
            ago(now, stage.last_success)
        ));
    }
    lines.extend(
        status
            .facts
            .iter()
            .map(|(label, value)| format!("  {label}: {value}")),
    );
    for task in &status.tasks {
        lines.push(format!(
            "  task {} ({}): {} to send{}",
            task.name,
            task.id,
            task.remaining,
            if task.paused { ", paused" } else { "" }
        ));
        lines.push(format!(
            "    foot {:.0}, last sent {:.0}, head {:.0}",
            task.foot, task.last_sent, task.head
        ));
        lines.extend(
            task.error
                .iter()
                .map(|error| format!("    failing: {error}")),
        );
    }
    lines.extend(status.recent.iter().map(|recent| {
        format!(
            "  {}  {}  {}  {}",
            ago(now, Some(recent.at)),
            recent.name,
            recent.state,
            recent.note
        )
    }));
    lines
}

pub async fn open(stack: &Stack, output: Output, only_print: bool) -> Result<()> {
    let settings = stack.function("console").await?.settings();
    let token = stack
        .aws
        .vault()
        .read(settings.text("API_TOKEN_SECRET")?)
        .await?;
    let url = format!(
        "{}?{}",
        stack.function_url("console", &settings).await?,
        link::query(&token, Timestamp::now())
    );
    if !only_print && !output.json {
        let usual = if cfg!(target_os = "macos") {
            "open"
        } else if cfg!(windows) {
            "explorer"
        } else {
            "xdg-open"
        };
        let browser = std::env::var_os("BROWSER").unwrap_or_else(|| usual.into());
        if Command::new(browser)
            .arg(&url)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .is_err()
        {
            eprintln!("No browser could be started; open this link yourself, or set BROWSER.");
        }
    }
    output.either(&json!({"url": url}), [&url])
}

pub async fn trace(installed: &Installed<'_>, output: Output, id: &str) -> Result<()> {
    let invocation = step();
    let operations = installed.operations()?;
    let parking = installed.parking()?;
    let entries = operations.trace(&invocation, id).await?;
    let concerned = parking
        .rows()
        .try_filter(|row| std::future::ready(operations.concerns(&row.parked, id)));
    let parked: Vec<ParkedView> = concerned
        .map_ok(|row| ParkedView::from(&row))
        .try_collect()
        .await?;
    let spilled = Spill::list(installed.stack)
        .await?
        .of(installed.pipeline)
        .count();
    if spilled > 0 {
        eprintln!(
            "note: {spilled} spilled batches were not searched; see `shelfstream parked list`"
        );
    }
    let lines = entries
        .iter()
        .map(|entry| format!("{}: {}", entry.place, entry.says));
    let parked_lines = parked.iter().map(|one| {
        format!(
            "parked as {} by {} {}: {}",
            one.handle,
            one.stage,
            ago(invocation.now(), Some(one.parked_at)),
            one.reason
        )
    });
    output.either(
        &json!({"id": id, "sightings": entries, "parked": parked}),
        lines.chain(parked_lines),
    )
}
