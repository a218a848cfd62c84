//! What `make demo`, `make up` and `make check-install` run.

use std::fs;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use shelfstream_console::pipelines::PipelineId;
use shelfstream_harness::demo;
use shelfstream_harness::emulator::Emulator;
use shelfstream_harness::remotes::Remotes;
use shelfstream_harness::{binary, root};
use tokio::signal::unix::{SignalKind, signal};

#[derive(Parser)]
enum Command {
    /// Deploy, feed the pipelines, compare the ledgers and clean up
    Demo { pipelines: Vec<PipelineId> },
    /// Deploy dist/ and drive it with an installed CLI, outside the checkout
    CheckInstall,
    /// Deploy, write .local/env, and serve the stand-ins until told to stop
    Up {
        #[arg(long, default_value_t = 4566)]
        port: u16,
    },
}

#[tokio::main]
async fn main() -> Result<ExitCode> {
    let kept = match Command::parse() {
        Command::Demo { pipelines } => {
            let pipelines = if pipelines.is_empty() {
                PipelineId::all().collect()
            } else {
                pipelines
            };
            unless_stopped(demo::run(&pipelines))
                .await?
                .unwrap_or(false)
        }
        Command::CheckInstall => unless_stopped(shelfstream_harness::install::check())
            .await?
            .is_some(),
        Command::Up { port } => unless_stopped(up(port)).await.map(|_| true)?,
    };
    Ok(if kept {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Drops `work` on Ctrl-C or a termination signal, which ends the emulator with it.
async fn unless_stopped<T>(work: impl Future<Output = Result<T>>) -> Result<Option<T>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        outcome = work => outcome.map(Some),
        _ = interrupt.recv() => Ok(None),
        _ = terminate.recv() => Ok(None),
    }
}

async fn up(port: u16) -> Result<()> {
    let remotes = Remotes::start().await;
    let stack = demo::furnished(
        Emulator::start("up", port).await?,
        "shelfstream",
        &remotes,
        &[],
    )
    .await?;
    let dbsync = remotes.dbsync().await?;

    let mut variables: Vec<(String, String)> = stack
        .emulator
        .environment()
        .map(|(name, value)| (name.into(), value.into()))
        .into();
    variables.extend([
        ("SHELFSTREAM_STACK".into(), stack.name.clone()),
        ("API_TOKEN".into(), stack.token().await?),
        ("CATALOG_URL".into(), stack.outputs["CatalogUrl"].clone()),
        ("PUSHKB_URL".into(), stack.outputs["PushKbUrl"].clone()),
        ("RENEWALS_URL".into(), stack.outputs["RenewalsUrl"].clone()),
        ("DBSYNC_URL".into(), stack.outputs["DbSyncUrl"].clone()),
        ("SEARCH_URL".into(), dbsync.osmem.url()),
        ("SIERRA_URL".into(), remotes.sierra_url()),
        ("GOKB_URL".into(), remotes.gokb_url()),
        ("FOLIO_URL".into(), remotes.folio_url()),
        ("SUDOC_URL".into(), remotes.sudoc_url()),
        ("BEST_PPN_URL".into(), stack.outputs["BestPpnUrl"].clone()),
        (
            "KBART_UPLOAD_BUCKET".into(),
            stack.outputs["KbartUploadBucket"].clone(),
        ),
    ]);
    let mut script: String = variables
        .iter()
        .map(|(name, value)| format!("export {name}='{value}'\n"))
        .collect();
    script += &format!("export PATH='{}':\"$PATH\"\n", binary("").display());
    fs::write(root().join(".local/env"), script)?;
    // `make down` removes the file. Watching for that needs no process id, which could be stale.
    while root().join(".local/env").exists() {
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
    stack.remove().await
}
