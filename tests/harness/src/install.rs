//! Installing as a user would: `dist/` and a CLI built from a git URL, both used from outside the checkout.

use std::path::Path;

use anyhow::{Result, ensure};
use tokio::process::Command;

use crate::demo::sierra::Consumer;
use crate::emulator::Emulator;
use crate::remotes::Remotes;
use crate::stack::{Stack, until};
use crate::{demo, root};

/// Installs the last commit, deploys it to the emulator, and drives records through two pipelines.
pub async fn check() -> Result<()> {
    let folder = std::env::temp_dir().join(format!("shelfstream-install-{}", std::process::id()));
    let outcome = install(&folder).await;
    let outcome = if outcome.is_ok() {
        drive(&folder).await
    } else {
        outcome
    };
    std::fs::remove_dir_all(&folder).ok();
    outcome
}

async fn install(folder: &Path) -> Result<()> {
    ensure!(
        Command::new("cp")
            .arg("-R")
            .arg(root().join("dist"))
            .arg(folder)
            .status()
            .await?
            .success(),
        "run `make package`"
    );
    let mut cargo = Command::new("cargo");
    cargo
        .args([
            "install",
            "--locked",
            "--git",
            &format!("file://{}", root().display()),
            "shelfstream",
            "--root",
        ])
        .arg(folder);
    // Unoptimised, which takes a third of the time and builds from the same files.
    cargo
        .args(["--debug", "--target-dir"])
        .arg(root().join("target/install"))
        .current_dir(folder)
        .kill_on_drop(true);
    ensure!(cargo.status().await?.success(), "cargo install failed");
    Ok(())
}

async fn drive(folder: &Path) -> Result<()> {
    let remotes = Remotes::start().await;
    remotes.stock();
    let sierra_url = remotes.sierra_url();
    let gokb_url = remotes.gokb_url();
    let parameters = [("SierraUrl", sierra_url.as_str()), ("GokbUrl", &gokb_url)];
    let stack = Stack::deploy_from(
        Some(folder.into()),
        Emulator::start("install", 0).await?,
        "installed",
        &parameters,
    )
    .await?;
    demo::pushkb::configure(&stack, &remotes).await?;
    for command in [
        &["doctor"][..],
        &["backfill", "sierra", "--everything"],
        &["trigger", "sierra"],
        &["trigger", "pushkb"],
    ] {
        stack.ask(command).await?;
    }
    let mut consumer = Consumer::new(&stack).await?;
    until("Sierra's records arrive", async || {
        Ok(consumer.verdict(&stack, &remotes.sierra).await?.is_clean())
    })
    .await?;
    until("GOKb's records arrive", async || {
        Ok(demo::pushkb::verdict(&stack, &remotes).await?.is_clean())
    })
    .await?;
    ensure!(stack.cli().arg("status").status().await?.success());
    println!(
        "sierra: {}",
        consumer.verdict(&stack, &remotes.sierra).await?
    );
    println!("pushkb: {}", demo::pushkb::verdict(&stack, &remotes).await?);
    stack.remove().await
}
