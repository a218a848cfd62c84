//! `shelfstream kbart`.

mod list;
mod matching;

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};
use shelfstream_kbart::file::Findings;
use shelfstream_kbart::line::{Column, PPN_COLUMN};
use shelfstream_kbart::store::{Provider, Store};

use self::list::TitleList;
use crate::print;
use crate::stack::Target;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a title list as the pipeline would; needs no AWS
    Check {
        /// The KBART file
        file: PathBuf,
        /// Apply ABES's own checks, to the name too
        #[arg(long)]
        strict: bool,
        /// Print the verdict, the rows and the problems as JSON
        #[arg(long)]
        json: bool,
    },
    /// Print a title list with the best PPN of each line; needs no AWS
    Match(matching::Args),
    /// Manage the providers whose files are accepted
    #[command(subcommand)]
    Provider(ProviderCommand),
}

#[derive(clap::Subcommand)]
pub enum ProviderCommand {
    /// Add a provider, or change it
    #[command(alias = "add")]
    Set {
        /// The first segment of its files' names, in the same letter case
        code: String,
        /// Its IDT_PROVIDER in BACON, which every published line carries
        #[arg(long, value_parser = clap::value_parser!(i32).range(0..))]
        id: i32,
        /// Its display name, which breaks ties [default: the code]
        #[arg(long)]
        name: Option<String>,
    },
    /// List the providers
    List {
        /// Print them as JSON
        #[arg(long)]
        json: bool,
    },
    /// Refuse a provider's files from now on
    Remove {
        /// The provider's code
        code: String,
    },
}

pub async fn run(target: &Target, command: Command) -> Result<()> {
    match command {
        Command::Check { file, strict, json } => check(&TitleList::new(file, strict)?, json),
        Command::Match(args) => matching::run(args).await,
        Command::Provider(command) => provider(target, command).await,
    }
}

fn check(list: &TitleList, json: bool) -> Result<()> {
    let findings = list.check()?;
    if json {
        print(format_args!(
            "{{\"accepted\":{},\"rows\":[",
            findings.accepted()
        ))?;
        if findings.accepted() {
            for (index, line) in list.lines(findings.rows)?.enumerate() {
                let line = line?;
                let ppn = findings
                    .has_ppns
                    .then(|| (PPN_COLUMN, line.ppn.as_deref().unwrap_or_default()));
                let row: Value = Column::ALL
                    .map(|column| (column.name(), &line[column]))
                    .into_iter()
                    .chain(ppn)
                    .collect();
                print(format_args!("{row}{}", comma(index, &findings)))?;
            }
        }
        print(format_args!(
            "],\"problems\":{}}}",
            json!(findings.problems.summary())
        ))?;
    } else if findings.accepted() {
        print(format_args!("accepted, {} rows", findings.rows))?;
    } else {
        findings.problems.summary().iter().try_for_each(print)?;
    }
    refuse_unless_accepted(list, &findings)
}

/// Rows are printed as they come, so that a large file is never held.
fn comma(index: usize, findings: &Findings) -> &'static str {
    if index + 1 < findings.rows { "," } else { "" }
}

fn refuse_unless_accepted(list: &TitleList, findings: &Findings) -> Result<()> {
    match findings.problems.listed.first() {
        Some(first) => bail!(
            "{} is refused; problem 1 of {}: {first}",
            list.name,
            findings.problems.count
        ),
        None => Ok(()),
    }
}

async fn provider(target: &Target, command: ProviderCommand) -> Result<()> {
    let stack = target.connect().await?;
    let store = Store::new(
        &stack.function("kbart-intake").await?.settings(),
        &stack.aws,
    )?;
    let show = |provider: &Provider| {
        print(format_args!(
            "{:<20}  {:>6}  {}",
            provider.code, provider.id, provider.name
        ))
    };
    match command {
        ProviderCommand::Set { code, id, name } => {
            let provider = Provider {
                name: name.unwrap_or_else(|| code.clone()),
                code,
                id,
            };
            store.set_provider(&provider).await?;
            show(&provider)
        }
        ProviderCommand::List { json: true } => print(json!(store.providers().await?)),
        ProviderCommand::List { json: false } => store.providers().await?.iter().try_for_each(show),
        ProviderCommand::Remove { code } => {
            ensure!(
                store.remove_provider(&code).await?,
                "there is no provider {code:?}; see `shelfstream kbart provider list`"
            );
            print(format_args!("removed {code}"))
        }
    }
}
