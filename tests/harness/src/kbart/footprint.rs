//! Peak resident memory of the intake, the matcher and the publisher, by size of file.
//!
//! Each real handler takes a whole file in a process of its own. AWS is a folder, and Sudoc has one record for every
//! identifier, so that neither holds anything in that process. It needs Linux, for `/proc/self/status`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use axum::http::Uri;
use axum::{Json, Router};
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_delivery::{Run, Start, SystemClock};
use shelfstream_kbart::store::{Provider, Store};
use shelfstream_kbart::{intake, matcher, publisher};

use super::disk::Disk;
use super::{PROVIDER, PROVIDER_ID, PROVIDER_NAME, SETTINGS, file};
use crate::events;
use crate::memory::Memory;
use crate::world::{TIMEOUT, World};

const FILE: &str = "DEMO_GLOBAL_LARGE_2026-01-01.tsv";
const STAGES: [(&str, Start); 3] =
    [("intake", intake::start), ("matcher", matcher::start), ("publisher", publisher::start)];
/// As in the template.
const BATCH_SIZE: usize = 500;

/// What to measure.
#[derive(clap::Args)]
pub struct Args {
    /// The rows of each file
    #[arg(default_values_t = [10_000, 100_000])]
    rows: Vec<usize>,
    /// Be the process for this stage
    #[arg(long, hide = true, requires = "folder")]
    stage: Option<usize>,
    /// Where its data is
    #[arg(long, hide = true)]
    folder: Option<PathBuf>,
}

/// Prints a line for each size and stage.
pub async fn run(args: Args) -> Result<()> {
    if let (Some(stage), Some(folder)) = (args.stage, args.folder) {
        return be_stage(stage, folder).await;
    }
    for rows in args.rows {
        let folder = std::env::temp_dir().join(format!("shelfstream-footprint-{}-{rows}", std::process::id()));
        let measured = measure(rows, &folder).await;
        fs::remove_dir_all(&folder)?;
        measured?;
    }
    Ok(())
}

async fn measure(rows: usize, folder: &Path) -> Result<()> {
    fs::create_dir_all(folder.join("uploads"))?;
    fs::write(folder.join("uploads").join(FILE), file(0..rows))?;
    let store = Store::new(&World::settings("kbart", &[]), &Disk { folder: folder.into(), memory: Memory::default() })?;
    store.set_provider(&Provider { code: PROVIDER.into(), id: PROVIDER_ID, name: PROVIDER_NAME.into() }).await?;
    for (stage, (name, _)) in STAGES.iter().enumerate() {
        let mut command = tokio::process::Command::new(std::env::current_exe()?);
        let output =
            command.args(["kbart-memory", "--stage", &stage.to_string(), "--folder"]).arg(folder).output().await?;
        ensure!(output.status.success(), "the {name} failed: {}", String::from_utf8_lossy(&output.stderr));
        println!("{rows:>8} rows  {name:<10} {}", String::from_utf8_lossy(&output.stdout).trim());
    }
    let notice = fs::read_to_string(folder.join("notices")).context("the file did not end")?;
    ensure!(notice.contains("state: published") && notice.contains(&format!("LINES OK : {rows}\n")), "{notice}");
    Ok(())
}

async fn be_stage(stage: usize, folder: PathBuf) -> Result<()> {
    let disk = Disk { folder: folder.clone(), memory: Memory::default() };
    let answer = async |uri: Uri| {
        let ppn =
            format!("{:0>9}", uri.to_string().matches(|c: char| c.is_ascii_digit()).rev().take(9).collect::<String>());
        Json(json!({"ppns": [{"ppn": ppn, "typeSupport": "ELECTRONIQUE", "providerPresent": true}]}))
    };
    disk.memory.network.plug("sudoc", Router::new().fallback(answer));
    let (name, start) = STAGES.get(stage).context("there is no such stage")?;
    let function = start(&World::settings("kbart", &SETTINGS), &disk)?;
    let invoke =
        async |event: Value| function.invoke(&event.to_string(), &Run::lasting(Arc::new(SystemClock), TIMEOUT)).await;
    match *name {
        "intake" => {
            let size = fs::metadata(folder.join("uploads").join(FILE))?.len() as usize;
            invoke(events::s3_put("uploads", FILE, size, "tag", Timestamp::now())).await?;
        }
        "matcher" => {
            let mut lines = BufReader::new(fs::File::open(folder.join("lines"))?).lines().peekable();
            while lines.peek().is_some() {
                invoke(events::kinesis(0, lines.by_ref().take(BATCH_SIZE).collect::<Result<Vec<_>, _>>()?)).await?;
            }
        }
        _ => drop(invoke(json!({})).await?),
    }
    let status = fs::read_to_string("/proc/self/status")?;
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    println!("{:.1} MiB", peak.context("the system does not give a peak")? / 1024.0);
    Ok(())
}
