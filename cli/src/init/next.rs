//! The commands that lead from a configuration to a first record.

use serde::Serialize;

/// A command to type, and why.
#[derive(Serialize)]
pub struct Step {
    pub command: String,
    pub purpose: String,
}

/// Spells out commands so that they reach one stack, whatever the environment would choose.
pub struct Commands {
    /// This program as it was called, with the options that name the stack.
    pub shelfstream: String,
    /// The AWS CLI, likewise.
    pub aws: String,
}

pub fn step(command: impl Into<String>, purpose: impl Into<String>) -> Step {
    Step {
        command: command.into(),
        purpose: purpose.into(),
    }
}

impl Commands {
    /// `options` are `--region` and its like, which both programs take.
    pub fn new(program: &str, stack: Option<&str>, options: &[(&str, &str)]) -> Self {
        let options = || options.iter().flat_map(|(flag, value)| [*flag, *value]);
        let stack = stack.into_iter().flat_map(|name| ["--stack", name]);
        Self {
            shelfstream: shell_words::join([program].into_iter().chain(stack).chain(options())),
            aws: shell_words::join(["aws"].into_iter().chain(options())),
        }
    }

    pub fn own(&self, arguments: &str, purpose: &str) -> Step {
        step(format!("{} {arguments}", self.shelfstream), purpose)
    }

    pub fn doctor(&self, pipeline: &str) -> Step {
        self.own(
            &format!("doctor {pipeline}"),
            "Check the deployed functions and their rights",
        )
    }
}
