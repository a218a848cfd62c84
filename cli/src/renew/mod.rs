//! `shelfstream renew`: a list from a spreadsheet in, and its results out.

mod list;
mod report;
mod service;

use std::fs::{self, File};
use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use shelfstream_delivery::payload::fingerprint;
use shelfstream_renewals::batch::Batch;
use shelfstream_renewals::job::{JobProgress, Status};
use shelfstream_sheet::write::BYTE_ORDER_MARK;

use self::service::{Address, Service};
use crate::stack::Target;

const POLL: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(
    after_help = "Set FOLIO_USERNAME and FOLIO_PASSWORD, or FOLIO_TOKEN. The user must be allowed to renew."
)]
pub struct Args {
    /// The list, or - for standard input. Its header names itemBarcode or itemId, and userBarcode or userId
    file: PathBuf,
    /// Where to write the results [default: standard output]
    #[arg(long, short)]
    output: Option<PathBuf>,
    /// The idempotency key [default: made from the list, so that a second run resumes the first]
    #[arg(long)]
    key: Option<String>,
    /// Print the batch that would be sent, and send nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    address: Address,
}

pub async fn run(target: &Target, args: Args) -> Result<()> {
    let lines =
        list::read(&args.file).with_context(|| format!("{} was not sent", args.file.display()))?;
    let batch = serde_json::to_string(&Batch {
        renewals: lines.iter().map(|line| line.renewal.clone()).collect(),
    })?;
    if args.dry_run {
        return crate::print(batch);
    }
    let service = Service::find(target, args.address).await?;
    // Before any loan is renewed, and without emptying it yet.
    let output = args
        .output
        .as_deref()
        .map(|path| writable(path, &args.file))
        .transpose()?;
    let key = args.key.unwrap_or_else(|| fingerprint(batch.as_bytes()));
    let answer = service.submit(batch, &key).await?;
    let job = answer.body;
    if answer.replayed {
        eprintln!(
            "This list was already sent at {:.0}, as job {} and is not sent again. For a further renewal, pass a new --key.",
            job.submitted_at, job.job_id
        );
    } else {
        eprintln!(
            "job {} has {} entries, and goes on even if this command is stopped",
            job.job_id, job.total_entries
        );
    }
    let fetched = async {
        let job = follow(&service, job).await?;
        anyhow::Ok((service.results(job.job_id).await?, job))
    };
    let (pages, job) = fetched
        .await
        .context("the results were not fetched; run the same command again to get them")?;
    let table = report::table(&lines, &pages)?;
    match output {
        Some(mut file) => {
            if file.metadata()?.is_file() {
                file.set_len(0)?;
            }
            write!(file, "{BYTE_ORDER_MARK}{table}").context("the results cannot be written")?;
        }
        None => crate::print(table.trim_end())?,
    }
    eprintln!(
        "{} renewed, {} refused, {} errors",
        job.total_success, job.total_failure, job.total_error
    );
    ensure!(
        job.total_error == 0,
        "some entries met a technical fault; to try them again, send the results as a list"
    );
    Ok(())
}

fn writable(path: &Path, list: &Path) -> Result<File> {
    let same = fs::canonicalize(path)
        .is_ok_and(|path| fs::canonicalize(list).is_ok_and(|list| list == path));
    ensure!(
        !same,
        "the results would replace the list; give --output another name"
    );
    File::options()
        .create(true)
        .append(true)
        .open(path)
        .with_context(|| format!("{} cannot be written", path.display()))
}

/// Shows progress until the job is done: as a bar on a terminal, and otherwise as a line whenever it changes.
async fn follow(service: &Service, mut job: JobProgress) -> Result<JobProgress> {
    let style = ProgressStyle::with_template("{bar:30} {msg}, about {eta} left")?;
    let bar = ProgressBar::new(job.total_entries as u64).with_style(style);
    let mut shown = String::new();
    while job.status == Status::Running {
        let ended = job.total_entries.saturating_sub(job.total_pending);
        let problem = job
            .last_error
            .as_ref()
            .map(|error| format!(" (held up: {error})"))
            .unwrap_or_default();
        let words = format!("{ended} of {} done{problem}", job.total_entries);
        if words != shown && !std::io::stderr().is_terminal() {
            eprintln!("{words}");
        }
        bar.set_position(ended as u64);
        bar.set_message(words.clone());
        shown = words;
        tokio::time::sleep(POLL).await;
        job = service.progress(job.job_id).await?;
    }
    bar.finish_and_clear();
    Ok(job)
}
