//! Talking to the operator.

use std::fmt::Display;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::print;

/// How to talk.
#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "Output")]
pub struct Output {
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Do not ask before something that cannot be undone
    #[arg(long, short, global = true)]
    yes: bool,
}

impl Output {
    /// Prints `value` as JSON, or else the lines.
    pub fn either<L: Display>(
        self,
        value: &impl Serialize,
        lines: impl IntoIterator<Item = L>,
    ) -> Result<()> {
        if self.json {
            print(serde_json::to_string_pretty(value)?)
        } else {
            lines.into_iter().try_for_each(line)
        }
    }

    pub fn confirm(self, question: &str) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        ensure!(
            std::io::stdin().is_terminal(),
            "{question} Nothing was changed; pass --yes to go ahead"
        );
        eprint!("{} [y/N] ", inert(question));
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        ensure!(
            matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"),
            "nothing was changed"
        );
        Ok(())
    }
}

/// Prints one line that may hold a record's text.
pub fn line(text: impl Display) -> Result<()> {
    print(inert(&text.to_string()))
}

/// Spells out what a terminal would obey.
pub fn inert(text: &str) -> String {
    let obeyed =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|c| {
            if obeyed(c) {
                c.escape_default().to_string()
            } else {
                c.to_string()
            }
        })
        .collect()
}

/// Prints a list as it is found, in either form. As JSON it is a member of an object that [`Listing::end`] closes.
pub struct Listing {
    output: Output,
    empty: bool,
}

impl Listing {
    pub fn begin(output: Output, member: &str) -> Result<Self> {
        if output.json {
            print(format_args!("{{\"{member}\": ["))?;
        }
        Ok(Self {
            output,
            empty: true,
        })
    }

    pub fn add(&mut self, value: &impl Serialize, text: impl Display) -> Result<()> {
        let comma = if std::mem::take(&mut self.empty) {
            ' '
        } else {
            ','
        };
        if self.output.json {
            print(format_args!("{comma}{}", serde_json::to_string(value)?))
        } else {
            line(text)
        }
    }

    pub fn end(self, totals: &impl Serialize, text: impl Display) -> Result<()> {
        if self.output.json {
            print(format_args!(
                "], \"totals\": {}}}",
                serde_json::to_string(totals)?
            ))
        } else {
            line(text)
        }
    }
}

/// A count that ticks on standard error, if that is a terminal. It is a bar if the total is known.
pub fn progress(what: &str, total: Option<usize>) -> Result<ProgressBar> {
    let (bar, template) = match total {
        Some(total) => (
            ProgressBar::new(total as u64),
            "{wide_bar} {human_pos}/{human_len} {msg}",
        ),
        None => (
            ProgressBar::new_spinner(),
            "{spinner} {human_pos} {msg} ({elapsed})",
        ),
    };
    let bar = bar
        .with_style(ProgressStyle::with_template(template)?)
        .with_message(what.to_owned());
    bar.enable_steady_tick(Duration::from_millis(200));
    Ok(bar)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_records_text_cannot_drive_the_terminal() {
        assert_eq!(inert("é\u{1b}[2J\n\u{202e}"), "é\\u{1b}[2J\\n\\u{202e}");
    }
}
