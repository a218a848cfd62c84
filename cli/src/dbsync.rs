//! `shelfstream dbsync`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde_json::json;
use shelfstream_dbsync::models::{self, Models, Registry};
use shelfstream_dbsync::path::Path;
use shelfstream_dbsync::queue::Gauge;
use shelfstream_dbsync::reindex::{Jobs, Order, Report};
use shelfstream_dbsync::status::{Action, Filter, Status, Statuses};
use shelfstream_delivery::{Backends, Invocation, Settings, SystemClock};

use crate::input::read_text;
use crate::print;
use crate::stack::Target;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Replace the models with those of a YAML file
    Apply {
        /// The YAML file; - is standard input
        file: PathBuf,
        /// Only check the file; needs no AWS
        #[arg(long)]
        check: bool,
    },
    /// Show how far behind the queue is, and what was last done with each path
    Status(StatusArgs),
    /// Crawl from a path, or requeue every path with an action
    Reindex {
        /// Where to start, such as /item
        #[arg(value_parser = Path::parse, required_unless_present = "action", conflicts_with = "action")]
        path: Option<Path>,
        /// Also follow these properties: schema.org names or URIs
        #[arg(long, value_delimiter = ',', value_name = "PROPERTY,...", conflicts_with_all = ["action", "no_crawl"])]
        follow: Vec<String>,
        /// Only the path itself
        #[arg(long, conflicts_with = "action")]
        no_crawl: bool,
        /// updated, deleted, ignored or error
        #[arg(long)]
        action: Option<Action>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List reindex jobs
    Jobs {
        /// Stop this job
        #[arg(long, value_name = "ID")]
        cancel: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
pub struct StatusArgs {
    /// Exactly this path
    #[arg(value_parser = Path::parse, conflicts_with = "prefix")]
    path: Option<Path>,
    /// Paths that start with this
    #[arg(long)]
    prefix: Option<String>,
    /// updated, deleted (or delete), ignored or error
    #[arg(long)]
    action: Option<Action>,
    /// Only this model's rows
    #[arg(long)]
    model: Option<String>,
    /// Rows on a page, up to 1000 [default: 100]
    #[arg(long)]
    limit: Option<usize>,
    /// Go on from where an earlier page ended
    #[arg(long, value_name = "KEY")]
    after: Option<String>,
    /// Print JSON, with every column
    #[arg(long)]
    json: bool,
}

pub async fn run(target: &Target, command: Command) -> Result<()> {
    let invocation = Invocation::lasting(Arc::new(SystemClock), Duration::from_secs(900));
    let connect = async || -> Result<_> {
        let stack = target.connect().await?;
        Ok((stack.function("dbsync-worker").await?.settings(), stack.aws))
    };
    match command {
        Command::Apply { file, check } => {
            let yaml = read_text(&file, models::MAX_BYTES)?;
            let models = Models::parse(&yaml)
                .map_err(|why| anyhow!("nothing was applied: {}: {why}", file.display()))?;
            if !check {
                let (settings, aws) = connect().await?;
                Registry::new(&settings, &aws)?
                    .apply(&invocation, &yaml)
                    .await?;
            }
            let verb = if check { "checked" } else { "applied" };
            models.models.iter().try_for_each(|model| {
                print(format_args!(
                    "{verb}  {} -> {}",
                    model.name,
                    model.write_alias()
                ))
            })
        }
        Command::Status(args) => {
            let (settings, aws) = connect().await?;
            status(&invocation, &settings, &aws, args).await
        }
        Command::Reindex {
            path,
            follow,
            no_crawl,
            action,
            json,
        } => {
            let (settings, aws) = connect().await?;
            let report = Jobs::new(&settings, &aws)?
                .submit(
                    &invocation,
                    Order {
                        path,
                        follow,
                        no_crawl,
                        action,
                    },
                )
                .await?;
            eprintln!(
                "It starts on the next tick. `shelfstream dbsync jobs` shows how far it has got."
            );
            print(if json {
                format!("{:#}", json!(report))
            } else {
                job_line(&report)
            })
        }
        Command::Jobs { cancel, json } => {
            let (settings, aws) = connect().await?;
            let jobs = Jobs::new(&settings, &aws)?;
            let reports = match cancel {
                Some(id) => {
                    let report = jobs
                        .cancel(id.parse().context("a job's id is a UUID")?)
                        .await?;
                    vec![report.with_context(|| format!("there is no job {id}"))?]
                }
                None => jobs.list().await?,
            };
            if json {
                return print(format_args!("{:#}", json!({"jobs": reports})));
            }
            reports
                .iter()
                .try_for_each(|report| print(job_line(report)))
        }
    }
}

async fn status(
    invocation: &Invocation,
    settings: &Settings,
    aws: &dyn Backends,
    args: StatusArgs,
) -> Result<()> {
    let StatusArgs {
        path,
        prefix,
        action,
        model,
        limit,
        after,
        json,
    } = args;
    let found = Statuses::new(settings, aws)?
        .search(&Filter {
            path,
            prefix,
            action,
            model,
            limit,
            after,
        })
        .await?;
    let queue = Gauge::new(settings, aws)?.read(invocation).await?;
    if json {
        return print(format_args!(
            "{:#}",
            json!({"queue": queue, "rows": found.rows, "next": found.next})
        ));
    }
    let last = queue
        .last_batch_at
        .map(|at| format!(", last batch at {at:.0}"))
        .unwrap_or_default();
    print(format_args!(
        "queue: {} s behind{last}",
        queue.behind_seconds
    ))?;
    found
        .rows
        .iter()
        .try_for_each(|row| print(status_line(row)))?;
    match found.next {
        Some(next) => eprintln!(
            "There is more; add --after '{}'",
            next.replace('\'', r"'\''")
        ),
        None if found.rows.is_empty() => eprintln!("No rows match."),
        None => {}
    }
    Ok(())
}

fn status_line(row: &Status) -> String {
    let model = if row.model.is_empty() {
        "-"
    } else {
        &row.model
    };
    let line = format!(
        "{:.0}  {:<7}  {model:<12}  {}  {}",
        row.updated,
        row.action,
        row.path,
        plain(&row.message)
    );
    line.trim_end().into()
}

fn job_line(report: &Report) -> String {
    let Report {
        id,
        order,
        state,
        queued,
        error,
        ..
    } = report;
    let what = order
        .path
        .as_ref()
        .map(Path::to_string)
        .or(order.action.map(|action| format!("action {action}")));
    format!(
        "{id}  {state:<9}  {queued:>7} queued  {}  {}",
        what.unwrap_or_default(),
        plain(error)
    )
    .trim_end()
    .into()
}

/// A message can quote a remote system, which must not get to drive the terminal.
fn plain(message: &Option<String>) -> String {
    message
        .as_deref()
        .unwrap_or_default()
        .replace(char::is_control, " ")
}
