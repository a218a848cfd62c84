//! Getting an answer: from its flag, from the terminal, or from what is configured already.

use std::collections::BTreeMap;
use std::io::IsTerminal;

use anyhow::{Context, Result, anyhow, bail, ensure};
// Its other prompts hide the cursor, and Ctrl-C would leave it hidden.
use dialoguer::{Input, Password};

use crate::input::read_text;

/// Secrets Manager's limit on one secret.
const MAX_SECRET_BYTES: usize = 65_536;
/// CloudFormation's limit on a parameter.
const MAX_ANSWER_BYTES: usize = 4_096;

/// Says what is wrong with an answer, without repeating it.
pub type Rule = fn(&str) -> Result<(), String>;

pub struct Question<'a> {
    pub flag: &'a str,
    pub prompt: &'a str,
    pub rule: Rule,
    /// Whether it may be left empty.
    pub optional: bool,
}

impl Question<'_> {
    fn check(&self, answer: &str) -> Result<(), String> {
        match answer {
            "" if self.optional => Ok(()),
            "" => Err("it must not be empty".into()),
            _ if answer.len() > MAX_ANSWER_BYTES => {
                Err(format!("it is over {MAX_ANSWER_BYTES} bytes"))
            }
            _ if answer.contains(char::is_control) => Err("it has a control character".into()),
            _ => (self.rule)(answer),
        }
    }
}

pub struct Asker {
    pub terminal: bool,
    /// The lines of `--secrets-stdin`.
    piped: BTreeMap<String, String>,
}

impl Asker {
    pub fn new(secrets_on_stdin: bool) -> Result<Self> {
        let typed = std::io::stdin().is_terminal();
        ensure!(
            !(typed && secrets_on_stdin),
            "--secrets-stdin would show what you type; leave it out to be asked"
        );
        let piped = if secrets_on_stdin {
            read_text("-".as_ref(), MAX_SECRET_BYTES)?
        } else {
            String::new()
        };
        Ok(Self {
            terminal: typed && std::io::stderr().is_terminal(),
            piped: variables(&piped)?,
        })
    }

    /// The flag's value if it was `given`. Otherwise the terminal's, which is offered the `current` one.
    pub fn text(&self, question: &Question, given: Option<&str>, current: &str) -> Result<String> {
        let Question {
            flag,
            prompt,
            optional,
            ..
        } = question;
        let answer = match given {
            Some(given) => given.trim().to_owned(),
            None if self.terminal => {
                let input = Input::<String>::new()
                    .with_prompt(*prompt)
                    .allow_empty(*optional);
                let input = if current.is_empty() {
                    input
                } else {
                    input.default(current.into())
                };
                input
                    .validate_with(|answer: &String| question.check(answer.trim()))
                    .interact_text()?
                    .trim()
                    .to_owned()
            }
            None if current.is_empty() && !optional => {
                bail!("{flag} is needed, and there is no terminal to ask on: {prompt}")
            }
            None => current.to_owned(),
        };
        question
            .check(&answer)
            .map_err(|problem| anyhow!("{flag}: {problem}"))?;
        Ok(answer)
    }

    /// A secret that was handed over without a prompt.
    pub fn supplied(&self, variable: &str) -> Option<String> {
        self.piped
            .get(variable)
            .cloned()
            .or_else(|| std::env::var(variable).ok())
            .filter(|value| !value.is_empty())
    }

    pub fn secret(&self, variable: &str, prompt: &str) -> Result<String> {
        let secret = match self.supplied(variable) {
            Some(secret) => secret,
            None if self.terminal => Password::new().with_prompt(prompt).interact()?,
            None => bail!(
                "{variable} is needed, and there is no terminal to ask on: {prompt}. \
                 Set that variable, or pass --secrets-stdin and the line {variable}=…"
            ),
        };
        ensure!(
            secret.len() <= MAX_ANSWER_BYTES,
            "{variable} is over {MAX_ANSWER_BYTES} bytes"
        );
        Ok(secret)
    }

    /// Without a terminal, the answer is `default`.
    pub fn confirm(&self, prompt: &str, default: bool) -> Result<bool> {
        if !self.terminal {
            return Ok(default);
        }
        let is_yes = |answer: &str| match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(true),
            "n" | "no" => Ok(false),
            _ => Err("answer yes or no"),
        };
        let input = Input::new()
            .with_prompt(prompt)
            .default(if default { "yes" } else { "no" }.to_owned());
        Ok(is_yes(
            &input
                .validate_with(|answer: &String| is_yes(answer).map(drop))
                .interact_text()?,
        ) == Ok(true))
    }

    /// Some of the `known` words, or `none`, from the terminal.
    pub fn some_of(&self, prompt: &str, known: &[&str], current: &[&str]) -> Result<Vec<String>> {
        let words = |answer: &str| {
            Vec::from_iter(
                answer
                    .replace(',', " ")
                    .split_whitespace()
                    .map(str::to_lowercase),
            )
        };
        let check = |answer: &String| match &words(answer)[..] {
            [only] if only == "none" => Ok(()),
            all if all.iter().all(|word| known.contains(&word.as_str())) => Ok(()),
            _ => Err(format!("give none, or any of {}", known.join(", "))),
        };
        let input = Input::new()
            .with_prompt(prompt)
            .default(if current.is_empty() {
                "none".into()
            } else {
                current.join(",")
            });
        Ok(words(&input.validate_with(check).interact_text()?))
    }
}

/// Lines of `NAME=value`. The value is all the rest of its line, with no quoting.
fn variables(text: &str) -> Result<BTreeMap<String, String>> {
    let lines = text
        .lines()
        .zip(1..)
        .filter(|(line, _)| !line.trim().is_empty());
    let read = |(line, number): (&str, usize)| {
        let (name, value) = line
            .split_once('=')
            .with_context(|| format!("line {number} of standard input is not NAME=value"))?;
        Ok((name.trim().into(), value.into()))
    };
    lines.map(read).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piped_secret_is_taken_as_it_is_and_a_bad_line_is_not_repeated() {
        let found = variables("A= a=\"b\" \r\n\nB=#\n").unwrap();
        assert_eq!((&*found["A"], &*found["B"]), (" a=\"b\" ", "#"));
        assert_eq!(
            variables("A=1\nhunter2").unwrap_err().to_string(),
            "line 2 of standard input is not NAME=value"
        );
    }
}
