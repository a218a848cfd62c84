//! The `shelfstream` command.

mod bill;
mod cloudformation;
mod credentials;
mod dbsync;
mod init;
mod input;
mod kbart;
mod operate;
mod outputs;
mod parameters;
mod pushkb;
mod quota;
mod renew;
mod replay;
mod stack;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::operate::Output;
use crate::stack::Target;

/// Keeps library systems in step.
#[derive(Parser)]
#[command(name = "shelfstream", version)]
struct Cli {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    output: Output,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Set up a pipeline: try and store its credentials, and write samconfig.toml for `make deploy`
    Init(Box<init::Args>),
    /// Print the stack's URLs, buckets and topics
    Outputs {
        /// Only this one's value, such as KbartUploadBucket
        name: Option<String>,
    },
    #[command(flatten)]
    Operate(operate::Command),
    /// Run a function's handler here, with the deployed function's settings, and print its reply
    Replay(replay::Args),
    /// Configure PushKB and try its transforms
    #[command(subcommand)]
    Pushkb(pushkb::Command),
    /// Renew the FOLIO loans in a spreadsheet's list, and write the results as CSV
    Renew(renew::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Configure DbSync, see the status of paths, and reindex
    #[command(subcommand)]
    Dbsync(dbsync::Command),
    /// Check and match KBART title lists, and manage their providers
    #[command(subcommand)]
    Kbart(kbart::Command),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Cli {
        target,
        output,
        command,
    } = Cli::parse();
    let outcome = match command {
        Command::Init(args) => init::run(&target, output, *args).await,
        Command::Outputs { name } => outputs::run(&target, output, name.as_deref()).await,
        Command::Operate(command) => operate::run(&target, output, command).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "shelfstream", &mut script);
            print(String::from_utf8_lossy(&script))
        }
        Command::Replay(args) => replay::run(&target, args).await,
        Command::Pushkb(command) => pushkb::run(&target, output, command).await,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commands_are_consistent() {
        Cli::command().debug_assert();
    }
}
