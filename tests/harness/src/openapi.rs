//! Generated requests against a service's own OpenAPI document.

use anyhow::{Result, ensure};
use shelfstream_standins::serve;

use crate::emulator::tool;
use crate::root;
use crate::world::Lambda;

/// Runs schemathesis, seeded and bounded, and fails on any 5xx. It uses a socket, so the clock must not be paused.
pub async fn no_server_errors(service: &Lambda, document: &str, headers: &[&str]) -> Result<()> {
    let server = serve(service.url()).await;
    let folder = root().join(".local/schemathesis");
    std::fs::create_dir_all(&folder)?;
    let mut command = tokio::process::Command::new(tool("checks", "schemathesis")?);
    command
        .args([
            "run",
            &format!("{}{document}", server.url()),
            "--url",
            &server.url(),
            "--checks",
            "not_a_server_error",
        ])
        .args([
            "--max-examples",
            "25",
            "--seed",
            "1",
            "--phases",
            "examples,coverage,fuzzing",
            "--max-redirects",
            "0",
        ])
        .args([
            "--generation-database",
            "none",
            "--suppress-health-check",
            "all",
        ])
        .args(headers.iter().flat_map(|header| ["--header", header]));
    let output = command
        .env_clear()
        .current_dir(folder)
        .kill_on_drop(true)
        .output()
        .await?;
    let report = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success() && report.contains(" generated, "),
        "schemathesis failed:\n{report}"
    );
    Ok(())
}
