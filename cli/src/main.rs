//! The `shelfstream` command.

mod dbsync;
mod functions;
mod input;
mod kbart;
mod pushkb;
mod renew;
mod replay;
mod stack;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::stack::Target;

/// Keeps library systems in step.
#[derive(Parser)]
#[command(name = "shelfstream", version)]
struct Cli {
    #[command(flatten)]
    target: Target,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a function's handler here, with the deployed function's settings, and print its reply
    Replay(replay::Args),
    /// Configure PushKB and try its transforms
    #[command(subcommand)]
    Pushkb(pushkb::Command),
    /// Renew the FOLIO loans in a spreadsheet's list, and write the results as CSV
    Renew(renew::Args),
    /// Configure DbSync, see the status of paths, and reindex
    #[command(subcommand)]
    Dbsync(dbsync::Command),
    /// Check and match KBART title lists, and manage their providers
    #[command(subcommand)]
    Kbart(kbart::Command),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Cli { target, command } = Cli::parse();
    let outcome = match command {
        Command::Replay(args) => replay::run(&target, args).await,
        Command::Pushkb(command) => pushkb::run(&target, command).await,
        Command::Renew(args) => renew::run(&target, args).await,
        Command::Dbsync(command) => dbsync::run(&target, command).await,
        Command::Kbart(command) => kbart::run(&target, command).await,
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Prints a line. A reader that has gone away, as `head` does, is no error.
fn print(line: impl std::fmt::Display) -> anyhow::Result<()> {
    match writeln!(std::io::stdout(), "{line}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
